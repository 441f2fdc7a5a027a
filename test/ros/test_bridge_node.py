import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from rclpy.serialization import deserialize_message

from kinect2_kde_unwrap import Decoder, messages, open_recording
from kinect2_kde_unwrap.recordings.bag_writer import write_raw_bag
from kinect2_kde_unwrap.sensor.calibration import p0_to_reply
from support import scenes
from support.graph import kind_of, pixels

RAW_TOPICS = ("raw/packet", "raw/p0", "raw/camera_info")


def test_a_recording_plays_once_whole_and_paced(graph, hall_path):
    packets = graph.listen("raw/packet")
    bridge = graph.start("bridge_node", recording=hall_path, loop=False, rate=2)
    graph.wait(lambda: "finished after 3 frames" in bridge.log and len(packets) == 3)
    assert [bytes(each.data) for each in packets] == [
        each.data for each in open_recording(hall_path)
    ]
    assert {(m.encoding, m.width, m.height) for m in packets} == {("8UC1", 704, 4240)}
    assert np.diff([messages.stamp_ns(each.header) for each in packets]).min() > 0.45e9
    # It stays, and repeats the calibration.
    np.testing.assert_array_equal(
        messages.p0_from(graph.next_message("raw/p0")), scenes.CALIBRATION.p0
    )
    bridge.stop()


def test_a_raw_bag_holds_the_bridges_messages(graph, hall_path, tmp_path):
    reader = pytest.importorskip("rosbags.rosbag2", reason="needs rosbags").Reader
    recording = open_recording(hall_path)
    write_raw_bag(tmp_path / "bag", recording.calibration, recording.packets(range(1)))
    graph.start("bridge_node", recording=tmp_path / "bag", rate=5)
    with reader(tmp_path / "bag") as bag:
        stored = {each.topic: bytes(data) for each, _, data in bag.messages()}
    for topic in RAW_TOPICS:
        live = graph.next_message(topic)
        from_bag = deserialize_message(stored[f"/kinect2/{topic}"], kind_of(topic))
        from_bag.header.stamp = live.header.stamp
        assert from_bag == live


def test_depth_goes_on_across_a_bridge_that_restarts_with_another_source(graph, hall_path):
    unwrap = graph.start("unwrap_node", backend="cpu")
    for source, scene in (
        ({"recording": hall_path}, "hall"),
        ({"source": "simulator", "scene": "room"}, "room"),
    ):
        bridge = graph.start("bridge_node", rate=10, frames=1, **source)
        points, truth = graph.listen("depth/points"), scenes.simulator(scene).truth()
        graph.wait(
            lambda p=points, t=truth: p and np.mean(np.abs(pixels(p[-1])[..., 2] - t) < 0.3) > 0.7
        )
        bridge.stop()
    unwrap.stop()


def test_real_rooms_come_out_as_the_library_decodes_them(graph, reference):
    graph.start("unwrap_node", backend="cpu")
    traced = (
        f"traced/{name}" for name in ("polished_corridor", "warehouse", "living_room", "corner")
    )
    inboxes = {
        "depth_rect": graph.listen("depth/image_rect"),
        "flags_rect": graph.listen("depth/flags"),
    }
    for recording in map(reference, ("materials", "turning", *traced)):
        decoder = Decoder(recording.calibration, backend="cpu")
        expected = decoder.decode_products(next(iter(recording)), inboxes)
        bridge = graph.start("bridge_node", recording=recording.path, rate=3)
        for name, inbox in inboxes.items():
            graph.wait(
                lambda i=inbox, e=expected[name]: i and np.array_equal(pixels(i[-1]), e, True)
            )
        bridge.stop()


@pytest.mark.parametrize("name", ["chair", "hall"])
def test_reference_recordings_come_out_as_depth(graph, reference, name):
    path = reference(name).path
    graph.start("unwrap_node")
    graph.start("bridge_node", recording=path)
    depth = pixels(graph.next_message("depth/points"))[..., 2]
    truth = np.load(path / "expected.npz")["truth"][:, ::-1]
    assert np.mean(np.abs(depth - truth)[truth > 0] < 0.3) > 0.75


def test_a_missing_recording_or_library_is_one_clear_error(graph, tmp_path):
    assert "no such recording" in graph.start("bridge_node", recording=tmp_path / "x").failure()
    absent = {"KINECT2_KDE_SHIM": str(tmp_path / "absent.so")}
    assert "kinect2-kde build-shim" in graph.start("bridge_node", environment=absent).failure()


def test_damage_during_replay_is_reported(graph, hall_path, tmp_path):
    path = shutil.copytree(hall_path, tmp_path / "long")
    index = path / "frames.ndjson"
    index.write_text(index.read_text() * 6)
    (path / "frames/depth/0000000001.depth").write_bytes(b"cut")
    graph.listen("raw/packet")
    bridge = graph.start("bridge_node", recording=path)
    graph.diagnosis(
        "bridge", lambda report: "0000000001.depth: wrong packet size" in report["summary"]
    )
    bridge.stop()


@pytest.fixture
def sensors(tmp_path):
    """Two unplugged sensors behind a stand-in for the first version of the shim."""
    scenes.need_compiler()
    source = Path(scenes.__file__).with_name("stand_in_shim.cpp")
    command = ["g++", "-std=c++17", "-shared", "-fPIC", source, "-o", tmp_path / "shim.so"]
    subprocess.run(command, check=True)
    for serial, scene in (("011111111111", "hall"), ("222222222222", "room")):
        (folder := tmp_path / "sensors" / serial).mkdir(parents=True)
        (folder / "p0.bin").write_bytes(p0_to_reply(scenes.CALIBRATION.p0))
        (folder / "packet.bin").write_bytes(scenes.simulator(scene).packet().data)
    return {"KINECT2_KDE_SHIM": str(tmp_path / "shim.so"), "SENSORS": str(tmp_path / "sensors")}


def test_a_sensor_is_waited_for_streamed_and_retried(graph, sensors):
    root = Path(sensors["SENSORS"])
    plugged = root / "011111111111/plugged"
    bridge = graph.start("bridge_node", environment=sensors)
    graph.wait(lambda: "no Kinect v2 found" in bridge.log)
    assert "rebuild it" in bridge.log
    (root / "forbidden").touch()
    graph.wait(lambda: "udev rule" in bridge.log)
    (root / "forbidden").unlink()

    began, packets = time.time_ns(), graph.listen("raw/packet")
    plugged.touch()
    graph.diagnosis("bridge", lambda report: int(report["lost_frames"]) >= 2)
    stamps = [messages.stamp_ns(each.header) for each in packets]
    assert began < stamps[0] and stamps[-1] < time.time_ns() and (np.diff(stamps) > 0).all()
    assert list(graph.next_message("raw/camera_info").d) == pytest.approx(
        [0.09, -0.26, 0.001, 0.002, 0.08]
    )

    plugged.unlink()
    graph.wait(lambda: "unplugged" in bridge.log)
    plugged.touch()
    assert bytes(graph.next_message("raw/packet").data) == scenes.simulator("hall").packet().data
    bridge.stop()


def test_sensors_are_chosen_by_serial(graph, sensors):
    for folder in Path(sensors["SENSORS"]).iterdir():
        (folder / "plugged").touch()
    for parameters, cause in (({}, "several sensors"), ({"serial": 5}, "has serial 000000000005")):
        bridge = graph.start("bridge_node", environment=sensors, **parameters)
        graph.wait(lambda b=bridge, c=cause: c in b.log and "222222222222" in b.log)
        bridge.stop()
    for serial, scene in ((11111111111, "hall"), (222222222222, "room")):
        graph.start("bridge_node", "-r", f"raw/packet:={scene}", environment=sensors, serial=serial)
        assert bytes(graph.next_message(scene).data) == scenes.simulator(scene).packet().data
