"""Rays, depth from range, rectification and points, all for the unmirrored image."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .calibration import LIBFREENECT2_P0_SCALE, Calibration, Intrinsics
from .packet import FREQUENCIES_HZ, HEIGHT, LIGHT_SPEED, WIDTH

# The position of the light source on the optical frame's x axis.
LIGHT_X_M = -0.045
# The amplitude, in counts, of a white surface that faces the sensor at 1 m on the optical axis.
WHITE_AMPLITUDE = 1625.0
# A Kinect v2's noise in a phasor's component, in counts, for settings that do not measure it.
READ_NOISE = 2.7
# The planes of `rays_of`.
RAY_X, RAY_Y, RAY_LENGTH = range(3)
# Pixels are undistorted in blocks of this size, so that intermediate results stay in the cache.
_BLOCK_PIXELS = 16384
# Newton's method stops after this many steps, or at this squared error in normalised coordinates.
_MAX_NEWTON_STEPS = 12
_MAX_SQUARED_ERROR = 1e-10
# A lens model that cannot be inverted for a larger share of the pixels is refused.
_MAX_LOST_SHARE = 0.2
# A rectified pixel stays empty if its source pixel's ray is further from its own than this. That
# happens where the lens model folds back on itself.
_MAX_RECTIFY_ERROR_PX = 2


def _radial(lens: Any, r2: NDArray) -> NDArray:
    numerator = 1 + r2 * (lens.k1 + r2 * (lens.k2 + r2 * lens.k3))
    return numerator / _denominator(lens, r2) if lens.k4 or lens.k5 or lens.k6 else numerator


def _denominator(lens: Any, r2: NDArray) -> NDArray:
    return 1 + r2 * (lens.k4 + r2 * (lens.k5 + r2 * lens.k6))


def distort(lens: Any, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Distort normalised image coordinates. `lens` has OpenCV's eight coefficients."""
    r2 = x * x + y * y
    radial = _radial(lens, r2)
    return (
        x * radial + 2 * lens.p1 * x * y + lens.p2 * (r2 + 2 * x * x),
        y * radial + 2 * lens.p2 * x * y + lens.p1 * (r2 + 2 * y * y),
    )


def undistort(lens: Intrinsics, xd: NDArray, yd: NDArray) -> tuple[NDArray, NDArray]:
    """Invert `distort` by Newton's method; NaN where the lens model has no inverse."""
    blocks = (np.array_split(each.ravel(), 1 + each.size // _BLOCK_PIXELS) for each in (xd, yd))
    x, y = np.hstack([_undistort_block(lens, *pair) for pair in zip(*blocks, strict=True)])
    return x.reshape(xd.shape), y.reshape(xd.shape)


def _undistort_block(lens: Intrinsics, xd: NDArray, yd: NDArray) -> NDArray:
    found = np.full((2, xd.size), np.nan)
    todo, u, v = np.arange(xd.size), xd, yd
    with np.errstate(all="ignore"):
        for _ in range(_MAX_NEWTON_STEPS):
            du, dv = distort(lens, u, v)
            du, dv = du - xd[todo], dv - yd[todo]
            r2 = u * u + v * v
            radial = _radial(lens, r2)
            slope = 2 * (lens.k1 + r2 * (2 * lens.k2 + 3 * r2 * lens.k3))
            if lens.is_rational:
                slope -= 2 * radial * (lens.k4 + r2 * (2 * lens.k5 + 3 * r2 * lens.k6))
                slope /= _denominator(lens, r2)
            # The Jacobian of `distort` is [[a, b], [b, c]].
            a = radial + slope * u * u + 2 * lens.p1 * v + 6 * lens.p2 * u
            b = slope * u * v + 2 * (lens.p1 * u + lens.p2 * v)
            c = radial + slope * v * v + 6 * lens.p1 * v + 2 * lens.p2 * u
            det = a * c - b * b
            u, v = u - (c * du - b * dv) / det, v - (a * dv - b * du) / det
            # A root where the model has folded back on itself is not the pixel's ray.
            done = (du * du + dv * dv < _MAX_SQUARED_ERROR) & (det > 0) & (radial > 0)
            found[:, todo[done]] = u[done], v[done]
            todo, u, v = todo[~done], u[~done], v[~done]
            if not todo.size:
                break
    return found


@dataclass(frozen=True, eq=False)
class Camera:
    """The IR camera's per-pixel tables, each as (row, column).

    A pixel's ray is (ray_x, ray_y, 1). It is NaN if the pixel has no measurement.
    """

    lens: Intrinsics
    ray_x: NDArray[np.float64]
    ray_y: NDArray[np.float64]
    ray_length: NDArray[np.float64]
    # For each rectified pixel, the flat index of the nearest sensor pixel, or -1.
    rectify_source: NDArray[np.int32]

    def depth_from_range(self, range_m: NDArray) -> NDArray[np.float64]:
        """Convert range, which is half the path from light to lens, to depth along the axis."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return range_m**2 / (range_m * self.ray_length - LIGHT_X_M / 2 * self.ray_x)

    def rectify(self, image: NDArray, fill: float) -> NDArray:
        """Undistort an image by nearest neighbour. Pixels without a source get `fill`."""
        rectified = image.ravel()[self.rectify_source]
        rectified[self.rectify_source < 0] = fill
        return rectified

    def points(self, depth: NDArray) -> NDArray[np.float64]:
        """Convert unrectified depth to points in the optical frame, as (row, column, xyz)."""
        return np.stack([self.ray_x * depth, self.ray_y * depth, depth], axis=-1)


def quaternion(rotation: NDArray) -> tuple[float, ...]:
    """Convert a 3x3 rotation matrix to (x, y, z, w), with w not negative."""
    r = rotation
    # Four times the outer product of the quaternion with itself. Each row is a multiple of the
    # quaternion, and the row with the largest diagonal element is the most accurate.
    products = np.empty((4, 4))
    products[:3, :3] = r + r.T + (1 - np.trace(r)) * np.eye(3)
    products[3] = products[:, 3] = [*(r - r.T)[(2, 0, 1), (1, 2, 0)], 1 + np.trace(r)]
    largest = products[products.diagonal().argmax()]
    return tuple((largest / np.copysign(np.linalg.norm(largest), largest[3])).tolist())


def pose_from(position: ArrayLike, orientation: ArrayLike) -> NDArray:
    """Return the 4 x 4 pose of a position and a quaternion (x, y, z, w) of any length."""
    *axis, w = np.divide(orientation, np.linalg.norm(np.asarray(orientation)))
    skew, pose = np.cross(np.eye(3), axis), np.eye(4)
    pose[:3, :3] += 2 * w * skew + 2 * skew @ skew
    pose[:3, 3] = position
    return pose


def small_rotation(vector: ArrayLike) -> NDArray:
    """Return the matrix of a small rotation vector, by Cayley's formula."""
    skew = np.cross(np.eye(3), np.divide(vector, 2))
    return np.linalg.solve(np.eye(3) - skew, np.eye(3) + skew)


def illumination(ray_length: NDArray) -> NDArray:
    """Return the signal along a ray relative to the optical axis, by the cosine-fourth law."""
    return ray_length**-4.0


@lru_cache(maxsize=2)
def camera_of(factory: Intrinsics) -> Camera:
    """Compute the tables from intrinsics in the device's convention."""
    lens = factory.to_ros()
    v, u = np.mgrid[:HEIGHT, :WIDTH]
    pinhole = (u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy
    x, y = undistort(lens, *pinhole)
    if np.isnan(x).mean() > _MAX_LOST_SHARE:
        raise InputError(f"intrinsics: the distortion {lens.distortion} cannot be inverted")
    x[:, [0, -1]] = y[:, [0, -1]] = np.nan

    xd, yd = distort(lens, *pinhole)
    column, row = np.rint(xd * lens.fx + lens.cx), np.rint(yd * lens.fy + lens.cy)
    inside = (column >= 0) & (column < WIDTH) & (row >= 0) & (row < HEIGHT)
    source = np.where(inside, row * WIDTH + column, 0).astype(np.int32)
    ray_error = np.hypot(x.ravel()[source] - pinhole[0], y.ravel()[source] - pinhole[1])
    source[~(inside & (ray_error * lens.fx < _MAX_RECTIFY_ERROR_PX))] = -1
    return Camera(lens, x, y, np.sqrt(x * x + y * y + 1), source)


@lru_cache(maxsize=2)
def rays_of(camera: Camera) -> NDArray[np.float32]:
    """Return the rays for the kernels, as (plane, row, column). The planes are x, y and length."""
    return np.array([camera.ray_x, camera.ray_y, camera.ray_length], np.float32)


def depth_offset_m(calibration: Calibration, p0_scale: float) -> float:
    """Return the offset to add to each valid depth.

    A depthShift is fitted to libfreenect2's output, so it also cancels the bias of that library's
    rounded P0 scale. If `p0_scale` has less bias, the difference is added back.
    """
    if calibration.depth_shift_m == 0:
        return 0.0
    frequencies = np.array(FREQUENCIES_HZ)
    phase_bias = -calibration.phase_offsets(LIBFREENECT2_P0_SCALE - p0_scale)
    # libfreenect2 weights each range by its frequency, so the phases count equally.
    range_bias = phase_bias.sum(axis=0) * LIGHT_SPEED / (4 * np.pi * frequencies.sum())
    depth_bias = np.nanmean(range_bias / camera_of(calibration.intrinsics).ray_length)
    return calibration.depth_shift_m + float(depth_bias)
