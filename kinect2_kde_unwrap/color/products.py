"""From a colour frame and its depth to the registered products."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.base import target_array
from ..errors import InputError
from ..sensor.calibration import PAPER_INTRINSICS, Intrinsics
from ..sensor.geometry import camera_of, distort
from ..sensor.packet import HEIGHT, WIDTH, Buffer
from .calibration import ColorCamera, ColorLens, pinhole_rays
from .frames import COLOR_HEIGHT, COLOR_WIDTH, ColorFrame, decode_jpeg, encode_jpeg

COLOR_FIELDS = ("x", "y", "z", "rgb")
# Whether each is on the colour image's grid or the depth's, its last axis, and its type.
COLOR_PRODUCTS: dict[str, tuple[bool, tuple[int, ...], type[np.generic]]] = {
    "color": (True, (3,), np.uint8),
    "color_rect": (True, (3,), np.uint8),
    "depth_in_color": (True, (), np.float32),
    "depth_in_color_mm": (True, (), np.uint16),
    "color_in_depth": (False, (3,), np.uint8),
    "color_points": (False, (4,), np.float32),
    "color_grid_points": (True, (4,), np.float32),
}
_MADE_FROM = {
    "depth_in_color_mm": {"depth_in_color"},
    "color_points": {"color_in_depth"},
    "color_grid_points": {"depth_in_color", "color_rect"},
}
WITHOUT_DEPTH = frozenset({"color", "color_rect"})


def on_color_grid(name: str) -> bool:
    return name in COLOR_PRODUCTS and COLOR_PRODUCTS[name][0]


def _kernels() -> Any:
    from . import kernels  # Numba takes a second to import

    return kernels


def load_kernels() -> None:
    """Compiles or loads them all now, so that no frame waits."""
    camera = ColorCamera(ColorLens(1060, 1060, 960, 540, 0.01), np.eye(3), np.zeros(3))
    jpeg, depth = encode_jpeg(np.zeros((2, 2, 3), np.uint8)), np.ones((HEIGHT, WIDTH), np.float32)
    Colorizer(camera, PAPER_INTRINSICS).products(jpeg, depth, COLOR_PRODUCTS)


def _lens_array(lens: Intrinsics | ColorLens) -> NDArray[np.float32]:
    return np.array([lens.fx, lens.fy, lens.cx, lens.cy], np.float32)


class Colorizer:
    """Registers one sensor's colour and rectified depth. Not for two threads at once.

    `depth_lens` is the IR camera's in ROS's convention: `Decoder.camera.lens`.
    """

    def __init__(
        self, camera: ColorCamera, depth_lens: Intrinsics, full_size: bool = False
    ) -> None:
        self.camera, self.depth_lens, self.full_size = camera, depth_lens, full_size
        self.lens = camera.lens if full_size else camera.lens.halved()
        self._scale = 1.0 if full_size else 0.5
        self.size = round(COLOR_HEIGHT * self._scale), round(COLOR_WIDTH * self._scale)
        turned = camera.rotation @ pinhole_rays(depth_lens, HEIGHT, WIDTH).reshape(3, -1)
        if camera.factory:
            x, y, parallax = camera.factory.mapping()
            slopes, offsets = [x.ravel(), y.ravel(), np.ones(x.size)], [parallax, 0, 0]
        else:
            slopes = list(camera.lens.matrix @ turned)
            offsets = list(camera.lens.matrix @ camera.translation_m)
        self._slopes = np.array([*slopes, turned[2]], np.float32)
        self._offsets = np.array([*offsets, camera.translation_m[2]], np.float32)
        self._pitch = _lens_array(camera.lens)[:2] / _lens_array(depth_lens)[:2]
        self._placed = np.empty((3, HEIGHT, WIDTH), np.float32)
        self._visible = np.empty((HEIGHT, WIDTH), bool)
        self._line = np.empty(COLOR_WIDTH + 16, np.float32)
        self._work = _kernels().new_work_row()

    def layout(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        if name not in COLOR_PRODUCTS:
            raise InputError(f"unknown product '{name}'; choose from {', '.join(COLOR_PRODUCTS)}")
        _, last_axis, kind = COLOR_PRODUCTS[name]
        return (*(self.size if on_color_grid(name) else (HEIGHT, WIDTH)), *last_axis), np.dtype(
            kind
        )

    def positions(self, depth_rect: NDArray) -> NDArray[np.float32]:
        """Each depth pixel's x, y and depth in the full-size rectified colour image."""
        return self._place(depth_rect).copy()

    def visible(self, depth_rect: NDArray) -> NDArray[np.bool_]:
        """The depth pixels that the colour camera sees too."""
        return self._find_visible(self._place(depth_rect)).copy()

    def products(
        self,
        color: ColorFrame | Buffer,
        depth_rect: NDArray | None,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None = None,
    ) -> dict[str, NDArray]:
        """Compute only the named products, into the arrays of `out` where it has them."""
        wanted, kernels = list(names), _kernels()
        needed = set(wanted).union(*(_MADE_FROM.get(name, ()) for name in wanted))
        made = {name: self._target(name, (out or {}).get(name)) for name in needed}
        if needed & {"color", "color_rect", "color_in_depth"}:
            data = color.data if isinstance(color, ColorFrame) else color
            raw = rectified = decode_jpeg(data, self.full_size).view(np.uint32)[..., 0]
            if any(self.lens.distortion) and needed != {"color"}:
                rectified = np.empty_like(raw)
                kernels.rectify(raw, self._sources, rectified.ravel())
                rectified.flags.writeable = False  # as `raw` is, or each kernel compiles twice
            for name, words in (("color", raw), ("color_rect", rectified)):
                if name in needed:
                    kernels.unmirror(words, made[name].reshape(len(words), -1))
        if needed - WITHOUT_DEPTH:
            depth = _checked(depth_rect)
            placed = self._place(depth)
        if "color_in_depth" in needed:
            visible, rows = self._find_visible(placed), made["color_in_depth"].reshape(HEIGHT, -1)
            kernels.pick(rectified, placed, visible, self._nudge, self._scale, self._work, rows)
        if "depth_in_color" in needed:
            made["depth_in_color"].fill(np.nan)
            kernels.draw_depth(placed, self._pitch, self._scale, self._work, made["depth_in_color"])
        if "depth_in_color_mm" in needed:
            made["depth_in_color_mm"][...] = np.fmax(made["depth_in_color"], 0) * 1000 + 0.5
        if "color_points" in needed:
            _points(depth, made["color_in_depth"], self.depth_lens, made["color_points"])
        if "color_grid_points" in needed:
            _points(
                made["depth_in_color"], made["color_rect"], self.lens, made["color_grid_points"]
            )
        return {name: made[name] for name in wanted}

    @cached_property
    def _nudge(self) -> NDArray[np.float32]:
        """A rectified depth pixel is drawn on one ray and was measured on another, up to half a
        pixel away. Its colour is taken between them, to fit both the cloud and the IR image."""
        sensor, lens = camera_of(self.depth_lens.from_ros()), self.camera.lens
        measured = [sensor.rectify(ray, np.nan) for ray in (sensor.ray_x, sensor.ray_y)]
        apart = np.nan_to_num(measured - pinhole_rays(self.depth_lens, HEIGHT, WIDTH)[:2])
        return (apart.reshape(2, -1) * [[lens.fx / 2], [lens.fy / 2]]).astype(np.float32, "C")

    @cached_property
    def _sources(self) -> NDArray[np.float32]:
        """Where in the mirrored image each pixel of the rectified, still mirrored one lies."""
        x, y, _ = pinhole_rays(self.lens, *self.size)[..., ::-1].astype(np.float32)
        (u, v), farther = distort(self.lens, x, y), distort(self.lens, 1.01 * x, 1.01 * y)
        folded = np.hypot(*farther) < np.hypot(u, v)
        (height, width), lens = self.size, self.lens
        u, v = width - 1 - (u * lens.fx + lens.cx), v * lens.fy + lens.cy
        u[
            folded
            | ~(
                (np.abs(u - (width - 1) / 2) <= width / 2)
                & (np.abs(v - (height - 1) / 2) <= height / 2)
            )
        ] = np.nan
        return np.stack([u.ravel(), v.ravel()], axis=1).astype(np.float32)

    def _place(self, depth_rect: NDArray) -> NDArray[np.float32]:
        flat = self._placed.reshape(3, -1)
        _kernels().place(_checked(depth_rect).ravel(), self._slopes, self._offsets, flat)
        return self._placed

    def _find_visible(self, placed: NDArray) -> NDArray[np.bool_]:
        _kernels().find_visible(placed, (COLOR_HEIGHT, COLOR_WIDTH), self._line, self._visible)
        return self._visible

    def _target(self, name: str, given: NDArray | None) -> NDArray:
        return target_array(name, given, *self.layout(name))


def _checked(depth_rect: NDArray | None) -> NDArray[np.float32]:
    if (
        depth_rect is None
        or np.shape(depth_rect) != (HEIGHT, WIDTH)
        or depth_rect.dtype.kind != "f"
    ):
        raise InputError(f"depth must be a rectified {HEIGHT}x{WIDTH} image of metres, as floats")
    return np.require(depth_rect, np.float32, ["C", "W"])


def _points(depth: NDArray, rgb: NDArray, lens: Intrinsics | ColorLens, out: NDArray) -> None:
    _kernels().color_points(depth, rgb, _lens_array(lens), out, out.view(np.uint32))
