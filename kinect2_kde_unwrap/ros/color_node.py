"""The colour node: JPEGs and depth in; colour, registered depth and coloured points out."""

import sys
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from .. import messages
from ..bridge_options import ColorOptions
from ..color import ColorFrame, ColorLens
from ..color.calibration_files import UserColor, checked_lens, load_user_color
from ..color.frames import check_jpeg
from ..color.pairing import Pairing
from ..errors import InputError, Kinect2Error
from ..messages import COLOR_TOPIC, PRODUCT_TOPICS, UNRECTIFIED_INFO_TOPIC
from ..products.table import needs_depth
from ..sensor.calibration_files import COLOR_FILE
from ..warm_up import warm_up
from .plumbing import camera_info
from .plumbing.base_node import BaseNode, Change, Report
from .plumbing.color_outlets import ColorOutlets, FrameBroadcaster, IaiOutlets
from .plumbing.conversion import stream_qos
from .plumbing.mailbox import Mailbox
from .plumbing.process import run
from .plumbing.tracking import ColorTracker
from .plumbing.worker import Worker

# The depth comes first when the cores are short, but every second or third frame has colour.
_NICENESS, _TURN_EVERY = 2, 2
_STALE_S = 2.0
# A colour frame waits this much longer for its depth than recent ones did, and at most so long.
_LAG_MARGIN, _LONGEST_WAIT_S = 1.5, 0.3
_OF_CALIBRATION = {"calibration", "serial"}


class _Job(NamedTuple):
    color: ColorFrame
    header: Any  # to publish under
    depth: NDArray | None = None

    def is_pair(self) -> bool:
        return self.depth is not None


class ColorNode(BaseNode):
    SPECS = ColorOptions.specs()

    def __init__(self, node_name: str = "color", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self._options = options = ColorOptions(**given)
        self.declare(asdict(options))
        user = self._user_color_at_start()
        warm_up(color=True)
        self._groups = [ColorOutlets(self)]
        if options.iai_topics:
            self._groups += [IaiOutlets(self, "qhd"), IaiOutlets(self, "hd")]
        self._frame, self._raw_frame_id = FrameBroadcaster(self) if options.publish_tf else None, ""
        self._pairing, self._needs_depth, self._needs_color_alone = Pairing(), False, False
        self._lock, self._lags_s = threading.Lock(), deque([_LONGEST_WAIT_S / 3], 30)
        self._lone: deque[tuple[float, _Job]] = deque()  # colour that still waits for its depth
        self._counts: Counter[str] = Counter()
        self._reported, self._last_job = (time.monotonic(), Counter[str]()), time.monotonic()
        self._tracker = ColorTracker(self, user, self._place_frame)
        self._tracker.listen()

        mailbox = Mailbox[_Job](capacity=2, patience_s=0.04)
        self._worker = Worker(
            "kde-color", mailbox, self._process, self._on_failure, _NICENESS, _TURN_EVERY
        )
        qos, on_info = stream_qos(), self._tracker.on_depth_info
        self._color = self.subscribe(
            CompressedImage, COLOR_TOPIC, self._on_color, qos, wanted=False
        )
        self._depth = [
            self.subscribe(CameraInfo, UNRECTIFIED_INFO_TOPIC, on_info, qos, wanted=False),
            self.subscribe(Image, PRODUCT_TOPICS["depth_rect"], self._on_depth, qos, wanted=False),
        ]
        camera_info.serve(self, "color/set_camera_info", COLOR_FILE, _checked_lens)

    def destroy_node(self) -> None:
        self._worker.close()
        for group in self._groups:
            group.close()
        super().destroy_node()

    def upkeep(self) -> None:
        """Subscribes only to what the outputs that are read need."""
        needs = [needs_depth(name) for group in self._groups for name in group.products()]
        self._needs_depth, self._needs_color_alone = any(needs), not all(needs)
        self._color.set_wanted(self._is_read())
        for each in self._depth:
            each.set_wanted(self._needs_depth)
        with self._lock:
            self._release_lone_colors()
        super().upkeep()

    def report(self) -> Report:
        (since, before), now, counts = self._reported, time.monotonic(), self._counts.copy()
        counts["dropped"] += self._worker.mailbox.skipped
        self._reported, new = (now, counts), counts - before
        values: dict[str, object] = {
            "output_hz": new["published"] / (now - since),
            **{f"{name}_frames": counts[name] for name in ("published", "dropped", "rejected")},
            "frames_without_color": self._pairing.unpaired[False],
            "colors_without_depth": self._pairing.unpaired[True],
            "uncompressed_frames": sum(group.skipped for group in self._groups),
        }
        if not self._is_read():
            self._last_job = now
            return DiagnosticStatus.OK, "idle", values
        if now - self._last_job > _STALE_S and not new["rejected"]:
            return DiagnosticStatus.STALE, self._lack(now - self._last_job), values
        if troubles := [f"{new[name]} {name}" for name in ("rejected", "dropped") if new[name]]:
            return DiagnosticStatus.WARN, f"frames: {', '.join(troubles)}", values
        return DiagnosticStatus.OK, "registering", values

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        if changes.keys() & {"iai_topics", "publish_tf"}:
            return super().prepare_change(changes)
        options = self._options.replace(**changes)
        user = _user_color(options) if changes.keys() & _OF_CALIBRATION else self._tracker.user

        def apply() -> None:
            self._options, self._tracker.user = options, user
            self._place_frame()

        return {name: getattr(options, name) for name in changes}, apply

    def _user_color_at_start(self) -> UserColor | None:
        """A folder may be half finished, and that must not take the depth down."""
        try:
            return _user_color(self._options)
        except InputError as error:
            if not Path(self._options.calibration).expanduser().is_dir():
                raise
            self.get_logger().warning(f"{error}; colour keeps the factory's calibration")
            return None

    def _lack(self, seconds: float) -> str:
        if not self._needs_depth:
            return f"no colour frame for {seconds:.0f} s"
        lack = f"no pair of colour and depth for {seconds:.0f} s"
        if (offset_s := self._pairing.offset_s()) is not None:
            lack += f"; the colour's stamps are {offset_s:+.3f} s from the depth's"
            self.warn_throttled(lack)
        return lack

    def _is_read(self) -> bool:
        return any(group.is_read for group in self._groups)

    def _frame_id(self) -> str:
        derived = messages.color_frame_id(self._tracker.header.frame_id)
        is_own = self._raw_frame_id not in ("", self._tracker.header.frame_id)
        return self._options.color_frame_id or (self._raw_frame_id if is_own else derived)

    def _place_frame(self) -> None:
        if self._frame:
            with suppress(InputError):  # not calibrated yet
                self._frame.place(
                    self._tracker.current()[0], self._tracker.header, self._frame_id()
                )

    def _on_color(self, image: CompressedImage) -> None:
        color = ColorFrame(image.data, messages.stamp_ns(image.header))
        try:
            check_jpeg(color.data)
            self._tracker.current()
        except InputError:
            self._counts["rejected"] += 1
            raise
        if image.header.frame_id != self._raw_frame_id:
            self._raw_frame_id = image.header.frame_id
            self._place_frame()
        alone = _Job(color, messages.with_frame(image.header, self._tracker.header.frame_id))
        if not self._needs_depth:
            self._worker.mailbox.put(alone)
            return
        with self._lock:
            arrival = time.monotonic(), alone
            if depth := self._pairing.add(True, color.stamp_ns, arrival):
                self._take_pair(arrival, *depth)
            else:
                self._release_lone_colors()
                self._lone.append(arrival)

    def _on_depth(self, image: Image) -> None:
        depth = image.header, messages.depth_from(image)
        with self._lock:
            if arrival := self._pairing.add(False, messages.stamp_ns(image.header), depth):
                self._take_pair(arrival, *depth)

    def _take_pair(self, arrival: tuple[float, _Job], header: Any, depth: NDArray) -> None:
        self._lags_s.append(time.monotonic() - arrival[0])
        self._lone = deque(each for each in self._lone if each is not arrival)
        self._release_lone_colors(before=arrival[0])
        self._worker.mailbox.put(_Job(arrival[1].color, header, depth))

    def _release_lone_colors(self, before: float = 0.0) -> None:
        """Colour keeps its own rate, but never takes the place of a pair."""
        wait_s = min(_LAG_MARGIN * max(self._lags_s), _LONGEST_WAIT_S)
        while self._lone and self._lone[0][0] < max(before, time.monotonic() - wait_s):
            _, job = self._lone.popleft()
            if self._needs_color_alone and not self._worker.mailbox.offer(job, _Job.is_pair):
                self._counts["dropped"] += 1

    def _process(self, job: _Job) -> None:
        if job.is_pair() or not self._needs_depth:
            self._last_job = time.monotonic()
        camera, lens = self._tracker.current()
        for group in self._groups:
            group.publish(self._options, camera, lens, self._frame_id(), *job)
        self._counts["published"] += 1

    def _on_failure(self, error: Exception) -> None:
        self._counts["rejected"] += 1
        if self.context.ok():
            cause = error if isinstance(error, Kinect2Error) else repr(error)
            self.warn_throttled(f"ignoring a colour frame: {cause}")


def _user_color(options: ColorOptions) -> UserColor | None:
    options.warn_of_idle()
    return load_user_color(options.calibration, options.serial) if options.calibration else None


def _checked_lens(info: CameraInfo) -> ColorLens:
    return checked_lens(
        np.asarray(info.k), np.asarray(info.d), info.distortion_model, info.width or 1
    )


def main() -> int:
    return run(lambda executor: ColorNode())


if __name__ == "__main__":
    sys.exit(main())
