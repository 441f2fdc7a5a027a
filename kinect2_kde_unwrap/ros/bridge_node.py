"""The bridge node: publishes the raw topics from a sensor, a recording or the simulator."""

import sys
import threading
import time
import warnings
from dataclasses import asdict
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import CameraInfo, Image

from ..bridge_options import BridgeOptions
from ..errors import InputWarning, Kinect2Error
from ..messages import INTRINSICS_TOPIC, P0_TOPIC, PACKET_TOPIC
from ..sensor.calibration import Calibration
from ..sensor.clock import lost_by_sequence
from ..sensor.packet import Packet
from .base_node import BaseNode, Report
from .conversion import LATCHED, build, stream_qos
from .process import run
from .sources import Source, open_source

# Lets a new calibration reach the subscribers before the packets that need it.
_SETTLE_S = 0.25


class BridgeNode(BaseNode):
    SPECS = BridgeOptions.specs()

    def __init__(self, node_name: str = "bridge", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self._options = BridgeOptions(**given)
        self.declare(asdict(self._options), read_only=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            source = open_source(self._options)
        for warning in caught:
            self.get_logger().warning(str(warning.message))

        self._packets = self.publisher(Image, PACKET_TOPIC, stream_qos())
        self._latched = {
            P0_TOPIC: self.publisher(Image, P0_TOPIC, LATCHED),
            INTRINSICS_TOPIC: self.publisher(CameraInfo, INTRINSICS_TOPIC, LATCHED),
        }
        self._calibration: Calibration | None = None
        self._sequence: int | None = None
        self._sent = self._lost = 0
        self._reported = (time.monotonic(), 0)
        self._state = (DiagnosticStatus.WARN, "starting")
        # rosbag2 loses latched messages when a bag is split, or played from the middle.
        self.every_second(self._publish_calibration)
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
        }

    def now_ns(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def announce(self, calibration: Calibration) -> None:
        self._calibration, self._sequence = calibration, None
        self.get_logger().info(f"publishing sensor {calibration.serial or 'of unknown serial'}")
        if calibration.depth_shift_m:
            self.get_logger().warning(
                "the raw topics carry no depthShift; give the unwrap node that calibration too"
            )
        self._publish_calibration()
        self.stopping.wait(_SETTLE_S)

    def wait_for_subscriber(self) -> None:
        self._state = (DiagnosticStatus.OK, "waiting for a subscriber")
        while not self._packets.get_subscription_count() and not self.stopping.wait(0.05):
            pass
        self.stopping.wait(_SETTLE_S)

    def send(self, packet: Packet) -> None:
        if packet.sequence is not None and self._sequence is not None:
            self._lost += lost_by_sequence(self._sequence, packet.sequence)
        self._sequence = packet.sequence
        if self._packets.get_subscription_count():
            header = build.header(packet.stamp_ns, self._options.frame_id)
            self._packets.publish(build.packet(header, packet.data))
        self._sent += 1
        self._state = (DiagnosticStatus.OK, "streaming")

    def trouble(self, cause: str) -> None:
        self._state = (DiagnosticStatus.ERROR, cause)
        self.warn_throttled(cause)

    def _publish_calibration(self) -> None:
        if self._calibration is not None:
            header = build.header(self.now_ns(), self._options.frame_id)
            for topic, message in build.calibration(header, self._calibration).items():
                self._latched[topic].publish(message)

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
