"""The floor across frames."""

import numpy as np

from ..settings import Settings
from .plane import SAME_ANGLE_RAD, Floor, hinted_floor
from .search import FloorSearch

# A plane this near the known floor is a ramp on it.
RAMP_HEIGHT_M = 0.3
RAMP_ANGLE_RAD = 0.22
# A floor that this many frames have shown is never replaced.
SETTLED_FRAMES = 10
# A slice through a wall is near the known floor too, but has less than this share of the points.
MIN_FLOOR_SHARE = 0.08
# The least weight of a new frame in the remembered floor, so that it follows a slow drift.
MIN_UPDATE_WEIGHT = 0.02


class FloorTracker:
    def __init__(self) -> None:
        self._known: Floor | None = None
        self._evidence = 0

    def update(self, search: FloorSearch, settings: Settings) -> tuple[Floor | None, str]:
        """This frame's floor, and its source: seen, ramp, remembered, hints or none."""
        known, is_settled = self._known, self._evidence >= SETTLED_FRAMES
        if known and is_settled:
            again = search.refine(known)
            if again and again.is_near(known):
                if again.points > MIN_FLOOR_SHARE * search.points.shape[1]:
                    return self._accept(again)
        found = search.best
        if found and (not known or found.is_near(known)):
            return self._accept(found)
        if found and known and not is_settled:
            self._evidence -= 1
            if self._evidence <= 0 or found.height_m > known.height_m:
                self._known, self._evidence = None, 0
                return self._accept(found)
        if known and found and found.is_near(known, RAMP_HEIGHT_M, RAMP_ANGLE_RAD):
            if found.angle_to(known) > SAME_ANGLE_RAD / 2:
                return found, "ramp"
        if known:
            return known, "remembered"
        return (hinted_floor(settings), "hints") if settings.mount_height else (None, "none")

    def _accept(self, seen: Floor) -> tuple[Floor, str]:
        """Each frame's own plane follows a robot that pitches; the remembered one drifts slowly."""
        known = self._known or seen
        self._evidence += 1
        weight = max(1 / self._evidence, MIN_UPDATE_WEIGHT)
        down = known.down + weight * (seen.down - known.down)
        height_m = known.height_m + weight * (seen.height_m - known.height_m)
        self._known = Floor(down / np.linalg.norm(down), height_m)
        return seen, "seen"
