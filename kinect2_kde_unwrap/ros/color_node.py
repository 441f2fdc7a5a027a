"""The colour node: JPEGs and depth in; colour, registered depth and coloured points out."""

import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from .. import messages
from ..bridge_options import ColorOptions
from ..color import ColorCamera, ColorFrame, load_color_camera
from ..color.frames import MAX_OFFSET_NS, check_jpeg
from ..errors import InputError, Kinect2Error
from ..messages import COLOR_TOPIC, PRODUCT_TOPICS, UNRECTIFIED_INFO_TOPIC
from ..products.colorizer import load_kernels
from ..products.table import needs_depth
from .plumbing.base_node import BaseNode, Change, Report
from .plumbing.color_outlets import ColorOutlets, FrameBroadcaster, IaiOutlets
from .plumbing.conversion import stream_qos
from .plumbing.mailbox import Mailbox
from .plumbing.process import run
from .plumbing.tracking import ColorTracker
from .plumbing.worker import Worker

# The depth comes first when the cores are short.
_NICENESS = 5
_HELD_FRAMES = 12
_STALE_S = 2.0

Job = tuple[ColorFrame, Any, NDArray | None]  # with the header to publish under


class Pairing:
    """Matches colour and depth frames by their stamps, in whatever order they arrive."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[bool, deque[tuple[int, Any]]] = {
            is_color: deque(maxlen=_HELD_FRAMES) for is_color in (True, False)
        }

    def add(self, is_color: bool, stamp_ns: int, frame: Any) -> Any:
        """The frame's partner from the other stream; or None, and it waits for one."""
        with self._lock:
            others = self._waiting[not is_color]
            nearest = min(others, key=lambda each: abs(each[0] - stamp_ns), default=None)
            if nearest is None or abs(nearest[0] - stamp_ns) > MAX_OFFSET_NS:
                self._waiting[is_color].append((stamp_ns, frame))
                return None
            # Each stream is in order, so nothing that came before can still be matched.
            self._waiting[is_color].clear()
            while others.popleft() is not nearest:
                pass
            return nearest[1]


class ColorNode(BaseNode):
    SPECS = ColorOptions.specs()

    def __init__(self, node_name: str = "color", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self._options = options = ColorOptions(**given)
        self.declare(asdict(options))
        user = _user_camera(options)
        load_kernels()
        self._own = ColorOutlets(self, options.size == "full")
        self._groups = [self._own]
        if options.iai_topics:
            self._groups += [IaiOutlets(self, "qhd"), IaiOutlets(self, "hd")]
        self._frame = FrameBroadcaster(self) if options.publish_tf else None
        self._pairing, self._needs_depth = Pairing(), False
        self._published = self._rejected = 0
        self._reported, self._last_job = (time.monotonic(), 0, 0), time.monotonic()
        self._tracker = ColorTracker(self, user, self._place_frame)
        self._tracker.listen()

        self._worker = Worker(
            "kde-color", Mailbox[Job](), self._process, self._on_failure, _NICENESS
        )
        qos, on_info = stream_qos(), self._tracker.on_depth_info
        self._color = self.subscribe(
            CompressedImage, COLOR_TOPIC, self._on_color, qos, wanted=False
        )
        self._depth = [
            self.subscribe(CameraInfo, UNRECTIFIED_INFO_TOPIC, on_info, qos, wanted=False),
            self.subscribe(Image, PRODUCT_TOPICS["depth_rect"], self._on_depth, qos, wanted=False),
        ]

    def destroy_node(self) -> None:
        self._worker.close()
        super().destroy_node()

    def upkeep(self) -> None:
        """Subscribes only to what the outputs that are read need."""
        self._needs_depth = any(needs_depth(*group.products()) for group in self._groups)
        self._color.set_wanted(self._is_read())
        for each in self._depth:
            each.set_wanted(self._needs_depth)
        super().upkeep()

    def report(self) -> Report:
        (since, published, rejected), now = self._reported, time.monotonic()
        self._reported = now, self._published, self._rejected
        values: dict[str, object] = {
            "output_hz": (self._published - published) / (now - since),
            "published_frames": self._published,
            "dropped_frames": self._worker.mailbox.skipped,
            "rejected_frames": self._rejected,
        }
        if not self._is_read():
            self._last_job = now
            return DiagnosticStatus.OK, "idle", values
        if self._rejected > rejected:
            return DiagnosticStatus.WARN, f"frames: {self._rejected - rejected} rejected", values
        if now - self._last_job > _STALE_S:
            lacking = "pair of colour and depth" if self._needs_depth else "colour frame"
            return DiagnosticStatus.STALE, f"no {lacking} for {now - self._last_job:.0f} s", values
        return DiagnosticStatus.OK, "registering", values

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        if changes.keys() & {"iai_topics", "publish_tf"}:
            return super().prepare_change(changes)
        options = self._options.replace(**changes)
        user = _user_camera(options) if changes.keys() - {"size"} else self._tracker.user

        def apply() -> None:
            self._options, self._own.full_size = options, options.size == "full"
            self._tracker.user = user
            self._place_frame()

        return {name: getattr(options, name) for name in changes}, apply

    def _is_read(self) -> bool:
        return any(group.is_read for group in self._groups)

    def _place_frame(self) -> None:
        if self._frame:
            with suppress(InputError):  # not calibrated yet
                self._frame.place(self._tracker.current()[0], self._tracker.header)

    def _on_color(self, image: CompressedImage) -> None:
        color = ColorFrame(image.data, messages.stamp_ns(image.header))
        try:
            check_jpeg(color.data)
            self._tracker.current()
        except InputError:
            self._rejected += 1
            raise
        if not self._needs_depth:
            header = messages.with_frame(image.header, self._tracker.header.frame_id)
            self._worker.mailbox.put((color, header, None))
        elif depth := self._pairing.add(True, color.stamp_ns, color):
            self._worker.mailbox.put((color, depth[0], depth[1]))

    def _on_depth(self, image: Image) -> None:
        depth = image.header, messages.depth_from(image)
        if color := self._pairing.add(False, messages.stamp_ns(image.header), depth):
            self._worker.mailbox.put((color, depth[0], depth[1]))

    def _process(self, job: Job) -> None:
        self._last_job = time.monotonic()
        camera, lens = self._tracker.current()
        for group in self._groups:
            group.publish(camera, lens, *job)
        self._published += 1

    def _on_failure(self, error: Exception) -> None:
        self._rejected += 1
        if self.context.ok():
            cause = error if isinstance(error, Kinect2Error) else repr(error)
            self.warn_throttled(f"ignoring a colour frame: {cause}")


def _user_camera(options: ColorOptions) -> ColorCamera | None:
    return load_color_camera(options.calibration, options.serial) if options.calibration else None


def main() -> int:
    return run(lambda executor: ColorNode())


if __name__ == "__main__":
    sys.exit(main())
