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
from ..color.pairing import PairedRateLimit, Pairing
from ..errors import Kinect2Error
from ..messages import COLOR_CALIBRATION_TOPIC, INTRINSICS_TOPIC, P0_TOPIC, PACKET_TOPIC
from ..sensor.calibration import Calibration
from ..sensor.clock import lost_by_sequence
from ..sensor.packet import Packet
from .plumbing.base_node import BaseNode, Change, Report
from .plumbing.conversion import LATCHED, build, stream_qos
from .plumbing.process import run
from .plumbing.sources import Source, open_source

# Lets a new calibration reach the subscribers before the packets that need it.
_SETTLE_S = 0.25


class BridgeNode(BaseNode):
    SPECS = BridgeOptions.specs()

    def __init__(self, node_name: str = "bridge", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self.options = BridgeOptions(**given)
        self.options.warn_of_idle()
        for name, value in asdict(self.options).items():
            self.declare({name: value}, read_only=name not in LIVE_BRIDGE_OPTIONS)
        source = open_source(self.options)

        self._packets = self.publisher(Image, PACKET_TOPIC, stream_qos())
        self._streams = [self._packets]
        self._latched = {
            P0_TOPIC: self.publisher(Image, P0_TOPIC, LATCHED),
            INTRINSICS_TOPIC: self.publisher(CameraInfo, INTRINSICS_TOPIC, LATCHED),
        }
        if self.options.color:
            self._colors = self.publisher(CompressedImage, messages.COLOR_TOPIC, stream_qos())
            self._streams.append(self._colors)
            topic = COLOR_CALIBRATION_TOPIC
            self._latched[topic] = self.publisher(CameraInfo, topic, LATCHED)
        self._calibration: Calibration | None = None
        self._color_calibration: FactoryColor | None = None
        self._sequence: int | None = None
        self._rate_limit, self._pairing = PairedRateLimit(), Pairing()
        self._sent = self._lost = 0
        self._reported = (time.monotonic(), 0)
        self._state = (DiagnosticStatus.WARN, "starting")
        # rosbag2 loses latched messages when a bag is split, or played from the middle.
        self.every_second(lambda: self._publish_calibration(repeat=True))
        self.stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[source], daemon=True)
        self._thread.start()

    def destroy_node(self) -> None:
        self.stopping.set()
        self._thread.join()
        super().destroy_node()

    def report(self) -> Report:
        (since, sent), self._reported = self._reported, (time.monotonic(), self._sent)
        return *self._state, {
            "serial": self._calibration.serial if self._calibration else "",
            "output_hz": (self._reported[1] - sent) / (self._reported[0] - since),
            "published_frames": self._sent,
            "lost_frames": self._lost,
            **(
                {"frames_without_color": self._pairing.unpaired[False]}
                if self.options.color
                else {}
            ),
        }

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
    def is_read(self) -> bool:
        return any(stream.is_read for stream in self._streams)

    def now_ns(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def announce(self, calibration: Calibration, color: FactoryColor | None = None) -> None:
        self._calibration, self._sequence = calibration, None
        self._color_calibration = color if self.options.color else None
        self.get_logger().info(f"publishing sensor {calibration.serial or 'of unknown serial'}")
        if calibration.depth_shift_m:
            self.get_logger().warning(
                "the raw topics carry no depthShift; give the unwrap node that calibration too"
            )
        self._publish_calibration()
        self._settle()

    def wait_for_subscriber(self) -> None:
        self._state, was_lazy = (DiagnosticStatus.OK, "waiting for a subscriber"), self.options.lazy
        while not self.is_read and self.options.lazy >= was_lazy and not self.stopping.wait(0.05):
            pass
        self._settle()

    def send(self, packet: Packet) -> None:
        if packet.sequence is not None and self._sequence is not None:
            self._lost += lost_by_sequence(self._sequence, packet.sequence)
        self._sequence, self._state = packet.sequence, (DiagnosticStatus.OK, "streaming")
        if not self._rate_limit.admits(packet.stamp_ns, self.options.max_rate):
            return
        if self._packets.is_read:
            header = build.header(packet.stamp_ns, self.options.frame_id)
            self._packets.publish(build.packet(header, packet.data))
        self._sent += 1
        color = self._pairing.add(False, packet.stamp_ns, True)
        if isinstance(color, ColorFrame):
            self._publish_color(color)

    def send_color(self, color: ColorFrame) -> None:
        """Under a `max_rate`, only those whose packet is sent too, whichever comes first."""
        self._rate_limit.note_color(color.stamp_ns)
        is_limited = bool(self.options.max_rate)
        if self._pairing.add(True, color.stamp_ns, color if is_limited else True) or not is_limited:
            self._publish_color(color)

    def _publish_color(self, color: ColorFrame) -> None:
        if self._colors.is_read:
            frame_id = self.options.color_frame_id or messages.color_frame_id(self.options.frame_id)
            header = build.header(max(0, color.stamp_ns), frame_id)
            self._colors.publish(build.color(header, color.data))

    def trouble(self, cause: str) -> None:
        self._state = (DiagnosticStatus.ERROR, cause)
        self.warn_throttled(cause)

    def _settle(self) -> None:
        if any(stream.is_read_outside for stream in self._streams):
            self.stopping.wait(_SETTLE_S)

    def _publish_calibration(self, repeat: bool = False) -> None:
        if self._calibration is None:
            return
        header = build.header(self.now_ns(), self.options.frame_id)
        made = build.calibration(header, self._calibration, self._color_calibration)
        for topic, message in made.items():
            self._latched[topic].publish(message, repeat)

    def _run(self, source: Source) -> None:
        try:
            source(self)
        except Exception as error:  # reported, since a thread's end would otherwise go unseen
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
