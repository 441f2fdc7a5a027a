"""Registration between the depth image and the colour image."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sensor.calibration import Intrinsics
from ..sensor.geometry import camera_of, distort
from ..sensor.packet import HEIGHT, WIDTH
from .calibration import ColorCamera, ColorLens, pinhole_rays
from .frames import COLOR_HEIGHT, COLOR_WIDTH
from .reference import PLACED_PLANES

# A depth image with larger values is probably in millimetres.
_MAX_DEPTH_M = 100
# For speed, that is checked on one row and column in this many.
_CHECK_STRIDE = 8
# The lens model has folded back on itself where a ray this much further out lands further in.
_FOLD_TEST_FACTOR = 1.01
# The padding of the line buffer of `find_visible`: the widest vector.
_LINE_PADDING = 16


def _kernels() -> Any:
    from . import kernels  # Numba takes a second to import

    return kernels


def _lens_array(lens: Intrinsics | ColorLens) -> NDArray[np.float32]:
    return np.array([lens.fx, lens.fy, lens.cx, lens.cy], np.float32)


class Registration:
    """Maps one sensor's rectified depth pixels to its colour image.

    `reference.py` describes the format of the images and of `placed`.
    """

    def __init__(
        self, camera: ColorCamera, depth_lens: Intrinsics, full_size: bool = False
    ) -> None:
        self.camera, self.depth_lens, self.full_size = camera, depth_lens, full_size
        self.lens = camera.lens if full_size else camera.lens.halved()
        self._scale = 1.0 if full_size else 0.5
        self.size = round(COLOR_HEIGHT * self._scale), round(COLOR_WIDTH * self._scale)
        rotated_rays = camera.rotation @ pinhole_rays(depth_lens, HEIGHT, WIDTH).reshape(3, -1)
        # The inputs of `place` in `reference.py`.
        if camera.factory:
            x, y, parallax = camera.factory.mapping()
            slopes, offsets = [x.ravel(), y.ravel(), np.ones(x.size)], [parallax, 0, 0]
        else:
            slopes = list(camera.lens.matrix @ rotated_rays)
            offsets = list(camera.lens.matrix @ camera.translation_m)
        self._slopes = np.array([*slopes, rotated_rays[2]], np.float32)
        self._offsets = np.array([*offsets, camera.translation_m[2]], np.float32)
        # The size of one depth pixel, in full-size colour pixels.
        self._spacing = _lens_array(camera.lens)[:2] / _lens_array(depth_lens)[:2]
        self._placed = np.empty((PLACED_PLANES, HEIGHT, WIDTH), np.float32)
        self._visible = np.empty((HEIGHT, WIDTH), bool)
        self._line = np.empty(COLOR_WIDTH + _LINE_PADDING, np.float32)
        self._work = _kernels().new_work_row()

    def positions(self, depth_rect: NDArray) -> NDArray[np.float32]:
        """Return each depth pixel's x, y and depth in the full-size rectified colour image."""
        return self.place(depth_rect).copy()

    def visible(self, depth_rect: NDArray) -> NDArray[np.bool_]:
        """Return a mask of the depth pixels that the colour camera also sees."""
        return self._find_visible(self.place(depth_rect)).copy()

    def rectified(self, mirrored: NDArray) -> NDArray:
        """Remove the lens distortion from a colour image. It stays mirrored."""
        if not any(self.lens.distortion):
            return mirrored
        rectified = np.empty_like(mirrored)
        _kernels().rectify(mirrored, self._sources, rectified.ravel())
        rectified.flags.writeable = False  # like `mirrored`, or each kernel would compile twice
        return rectified

    def pick_colors(self, rectified: NDArray, placed: NDArray, out: NDArray) -> None:
        visible, rows = self._find_visible(placed), out.reshape(HEIGHT, -1)
        _kernels().pick(
            rectified, placed, visible, self._adjustments, self._scale, self._work, rows
        )

    def draw_depth(self, placed: NDArray, out: NDArray) -> None:
        out.fill(np.nan)
        _kernels().draw_depth(placed, self._spacing, self._scale, self._work, out)

    @cached_property
    def _adjustments(self) -> NDArray[np.float32]:
        """The shift of each depth pixel's colour, as (xy, pixel), in full-size colour pixels.

        Rectification takes the nearest sensor pixel, whose ray is up to half a pixel from the
        rectified pixel's. The colour is taken halfway between the two rays, so that it fits both
        the cloud and the IR image.
        """
        sensor, lens = camera_of(self.depth_lens.from_ros()), self.camera.lens
        measured = [sensor.rectify(ray, np.nan) for ray in (sensor.ray_x, sensor.ray_y)]
        ray_error = np.nan_to_num(measured - pinhole_rays(self.depth_lens, HEIGHT, WIDTH)[:2])
        return (ray_error.reshape(2, -1) * [[lens.fx / 2], [lens.fy / 2]]).astype(np.float32, "C")

    @cached_property
    def _sources(self) -> NDArray[np.float32]:
        """The source position of each rectified pixel, as (pixel, xy). Both images are mirrored."""
        x, y, _ = pinhole_rays(self.lens, *self.size)[..., ::-1].astype(np.float32)
        u, v = distort(self.lens, x, y)
        farther = distort(self.lens, _FOLD_TEST_FACTOR * x, _FOLD_TEST_FACTOR * y)
        folded = np.hypot(*farther) < np.hypot(u, v)
        (height, width), lens = self.size, self.lens
        u, v = width - 1 - (u * lens.fx + lens.cx), v * lens.fy + lens.cy
        inside = np.abs(u - (width - 1) / 2) <= width / 2
        inside &= np.abs(v - (height - 1) / 2) <= height / 2
        u[folded | ~inside] = np.nan
        return np.stack([u.ravel(), v.ravel()], axis=1).astype(np.float32)

    def place(self, depth_rect: NDArray) -> NDArray[np.float32]:
        """Like `positions`, but the next call overwrites the result."""
        flat = self._placed.reshape(PLACED_PLANES, -1)
        _kernels().place(checked_depth(depth_rect).ravel(), self._slopes, self._offsets, flat)
        return self._placed

    def _find_visible(self, placed: NDArray) -> NDArray[np.bool_]:
        _kernels().find_visible(placed, (COLOR_HEIGHT, COLOR_WIDTH), self._line, self._visible)
        return self._visible


def checked_depth(depth_rect: NDArray | None) -> NDArray[np.float32]:
    """Validate a rectified depth image in metres, and return it as the kernels need it."""
    if (
        depth_rect is None
        or np.shape(depth_rect) != (HEIGHT, WIDTH)
        or depth_rect.dtype.kind != "f"
    ):
        raise InputError(f"depth must be a rectified {HEIGHT}x{WIDTH} image of metres, as floats")
    subsample = depth_rect[::_CHECK_STRIDE, ::_CHECK_STRIDE]
    if ((subsample > _MAX_DEPTH_M) & (subsample < np.inf)).any():
        raise InputError(
            f"depth must be in metres, but goes beyond {_MAX_DEPTH_M}; is it millimetres?"
        )
    return np.require(depth_rect, np.float32, ["C", "W"])


def unmirror(mirrored: NDArray, out: NDArray) -> None:
    _kernels().unmirror(mirrored, out.reshape(len(mirrored), -1))


def color_points(
    depth: NDArray, rgb: NDArray, lens: Intrinsics | ColorLens, strides: Any, out: NDArray
) -> None:
    _kernels().color_points(depth, rgb, _lens_array(lens), strides, out, out.view(np.uint32))
