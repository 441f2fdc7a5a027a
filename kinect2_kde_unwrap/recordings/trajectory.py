"""A camera's path in the TUM format: `seconds x y z qx qy qz qw` on each line."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sensor.geometry import pose_from, quaternion
from ..textfiles import read_lines

_COLUMNS = "timestamp tx ty tz qx qy qz qw"
# A pose this close to a stamp is used as it is. Files often round their stamps.
_SAME_TIME_S = 0.002
# Poses are interpolated across a gap of at most this, which allows for a SLAM system at 5 Hz.
_MAX_GAP_S = 0.25
# A quaternion whose length is further from 1 points to other columns.
_MAX_LENGTH_ERROR = 0.01


def format_trajectory(poses: Iterable[tuple[int, NDArray]]) -> str:
    """Format 4 x 4 poses, each after its stamp in nanoseconds."""
    text = f"# {_COLUMNS}\n"
    for stamp_ns, pose in poses:
        values = stamp_ns / 1e9, *pose[:3, 3], *quaternion(pose[:3, :3])
        text += " ".join(f"{value:.6f}" for value in values) + "\n"
    return text


class Trajectory:
    def __init__(self, path: Path) -> None:
        rows = []
        for number, line in read_lines(path):
            try:
                row = [float(each) for each in line.partition("#")[0].replace(",", " ").split()]
            except ValueError:
                row = [np.nan]
            if not row:
                continue
            is_whole = len(row) == len(_COLUMNS.split()) and np.isfinite(row).all()
            if not is_whole or abs(np.linalg.norm(row[4:]) - 1) > _MAX_LENGTH_ERROR:
                raise InputError(
                    f"{path}, line {number}: expected {_COLUMNS}, with a unit quaternion"
                )
            rows.append(row)
        if not rows:
            raise InputError(f"{path} holds no poses")
        table = np.array(sorted(rows))
        self.times_s, self._values = table[:, 0], table[:, 1:]

    def at(self, stamp_ns: int) -> NDArray | None:
        """Return the 4 x 4 pose at a time, or None if the path does not cover it."""
        ahead_s = self.times_s - stamp_ns / 1e9
        nearest, after = np.abs(ahead_s).argmin(), np.searchsorted(ahead_s, 0)
        if abs(ahead_s[nearest]) <= _SAME_TIME_S:
            values = self._values[nearest]
        elif 0 < after < len(ahead_s) and ahead_s[after] - ahead_s[after - 1] <= _MAX_GAP_S:
            first, second = self._values[after - 1 : after + 1].copy()
            second[3:] *= np.copysign(1, first[3:] @ second[3:])  # q and -q are one rotation
            share = ahead_s[after] / (ahead_s[after] - ahead_s[after - 1])
            values = share * first + (1 - share) * second
        else:
            return None
        return pose_from(values[:3], values[3:])
