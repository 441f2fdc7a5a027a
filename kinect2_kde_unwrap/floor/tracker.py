"""The floor across frames.

The known floor is confirmed by each frame that shows it. If frames show another floor in its
place, the mount has changed or the known floor was wrong, and it is replaced. The exception is a
surface that was seen beside the known floor: that is a platform, a steep ramp or the bottom of a
drop, and stays one when the floor leaves the view.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .evidence import Evidence
from .plane import SAME_ANGLE_RAD, SAME_HEIGHT_M, Floor
from .search import FloorSearch

# Another floor replaces the known one after this many frames in a row: 0.3 s at 10 Hz.
REPLACEMENT_FRAMES = 3
# The least weight of a new frame in the known floor, so that it follows a slow drift.
MIN_UPDATE_WEIGHT = 0.02
# A ramp that fills the view meets the floor within this distance, and may be this much steeper than
# `max_slope` by the error of its fit.
MAX_RAMP_START_M = 2.5
RAMP_ANGLE_MARGIN_RAD = 0.02
# After this many frames have shown it, the known floor is precise enough to be compared with TF,
# and to be confirmed without a search.
SETTLED_FRAMES = 10


class TrackedFloor(NamedTuple):
    plane: Floor | None  # to measure this frame's heights from
    source: str  # seen, ramp, remembered, tf, hints, uncertain or none
    # The floor when the robot stands level, which the robot's body is placed on.
    level_plane: Floor | None = None
    disagrees_with_tf: bool = False


class FloorTracker:
    def __init__(self) -> None:
        self._known: Floor | None = None
        self._frames_seen = 0
        # Whether the known floor has ever carried the scene. If not, it may be a table.
        self._is_established = False
        self._contradictions = 0
        # The points beside the floor in the last frame that showed it, or what has hidden it since.
        self._beside_floor: NDArray | None = None
        self._sensor_pose: NDArray | None = None

    def update(
        self, search: FloorSearch | None, max_slope: float, sensor_pose: NDArray | None = None
    ) -> TrackedFloor:
        """`search` is None for a frame that shows nothing. `sensor_pose` (4, 4) is from TF."""
        self._follow_mount(sensor_pose)
        if not search:
            self._contradictions = 0
            source = "remembered" if self._known else "none"
            return TrackedFloor(self._known, source, self._known)
        stated = search.hint.floor if search.hint.height_m else None
        plane, source = self._track(search, self._known or stated, max_slope)
        if source == "remembered" and not self._known:
            source = "hints" if sensor_pose is None else "tf"
        disagrees = False
        if stated and sensor_pose is not None and self._known:
            disagrees = self._frames_seen >= SETTLED_FRAMES and not self._known.is_near(stated)
        return TrackedFloor(plane, source, self._known or stated, disagrees)

    def _follow_mount(self, sensor_pose: NDArray | None) -> None:
        """Keep what is known fixed to the robot's base while the sensor moves on it."""
        before, self._sensor_pose = self._sensor_pose, sensor_pose
        if before is None or sensor_pose is None or np.array_equal(before, sensor_pose):
            return
        motion = np.linalg.solve(sensor_pose, before)
        if self._known:
            self._known = self._known.transformed(motion)
        if self._beside_floor is not None:
            moved = np.tensordot(motion[:3, :3], self._beside_floor, 1)
            self._beside_floor = moved + motion[:3, 3, None, None]

    def _track(
        self, search: FloorSearch, known: Floor | None, max_slope: float
    ) -> tuple[Floor | None, str]:
        if not known:
            return self._confirm(search.best) if search.best else (None, "none")
        again = search.surface_near(known)
        if again and not again.plane.is_near(known):
            again = None
        if again and self._is_established and self._frames_seen >= SETTLED_FRAMES:
            return self._confirm(again)
        found = search.best
        if found and (found.plane.is_near(known) or not self._known):
            return self._confirm(found)
        if again and not (found and _is_lower(found, known)):
            return self._confirm(again)

        if found and _is_ramp(found.plane, known, max_slope):
            self._contradictions = 0
            return found.plane, "ramp"
        if found and self._was_beside_floor(found):
            self._beside_floor = np.where(found.is_on, search.grid, np.nan)
        elif found and _contradicts(found, known):
            self._contradictions += 1
            if self._contradictions < min(self._frames_seen, REPLACEMENT_FRAMES):
                return found.plane, "uncertain"
            self._known, self._frames_seen, self._is_established = None, 0, False
            return self._confirm(found)
        self._contradictions = 0
        return known, "uncertain" if _is_doubtful(search, known) else "remembered"

    def _was_beside_floor(self, found: Evidence) -> bool:
        if not self._is_established or self._beside_floor is None:
            return False
        return Evidence(found.plane, self._beside_floor).is_surface

    def _confirm(self, seen: Evidence) -> tuple[Floor, str]:
        """Each frame's own plane follows a robot that pitches, and the known one is their mean."""
        known = self._known or seen.plane
        self._frames_seen += 1
        self._contradictions = 0
        self._is_established = self._is_established or seen.carries_scene
        self._beside_floor = np.where(seen.is_on, np.nan, seen.grid)
        weight = max(1 / self._frames_seen, MIN_UPDATE_WEIGHT)
        down = known.down + weight * (seen.plane.down - known.down)
        height_m = known.height_m + weight * (seen.plane.height_m - known.height_m)
        self._known = Floor(down / np.linalg.norm(down), height_m)
        return seen.plane, "seen"


def _is_lower(found: Evidence, known: Floor) -> bool:
    return bool(np.median(known.heights_of(found.grid[:, found.is_patch])) < 0)


def _is_ramp(plane: Floor, known: Floor, max_slope: float) -> bool:
    """Also true of the floor itself while the robot is tilted."""
    angle = plane.angle_to(known)
    meets_floor = abs(plane.height_m - known.height_m) < angle * MAX_RAMP_START_M
    return meets_floor and SAME_ANGLE_RAD / 2 < angle < max_slope + RAMP_ANGLE_MARGIN_RAD


def _contradicts(found: Evidence, known: Floor) -> bool:
    """A higher surface may only hide the known floor, unless it carries the scene."""
    is_tilted = abs(found.plane.height_m - known.height_m) < SAME_HEIGHT_M
    return is_tilted or _is_lower(found, known) or found.carries_scene


def _is_doubtful(search: FloorSearch, known: Floor) -> bool:
    """Whether a frame without the known floor speaks against it."""
    if Evidence(known, search.grid).is_contradicted:
        return True
    if search.hint.height_m is None or search.best:
        return False
    # A stated height is never replaced, since the bottom of a drop would replace it too.
    other = search.find(search.hint._replace(height_m=None, pitch=None))
    return bool(other and other.carries_scene)
