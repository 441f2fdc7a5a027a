"""Where the colour camera is and how it sees: by the factory's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, brief
from ..sensor.calibration import Intrinsics, Lens
from ..sensor.geometry import quaternion
from ..sensor.packet import HEIGHT, WIDTH
from .frames import COLOR_HEIGHT, COLOR_WIDTH

_POWERS = ((3, 0), (0, 3), (2, 1), (1, 2), (2, 0), (0, 2), (1, 1), (1, 0), (0, 1), (0, 0))
# In libfreenect2's order.
FACTORY_NAMES = (
    *("fx", "fy", "cx", "cy", "shift_d", "shift_m"),
    *(f"m{axis}_x{i}y{j}" for axis in "xy" for i, j in _POWERS),
)
# The polynomial's units: of a depth pixel, and of a colour pixel.
_DEPTH_UNIT, _COLOR_UNIT = 0.01, 0.002199
_MAX_FIT_PIXELS = 10.0


@dataclass(frozen=True)
class ColorLens(Lens):
    """Of the unmirrored image, with pixel centres at integers and OpenCV's distortion."""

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
                or not abs(value) < 1e6
            ):
                raise InputError(f"colour calibration: {name} is {brief(value)}")
        if not (500 < self.values[0] < 2000 and self.values[4] > 0):
            raise InputError("colour calibration: fx or shift_d is not that of a Kinect v2")

    @classmethod
    def from_names(cls, named: Mapping[str, Any], ir: Intrinsics) -> "FactoryColor":
        return cls(tuple(named.get(name, "missing") for name in FACTORY_NAMES), ir)

    @classmethod
    def ideal(cls, ir: Intrinsics) -> "FactoryColor":
        """Of a pinhole camera 52 mm from the IR lens that looks the same way."""
        focal, shift_d, shift_m = 1081.37, 863.0, 52.0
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
        """A rectified depth pixel at z metres is seen at (x + parallax / z, y). All unmirrored."""
        fx, _, cx, cy, shift_d, shift_m = self.values[:6]
        a = _DEPTH_UNIT * (np.arange(WIDTH)[::-1] - self.ir.cx)
        b = _DEPTH_UNIT * (np.arange(HEIGHT)[:, None] - self.ir.cy)
        x, y = (
            reduce(np.add, (c * a**i * b**j for c, (i, j) in zip(factors, _POWERS, strict=True)))
            for factors in (self.values[6:16], self.values[16:])
        )
        mirrored_x = cx + x / _COLOR_UNIT - fx * shift_m / shift_d
        return COLOR_WIDTH - 1 - mirrored_x, cy + y / _COLOR_UNIT, -fx * shift_m / 1000


@dataclass(frozen=True, eq=False)
class ColorCamera:
    """A point P of the IR camera's frame is `rotation` P + `translation_m` in the colour camera's.

    With `factory`, lens and pose are fitted to its polynomial, which still does the registration.
    """

    lens: ColorLens
    rotation: NDArray[np.float64]
    translation_m: NDArray[np.float64]
    factory: FactoryColor | None = None

    def quaternion(self) -> tuple[float, ...]:
        """x, y, z, w of `rotation`."""
        return quaternion(self.rotation)

    @staticmethod
    def fitted(factory: FactoryColor, depth_lens: Intrinsics | None = None) -> "ColorCamera":
        """For points that `depth_lens` (ROS's convention; default: the factory's) makes."""
        return _fit(factory, depth_lens or factory.ir.to_ros())


def pinhole_rays(lens: Intrinsics | ColorLens, height: int, width: int) -> NDArray[np.float64]:
    rows, columns = np.mgrid[:height, :width]
    return np.array(
        [(columns - lens.cx) / lens.fx, (rows - lens.cy) / lens.fy, np.ones(rows.shape)]
    )


def _turn(vector: Sequence[float]) -> NDArray:
    """A rotation by about this vector, by Cayley's formula."""
    skew = np.cross(np.eye(3), np.divide(vector, 2))
    return np.linalg.solve(np.eye(3) - skew, np.eye(3) + skew)


@lru_cache(maxsize=16)
def _fit(factory: FactoryColor, depth_lens: Intrinsics) -> ColorCamera:
    """By Gauss-Newton, over what both cameras see from 0.5 to 18.75 m."""
    x, y, parallax = factory.mapping()
    some, depths = np.s_[..., 4::12, 4::12], np.geomspace(0.5, 18.75, 6)[:, None, None]
    seen = np.array(np.broadcast_arrays(x[some] + parallax / depths, y[some]))
    shared = (seen >= 0).all(axis=0) & (seen[0] < COLOR_WIDTH) & (seen[1] < COLOR_HEIGHT)
    points = (pinhole_rays(depth_lens, HEIGHT, WIDTH)[some][:, None] * depths)[:, shared]

    def misses(p: NDArray) -> NDArray:
        moved = _turn(p[4:7].tolist()) @ points + p[7:, None]
        return (moved[:2] / moved[2] * p[:2, None] + p[2:4, None] - seen[:, shared]).ravel()

    p = np.array([*factory.values[:4], 0, 0, 0, parallax / factory.values[0], 0, 0])
    for _ in range(6 if shared.mean() > 0.3 else 0):
        now = misses(p)
        slopes = np.array([misses(p + step) - now for step in 1e-6 * np.eye(10)]) / 1e-6
        p -= np.linalg.lstsq(slopes.T, now, rcond=None)[0]
    if shared.mean() <= 0.3 or not np.sqrt(2 * np.mean(misses(p) ** 2)) < _MAX_FIT_PIXELS:
        raise InputError("colour calibration: its polynomial describes no camera")
    return ColorCamera(ColorLens(*p[:4].tolist()), _turn(p[4:7].tolist()), p[7:], factory)
