"""Proposing, scoring and fitting planes, in NumPy. `kernels.py` has the same functions compiled.

Points have the shape (3, n), in metres, and are sorted with the steepest downward ray first.
A plane is four numbers: its downward unit normal, and the sensor's height above it.
"""

import math

import numpy as np
from numpy.typing import NDArray

# The index of the height among a plane's four numbers.
PLANE_HEIGHT = 3
# Rows up and columns right, in the thinned image, to the other two corners of a triangle. The
# small triangle finds narrow strips of floor, and the large one is less noisy.
TRIANGLES = ((2, 1), (5, 3))
# A point is on a plane within this distance, which grows with depth as the noise does.
TOLERANCE_M = 0.012
TOLERANCE_M_PER_M = 0.006
# The floor is what the steepest rays hit, so a point's weight falls by a factor e over this
# share of the points.
STEEP_SHARE = 0.25
# What each point on a plane adds to its score, besides its weight for steepness.
SCORE_PER_POINT = 0.2
# A point this far below a plane counts against it, with this factor. Multipath sinks a floor less.
BELOW_PLANE_M = 0.12
BELOW_PLANE_PENALTY = 2
# Most other surfaces are upright on a floor. One counts as upright within this sine, and a scene
# of only upright surfaces adds this multiple of the score.
UPRIGHT_SINE = 0.15
UPRIGHT_BONUS = 2
# The fit is repeated with these multiples of the tolerance, so that a rough start converges.
FIT_WIDTHS = (2.5, 1.5, 1.2)
# Fewer points than this can lie on one plane by chance.
MIN_FIT_POINTS = 14
# The weight of the starting plane in a fit, so that a narrow strip of floor cannot tilt it.
FIT_PRIOR_SHARE = 0.003


def tolerance_m(depth_m: NDArray) -> NDArray:
    return TOLERANCE_M + TOLERANCE_M_PER_M * depth_m


def weight_decay(count: int) -> float:
    """The ratio of each point's weight to that of the point before it."""
    return math.exp(-1 / (STEEP_SHARE * count + 1))


def propose_planes(grid: NDArray, out: NDArray) -> int:
    """Write the planes through triangles of `grid` to the columns of `out`; return their count.

    `grid` has the shape (3, rows, columns), with NaN where there is no point.
    """
    found = []
    for rows, columns in TRIANGLES:
        corner = grid[:, rows:, :-columns]
        right = grid[:, rows:, columns:] - corner
        up = grid[:, :-rows, :-columns] - corner
        normal = np.cross(right, up, axis=0).reshape(3, -1)
        height = (normal * corner.reshape(3, -1)).sum(axis=0)
        planes = np.vstack([normal, height])[:, np.abs(height) > 0]
        found.append(planes * np.sign(planes[PLANE_HEIGHT]) / np.linalg.norm(planes[:3], axis=0))
    planes = np.hstack(found)
    out[:, : planes.shape[1]] = planes
    return planes.shape[1]


def score_planes(points: NDArray, normals: NDArray, planes: NDArray, out: NDArray) -> None:
    """Write how well each row of `planes` suits a floor to `out`.

    `normals` (3, m) are those of the scene's surfaces. Only rays that are steeper than a plane's
    own can count against it: they pass a seat, whereas those that pass a drop are flatter.
    """
    weights = weight_decay(points.shape[1]) ** np.arange(points.shape[1])
    below = planes[:, :3] @ points - planes[:, PLANE_HEIGHT, None]
    is_on = np.abs(below) < tolerance_m(points[2])
    support, count = is_on @ weights, is_on.sum(axis=1)
    is_steeper = weights > (support / (count + 1))[:, None]
    against = (is_steeper & (below > BELOW_PLANE_M)) @ weights
    upright = np.maximum(1 - (planes[:, :3] @ normals / UPRIGHT_SINE) ** 2, 0).mean(axis=1)
    score = support - BELOW_PLANE_PENALTY * against + SCORE_PER_POINT * count
    out[:] = score * (1 + UPRIGHT_BONUS * upright)


def fit_plane(points: NDArray, plane: NDArray) -> int:
    """Fit `plane` in place to the points near it; return their count, or 0 if they are too few.

    Here the plane is its normal divided by its height, so that `plane @ point` is 1 on it.
    """
    steepness = weight_decay(points.shape[1]) ** np.arange(points.shape[1])
    tolerance, count = tolerance_m(points[2]), 0
    for width in FIT_WIDTHS:
        distance = (plane @ points - 1) / np.linalg.norm(plane)
        closeness = np.maximum(1 - (distance / (width * tolerance)) ** 2, 0)  # Tukey's biweight
        count = int(np.count_nonzero(closeness))
        if count < MIN_FIT_POINTS:
            return 0
        weights = (closeness / tolerance) ** 2 * steepness
        prior = FIT_PRIOR_SHARE * weights.sum()
        moments = (points * weights) @ points.T + prior * np.eye(3)
        plane[:] = np.linalg.solve(moments, points @ weights + prior * plane)
    return count
