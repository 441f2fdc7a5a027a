"""Navigation across frames: the floor, the robot's body, and whether a frame may clear space."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..floor.plane import Floor
from ..floor.tracker import FloorTracker, TrackedFloor
from ..sensor.clock import FRAME_NS
from ..sensor.geometry import Camera
from ..settings import Settings
from . import rules
from .body import BodyMask, pose_above
from .classifier import Classifier

_NO_FLOOR = (
    "no floor was found, so everything is marked; set base_frame, or mount_height and mount_pitch"
)
_UNCERTAIN_FLOOR = "the image contradicts the known floor or the stated mount"
_PITCHING = "the sensor is pitching so fast that thin obstacles are lost"
_HINTED_FLOOR = "no floor was found that fits mount_height, mount_pitch and mount_roll; using those"
_WRONG_TF = "the measured floor disagrees with TF; check the sensor's transform and base_frame"


class NavigationStatus(NamedTuple):
    """What one frame's costmap clouds and scan rest on."""

    floor: Floor | None = None
    floor_source: str = "none"  # see `TrackedFloor`
    # If not, the frame has no free points, and its scan is unknown unless no floor was ever found.
    can_clear: bool = False
    warning: str = ""  # for the user; never empty after a frame that cannot clear


class Navigator:
    def __init__(self) -> None:
        self._classifier, self._body = Classifier(), BodyMask()
        self.forget_floor()

    def forget_floor(self) -> None:
        self._tracker = FloorTracker()
        self._last, self._last_stamp_ns = TrackedFloor(None, "none"), 0

    def locate_body(
        self, settings: Settings, camera: Camera, sensor_pose: NDArray | None
    ) -> NDArray | None:
        """See `body_depths`. None without `body_boxes`, or without TF and any floor."""
        if not settings.body_boxes:
            return None
        if sensor_pose is None:
            if not self._last.level_plane:
                return None
            sensor_pose = pose_above(self._last.level_plane)
        return self._body.depths(settings.body_boxes, sensor_pose, camera)

    def navigate(
        self,
        frame: DepthFrame,
        blindness: str,
        stamp_ns: int,
        sensor_pose: NDArray | None,
        out: Mapping[str, NDArray],
    ) -> NavigationStatus:
        """Fill those of `obstacle_points`, `free_points` and `scan` that `out` has."""
        search = None if blindness else frame.floor_search
        floor = self._tracker.update(search, frame.settings.max_slope, sensor_pose)
        problem = blindness or self._problem_with(floor, stamp_ns)
        self._last, self._last_stamp_ns = floor, stamp_ns
        frame.body = self.locate_body(frame.settings, frame.camera, sensor_pose)

        # A blind frame is dark where the floor should be, which must not be marked as a drop.
        self._classifier.classify(frame, None if blindness else floor.plane, out)
        if problem and "free_points" in out:
            out["free_points"].fill(np.nan)
        if problem and "scan" in out:
            # Every range clears up to itself. Without a floor the scan is kept for localisation.
            is_kept = np.isfinite(out["scan"]) & (problem == _NO_FLOOR)
            out["scan"][~is_kept] = np.nan
        doubt = _WRONG_TF if floor.disagrees_with_tf else _HINTED_FLOOR * (floor.source == "hints")
        return NavigationStatus(floor.plane, floor.source, not problem, problem or doubt)

    def _problem_with(self, floor: TrackedFloor, stamp_ns: int) -> str:
        if not floor.plane:
            return _NO_FLOOR
        if floor.source == "uncertain":
            return _UNCERTAIN_FLOOR
        return _PITCHING if self._pitch_rate(floor, stamp_ns) > rules.MAX_PITCH_RATE else ""

    def _pitch_rate(self, floor: TrackedFloor, stamp_ns: int) -> float:
        """Radians a second, from two measured floors in a row; else 0."""
        before, measured = self._last, ("seen", "ramp")
        if not (before.plane and floor.plane and {before.source, floor.source} <= {*measured}):
            return 0.0
        seconds = max(stamp_ns - self._last_stamp_ns, FRAME_NS) / 1e9
        return abs(floor.plane.pitch - before.plane.pitch) / seconds
