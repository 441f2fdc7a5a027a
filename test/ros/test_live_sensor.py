"""The real shim and the real libfreenect2, over a stand-in for libusb."""

import signal

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.simulation import SensorModel, Simulator
from support import scenes
from support.graph import pixels
from support.usb import FIRST, SECOND, build_shim


@pytest.fixture
def bench(graph, sensors):
    return Bench(graph, sensors)


class Bench:
    """Sensors behind the stand-in, as a bridge sees them."""

    def __init__(self, graph, sensors):
        self.graph, self.sensors, self.environment = graph, sensors, sensors.environment
        self.set, self.commands = sensors.set, sensors.commands

    def start(self, *arguments, module="bridge_node", **parameters):
        return self.graph.start(module, *arguments, environment=self.environment, **parameters)

    def says(self, text, node="bridge"):
        self.graph.diagnosis(node, lambda report: text in report["summary"])

    def streams(self, topic="raw/packet", serial=FIRST):
        sent = (self.sensors.root / serial / "packet.bin").read_bytes()
        return bytes(self.graph.next_message(topic).data) == sent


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
    nodes = bench.start(module="nodes", nodes=("bridge", "unwrap", "color"), color=True)
    graph.together("color/image_rect", "depth_registered/image_rect", "depth/image_rect")
    assert bytes(graph.next_message("raw/color").data) == scenes.room_color().data
    values = scenes.simulator("hall").color_calibration.values
    assert list(graph.next_message("raw/color_info").d) == pytest.approx(values)
    assert graph.set("bridge", exposure="manual", exposure_ms=12.5, exposure_gain=3).successful
    graph.wait(lambda: {"color 12.5", "color 3"} <= set(bench.commands()))
    assert graph.set("bridge", led_1=300).successful
    graph.wait(lambda: "led 1 300" in bench.commands())
    bench.set("deaf")
    assert graph.set("bridge", exposure_ms=20).successful
    graph.wait(lambda: "LIBUSB_ERROR_TIMEOUT" in nodes.log)
    assert bench.streams() and bench.commands().count("start") == 1


def test_a_start_that_half_fails_names_the_memory_and_is_retried(bench):
    bench.set("plugged")
    bench.set("starved")
    bridge = bench.start(color=True)
    bench.says("usbfs_memory_mb")
    bench.set("starved", False)
    assert bench.streams()
    bridge.stop()


def test_a_sensor_that_answers_for_another_is_never_published(graph, bench):
    for serial in (FIRST, SECOND):
        bench.set("plugged", serial=serial)
    bench.set("../shuffling")
    packets = graph.listen("raw/packet")
    bench.start(serial=FIRST)
    bench.says(f"sensor {SECOND} answered for {FIRST}")
    assert not packets and not bench.commands(SECOND)
    bench.set("../shuffling", False)
    assert bench.streams()


def test_a_second_bridge_is_told_and_waits_its_turn(bench):
    bench.set("plugged")
    first = bench.start()
    assert bench.streams()
    bench.start("-r", "__node:=second")
    bench.says("in use by another program", "second")
    assert bench.streams() and bench.commands(log="resets") == ["reset"]
    first.stop()
    bench.says("streaming", "second")


@pytest.mark.parametrize("source", ["flawed", "materials"])
def test_the_whole_chain_gives_the_right_depth(graph, bench, source, request):
    if source == "flawed":
        room = Simulator(scenes.simulator("room").scene, model=SensorModel().flawed())
        calibration, packet, truth, least = room.calibration, room.packet(), room.truth(), 0.97
    else:
        real = request.getfixturevalue("reference")(source)
        calibration, packet, least = real.calibration, next(iter(real)), 0.999
        truth = np.load(real.path / "truth.npy")
    bench.sensors.load(FIRST, calibration, packet)
    bench.set("plugged")
    bench.set("fast")
    bench.start(module="nodes", backend="cpu")
    depth, known = pixels(graph.next_message("unrectified/depth")), np.isfinite(truth)
    assert np.mean(np.abs(depth - truth)[known] < 0.3) > least
    report = graph.diagnosis("unwrap", lambda report: float(report["output_hz"]) > 0)
    assert float(report["sums_ignored_share"]) == 0 and float(report["noise_counts"]) > 2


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
    bench.environment["KINECT2_KDE_SHIM"] = build_shim(tmp_path / "old.so", source)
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


def test_deactivating_stops_the_sensor_and_activating_starts_it(graph, bench):
    bench.set("plugged")
    bridge = bench.start()
    assert bench.streams()
    assert graph.transition("bridge", "deactivate") and bench.commands()[-1] == "stop"
    assert graph.transition("bridge", "activate")
    bench.says("streaming")
    assert bench.streams() and bench.commands()[-1] != "stop"
    bridge.stop()
