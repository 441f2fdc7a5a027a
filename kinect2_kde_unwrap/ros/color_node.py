"""The colour node: JPEGs and depth in; colour, registered depth and coloured points out."""

import sys
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from dataclasses import asdict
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
from ..color.pairing import COLOR_STREAM, DEPTH_STREAM, Pairing
from ..errors import InputError, Kinect2Error
from ..messages import COLOR_TOPIC, PRODUCT_TOPICS, UNRECTIFIED_INFO_TOPIC
from ..products.table import needs_depth
from ..sensor.calibration_files import COLOR_FILE, calibration_path
from ..warm_up import warm_up
from .color.calibration import ColorTracker
from .color.publishers import ColorFramePublisher, ColorPublishers, IaiPublishers
from .plumbing import camera_info
from .plumbing.base_node import BaseNode, Change, Report
from .plumbing.conversion import stream_qos
from .plumbing.job_queue import JobQueue
from .plumbing.process import run
from .plumbing.worker import Worker

# Depth has priority when the CPU is overloaded, but every second or third frame still gets colour.
_NICENESS = 2
_MAX_YIELDED_JOBS = 2
# The worker's queue holds one spare job, for a little more than a frame period.
_QUEUE_CAPACITY = 2
_MAX_QUEUE_WAIT_S = 0.04
# The input is reported as stale after this long without a frame to process.
_STALE_S = 2.0
# A colour frame waits for its depth for the longest recent lag times this factor, up to a limit.
_LAG_FACTOR = 1.5
_MAX_DEPTH_WAIT_S = 0.3
# The lags of this many recent pairs are kept, which is one second.
_LAG_HISTORY = 30
_INITIAL_LAG_S = _MAX_DEPTH_WAIT_S / 3
_CALIBRATION_PARAMETERS = {"calibration", "serial"}


class _Job(NamedTuple):
    color: ColorFrame
    header: Any  # the stamp to publish with, and the IR camera's frame
    depth: NDArray | None = None  # rectified, (424, 512), in metres

    def is_pair(self) -> bool:
        return self.depth is not None


class _WaitingColor(NamedTuple):
    """A colour frame whose depth has not arrived yet."""

    arrived: float  # in seconds of `time.monotonic`
    job: _Job


class ColorNode(BaseNode):
    SPECS = ColorOptions.specs()

    def __init__(self, node_name: str = "color", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self._options = options = ColorOptions(**given)
        self.declare(asdict(options))
        user = self._user_color_at_start()
        warm_up(color=True)
        self._groups = [ColorPublishers(self)]
        if options.iai_topics:
            self._groups += [IaiPublishers(self, "qhd"), IaiPublishers(self, "hd")]
        self._transform = ColorFramePublisher(self) if options.publish_tf else None
        self._raw_frame_id = ""
        self._needs_depth = False
        self._needs_color_alone = False
        self._lock = threading.Lock()  # guards the pairing, the lags and the waiting frames
        self._pairing = Pairing()
        self._lags_s = deque([_INITIAL_LAG_S], _LAG_HISTORY)
        self._waiting: deque[_WaitingColor] = deque()
        self._counts: Counter[str] = Counter()
        self._reported_counts: Counter[str] = Counter()
        self._reported_at = self._last_job = time.monotonic()
        self._tracker = ColorTracker(self, user, self._update_transform)
        self._tracker.listen()

        queue = JobQueue[_Job](_QUEUE_CAPACITY, _MAX_QUEUE_WAIT_S)
        self._worker = Worker(
            "kde-color", queue, self._process, self._on_failure, _NICENESS, _MAX_YIELDED_JOBS
        )
        qos = stream_qos()
        on_info = self._tracker.on_depth_info
        self._color_input = self.subscribe(
            CompressedImage, COLOR_TOPIC, self._on_color, qos, enabled=False
        )
        self._depth_inputs = [
            self.subscribe(CameraInfo, UNRECTIFIED_INFO_TOPIC, on_info, qos, enabled=False),
            self.subscribe(Image, PRODUCT_TOPICS["depth_rect"], self._on_depth, qos, enabled=False),
        ]
        camera_info.serve(
            self, "color/set_camera_info", COLOR_FILE, _checked_lens, lambda: self._tracker.ir
        )

    def destroy_node(self) -> None:
        self._worker.close()
        for group in self._groups:
            group.close()
        super().destroy_node()

    def update_subscriptions(self) -> None:
        """Subscribe only to the inputs that the subscribed outputs need."""
        needs = [needs_depth(name) for group in self._groups for name in group.products()]
        self._needs_depth = any(needs)
        self._needs_color_alone = not all(needs)
        self._color_input.set_enabled(self._has_subscribers())
        for each in self._depth_inputs:
            each.set_enabled(self._needs_depth)
        with self._lock:
            self._release_unpaired_colors()
        super().update_subscriptions()

    def report(self) -> Report:
        now = time.monotonic()
        counts = self._counts.copy()
        counts["dropped"] += self._worker.queue.skipped
        new = counts - self._reported_counts
        seconds = now - self._reported_at
        self._reported_counts = counts
        self._reported_at = now
        values: dict[str, object] = {
            "output_hz": new["published"] / seconds,
            **{f"{name}_frames": counts[name] for name in ("published", "dropped", "rejected")},
            "frames_without_color": self._pairing.unpaired[DEPTH_STREAM],
            "colors_without_depth": self._pairing.unpaired[COLOR_STREAM],
            "uncompressed_frames": sum(group.skipped for group in self._groups),
        }
        if not self._has_subscribers():
            self._last_job = now
            return DiagnosticStatus.OK, "idle", values
        if now - self._last_job > _STALE_S and not new["rejected"]:
            return DiagnosticStatus.STALE, self._describe_stale_input(now - self._last_job), values
        if problems := [f"{new[name]} {name}" for name in ("rejected", "dropped") if new[name]]:
            return DiagnosticStatus.WARN, f"frames: {', '.join(problems)}", values
        return DiagnosticStatus.OK, "registering", values

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        if changes.keys() & {"iai_topics", "publish_tf"}:
            return super().prepare_change(changes)
        options = self._options.replace(**changes)
        user = (
            _user_color(options) if changes.keys() & _CALIBRATION_PARAMETERS else self._tracker.user
        )

        def apply() -> None:
            self._options = options
            if changes.keys() & _CALIBRATION_PARAMETERS:
                self._tracker.set_user(user)
            self._update_transform()

        return {name: getattr(options, name) for name in changes}, apply

    def _user_color_at_start(self) -> UserColor | None:
        """Load the user's calibration. An error in a folder only warns, so depth keeps running."""
        if camera_info.awaits_lens(self, self._options.calibration):
            return None
        try:
            return _user_color(self._options)
        except InputError as error:
            if not calibration_path(self._options.calibration).is_dir():
                raise
            self.get_logger().warning(f"{error}; colour keeps the factory's calibration")
            return None

    def _describe_stale_input(self, seconds: float) -> str:
        if not self._needs_depth:
            return f"no colour frame for {seconds:.0f} s"
        summary = f"no pair of colour and depth for {seconds:.0f} s"
        if (offset_s := self._pairing.offset_s()) is not None:
            summary += f"; the colour's stamps are {offset_s:+.3f} s from the depth's"
            self.warn_throttled(summary)
        return summary

    def _has_subscribers(self) -> bool:
        return any(group.has_subscribers for group in self._groups)

    def _frame_id(self) -> str:
        """Return the colour camera's frame: the parameter, that of raw/color, or a derived one."""
        derived = messages.color_frame_id(self._tracker.header.frame_id)
        is_own = self._raw_frame_id not in ("", self._tracker.header.frame_id)
        return self._options.color_frame_id or (self._raw_frame_id if is_own else derived)

    def _update_transform(self) -> None:
        if self._transform:
            with suppress(InputError):  # not calibrated yet
                camera, _ = self._tracker.current()
                self._transform.update(camera, self._tracker.header, self._frame_id())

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
            self._update_transform()
        alone = _Job(color, messages.with_frame(image.header, self._tracker.header.frame_id))
        if not self._needs_depth:
            self._worker.queue.put(alone)
            return
        with self._lock:
            arrival = _WaitingColor(time.monotonic(), alone)
            if depth := self._pairing.add(COLOR_STREAM, color.stamp_ns, arrival):
                self._queue_pair(arrival, *depth)
            else:
                self._release_unpaired_colors()
                self._waiting.append(arrival)

    def _on_depth(self, image: Image) -> None:
        depth = image.header, messages.depth_from(image)
        with self._lock:
            if arrival := self._pairing.add(DEPTH_STREAM, messages.stamp_ns(image.header), depth):
                self._queue_pair(arrival, *depth)

    def _queue_pair(self, arrival: _WaitingColor, header: Any, depth: NDArray) -> None:
        self._lags_s.append(time.monotonic() - arrival.arrived)
        self._waiting = deque(each for each in self._waiting if each is not arrival)
        self._release_unpaired_colors(before=arrival.arrived)
        self._worker.queue.put(_Job(arrival.job.color, header, depth))

    def _release_unpaired_colors(self, before: float = 0.0) -> None:
        """Stop waiting for the depth of frames that are overdue, or arrived `before` a time.

        They are processed without depth, so the colour topics keep their rate. They never displace
        a pair from the queue.
        """
        wait_s = min(_LAG_FACTOR * max(self._lags_s), _MAX_DEPTH_WAIT_S)
        while self._waiting and self._waiting[0].arrived < max(before, time.monotonic() - wait_s):
            job = self._waiting.popleft().job
            if self._needs_color_alone and not self._worker.queue.offer(job, _Job.is_pair):
                self._counts["dropped"] += 1

    def _process(self, job: _Job) -> None:
        if job.is_pair() or not self._needs_depth:
            self._last_job = time.monotonic()
        camera, lens = self._tracker.current()
        for group in self._groups:
            group.publish(
                self._options, camera, lens, self._frame_id(), job.color, job.header, job.depth
            )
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
