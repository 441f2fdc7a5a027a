"""Any bag gives right frames, or says what is wrong. FUZZ_ROUNDS makes the fuzzing longer."""

import os
import resource
import sqlite3
import struct
import subprocess
import sys
import warnings
import zlib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import InputError, InputWarning, Packet, UnavailableError, open_recording
from kinect2_kde_unwrap.color import ColorFrame, FactoryColor
from kinect2_kde_unwrap.recordings.bag_writer import BagWriter, write_raw_bag
from kinect2_kde_unwrap.sensor.clock import FRAME_NS
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES, USED_BYTES
from support.bags import rewritten
from support.scenes import CALIBRATION

rosbag2 = pytest.importorskip("rosbags.rosbag2", reason="needs rosbags")
zstandard = pytest.importorskip("zstandard", reason="needs zstandard")
FACTORY = FactoryColor.ideal(CALIBRATION.intrinsics)
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 40))
LAYOUTS = {
    "ours": None,
    "sqlite3": None,
    "no chunks": {},
    "checked chunks": {"codec": "", "checked": True},
    "checked zstd chunks": {"codec": "zstd", "checked": True},
    "lz4 chunks": {"codec": "lz4", "indexed": False},
    "zstd messages": {"each": zstandard.compress},
}


def make_bag(path, layout="ours", stamps=(0, 1, 2)):
    frames = [
        frame
        for n, at in enumerate(stamps, 1)
        for frame in (
            ColorFrame(
                b"\xff\xd8" + bytes([n]) * 5000 + b"\xff\xd9", 10**9 + at * FRAME_NS - 10**7
            ),
            Packet(bytes([n]) * PACKET_BYTES, 10**9 + at * FRAME_NS),
        )
    ]
    write_raw_bag(
        path, CALIBRATION, frames, "/a", "sqlite3" if layout == "sqlite3" else "mcap", FACTORY
    )
    (file,) = (each for each in path.iterdir() if each.suffix != ".yaml")
    if LAYOUTS[layout] is not None:
        file.write_bytes(rewritten(file, **LAYOUTS[layout]))
    return file


def read(path):
    """Each frame's distinct bytes and its colour's number, and all that was said."""
    found, error = [], ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for packet, color in open_recording(path).pairs():
                used = np.asarray(packet.data)[:USED_BYTES]
                found.append(({int(used.min()), int(used.max())}, color and int(color.data[2])))
        except InputError as raised:
            error = str(raised)
    return found, " ".join([*(str(each.message) for each in caught), error]).strip()


WHOLE = [({n}, n) for n in (1, 2, 3)]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_fuzzed_bag_gives_correct_frames_or_an_error(tmp_path, layout):
    file, rng = make_bag(tmp_path / "r", layout), np.random.default_rng(len(layout))
    whole = np.fromfile(file, np.uint8)
    assert read(file.parent) == (WHOLE, "")
    # Where the bytes vary is where the structure is.
    structure = np.flatnonzero((whole[2:] != whole[:-2]) & (whole[2:] != whole[1:-1]))
    for _ in range(ROUNDS):
        damaged, kind = whole.copy(), rng.choice(["cut", "zeros", "bytes", "huge"])
        at = rng.choice(
            [rng.integers(len(whole)), rng.choice(structure[-400:]), rng.choice(structure[:400])]
        )
        if kind in ("cut", "zeros"):
            damaged = np.pad(damaged[:at], (0, (len(whole) - at) * (kind == "zeros")))
        else:
            part = damaged[at : at + rng.choice([1, 4, 8])]
            part[:] = rng.integers(0, 256, len(part)) if kind == "bytes" else 255
        damaged.tofile(file)
        found, said = read(file.parent)
        assert len(found) == 3 or said, (kind, at)
        if kind in ("cut", "zeros") or "checked" in layout:  # else nothing can tell
            assert all(len(values) == 1 and color in (None, *values) for values, color in found), (
                kind,
                at,
            )
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 6 * 2**20


def test_a_failed_checksum_names_the_frame(tmp_path):
    file = make_bag(tmp_path / "r", "checked chunks")
    file.write_bytes(file.read_bytes().replace(b"\2" * 9000, b"\2" * 8999 + b"\7", 1))
    found, said = read(file)
    assert found == WHOLE[:1] and "at frame 1" in said and "CRC" in said


@pytest.mark.parametrize("layout", ["ours", "sqlite3", "no chunks", "checked chunks"])
def test_trailing_zeros_drop_the_frame_in_which_they_begin(tmp_path, layout):
    file = make_bag(tmp_path / "r", layout)
    whole = file.read_bytes()
    file.write_bytes(whole[:-1_500_000] + bytes(1_500_000))
    found, said = read(file)
    assert found == WHOLE[:2] and "at frame 2" in said


@pytest.mark.parametrize("missing", [100, 2000, 3000, 4000, 4096, 6000])
def test_a_database_that_lacks_part_of_a_page_gives_its_whole_frames(tmp_path, missing):
    file = make_bag(tmp_path / "r", "sqlite3")
    os.truncate(file, file.stat().st_size - missing)
    found, said = read(file)
    assert found[:2] == WHOLE[:2] and (found == WHOLE or "at frame 2" in said)


def test_stamps_that_go_back_keep_their_pairs(tmp_path):
    stamps = (0, 1, 2, 0, 2, 1)
    assert read(make_bag(tmp_path / "r", stamps=stamps)) == ([({n}, n) for n in range(1, 7)], "")


def test_a_damaged_colour_message_drops_only_that_colour_frame(tmp_path):
    file = make_bag(tmp_path / "r", "sqlite3")
    with closing(sqlite3.connect(file)) as database, database:
        second = "SELECT id FROM messages WHERE length(data) BETWEEN 5000 AND 6000 LIMIT 1 OFFSET 1"
        database.execute(f"UPDATE messages SET data = substr(data, 1, 40) WHERE id = ({second})")
    found, said = read(file)
    assert found == [WHOLE[0], ({2}, None), WHOLE[2]] and "raw/color at frame 1" in said


def test_a_colour_calibration_that_changes_is_an_error_only_for_colour(tmp_path):
    bag = BagWriter(tmp_path / "r")
    for n, factory in enumerate((FACTORY, replace(FACTORY, values=(1070.0, *FACTORY.values[1:])))):
        header = bag.build.header(n + 1, "")
        for topic, message in bag.build.calibration(header, CALIBRATION, factory).items():
            bag.write(topic, message)
        bag.write("raw/packet", bag.build.packet(header, bytes(PACKET_BYTES)))
    bag.close()
    assert "raw/color_info at frame 1: the calibration changes" in read(tmp_path / "r")[1]
    with pytest.warns(InputWarning, match="changes"):
        assert len(list(open_recording(tmp_path / "r"))) == 2


@pytest.mark.parametrize("layout", ["ours", "sqlite3"])
def test_a_compressed_file_leaves_no_copy_and_names_a_full_folder(tmp_path, layout, monkeypatch):
    file = make_bag(tmp_path / "r", layout)
    (packed := tmp_path / f"{file.name}.zstd").write_bytes(zstandard.compress(file.read_bytes()))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    recording = open_recording(packed)
    assert read(packed) == (WHOLE, "") and len(recording) == 3 and not any(scratch.iterdir())
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 10**6}))
    if layout == "ours":
        assert read(packed) == (WHOLE, "")
    else:
        with pytest.raises(UnavailableError, match=f"MB.*{scratch}"):
            open_recording(packed)


def test_a_chunk_that_unpacks_without_end_is_refused(tmp_path):
    packed = zstandard.compress(bytes(2**20)) * 2**10
    body = struct.pack("<QQQII4sQ", 0, 0, 0, zlib.crc32(b"x"), 4, b"zstd", len(packed)) + packed
    (file := tmp_path / "a.mcap").write_bytes(
        b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(body)) + body
    )
    assert "a.mcap" in read(file)[1]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_full_disk_leaves_a_decoded_bag_that_opens(cli, hall_path, tmp_path, storage):
    decode = "decode", hall_path, "-o", tmp_path / "o", "--format", "bag", "--storage", storage
    result = subprocess.run(
        [sys.executable, "-m", "kinect2_kde_unwrap.cli", *decode],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (18 * 10**6,) * 2),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1 and "No space" in result.stderr
    with rosbag2.Reader(tmp_path / "o") as bag:
        assert {topic.msgcount for topic in bag.topics.values()} == {2}
    cli(*decode, "--overwrite")
