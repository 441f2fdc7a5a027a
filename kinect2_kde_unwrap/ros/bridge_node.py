"""The bridge node: publishes the raw topics from a sensor, a recording or the simulator."""

import sys
import threading
import time
from dataclasses import asdict
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from .. import messages
from ..bridge_options import LIVE_BRIDGE_OPTIONS, BridgeOptions
from ..color import ColorFrame, FactoryColor
from ..color.pairing import COLOR_STREAM, DEPTH_STREAM, PairedRateLimit, Pairing
from ..errors import Kinect2Error
from ..messages import COLOR_CALIBRATION_TOPIC, INTRINSICS_TOPIC, P0_TOPIC, PACKET_TOPIC
from ..sensor.calibration import Calibration
from ..sensor.clock import lost_by_sequence
from ..sensor.packet import Packet
from .bridge.sources import open_source
from .plumbing.base_node import Change, Report
from .plumbing.conversion import LATCHED, build, stream_qos
from .plumbing.managed_node import ManagedNode
from .plumbing.process import run

# A pause that lets a new calibration reach the subscribers before the packets that need it.
_CALIBRATION_DELAY_S = 0.25
_SUBSCRIBER_POLL_S = 0.05


class BridgeNode(ManagedNode):
    SPECS = BridgeOptions.specs()

    def __init__(self, node_name: str = "bridge", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self.options = BridgeOptions(**given)
        self.options.warn_of_idle()
        for name, value in asdict(self.options).items():
            self.declare({name: value}, read_only=name not in LIVE_BRIDGE_OPTIONS)
        self._source = open_source(self.options)

        self._packets = self.publisher(Image, PACKET_TOPIC, stream_qos())
        self._streams = [self._packets]
        self._calibration_outputs = {
            P0_TOPIC: self.publisher(Image, P0_TOPIC, LATCHED),
            INTRINSICS_TOPIC: self.publisher(CameraInfo, INTRINSICS_TOPIC, LATCHED),
        }
        if self.options.color:
            self._colors = self.publisher(CompressedImage, messages.COLOR_TOPIC, stream_qos())
            self._streams.append(self._colors)
            topic = COLOR_CALIBRATION_TOPIC
            self._calibration_outputs[topic] = self.publisher(CameraInfo, topic, LATCHED)
        self._calibration: Calibration | None = None
        self._color_calibration: FactoryColor | None = None
        self._sequence: int | None = None
        self._rate_limit = PairedRateLimit()
        self._pairing = Pairing()
        self._sent = 0
        self._lost = 0
        self._reported_at = time.monotonic()
        self._reported_sent = 0
        self._state = (DiagnosticStatus.WARN, "starting")
        # Repeat it, because rosbag2 loses latched messages when a bag is split or played from the
        # middle.
        self.every_second(lambda: self._publish_calibration(repeat=True))
        self.stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def update_activity(self) -> None:
        self._stop_source()
        if self.is_active:
            self._state = (DiagnosticStatus.WARN, "starting")
            self.stopping.clear()
            self._thread = threading.Thread(target=self._run_source, daemon=True)
            self._thread.start()

    def destroy_node(self) -> None:
        self._stop_source()
        super().destroy_node()

    def report(self) -> Report:
        now = time.monotonic()
        sent = self._sent
        values: dict[str, object] = {
            "serial": self._calibration.serial if self._calibration else "",
            "output_hz": (sent - self._reported_sent) / (now - self._reported_at),
            "published_frames": sent,
            "lost_frames": self._lost,
        }
        if self.options.color:
            values["frames_without_color"] = self._pairing.unpaired[DEPTH_STREAM]
        self._reported_at = now
        self._reported_sent = sent
        level, summary = self._state
        return level, summary, values

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        if not LIVE_BRIDGE_OPTIONS.issuperset(changes):
            return super().prepare_change(
                {k: changes[k] for k in changes.keys() - LIVE_BRIDGE_OPTIONS}
            )
        options = self.options.replace(**changes)
        options.warn_of_idle(self.options.idle())
        values = {name: getattr(options, name) for name in changes}
        return values, lambda: setattr(self, "options", options)

    @property
    def has_subscribers(self) -> bool:
        return any(stream.has_subscribers for stream in self._streams)

    def now_ns(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def set_calibration(self, calibration: Calibration, color: FactoryColor | None = None) -> None:
        """Publish the calibration of a source that has just started."""
        self._calibration = calibration
        self._sequence = None
        self._color_calibration = color if self.options.color else None
        self.get_logger().info(f"publishing sensor {calibration.serial or 'of unknown serial'}")
        if calibration.depth_shift_m:
            self.get_logger().warning(
                "the raw topics carry no depthShift; give the unwrap node that calibration too"
            )
        self._publish_calibration()
        self._wait_for_calibration_delivery()

    def wait_for_subscriber(self) -> None:
        """Block until there is a subscriber, `lazy` is switched off, or the node stops."""
        self._state = (DiagnosticStatus.OK, "waiting for a subscriber")
        was_lazy = self.options.lazy
        while not self.has_subscribers:
            is_lazy_switched_off = was_lazy and not self.options.lazy
            if is_lazy_switched_off or self.stopping.wait(_SUBSCRIBER_POLL_S):
                break
        self._wait_for_calibration_delivery()

    def send(self, packet: Packet) -> None:
        """Publish a packet unless `max_rate` skips it, and then its waiting colour frame."""
        if packet.sequence is not None and self._sequence is not None:
            self._lost += lost_by_sequence(self._sequence, packet.sequence)
        self._sequence = packet.sequence
        self._state = (DiagnosticStatus.OK, "streaming")
        if not self._rate_limit.admits(packet.stamp_ns, self.options.max_rate):
            return
        if self._packets.has_subscribers:
            header = build.header(packet.stamp_ns, self.options.frame_id)
            self._packets.publish(build.packet(header, packet.data))
        self._sent += 1
        color = self._pairing.add(DEPTH_STREAM, packet.stamp_ns, True)
        if isinstance(color, ColorFrame):
            self._publish_color(color)

    def send_color(self, color: ColorFrame) -> None:
        """Publish a colour frame. With `max_rate`, do so only once its packet is published."""
        self._rate_limit.note_color(color.stamp_ns)
        if not self.options.max_rate:
            self._pairing.add(COLOR_STREAM, color.stamp_ns, True)  # only to count unpaired packets
            self._publish_color(color)
        elif self._pairing.add(COLOR_STREAM, color.stamp_ns, color):
            self._publish_color(color)

    def _publish_color(self, color: ColorFrame) -> None:
        if self._colors.has_subscribers:
            frame_id = self.options.color_frame_id or messages.color_frame_id(self.options.frame_id)
            header = build.header(max(0, color.stamp_ns), frame_id)
            self._colors.publish(build.color(header, color.data))

    def report_error(self, cause: str) -> None:
        """Show an error of the source in the diagnostics and the log."""
        self._state = (DiagnosticStatus.ERROR, cause)
        self.warn_throttled(cause)

    def _wait_for_calibration_delivery(self) -> None:
        if any(stream.has_dds_subscribers for stream in self._streams):
            self.stopping.wait(_CALIBRATION_DELAY_S)

    def _publish_calibration(self, repeat: bool = False) -> None:
        if self._calibration is None or not self.is_active:
            return
        header = build.header(self.now_ns(), self.options.frame_id)
        made = build.calibration(header, self._calibration, self._color_calibration)
        for topic, message in made.items():
            self._calibration_outputs[topic].publish(message, repeat)

    def _stop_source(self) -> None:
        self.stopping.set()
        if self._thread:
            self._thread.join()

    def _run_source(self) -> None:
        try:
            self._source(self)
        except Exception as error:  # otherwise the thread would end unnoticed
            cause = str(error) if isinstance(error, Kinect2Error) else repr(error)
            self._state = (DiagnosticStatus.ERROR, cause)
            if self.context.ok():
                self.get_logger().error(f"the source stopped: {cause}")
        else:
            self._state = (DiagnosticStatus.OK, "finished")
            if not self.stopping.is_set():
                self.get_logger().info(f"finished after {self._sent} frames")


def main() -> int:
    return run(lambda executor: BridgeNode())


if __name__ == "__main__":
    sys.exit(main())
