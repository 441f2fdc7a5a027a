"""The colour camera's lens and pose, and the factory calibration that they are derived from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, short_repr
from ..sensor.calibration import Intrinsics, Lens
from ..sensor.geometry import quaternion, small_rotation
from ..sensor.packet import HEIGHT, MAX_RANGE_M, WIDTH
from .frames import COLOR_HEIGHT, COLOR_WIDTH

# The factory maps depth pixels to colour pixels by two cubic polynomials. These are the powers of x
# and y in each term.
_POWERS = ((3, 0), (0, 3), (2, 1), (1, 2), (2, 0), (0, 2), (1, 1), (1, 0), (0, 1), (0, 0))
# In libfreenect2's order.
FACTORY_NAMES = (
    *("fx", "fy", "cx", "cy", "shift_d", "shift_m"),
    *(f"m{axis}_x{i}y{j}" for axis in "xy" for i, j in _POWERS),
)
# The size of a depth pixel and of a colour pixel in the polynomials' unit, as in libfreenect2.
_DEPTH_UNIT = 0.01
_COLOR_UNIT = 0.002199

# Limits that only a damaged calibration exceeds. The focal length is about 1081 pixels.
_MAX_VALUE = 1e6
_MIN_FOCAL_PX = 500
_MAX_FOCAL_PX = 2000

# A pinhole camera is fitted to the polynomials on a sparse grid of depth pixels, at several depths.
_FIT_GRID = np.s_[..., 4::12, 4::12]
_FIT_DEPTHS_M = np.geomspace(0.5, MAX_RANGE_M, 6)
_FIT_ITERATIONS = 6
_DERIVATIVE_STEP = 1e-6
# The fit is refused if a smaller share of those points is in the colour image...
_MIN_SHARED_VIEW = 0.3
# ...or if its RMS error is larger than this. On a real sensor it is about one pixel.
_MAX_FIT_ERROR_PX = 10.0
# The parts of its vector of parameters.
_FOCAL = slice(0, 2)
_CENTRE = slice(2, 4)
_ROTATION = slice(4, 7)
_TRANSLATION = slice(7, 10)


@dataclass(frozen=True)
class ColorLens(Lens):
    """The lens of the unmirrored image, with pixel centres at integers and OpenCV's distortion."""

    fx: float
    fy: float
    cx: float
    cy: float
    k1: float = 0.0
    k2: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0
    k5: float = 0.0
    k6: float = 0.0

    def halved(self) -> "ColorLens":
        """Return the lens of the same image at half the size."""
        centre = {"cx": (self.cx + 0.5) / 2 - 0.5, "cy": (self.cy + 0.5) / 2 - 0.5}
        return replace(self, fx=self.fx / 2, fy=self.fy / 2, **centre)


@dataclass(frozen=True)
class FactoryColor:
    """The sensor's 26 numbers, in the order of `FACTORY_NAMES`, and the IR lens they go with."""

    values: tuple[float, ...]
    ir: Intrinsics

    def __post_init__(self) -> None:
        if len(self.values) != len(FACTORY_NAMES):
            raise InputError(f"colour calibration: {len(self.values)} numbers, not 26")
        for name, value in zip(FACTORY_NAMES, self.values, strict=True):
            if (
                isinstance(value, bool)
                or not isinstance(value, int | float)
                or not abs(value) < _MAX_VALUE
            ):
                raise InputError(f"colour calibration: {name} is {short_repr(value)}")
        if not (_MIN_FOCAL_PX < self.named["fx"] < _MAX_FOCAL_PX and self.named["shift_d"] > 0):
            raise InputError("colour calibration: fx or shift_d is not that of a Kinect v2")

    @classmethod
    def from_names(cls, named: Mapping[str, Any], ir: Intrinsics) -> "FactoryColor":
        return cls(tuple(named.get(name, "missing") for name in FACTORY_NAMES), ir)

    @classmethod
    def ideal(cls, ir: Intrinsics) -> "FactoryColor":
        """Return the calibration of a parallel pinhole camera 52 mm from the IR lens."""
        focal, shift_d, shift_m = 1081.37, 863.0, 52.0  # typical values of real sensors
        named = dict.fromkeys(FACTORY_NAMES, 0.0)
        named |= {"fx": focal, "fy": focal, "cx": 959.5, "cy": 539.5}
        named |= {"shift_d": shift_d, "shift_m": shift_m}
        across, down = _COLOR_UNIT * focal / ir.fx, _COLOR_UNIT * focal / ir.fy
        named |= {"mx_x1y0": across / _DEPTH_UNIT, "my_x0y1": down / _DEPTH_UNIT}
        named["mx_x0y0"] = across / 2 + _COLOR_UNIT * focal * shift_m / shift_d
        named["my_x0y0"] = down / 2
        return cls.from_names(named, ir)

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(FACTORY_NAMES, self.values, strict=True))

    def mapping(self) -> tuple[NDArray, NDArray, float]:
        """Evaluate the polynomials: return x and y as (row, column), and the parallax.

        A rectified depth pixel at z metres appears at the colour pixel (x + parallax / z, y). Both
        images are unmirrored.
        """
        fx, _, cx, cy, shift_d, shift_m, *coefficients = self.values
        a = _DEPTH_UNIT * (np.arange(WIDTH)[::-1] - self.ir.cx)
        b = _DEPTH_UNIT * (np.arange(HEIGHT)[:, None] - self.ir.cy)
        x, y = (
            reduce(np.add, (c * a**i * b**j for c, (i, j) in zip(factors, _POWERS, strict=True)))
            for factors in (coefficients[: len(_POWERS)], coefficients[len(_POWERS) :])
        )
        mirrored_x = cx + x / _COLOR_UNIT - fx * shift_m / shift_d
        return COLOR_WIDTH - 1 - mirrored_x, cy + y / _COLOR_UNIT, -fx * shift_m / 1000


@dataclass(frozen=True, eq=False)
class ColorCamera:
    """The colour camera's lens and pose.

    A point P in the IR camera's frame is `rotation` P + `translation_m` in the colour camera's. If
    `factory` is set, the lens and pose were fitted to its polynomials, and the registration uses
    the polynomials.
    """

    lens: ColorLens
    rotation: NDArray[np.float64]
    translation_m: NDArray[np.float64]
    factory: FactoryColor | None = None

    def quaternion(self) -> tuple[float, ...]:
        """Return `rotation` as (x, y, z, w)."""
        return quaternion(self.rotation)

    @staticmethod
    def fitted(factory: FactoryColor, depth_lens: Intrinsics | None = None) -> "ColorCamera":
        """Fit a camera to the factory's polynomials.

        `depth_lens` is the lens that the depth is rectified with, in ROS's convention. By default
        it is the factory's.
        """
        return _fit(factory, depth_lens or factory.ir.to_ros())


def pinhole_rays(lens: Intrinsics | ColorLens, height: int, width: int) -> NDArray[np.float64]:
    """Return each pixel's ray (x, y, 1), as (xyz, row, column)."""
    rows, columns = np.mgrid[:height, :width]
    return np.array(
        [(columns - lens.cx) / lens.fx, (rows - lens.cy) / lens.fy, np.ones(rows.shape)]
    )


@lru_cache(maxsize=16)
def _fit(factory: FactoryColor, depth_lens: Intrinsics) -> ColorCamera:
    """Fit a pinhole camera by Gauss-Newton, on points that both cameras see."""
    x, y, parallax = factory.mapping()
    depths = _FIT_DEPTHS_M[:, None, None]
    pixels = np.array(np.broadcast_arrays(x[_FIT_GRID] + parallax / depths, y[_FIT_GRID]))
    in_view = (pixels >= 0).all(axis=0) & (pixels[0] < COLOR_WIDTH) & (pixels[1] < COLOR_HEIGHT)
    refusal = InputError("colour calibration: its polynomial describes no camera")
    if in_view.mean() <= _MIN_SHARED_VIEW:
        raise refusal
    points = (pinhole_rays(depth_lens, HEIGHT, WIDTH)[_FIT_GRID][:, None] * depths)[:, in_view]

    def residuals(p: NDArray) -> NDArray:
        moved = small_rotation(p[_ROTATION]) @ points + p[_TRANSLATION, None]
        projected = moved[:2] / moved[2] * p[_FOCAL, None] + p[_CENTRE, None]
        return (projected - pixels[:, in_view]).ravel()

    fx, fy, cx, cy, *_ = factory.values
    p = np.array([fx, fy, cx, cy, 0, 0, 0, parallax / fx, 0, 0])
    for _iteration in range(_FIT_ITERATIONS):
        current, steps = residuals(p), _DERIVATIVE_STEP * np.eye(len(p))
        jacobian = np.array([residuals(p + step) - current for step in steps]).T / _DERIVATIVE_STEP
        p -= np.linalg.lstsq(jacobian, current, rcond=None)[0]
    if not np.sqrt(2 * np.mean(residuals(p) ** 2)) < _MAX_FIT_ERROR_PX:
        raise refusal
    lens = ColorLens(*p[_FOCAL].tolist(), *p[_CENTRE].tolist())
    return ColorCamera(lens, small_rotation(p[_ROTATION]), p[_TRANSLATION], factory)
