"""The products that are made from a colour frame and its depth."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..color.calibration import ColorCamera
from ..color.frames import ColorFrame, as_decoded, decode_jpeg, decode_once
from ..color.registration import Registration, checked_depth, color_points, unmirror
from ..errors import InputError
from ..sensor.calibration import Intrinsics
from ..sensor.packet import Buffer
from .row import Job
from .table import COLOR_PRODUCTS


class Colorizer(Registration):
    """Registers one sensor's colour and rectified depth. Not for two threads at once.

    `depth_lens` is the IR camera's in ROS's convention: `Decoder.camera.lens`.
    """

    def __init__(
        self,
        camera: ColorCamera,
        depth_lens: Intrinsics,
        full_size: bool = False,
        cloud_strides: tuple[int, int] = (1, 1),
        cloud_organized: bool = True,
    ) -> None:
        super().__init__(camera, depth_lens, full_size)
        self.cloud_strides, self.cloud_organized = cloud_strides, cloud_organized

    def layout(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        return COLOR_PRODUCTS.layout(name, self)

    def products(
        self,
        color: ColorFrame | Buffer | NDArray,
        depth_rect: NDArray | None,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None = None,
    ) -> dict[str, NDArray]:
        """Compute only the named products, into the arrays of `out` where it has them.

        `color` is the sensor's JPEG, or an image as the product `color` has it, of either size.
        """
        job = ColorJob(self, color, names, out)
        if "depth_rect" in COLOR_PRODUCTS.needs(job.names):
            job.made["depth_rect"] = checked_depth(depth_rect)
        return {name: job.finished(name, self.cloud_organized) for name in job.names}

    def points_at(self, pixels: ArrayLike, depth_rect: NDArray) -> NDArray[np.float64]:
        """The points that (x, y) pixels of `color_rect` show, in the IR camera's frame.

        NaN where no depth is known.
        """
        x, y = np.moveaxis(_last_axis(pixels, 2, "pixels"), -1, 0)
        depth = self.products(b"", depth_rect, ["depth_in_color"])["depth_in_color"]
        column, row = (
            np.rint(np.nan_to_num(each, nan=-1).clip(-1, size)).astype(int) + 1
            for each, size in zip((x, y), self.size[::-1], strict=True)
        )
        z, lens = np.pad(depth, 1, constant_values=np.nan)[row, column], self.lens
        seen = np.stack([(x - lens.cx) / lens.fx * z, (y - lens.cy) / lens.fy * z, z], axis=-1)
        return (seen - self.camera.translation_m) @ self.camera.rotation

    def pixels_of(self, points: ArrayLike) -> NDArray[np.float64]:
        """Where points of the IR camera's frame lie in `color_rect`; NaN if behind the camera."""
        seen = _last_axis(points, 3, "points") @ self.camera.rotation.T + self.camera.translation_m
        z = np.where(seen[..., 2:] > 0, seen[..., 2:], np.nan)
        return (seen / z) @ self.lens.matrix[:2].T


def _last_axis(values: ArrayLike, size: int, name: str) -> NDArray[np.float64]:
    array = np.asarray(values, float)
    if array.shape[-1:] != (size,):
        raise InputError(f"{name} must have {size} numbers each, but their shape is {array.shape}")
    return array


class ColorJob(Job):
    """The products of one colour frame. `COLOR_PRODUCTS` refers to its methods by name."""

    def __init__(
        self, colorizer: Colorizer, color: Any, names: Iterable[str], out: Mapping | None
    ) -> None:
        super().__init__(COLOR_PRODUCTS, colorizer, names, out)
        self._colorizer, self._color = colorizer, color

    @cached_property
    def _mirrored(self) -> NDArray:
        """The colour image as the sensor sends it, with each pixel in one 32-bit word."""
        decode: Any = decode_jpeg
        if isinstance(self._color, ColorFrame):
            decode = decode_once
        elif getattr(self._color, "ndim", 1) > 1:
            decode = as_decoded
        return decode(self._color, self._colorizer.full_size).view(np.uint32)[..., 0]

    @cached_property
    def _rectified(self) -> NDArray:
        return self._colorizer.rectified(self._mirrored)

    @cached_property
    def _placed(self) -> NDArray:
        return self._colorizer.place(self["depth_rect"])

    def unmirror(self, out: NDArray) -> None:
        unmirror(self._mirrored, out)

    def rectify(self, out: NDArray) -> None:
        unmirror(self._rectified, out)

    def draw_depth(self, out: NDArray, depth: NDArray) -> None:
        self._colorizer.draw_depth(self._placed, out)

    def pick_colors(self, out: NDArray, depth: NDArray) -> None:
        self._colorizer.pick_colors(self._rectified, self._placed, out)

    def depth_points(self, out: NDArray, depth: NDArray, rgb: NDArray) -> None:
        color_points(depth, rgb, self._colorizer.depth_lens, self._colorizer.cloud_strides, out)

    def color_points(self, out: NDArray, depth: NDArray, rgb: NDArray) -> None:
        color_points(depth, rgb, self._colorizer.lens, self._colorizer.cloud_strides, out)
