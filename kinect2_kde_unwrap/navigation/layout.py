"""The data that the navigation functions exchange.

The floor around the sensor is a polar grid. A sector's index is linear in
left / (forward + |left|), which needs no arctangent. A ring's index is linear in the square root
of the distance, so near rings are narrow.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# The scan's beams, counter-clockwise from the right, in radians. They cover the view at any roll.
SCAN_STEP = math.radians(0.25)
SCAN_BEAMS = 481
# The scan's range_min, in metres. A nearer obstacle is reported at this range.
SCAN_MIN_RANGE_M = 0.1
SCAN_START = -SCAN_STEP * (SCAN_BEAMS // 2)

# A sector is about four pixels wide, and the rings reach beyond 18.75 m.
SECTORS = 192
RINGS = 176
RINGS_PER_ROOT_M = 40.0
RING_DISTANCES_M = (((np.arange(RINGS) + 0.5) / RINGS_PER_ROOT_M) ** 2).astype(np.float32)
# The tangents of the angles below the horizon at which a sector is sampled, two pixels apart.
DESCENTS = np.tan(np.radians(np.arange(85, -14, -0.3))).astype(np.float32)
# A direction whose optical z is smaller than this is far outside the view.
MIN_VIEW_Z = 0.2
# Keep divisions finite for rays that point straight down, backwards or at the horizon.
MIN_SQUARED_RUN = 1e-6
MIN_FORWARD = 1e-3
MIN_DESCENT = 1e-3

# One frame's geometry and settings. It is a record, so that a change compiles nothing.
VIEW = np.dtype(
    [
        # The level frame's axes in the optical frame.
        ("forward", np.float32, 3),
        ("left", np.float32, 3),
        ("up", np.float32, 3),
        # The rectified image's pinhole camera, in pixels.
        ("fx", np.float32),
        ("fy", np.float32),
        ("cx", np.float32),
        ("cy", np.float32),
        ("height", np.float32),  # of the sensor, in metres
        ("floor_albedo", np.float32),
        ("noise", np.float32),  # counts
        ("unlit_range", np.float32),  # metres; how far a ray without light clears on the axis
        ("max_depth", np.float32),  # metres
        ("max_step", np.float32),  # metres
        ("max_drop", np.float32),  # metres
        ("max_gradient", np.float32),  # the tangent of `max_slope`
        ("scan_min_height", np.float32),  # metres
        ("scan_max_height", np.float32),
        ("has_floor", np.bool_),
    ],
    align=True,
)

# One pixel of a sector. Its ray is (x, y, 1) in the optical frame.
SAMPLE = np.dtype(
    [
        ("descent", np.float32),  # one of DESCENTS
        ("pixel", np.int32),  # the flat index
        ("depth", np.float32),  # metres; the trusted depth, or else the best one
        ("ray_length", np.float32),
        ("rise", np.float32),  # the ray's component along `up`
        ("run", np.float32),  # its length along the floor
        ("white_floor", np.float32),  # the amplitude that a white floor would give here
        ("signal", np.float32),  # the amplitude that was measured, less the noise's
        ("is_trusted", np.bool_),
        ("is_plausible", np.bool_),
        ("is_faint", np.bool_),  # flagged as too weak, or as a possible alias
    ],
    align=True,
)


class Images(NamedTuple):
    """Flat arrays with one value for each of the 424 x 512 pixels."""

    best_depth: NDArray
    trusted_depth: NDArray  # metres; NaN where a robot cannot rely on the depth
    confidence: NDArray  # the vote's own
    flags: NDArray
    ir: NDArray
    ray_x: NDArray
    ray_y: NDArray
    ray_length: NDArray
    rectify_source: NDArray  # see `Camera`


class Ground(NamedTuple):
    """What the walk along each sector found. Distances are infinite where there is none."""

    obstacle_threshold: NDArray  # (sector, ring): the height above which a point is an obstacle
    edge: NDArray  # (sector,): the distance to a drop or a hole
    clear_limit: NDArray  # the distance beyond which faint or low points clear nothing
    floor_reach: NDArray  # the distance of the last floor that was seen; 0 if none was
    skyline: NDArray  # the slope of the highest ray that hit a bright obstacle
    background: NDArray  # the distance to the nearest dim obstacle
    front: NDArray  # the distance to the first obstacle
    top_end: NDArray  # the distance at which its flat top ends; 0 without an obstacle

    @classmethod
    def allocate(cls) -> "Ground":
        by_sector = np.zeros((len(cls._fields) - 1, SECTORS), np.float32)
        return cls(np.zeros((SECTORS, RINGS), np.float32), *by_sector)


class Outputs(NamedTuple):
    """The products, in metres. One that is not wanted has the length 0."""

    obstacle_points: NDArray  # (rows, columns, 3)
    free_points: NDArray  # (rows, columns, 3)
    scan: NDArray  # (beams,)
