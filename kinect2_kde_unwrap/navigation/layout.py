"""What the kernels of this folder share: one frame's facts, and the grids around the sensor."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# The scan's beams, counter-clockwise from the right.
SCAN_STEP, SCAN_BEAMS = math.radians(0.25), 481
SCAN_START = -SCAN_STEP * (SCAN_BEAMS // 2)

# A sector's number is linear in left / (forward + |left|), and a ring's in the distance's root.
SECTORS, RINGS, RINGS_A_ROOT_M = 192, 176, 40.0
# What a walk along each sector finds. Distances are along the floor.
EDGE, LIMIT, SEEN, SKYLINE, BACKDROP, SECTOR_FACTS = range(6)

VIEW = np.dtype(
    [(name, np.float32, 3) for name in ("forward", "left", "up")]
    + [("lens", np.float32, 4)]
    + [(name, np.float32) for name in "has_floor height albedo noise max_depth low high".split()],
    align=True,
)


class Images(NamedTuple):
    guess: NDArray
    confidence: NDArray
    flags: NDArray
    ir: NDArray
    rays: NDArray
    sure: NDArray  # the depth that navigation believes; else NaN


class Ground(NamedTuple):
    """By sector. `lids` and `standing` also go by ring."""

    lids: NDArray  # the height from which on a point is no floor
    standing: NDArray  # 1 near a thing that can be no alias
    facts: NDArray
