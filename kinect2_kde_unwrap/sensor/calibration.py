"""The calibration of one sensor: its phase offsets and its lens."""

import math
from dataclasses import asdict, astuple, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, short_repr
from .packet import FREQUENCIES, HEIGHT, WIDTH

# Radians per count of the P0 tables, which hold each pixel's phase offsets.
EXACT_P0_SCALE = math.pi / 32768
# libfreenect2 rounds that scale, which biases its depth by about 13 mm.
LIBFREENECT2_P0_SCALE = 0.000031 * math.pi

# The size of the device's reply with the P0 tables, and where each frequency's table starts in it.
P0_REPLY_BYTES = 1_302_572
_P0_OFFSETS_BYTES = (34, 434_214, 868_394)

# Limits that only a wrong file exceeds. The IR camera's focal length is about 365 pixels.
_MIN_FOCAL_PX = 100
_MAX_FOCAL_PX = 1000
_MAX_DEPTH_SHIFT_M = 0.5
_MAX_TERM = 1e30

# OpenCV's distortion coefficients are k1 k2 p1 p2, then optionally k3, then k4 k5 k6.
_MIN_COEFFICIENTS = 4
_MAX_COEFFICIENTS = 8
_RATIONAL_TERMS = ("k4", "k5", "k6")


class Lens:
    """Provides the matrices of ROS's CameraInfo.

    A subclass must have `fx`, `fy`, `cx`, `cy` and OpenCV's eight distortion coefficients.
    """

    @property
    def matrix(self: Any) -> NDArray[np.float64]:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    @property
    def projection(self: Any) -> NDArray[np.float64]:
        return np.pad(self.matrix, ((0, 0), (0, 1)))

    @property
    def distortion(self: Any) -> list[float]:
        rational = [self.k4, self.k5, self.k6] if self.k4 or self.k5 or self.k6 else []
        return [self.k1, self.k2, self.p1, self.p2, self.k3, *rational]


@dataclass(frozen=True)
class Intrinsics(Lens):
    """Pinhole and OpenCV distortion terms.

    A `Calibration` holds them as the device gives them: for the mirrored image, with pixel
    centres at half-integers. `to_ros` and `from_ros` convert to and from the unmirrored image
    with pixel centres at integers.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    # The denominator of OpenCV's rational model, which only a user's calibration has.
    k4: float = 0.0
    k5: float = 0.0
    k6: float = 0.0

    def __post_init__(self) -> None:
        for field, value in zip(fields(self), astuple(self), strict=True):
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            if not is_number or not abs(value) < _MAX_TERM:
                raise InputError(
                    f"intrinsics: {field.name} is {short_repr(value)}, not a finite number"
                )
            object.__setattr__(self, field.name, float(value))
        if not all(_MIN_FOCAL_PX <= focal <= _MAX_FOCAL_PX for focal in (self.fx, self.fy)):
            raise InputError(
                f"intrinsics: focal lengths {self.fx:g}, {self.fy:g} are not those of the "
                "IR camera (about 365 pixels)"
            )
        if not (0 < self.cx < WIDTH and 0 < self.cy < HEIGHT):
            raise InputError(
                f"intrinsics: the centre {self.cx:g}, {self.cy:g} is outside the "
                f"{WIDTH}x{HEIGHT} image"
            )

    def to_ros(self) -> "Intrinsics":
        return replace(self, cx=WIDTH - 0.5 - self.cx, cy=self.cy - 0.5, p2=-self.p2)

    def from_ros(self) -> "Intrinsics":
        return replace(self, cx=WIDTH - 0.5 - self.cx, cy=self.cy + 0.5, p2=-self.p2)

    @classmethod
    def from_matrices(
        cls, matrix: NDArray, distortion: NDArray, model: str = "plumb_bob"
    ) -> "Intrinsics":
        """From a 3x3 camera matrix and coefficients in the order k1 k2 p1 p2 k3 k4 k5 k6."""
        k, d = np.ravel(matrix), np.ravel(distortion)
        if k.size != 9:
            raise InputError(f"intrinsics: the camera matrix has {k.size} numbers, not 9")
        k1, k2, p1, p2, k3, k4, k5, k6 = coefficients(d, model)
        (fx, _, cx), (_, fy, cy), _ = k.reshape(3, 3)
        return cls(*map(float, (fx, fy, cx, cy, k1, k2, k3, p1, p2, k4, k5, k6)))

    @property
    def is_rational(self) -> bool:
        return bool(self.k4 or self.k5 or self.k6)

    @property
    def terms(self) -> dict[str, float]:
        """The device's nine terms by name, and the rational model's three if they are used."""
        unused = () if self.is_rational else _RATIONAL_TERMS
        return {name: value for name, value in asdict(self).items() if name not in unused}


def coefficients(distortion: NDArray, model: object = "plumb_bob") -> list[float]:
    """Return OpenCV's first eight coefficients, from a list that may be shorter or end in zeros."""
    d = np.ravel(distortion)
    is_known_model = model in ("plumb_bob", "rational_polynomial")
    if not is_known_model or d.size < _MIN_COEFFICIENTS or np.any(d[_MAX_COEFFICIENTS:] != 0):
        raise InputError(
            "intrinsics: distortion must be plumb_bob (k1 k2 p1 p2 k3) or rational_polynomial "
            "(also k4 k5 k6)"
        )
    return (d.tolist() + [0.0] * _MAX_COEFFICIENTS)[:_MAX_COEFFICIENTS]


# The sensor that the paper's dataset was recorded with.
PAPER_INTRINSICS = Intrinsics(
    365.56530762, 365.56530762, 255.55020142, 204.99380493, 0.0899649, -0.26550561, 0.09011054
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Everything that a decoder needs to know about one sensor.

    `p0` is the device's phase-offset tables, as (frequency, row, column), mirrored. `depth_shift_m`
    is iai_kinect2's depthShift, which is added to every depth.
    """

    p0: NDArray[np.uint16]
    intrinsics: Intrinsics
    serial: str = ""
    depth_shift_m: float = 0.0

    def __post_init__(self) -> None:
        if self.p0.shape != (FREQUENCIES, HEIGHT, WIDTH) or self.p0.dtype != np.uint16:
            raise InputError(
                f"P0 tables are {self.p0.dtype} {self.p0.shape}, not uint16 (3, {HEIGHT}, {WIDTH})"
            )
        check_depth_shift(self.depth_shift_m)

    def phase_offsets(self, scale: float) -> NDArray[np.float64]:
        """Return the offsets p0 in radians, as (frequency, row, column), unmirrored."""
        return self.p0[..., ::-1] * np.float64(-scale)


def check_depth_shift(shift_m: float) -> float:
    if not abs(shift_m) < _MAX_DEPTH_SHIFT_M:
        raise InputError(f"depthShift of {shift_m * 1000:g} mm is not plausible")
    return shift_m


def p0_from_reply(reply: bytes) -> NDArray[np.uint16]:
    """Extract the three tables from the device's P0 reply."""
    if len(reply) < P0_REPLY_BYTES:
        raise InputError(f"the P0 reply has {len(reply)} bytes, expected {P0_REPLY_BYTES}")
    tables = [np.frombuffer(reply, "<u2", HEIGHT * WIDTH, offset) for offset in _P0_OFFSETS_BYTES]
    return np.reshape(tables, (FREQUENCIES, HEIGHT, WIDTH))


def p0_to_reply(p0: NDArray[np.uint16]) -> bytes:
    """Build a P0 reply that holds these tables. Its other bytes are zero."""
    reply = bytearray(P0_REPLY_BYTES)
    for table, offset in zip(p0, _P0_OFFSETS_BYTES, strict=True):
        reply[offset : offset + table.nbytes] = table.astype("<u2").tobytes()
    return bytes(reply)
