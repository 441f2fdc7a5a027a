"""The products that are made from a colour frame and its depth."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..color.calibration import ColorCamera, ColorLens
from ..color.frames import ColorFrame, decode_jpeg, encode_jpeg
from ..color.registration import Registration, checked_depth, color_points, unmirror
from ..sensor.calibration import PAPER_INTRINSICS
from ..sensor.packet import HEIGHT, WIDTH, Buffer
from .row import Job
from .table import COLOR_PRODUCTS


class Colorizer(Registration):
    """Registers one sensor's colour and rectified depth. Not for two threads at once.

    `depth_lens` is the IR camera's in ROS's convention: `Decoder.camera.lens`.
    """

    def layout(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        return COLOR_PRODUCTS.layout(name, self)

    def products(
        self,
        color: ColorFrame | Buffer,
        depth_rect: NDArray | None,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None = None,
    ) -> dict[str, NDArray]:
        """Compute only the named products, into the arrays of `out` where it has them."""
        job = ColorJob(self, color.data if isinstance(color, ColorFrame) else color, names, out)
        if "depth_rect" in COLOR_PRODUCTS.needs(job.names):
            job.made["depth_rect"] = checked_depth(depth_rect)
        return {name: job[name] for name in job.names}


class ColorJob(Job):
    """The table names its methods. What several of them need is worked out once."""

    def __init__(
        self, colorizer: Colorizer, jpeg: Buffer, names: Iterable[str], out: Mapping | None
    ) -> None:
        super().__init__(COLOR_PRODUCTS, colorizer, names, out)
        self._colorizer, self._jpeg = colorizer, jpeg

    @cached_property
    def _mirrored(self) -> NDArray:
        return decode_jpeg(self._jpeg, self._colorizer.full_size).view(np.uint32)[..., 0]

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
        color_points(depth, rgb, self._colorizer.depth_lens, out)

    def color_points(self, out: NDArray, depth: NDArray, rgb: NDArray) -> None:
        color_points(depth, rgb, self._colorizer.lens, out)


def load_kernels() -> None:
    """Compiles or loads them all now, so that no frame waits."""
    camera = ColorCamera(ColorLens(1060, 1060, 960, 540, 0.01), np.eye(3), np.zeros(3))
    jpeg, depth = encode_jpeg(np.zeros((2, 2, 3), np.uint8)), np.ones((HEIGHT, WIDTH), np.float32)
    Colorizer(camera, PAPER_INTRINSICS).products(jpeg, depth, COLOR_PRODUCTS)
