import json
import shutil
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import yaml

from kinect2_kde_unwrap import InputError, InputWarning, Packet, UnavailableError, open_recording
from kinect2_kde_unwrap.recordings.bag_writer import BagWriter, write_raw_bag
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.calibration import PAPER_INTRINSICS, p0_to_reply
from kinect2_kde_unwrap.sensor.clock import FRAME_NS
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES
from support.calibrations import ROS_CAMERA, write_iai_folder
from support.scenes import CALIBRATION


def packets(count, first=0):
    """Each is filled with 200 + its number, which shows a signed byte read wrongly."""
    for n in range(first, first + count):
        yield Packet(bytes([200 + n]) * PACKET_BYTES, 10**9 + n * FRAME_NS, n)


def numbers(frames):
    return [bytes(packet.data)[-1] - 200 for packet in frames]


def make_directory(path, count):
    write_directory(path, CALIBRATION, packets(count))
    return path


def make_loose(path, count):
    path.mkdir()
    for packet in packets(count):
        ticks = (267 * packet.sequence - 500) % 2**32
        (path / f"my_room_{ticks}_{packet.sequence}.depth").write_bytes(packet.data)
    (path / "p0.bin").write_bytes(p0_to_reply(CALIBRATION.p0))
    return write_iai_folder(path)


def make_log(path, count):
    with pytest.importorskip("h5py", reason="needs h5py").File(path, "w") as file:
        file["P0Tables"] = np.frombuffer(p0_to_reply(CALIBRATION.p0), np.int8)
        for packet in packets(count):
            file[f"Frame_{packet.sequence}/Ir"] = np.frombuffer(packet.data, np.int8)
    return path


def make_bag(path, count, storage="mcap", first=0, calibration=CALIBRATION):
    pytest.importorskip("rosbags", reason="needs rosbags")
    write_raw_bag(path, calibration, packets(count, first), "/robot/front", storage)
    return path


FORMATS = {
    "directory": make_directory,
    "loose": make_loose,
    "hdf5": make_log,
    "mcap": make_bag,
    "sqlite3": lambda path, count: make_bag(path, count, "sqlite3"),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_frames_stream_in_numeric_order_in_constant_memory(tmp_path, kind):
    peaks = []
    for count in (3, 30):
        recording = open_recording(FORMATS[kind](tmp_path / str(count), count))
        tracemalloc.start()
        assert numbers(recording) == list(range(count)) and len(recording) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1.5 * PACKET_BYTES
    assert numbers(recording.packets(range(9, 14, 2))) == [9, 11, 13]
    np.testing.assert_allclose(np.diff([each.stamp_ns for each in recording]), FRAME_NS, rtol=0.01)
    np.testing.assert_array_equal(recording.calibration.p0, CALIBRATION.p0)
    assert recording.calibration.intrinsics.fx == (370 if kind == "loose" else PAPER_INTRINSICS.fx)
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("kind", FORMATS)
def test_given_intrinsics_replace_the_recordings(tmp_path, kind):
    (camera := tmp_path / "mine.yaml").write_text(ROS_CAMERA.replace("370", "360"))
    assert open_recording(FORMATS[kind](tmp_path / "r", 1), camera).calibration.intrinsics.fx == 360


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


@pytest.mark.parametrize("victim", ["frames.ndjson", "frames/depth/0000000002.depth"])
def test_an_interrupted_directory_gives_its_whole_frames(tmp_path, victim):
    path = make_directory(tmp_path / "r", 3)
    index = path / "frames.ndjson"
    index.write_text('{"stream": "color", "path": "x.jpg"}\n' + index.read_text())
    cut(path / victim, -20)
    with pytest.raises(InputError, match=victim):
        list(open_recording(path))
    (path / "recording.complete").unlink()
    with pytest.warns(InputWarning, match="interrupted"):
        assert numbers(open_recording(path)) == [0, 1]


def test_a_line_of_an_unknown_stream_is_not_skipped_silently(tmp_path):
    index = make_directory(tmp_path / "r", 2) / "frames.ndjson"
    index.write_text(index.read_text().replace('"depth"', '"Depth"', 1))
    with pytest.warns(InputWarning, match="unknown stream 'Depth'"):
        assert numbers(open_recording(tmp_path / "r")) == [1]


def test_an_interrupted_bag_gives_its_whole_frames(tmp_path):
    path = make_bag(tmp_path / "r", 3)
    cut(path / "r.mcap", -PACKET_BYTES // 2)
    with pytest.warns(InputWarning, match=r"r\.mcap has no end"):
        assert numbers(open_recording(path)) == [0, 1]
    (path / "metadata.yaml").unlink()
    with pytest.warns(InputWarning, match="interrupted"):
        assert numbers(open_recording(path)) == [0, 1]


def test_cut_loose_packets_and_logs(tmp_path):
    path = make_loose(tmp_path / "r", 3)
    cut(next(path.glob("*_2.depth")), 100)
    with pytest.warns(InputWarning, match="cut short"):
        assert numbers(open_recording(path)) == [0, 1]
    cut(log := make_log(tmp_path / "r.h5", 2), 10**6)
    with pytest.raises(InputError, match=r"r\.h5: damaged"):
        open_recording(log)


def split_bag(tmp_path, storage, **second):
    whole = make_bag(tmp_path / "r_2", 2, storage)
    later = make_bag(tmp_path / "r_10", 2, storage, first=2, **second)
    moved = shutil.move(next(later.glob("r_10.*")), whole)
    about = yaml.safe_load((whole / "metadata.yaml").read_text())
    about["rosbag2_bagfile_information"]["relative_file_paths"].append(str(moved))
    (whole / "metadata.yaml").write_text(yaml.safe_dump(about))
    return whole


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_split_bag_is_read_whole_even_without_its_metadata(tmp_path, storage):
    path = split_bag(tmp_path, storage)
    assert numbers(open_recording(path)) == [0, 1, 2, 3]
    (path / "metadata.yaml").unlink()
    with pytest.warns(InputWarning):
        assert numbers(open_recording(path)) == [0, 1, 2, 3]


def test_a_bag_whose_sensor_changes_is_not_decoded_with_the_wrong_tables(tmp_path):
    path = split_bag(tmp_path, "mcap", calibration=replace(CALIBRATION, p0=CALIBRATION.p0 + 1))
    with pytest.raises(InputError, match="frame 2: the calibration changes"):
        list(open_recording(path))


def test_a_bag_with_two_sensors_needs_a_namespace(tmp_path):
    pytest.importorskip("rosbags", reason="needs rosbags")
    bag = BagWriter(tmp_path / "r", "/")
    header = bag.build.header(1, "frame")
    for side, packet in zip(("left", "right"), packets(2), strict=True):
        bag.write(f"{side}/raw/packet", bag.build.packet(header, packet.data))
    for topic, message in bag.build.calibration(header, CALIBRATION).items():
        bag.write(f"right/{topic}", message)
    bag.close()
    assert numbers(open_recording(tmp_path / "r", namespace="right")) == [1]
    for namespace, cause in ((None, "/left, /right"), ("/left", "no raw/p0")):
        with pytest.raises(InputError, match=cause):
            open_recording(tmp_path / "r", namespace=namespace)


@pytest.mark.parametrize("file", ["manifest.json", "frames.ndjson"])
@pytest.mark.parametrize("way", ["../outside", "absolute", "link"])
def test_a_path_cannot_lead_outside(tmp_path, file, way):
    path = make_directory(tmp_path / "r", 1)
    (outside := tmp_path / "outside").write_bytes(bytes(PACKET_BYTES))
    (path / "link").symlink_to(outside)
    own = "calibration/p0.bin" if file == "manifest.json" else "frames/depth/0000000000.depth"
    text = (path / file).read_text()
    (path / file).write_text(text.replace(own, str(outside) if way == "absolute" else way))
    with pytest.raises(InputError, match=f"{file}.*leads outside"):
        open_recording(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 3}, "version 3"), ({"calibration": {}}, "'calibration.ir.fx' is missing")],
)
def test_a_damaged_manifest_is_named(tmp_path, change, cause):
    manifest = make_directory(tmp_path / "r", 1) / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(InputError, match=f"manifest.json: {cause}"):
        open_recording(tmp_path / "r")


def test_an_invalid_or_incomplete_recording_gives_a_clear_error(tmp_path, monkeypatch):
    for path, cause in ((tmp_path / "none", "no such"), (tmp_path, "not a recording")):
        with pytest.raises(InputError, match=cause):
            open_recording(path)
    (make_loose(tmp_path / "loose", 1) / "p0.bin").unlink()
    with pytest.raises(InputError, match=r"p0\.bin is missing"):
        open_recording(tmp_path / "loose")
    assert len(open_recording(tmp_path / "loose", make_directory(tmp_path / "other", 1))) == 1
    log = make_log(tmp_path / "r.h5", 1)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(UnavailableError, match="'hdf5' extra"):
        open_recording(log)
