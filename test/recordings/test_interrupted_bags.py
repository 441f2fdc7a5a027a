"""A bag gives its whole frames, however it was written and wherever it ends."""

import resource
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import InputError, InputWarning, Packet, open_recording
from kinect2_kde_unwrap.recordings.bag_writer import BagWriter, write_raw_bag
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES
from support.bags import rewritten
from support.scenes import CALIBRATION

rosbag2 = pytest.importorskip("rosbags.rosbag2", reason="needs rosbags")
zstandard = pytest.importorskip("zstandard", reason="needs zstandard")
STORAGES = ["mcap", "sqlite3"]


def make_bag(path, storage="mcap", count=3, **fields):
    packets = (Packet(bytes([n]) * PACKET_BYTES, 10**9 + n * 10**7, **fields) for n in range(count))
    write_raw_bag(path, CALIBRATION, packets, "/a", storage)
    return next(file for file in path.iterdir() if file.suffix in (".mcap", ".db3"))


def numbers(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        frames = [np.asarray(packet.data) for packet in open_recording(path)]
    assert all(frame.min() == frame.max() for frame in frames)
    return [int(frame[0]) for frame in frames]


@pytest.mark.parametrize("storage", STORAGES)
def test_a_bag_cut_anywhere_gives_the_frames_before_the_cut(tmp_path, storage):
    file = make_bag(tmp_path / "r", storage)
    whole = file.read_bytes()
    for size in np.random.default_rng(0).integers(0, len(whole), 12).tolist():
        file.write_bytes(whole[:size])
        least, most = (
            (size - 1_302_528 - slack) // (PACKET_BYTES + slack) for slack in (30_000, 0)
        )
        try:
            found = numbers(tmp_path / "r")
        except InputError:
            # SQLite moves the first rows' page behind the second frame.
            assert least < (1 if storage == "mcap" else 2)
        else:
            assert found == list(range(len(found))) and least <= len(found) <= most
        assert file.read_bytes() == whole[:size]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("end", ["killed", "disk full"])
def test_our_own_bag_keeps_its_finished_frames(tmp_path, storage, end):
    script = (
        "import os, sys; from kinect2_kde_unwrap.cli.main import main;"
        "from kinect2_kde_unwrap import Packet;"
        "from kinect2_kde_unwrap.simulation import Simulator;"
        f"Simulator.packet = lambda _, n: os.kill(os.getpid(), 9)"
        f" if n == {2 if end == 'killed' else 9} else Packet(bytes([n]) * {PACKET_BYTES}, n);"
        "sys.exit(main(sys.argv[1:]))"
    )
    flags = "--scene", "wall", "--format", "bag", "--storage", storage, "-o", tmp_path / "r"
    room = 2**40 if end == "killed" else 9_000_000
    result = subprocess.run(
        [sys.executable, "-c", script, "simulate", *flags],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == (-9 if end == "killed" else 1) and "Traceback" not in result.stderr
    assert numbers(tmp_path / "r") == [0, 1]


@pytest.mark.parametrize(
    "layout",
    [{}, {"codec": "zstd"}, {"codec": "lz4", "indexed": False}, {"each": zstandard.compress}],
    ids=["no chunks", "zstd chunks", "lz4 chunks", "zstd messages"],
)
def test_other_recorders_layouts_are_read_in_order(tmp_path, layout):
    file = make_bag(tmp_path / "r")
    file.write_bytes(whole := rewritten(file, **layout))
    assert [bytes(each.data)[0] for each in open_recording(file)] == [0, 1, 2]
    file.write_bytes(whole[:-120])
    assert numbers(tmp_path / "r") == [0, 1]


@pytest.mark.parametrize("storage", STORAGES)
def test_a_compressed_file_opens_alone_or_without_metadata(tmp_path, storage):
    file = make_bag(tmp_path / "r", storage)
    (tmp_path / "z").mkdir()
    (packed := tmp_path / f"z/{file.name}.zstd").write_bytes(zstandard.compress(file.read_bytes()))
    assert numbers(packed) == numbers(packed.parent) == [0, 1, 2]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("name", ["run #3", "take?1", "50%41 für [x]"])
def test_any_legal_path_works(tmp_path, storage, name):
    make_bag(tmp_path / name, storage, count=1)
    assert [each.name for each in tmp_path.iterdir()] == [name] and numbers(tmp_path / name) == [0]
    (file,) = (tmp_path / name).glob(f"*.{'mcap' if storage == 'mcap' else 'db3'}")
    with rosbag2.Reader(shutil.copy(file, tmp_path / f"plain{file.suffix}")) as reader:
        assert len(list(reader.messages())) == 3


def test_a_decoded_bag_keeps_the_frame_id_and_is_not_taken_for_a_raw_bag(cli, tmp_path):
    make_bag(tmp_path / "r", count=1, frame_id="front_eye")
    cli("decode", tmp_path / "r", "-o", tmp_path / "out", "--format", "bag", "--measurements")
    with rosbag2.Reader(tmp_path / "out") as reader:
        assert all(b"front_eye" in bytes(data[:40]) for _, _, data in reader.messages())
        assert "/a/measurements/phases" in reader.topics
    printed = cli("info", tmp_path / "out", status=1)
    assert "/a/depth/image_rect" in printed and "already decoded" in printed


def test_a_bag_is_never_written_over(tmp_path):
    make_bag(tmp_path / "r", count=1)
    with pytest.raises(InputError, match="already holds a bag"):
        BagWriter(tmp_path / "r", storage="sqlite3")


def test_p0_tables_from_another_recording_give_a_warning(tmp_path):
    make_bag(tmp_path / "r", count=1)
    with pytest.warns(InputWarning, match="P0 tables"):
        open_recording(tmp_path / "r", replace(CALIBRATION, p0=CALIBRATION.p0 + 1))


@pytest.mark.parametrize(
    ("name", "frames"),
    [("mcap_killed", 3), ("mcap_preset_fastwrite", 3), ("mcap_zstd_message", 3)],
)
def test_the_real_recorders_bags(shared, name, frames):
    folder = shared / "faults/bags" / name
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for path in (folder, folder / f"{name}_0.mcap"):
            stamps = [packet.stamp_ns for packet in open_recording(path)]
            assert len(stamps) == frames and stamps == sorted(set(stamps))
    assert any("interrupted" in str(each.message) for each in caught) == ("killed" in name)
