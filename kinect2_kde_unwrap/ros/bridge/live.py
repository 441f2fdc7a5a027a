"""Streams a live sensor, and reconnects after a failure.

libfreenect2 can hang in any call, so each connection runs on its own thread and has a deadline.
"""

import threading
import time
from typing import Any

from ...bridge_options import BridgeOptions
from ...errors import Kinect2Error
from ...recordings.live import ADJUSTMENTS, FIRST_FRAME_TIMEOUT_S, FRAME_TIMEOUT_S, LiveSensor
from ...sensor.device import load_shim, outdated_advice
from ...sensor.packet import Packet
from .sink import FrameSink

# A sensor that takes longer than this to open or to close is assumed to hang.
_OPEN_TIMEOUT_S = 20.0
_CLOSE_TIMEOUT_S = 3.0
_RETRY_DELAY_S = 1.0
_POLL_S = 0.1
# With `lazy`, the sensor stops this long after the last subscriber has left. The delay keeps a
# subscriber's restart from restarting the sensor.
_IDLE_TIMEOUT_S = 3.0


def _adjustments(options: BridgeOptions) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ADJUSTMENTS}


class _Connection(threading.Thread):
    """One run of the sensor, from opening to closing. A thread that hangs is abandoned."""

    def __init__(self, sink: FrameSink) -> None:
        super().__init__(name="kinect2", daemon=True)
        self._sink = sink
        self.stop_requested = threading.Event()
        self.deadline = time.monotonic() + _OPEN_TIMEOUT_S
        self.failure = "the Kinect v2 does not answer; plug it in again"

    def run(self) -> None:
        sink = self._sink
        options = sink.options
        try:
            with LiveSensor(
                options.serial, options.color, warn=sink.warn_throttled, now_ns=sink.now_ns
            ) as sensor:
                self.failure = sensor.silence
                if not self.stop_requested.is_set():
                    sink.set_calibration(sensor.calibration, sensor.color_calibration)
                    self._forward(sensor)
        except Exception as error:  # `stream` reports it
            self.failure = str(error) if isinstance(error, Kinect2Error) else repr(error)

    def _forward(self, sensor: LiveSensor) -> None:
        sink = self._sink
        self.deadline = time.monotonic() + FIRST_FRAME_TIMEOUT_S
        while not self.stop_requested.is_set():
            sensor.adjust(**_adjustments(sink.options))
            frame = sensor.read()
            if frame is None or self.stop_requested.is_set():
                continue
            if isinstance(frame, Packet):
                self.deadline = time.monotonic() + FRAME_TIMEOUT_S
                sink.send(frame)
            else:
                sink.send_color(frame)


def _watch(sink: FrameSink, connection: _Connection) -> bool:
    """Block until the connection should end. Return whether it has failed."""
    needed_at = time.monotonic()
    while not sink.stopping.wait(_POLL_S):
        now = time.monotonic()
        if not connection.is_alive() or now > connection.deadline:
            return True
        if not sink.options.lazy or sink.has_subscribers:
            needed_at = now
        if now - needed_at > _IDLE_TIMEOUT_S:
            break
    return False


def stream(sink: FrameSink) -> None:
    """Stream from the sensor until the node stops."""
    if advice := outdated_advice(load_shim()):
        sink.warn_throttled(advice)
    while not sink.stopping.is_set():
        if sink.options.lazy and not sink.has_subscribers:
            sink.wait_for_subscriber()
            continue
        connection = _Connection(sink)
        connection.start()
        failed = _watch(sink, connection)
        connection.stop_requested.set()
        if failed:
            sink.report_error(f"{connection.failure}; trying again")
        connection.join(_CLOSE_TIMEOUT_S)
        sink.stopping.wait(_RETRY_DELAY_S if failed else 0)
