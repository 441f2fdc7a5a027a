import json
import os
import shutil
import signal

import numpy as np
import pytest
from PIL import Image

from kinect2_kde_unwrap import Decoder, InputWarning, Settings, open_recording, parameter_files
from kinect2_kde_unwrap.cli import doctor
from kinect2_kde_unwrap.recordings.bag_writer import typestore
from kinect2_kde_unwrap.sensor.calibration import p0_to_reply
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from kinect2_kde_unwrap.simulation import Simulator
from support import scenes
from support.calibrations import write_iai_folder
from support.scenes import PRODUCTS


def products(path, settings=None, frame=1):
    recording = open_recording(path)
    packet = next(recording.packets(range(frame, frame + 1)))
    return Decoder(recording.calibration, settings, "cpu").decode_products(packet, PRODUCTS)


def bag_messages(path):
    with pytest.importorskip("rosbags.rosbag2", reason="needs rosbags").Reader(path) as reader:
        return [
            (connection.topic, typestore().deserialize_cdr(data, connection.msgtype))
            for connection, _, data in reader.messages()
        ]


def interrupt_during(monkeypatch, owner, name):
    original = getattr(owner, name)

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


def test_info_counts_lost_frames(cli, hall_path, tmp_path):
    index = shutil.copytree(hall_path, tmp_path / "r") / "frames.ndjson"
    index.write_text(index.read_text().replace('"sequence": 2', '"sequence": 5'))
    facts, _ = json.JSONDecoder().raw_decode(cli("info", tmp_path / "r", "--json"))
    assert (facts["frames"], facts["lost_frames"], round(facts["rate_hz"])) == (3, 3, 30)
    assert "recording directory" in cli("info", hall_path)


def test_decode_reads_the_parameter_file_and_flags_override_it(cli, hall_path, tmp_path):
    calibration = write_iai_folder(tmp_path / "calibration")
    values = {"preset": "paper", "radius": 1, "max_depth": 9, "calibration": str(calibration)}
    (file := tmp_path / "p.yaml").write_text(json.dumps({"unwrap": {"ros__parameters": values}}))
    options = "--format", "numpy", "--frames", "1:2", "--params", file, "--radius", 3
    cli("decode", hall_path, "-o", tmp_path / "out", *options)
    recording = open_recording(hall_path, calibration)
    decoder = Decoder(recording.calibration, Settings.preset("paper", radius=3, max_depth=9), "cpu")
    assert [each.name for each in (tmp_path / "out").glob("*.npz")] == ["000001.npz"]
    saved = np.load(tmp_path / "out/000001.npz")
    np.testing.assert_array_equal(saved["depth"], decoder.decode(list(recording)[1]).depth)
    written = load_user_calibration(tmp_path / "out/camera.yaml").intrinsics.to_ros()
    assert (written.cx, written.k1) == (250, 0)


@pytest.mark.parametrize("command", ["decode", "bench"])
def test_the_parameter_file_is_read_once(cli, color_path, tmp_path, monkeypatch, command):
    file = tmp_path / "p.yaml"
    file.write_text("max_depth: 9\nfps_limit: 10\n")
    reads, read_yaml = [], parameter_files.read_yaml

    def counting_read(path):
        reads.append(path)
        return read_yaml(path)

    monkeypatch.setattr(parameter_files, "read_yaml", counting_read)
    flags = ("-o", tmp_path / "out") if command == "decode" else ("--rounds", 1)
    printed = cli(command, color_path, "--frames", 0, "--params", file, *flags)
    assert reads == [file]
    assert printed.count("fps_limit") == 1


@pytest.mark.parametrize("scale", [1000, 5000])
def test_png_is_in_the_tum_layout_and_never_wraps(cli, hall_path, tmp_path, scale):
    cli("decode", hall_path, "-o", tmp_path, "--depth-scale", scale)
    stamp, file = (tmp_path / "depth.txt").read_text().splitlines()[-2].split()
    depth, expected = np.asarray(Image.open(tmp_path / file)), products(hall_path)
    assert float(stamp) == pytest.approx(1 / 30, abs=1e-3)
    if scale == 1000:
        np.testing.assert_allclose(depth, expected["depth_rect_mm"], atol=1)
    else:
        assert (expected["depth_rect"] > 14).any() and not depth[
            expected["depth_rect"] > 13.2
        ].any()
    assert len((tmp_path / "associations.txt").read_text().splitlines()) == 3


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_raw_bag_decodes_to_a_bag_of_the_nodes_topics(cli, tmp_path, storage):
    pytest.importorskip("rosbags", reason="needs rosbags")
    bag = "--format", "bag", "--storage", storage
    cli(
        "simulate",
        "-o",
        tmp_path / "raw",
        *bag,
        "--frames",
        3,
        "--namespace",
        "a",
        "--scene",
        "room",
    )
    cli("decode", tmp_path / "raw", "-o", tmp_path / "out", *bag, "--frames", 1)
    written, expected = dict(bag_messages(tmp_path / "out")), products(tmp_path / "raw")
    assert len(written) == 9
    assert written["/a/depth/image_rect"].data.tobytes() == expected["depth_rect"].tobytes()
    assert written["/a/depth/points"].data.tobytes() == expected["points"].tobytes()
    assert np.mean(np.abs(expected["depth"] - np.load(tmp_path / "raw/truth.npy")) < 0.3) > 0.95


def test_ply_and_preview(cli, hall_path, tmp_path):
    for kind in ("ply", "preview"):
        cli("decode", hall_path, "-o", tmp_path / kind, "--format", kind, "--frames", 1)
    header, _, body = (tmp_path / "ply/000001.ply").read_bytes().partition(b"end_header\n")
    points = products(hall_path)["points"]
    points = points[np.isfinite(points[..., 2])]
    assert f"element vertex {len(points)}\n".encode() in header and body == points.tobytes()
    assert len(Image.open(tmp_path / "preview/000001.png").getcolors(10**6)) > 300


def test_only_an_earlier_output_is_replaced_and_only_with_overwrite(cli, hall_path, tmp_path):
    decode = "decode", hall_path, "--format", "numpy", "-o"
    cli(*decode, tmp_path / "out", "--frames", 0)
    assert "--overwrite" in cli(*decode, tmp_path / "out", status=1)
    assert "radius" in cli(*decode, tmp_path / "out", "--overwrite", "--radius", 0, status=1)
    assert "selects none" in cli(*decode, tmp_path / "out", "--overwrite", "--frames", 7, status=1)
    assert "not an output" in cli(*decode, tmp_path, "--overwrite", status=1)
    assert "destroy the input" in cli(*decode, hall_path.parent, "--overwrite", status=1)
    assert (tmp_path / "out/000000.npz").exists()
    cli(*decode, tmp_path / "out", "--overwrite", "--frames", 2)
    assert [each.name for each in (tmp_path / "out").glob("*.npz")] == ["000002.npz"]


def test_an_interrupted_decode_leaves_a_readable_bag(cli, hall_path, tmp_path, monkeypatch):
    pytest.importorskip("rosbags", reason="needs rosbags")
    interrupt_during(monkeypatch, Decoder, "decode_products")
    cli("decode", hall_path, "-o", tmp_path, "--format", "bag", status=130)
    assert len(bag_messages(tmp_path)) == 9


def test_an_interrupted_simulation_leaves_a_readable_recording(cli, tmp_path, monkeypatch):
    interrupt_during(monkeypatch, Simulator, "packet")
    cli("simulate", "-o", tmp_path, "--moving", status=130)
    with pytest.warns(InputWarning):
        assert len(open_recording(tmp_path)) == 1
    assert "default" in cli("evaluate", tmp_path, "-m", "default")


def test_bench_prints_stages_and_ratios(cli, hall_path):
    printed = cli("bench", hall_path, "--backend", "cpu", "--rounds", 2, "--against", "paper")
    timed = [line.split()[0] for line in printed.splitlines() if " ms" in line]
    assert timed == ["demodulate", "filter", "rank", "vote", "depth", "whole", "with", "paper"]


def test_doctor_passes_and_can_fail(cli, monkeypatch):
    assert "cpu:        ok" in cli("doctor")
    monkeypatch.setattr(doctor, "agreement", lambda *images: 0.9)
    assert "WRONG" in cli("doctor", status=1)


def test_build_shim_says_when_libfreenect2_is_missing(cli, tmp_path):
    assert "libfreenect2 is not installed" in cli("build-shim", "--prefix", tmp_path, status=1)


def test_evaluate_reads_the_papers_layout_and_external_depth_images(cli, tmp_path):
    h5py = pytest.importorskip("h5py", reason="needs h5py")
    hall = scenes.simulator("hall")
    for folder in ("logs", "data", "sdk"):
        (tmp_path / folder).mkdir()
    with h5py.File(tmp_path / "logs/lecture.h5", "w") as file:
        file["P0Tables"] = np.frombuffer(p0_to_reply(hall.calibration.p0), np.uint8)
        file["Frame_0/Ir"] = np.frombuffer(hall.packet().data, np.uint8)
    mirrored_mm = np.nan_to_num(hall.truth()[:, ::-1]) * 1000
    mirrored_mm[:, 1:511].T.astype("<f4").tofile(tmp_path / "data/lecture_gt.bin")
    Image.fromarray((mirrored_mm * (mirrored_mm < 8000)).astype(np.uint16)).save(
        tmp_path / "sdk/0.png"
    )

    own = "--depth", f"sdk={tmp_path / 'sdk'}", "--mirrored"
    cli("evaluate", tmp_path, "-m", "default", "-m", "crt-all", *own, "-o", tmp_path / "out")
    scores = json.loads((tmp_path / "out/results.json").read_text())["scenes"]["lecture"]
    assert scores["default"]["inliers"] > 0.75 and scores["crt-all"]["outliers"] > 0.1
    near = np.sum(hall.truth() < 8) / np.isfinite(hall.truth()).sum()
    assert (scores["sdk"]["inliers"], scores["sdk"]["outliers"]) == (
        pytest.approx(near, abs=1e-4),
        0,
    )
    assert (tmp_path / "out/curves.png").exists()


def test_evaluate_simulates_when_it_has_no_data(cli):
    assert "simulated yard" in cli("evaluate", "--scene", "yard", "-m", "paper:radius=1")
    assert "unknown method" in cli("evaluate", "-m", "papr", status=1)
