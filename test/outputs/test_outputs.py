"""Nothing of the user's is lost, and no file is scored against the wrong frame."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, UnavailableError, open_recording
from kinect2_kde_unwrap.cli.main import main
from kinect2_kde_unwrap.evaluation.depth_files import write_truth
from kinect2_kde_unwrap.extras import require
from kinect2_kde_unwrap.recordings.directory import write_directory
from support import scenes
from support.calibrations import ROS_CAMERA


@pytest.fixture
def decode(cli, hall_path, tmp_path):
    def run(*more, status=0):
        place = "-o", tmp_path / "out", "--overwrite", "--frames", 0
        return cli("decode", hall_path, "--format", "numpy", *place, *more, status=status)

    run()
    return run


@pytest.mark.parametrize("name", ["notes.txt", "000007.npz", "camera.yaml", "run/frames/0.depth"])
def test_a_users_file_in_an_output_is_never_deleted(decode, tmp_path, name):
    (file := tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    file.write_text("mine")
    assert name in decode(status=1)
    assert file.read_text() == "mine" and (tmp_path / "out/000000.npz").exists()
    file.unlink()
    decode()


def test_no_input_of_the_same_command_is_deleted(decode, tmp_path):
    camera = tmp_path / "out/camera.yaml"
    (parameters := tmp_path / "p.yaml").write_text(f"calibration: {camera}")
    for flags in (("--calibration", camera), ("--params", parameters)):
        assert "destroy the input" in decode(*flags, status=1)
    assert camera.exists()


def test_a_killed_commands_output_is_replaced_unless_a_user_added_a_file(
    decode, hall_path, tmp_path
):
    script = (
        "import os, sys, numpy; from kinect2_kde_unwrap.cli.main import main;"
        "numpy.savez = lambda path, **_: (path.write_text('half'), os.kill(os.getpid(), 9));"
        "main(sys.argv[1:])"
    )
    flags = "--format", "numpy", "--overwrite", "--backend", "cpu", "-o", tmp_path / "out"
    assert (
        subprocess.run([sys.executable, "-c", script, "decode", hall_path, *flags]).returncode == -9
    )
    (tmp_path / "out/notes.txt").touch()
    assert "notes.txt" in decode(status=1)
    (tmp_path / "out/notes.txt").unlink()
    decode()
    assert sorted(each.name for each in (tmp_path / "out").iterdir()) == [
        ".kinect2-kde",
        "000000.npz",
        "camera.yaml",
    ]


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("decode", "o"),
        ("evaluate", "o"),
        ("ground-truth", "o.npy"),
        ("mesh", "o.ply"),
        ("fit-noise", "o.yaml"),
    ],
)
def test_an_unwritable_output_is_found_before_the_work(
    cli, hall_path, tmp_path, monkeypatch, command, name
):
    (tmp_path / "file").touch()
    monkeypatch.setattr(type(open_recording(hall_path)), "packets", None)
    assert "cannot be written" in cli(
        command, hall_path, "-o", tmp_path / "file/in" / name, status=1
    )


def test_a_tilde_is_home_in_every_path(cli, hall_path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copytree(hall_path, tmp_path / "r")
    (tmp_path / "p.yaml").write_text("max_depth: 9")
    (tmp_path / "c.yaml").write_text(ROS_CAMERA)
    write_truth(tmp_path / "t.npy", scenes.simulator("hall").truth())
    cli(
        "decode",
        "~/r",
        "--output=~/o",
        "--format=numpy",
        "--params=~/p.yaml",
        "--calibration=~/c.yaml",
    )
    printed = cli("evaluate", "~/r", "--truth=~/t.npy", "--depth", "own=~/o", "-m", "~/p.yaml")
    assert "own" in printed and (tmp_path / "o/000002.npz").exists()


@pytest.mark.parametrize("kind", ["numpy", "png"])
def test_decodes_files_are_scored_against_their_own_frames(cli, tmp_path, kind):
    pytest.importorskip("matplotlib", reason="needs matplotlib")
    rooms, path = [scenes.simulator(name) for name in ("hall", "hall", "room")], tmp_path / "r"
    write_directory(path, scenes.CALIBRATION, (room.packet(n) for n, room in enumerate(rooms)))
    (path / "truth").mkdir()
    for frame, room in enumerate(rooms):
        write_truth(path / f"truth/{frame:06d}.npy", room.truth())
    cli(
        "decode",
        path,
        "-o",
        tmp_path / "own",
        "--format",
        kind,
        "--frames",
        "1:",
        "--depth-scale",
        2000,
    )
    own = "--depth", f"own={tmp_path / 'own'}", "-m", "default"
    cli("evaluate", path, "--frames", 2, *own, "-o", tmp_path / "report")
    scores = json.loads((tmp_path / "report/results.json").read_text())["scenes"]["r"]
    assert scores["own"]["frames"] == 1 and scores["own"]["outliers"] < 0.002
    assert scores["own"]["inliers"] == pytest.approx(scores["default"]["inliers"], abs=0.005)
    assert "no image of any selected frame" in cli("evaluate", path, "--frames", 0, *own, status=1)


def test_a_wrong_number_of_depth_images_is_refused(cli, hall_path, tmp_path):
    depth = Decoder(scenes.CALIBRATION, backend="cpu").decode(scenes.awkward_packet()).depth
    for n in range(4):
        np.save(tmp_path / f"{n}.npy", depth)
    flags = "--truth", tmp_path / "0.npy", "--depth", f"own={tmp_path}", "--frames", "1:"
    assert "which belongs to which" in cli("evaluate", hall_path, *flags, status=1)


def test_evaluate_shows_the_worst_scene_beside_the_mean(cli, tmp_path):
    pytest.importorskip("matplotlib", reason="needs matplotlib")
    printed = cli(
        "evaluate",
        "--scene",
        "hall",
        "--seeds",
        2,
        "--sun",
        2,
        "--imperfect",
        "-m",
        "default",
        "-o",
        tmp_path,
    )
    report = json.loads((tmp_path / "results.json").read_text())
    mean, worst = report["mean"]["default"], report["worst"]["default"]
    assert "worst of 2 scenes" in printed and worst["inliers"] < mean["inliers"]
    assert worst["median_error_mm"] >= mean["median_error_mm"] > 1
    assert mean["inliers"] == pytest.approx(
        report["scenes"]["simulated hall"]["default"]["inliers"]
    )


def test_a_wrong_argument_is_one_line(capsys):
    with pytest.raises(SystemExit):
        main(["decode", "x", "-o", "y", "--radius", "wide"])
    printed = capsys.readouterr().err
    assert printed.count("\n") == 1 and "--radius" in printed


@pytest.mark.parametrize("version", [2, 3, "too large to hash"])
def test_an_edit_that_keeps_the_size_is_never_deleted(decode, tmp_path, version, monkeypatch):
    marker, file = tmp_path / "out/.kinect2-kde", tmp_path / "out/camera.yaml"
    if version == "too large to hash":
        monkeypatch.setattr("kinect2_kde_unwrap.outputs.files._MAX_HASHED_BYTES", 0)
    for _ in range(2):  # an untouched folder of this version is replaced
        decode()
        if version == 2:
            marker.write_text(json.dumps({"files": json.loads(marker.read_text())["files"]}))
    before = file.stat()
    file.write_text(edited := file.read_text().replace("512", "513"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns + 10**10 * (version == 2)))
    assert "camera.yaml" in decode(status=1) and file.read_text() == edited


def test_a_missing_system_library_is_named(monkeypatch):
    def fail(name):
        raise ImportError("libusb-1.0.so.0: cannot open shared object file: No such file")

    monkeypatch.setattr("importlib.import_module", fail)
    with pytest.raises(UnavailableError, match=r"library libusb-1.0.so.0.*libusb-1.0-0"):
        require("open3d")


def test_the_advice_for_a_missing_extra_needs_no_source_folder(monkeypatch):
    monkeypatch.setattr("kinect2_kde_unwrap.extras.in_virtual_environment", lambda: True)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(UnavailableError, match=r"run: pip install 'h5py>=[\d.]+'$"):
        require("h5py")
