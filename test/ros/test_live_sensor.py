"""The real shim and the real libfreenect2, over a stand-in for libusb."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.cli import build_shim
from kinect2_kde_unwrap.cli.main import main
from kinect2_kde_unwrap.sensor.calibration import p0_to_reply
from support import scenes

FIRST, SECOND = "014101745147", "222222222222"
PLACES = [os.environ.get("FREENECT2_PREFIX", ""), "~/freenect2", "/usr/local", "/usr"]
PREFIX = next(
    (p for p in PLACES if p and Path(p, "include/libfreenect2").expanduser().exists()), None
)
pytestmark = pytest.mark.skipif(not PREFIX, reason="needs libfreenect2; see FREENECT2_PREFIX")


def build(path, source=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KINECT2_KDE_SHIM", str(path))
        patch.setattr(build_shim, "SHIM_SOURCE", source or build_shim.SHIM_SOURCE)
        assert main(["build-shim", "--prefix", PREFIX]) == 0
    return str(path)


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    scenes.need_compiler()
    folder, source = (
        tmp_path_factory.mktemp("usb"),
        Path(scenes.__file__).with_name("stand_in_libusb.cpp"),
    )
    subprocess.run(
        ["g++", "-std=c++17", "-shared", "-fPIC", source, "-o", folder / "usb.so"], check=True
    )
    return {"LD_PRELOAD": str(folder / "usb.so"), "KINECT2_KDE_SHIM": build(folder / "shim.so")}


class Bench:
    def __init__(self, graph, libraries, root):
        self.graph, self.root, self.environment = graph, root, {**libraries, "SENSORS": str(root)}
        for serial, scene in ((FIRST, "hall"), (SECOND, "room")):
            (folder := root / serial).mkdir(parents=True)
            (folder / "p0.bin").write_bytes(p0_to_reply(scenes.CALIBRATION.p0))
            (folder / "packet.bin").write_bytes(scenes.simulator(scene).packet().data)
            (folder / "color.jpg").write_bytes(scenes.room_color().data)
            np.array(scenes.simulator(scene).color_calibration.values, "f4").tofile(
                folder / "color.bin"
            )

    def start(self, *arguments, module="bridge_node", **parameters):
        return self.graph.start(module, *arguments, environment=self.environment, **parameters)

    def set(self, state, value=True, serial=FIRST):
        file = self.root / serial / state
        file.touch() if value else file.unlink()

    def commands(self):
        log = self.root / FIRST / "log"
        return log.read_text().splitlines() if log.exists() else []

    def says(self, text):
        self.graph.diagnosis("bridge", lambda report: text in report["summary"])

    def streams(self, topic="raw/packet", serial=FIRST):
        return (
            bytes(self.graph.next_message(topic).data)
            == (self.root / serial / "packet.bin").read_bytes()
        )


@pytest.fixture
def bench(graph, libraries, tmp_path):
    return Bench(graph, libraries, tmp_path / "sensors")


def test_first_frame_unplug_replug_and_stall(graph, bench):
    bridge = bench.start()
    bench.says("no Kinect v2 found")
    bench.set("../forbidden")
    bench.set("plugged")
    bench.says("udev rule")
    bench.set("../forbidden", False)
    assert bench.streams()
    np.testing.assert_array_equal(
        messages.p0_from(graph.next_message("raw/p0")), scenes.CALIBRATION.p0
    )
    assert list(graph.next_message("raw/camera_info").d) == pytest.approx(
        [0.09, -0.26, 0.001, 0.002, 0.08]
    )
    for state, broken in (("plugged", False), ("stalled", True)):
        bench.set(state, broken)
        bench.says("trying again")
        bench.set(state, not broken)
        bench.says("streaming")
        assert bench.streams()
    assert f"sensor {FIRST} sends nothing" in bridge.log and "rebuild" not in bridge.log
    bridge.stop()
    assert bench.commands()[-1] == "stop"


@pytest.mark.parametrize(
    "state", ["absent", "forbidden", "unplugged", "stalled", "wedged", "wedged at start"]
)
def test_a_signal_ends_it_in_every_state(graph, bench, state):
    if state != "absent":
        bench.set("plugged")
    if state in ("forbidden", "wedged at start"):
        bench.set("../forbidden" if state == "forbidden" else "wedged")
    bridge = bench.start()
    graph.diagnosis("bridge", bool)
    if state in ("unplugged", "stalled", "wedged"):
        assert bench.streams()
        bench.set("plugged", False) if state == "unplugged" else bench.set(state)
    bridge.stop(signal.SIGTERM if state == "stalled" else signal.SIGINT)


def test_two_sensors(graph, bench):
    for serial in (FIRST, SECOND):
        bench.set("plugged", serial=serial)
    bridge = bench.start()
    graph.wait(lambda: "several sensors" in bridge.log and SECOND in bridge.log)
    bridge.stop()
    for serial in (FIRST, SECOND):
        bench.start("-r", f"raw/packet:=s{serial}", serial=serial)
    assert all(bench.streams(f"s{serial}", serial) for serial in (FIRST, SECOND))


def test_colour_is_paired_and_its_exposure_set(graph, bench):
    bench.set("plugged")
    bench.start(module="nodes", nodes=("bridge", "unwrap", "color"), color=True)
    graph.together("color/image_rect", "depth_registered/image_rect", "depth/image_rect")
    assert bytes(graph.next_message("raw/color").data) == scenes.room_color().data
    values = scenes.simulator("hall").color_calibration.values
    assert list(graph.next_message("raw/color_info").d) == pytest.approx(values)
    assert graph.set("bridge", exposure="manual", exposure_ms=12.5, exposure_gain=3).successful
    graph.wait(lambda: {"color 12.5", "color 3"} <= set(bench.commands()))
    assert bench.streams()


def test_a_lazy_sensor_runs_only_while_depth_is_read(graph, bench):
    bench.set("plugged")
    bench.start(module="nodes", lazy=True)
    graph.diagnosis("unwrap", bool)
    for round_ in range(2):
        bench.says("waiting for a subscriber")
        assert bench.commands() == ["start", "stop"] * round_
        graph.next_message("depth/image_rect")
        graph.ignore("depth/image_rect")


def test_the_released_shim_streams_is_replugged_and_stops(bench, released_path, tmp_path):
    source = released_path / "kinect2_kde_unwrap/sensor/shim.cpp"
    bench.environment["KINECT2_KDE_SHIM"] = build(tmp_path / "old.so", source)
    bench.set("plugged")
    bridge = bench.start()
    assert bench.streams() and "rebuild it" in bridge.log
    bench.set("plugged", False)
    bench.says("trying again")
    bench.set("plugged")
    bench.says("streaming")
    bench.set("stalled")
    bench.says("sends nothing")
    bridge.stop()
