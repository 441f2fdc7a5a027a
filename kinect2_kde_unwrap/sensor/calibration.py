"""What a decoder must know of one sensor: its phase offsets and its lens."""

import math
from dataclasses import asdict, astuple, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, brief
from .packet import HEIGHT, WIDTH

EXACT_P0_SCALE = math.pi / 32768
LIBFREENECT2_P0_SCALE = 0.000031 * math.pi

P0_REPLY_BYTES = 1_302_572
_P0_OFFSETS = (34, 434_214, 868_394)


class Lens:
    """What ROS's CameraInfo needs, of a class with `fx` to `cy` and OpenCV's coefficients."""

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
            if not is_number or not abs(value) < 1e30:
                raise InputError(f"intrinsics: {field.name} is {brief(value)}, not a finite number")
            object.__setattr__(self, field.name, float(value))
        if not (100 <= self.fx <= 1000 and 100 <= self.fy <= 1000):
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
        return cls(*map(float, (k[0], k[4], k[2], k[5], k1, k2, k3, p1, p2, k4, k5, k6)))

    @property
    def is_rational(self) -> bool:
        return bool(self.k4 or self.k5 or self.k6)

    @property
    def terms(self) -> dict[str, float]:
        """The device's nine, and the rational model's three if they are used."""
        return dict(list(asdict(self).items())[: 12 if self.is_rational else 9])


def coefficients(distortion: NDArray, model: object = "plumb_bob") -> list[float]:
    """OpenCV's first eight, from a list that may be shorter or end in zeros."""
    d = np.ravel(distortion)
    if model not in ("plumb_bob", "rational_polynomial") or d.size < 4 or np.any(d[8:] != 0):
        raise InputError(
            "intrinsics: distortion must be plumb_bob (k1 k2 p1 p2 k3) or rational_polynomial "
            "(also k4 k5 k6)"
        )
    return [*d.tolist(), 0.0, 0.0, 0.0, 0.0][:8]


# The sensor that the paper's dataset was recorded with.
PAPER_INTRINSICS = Intrinsics(
    365.56530762, 365.56530762, 255.55020142, 204.99380493, 0.0899649, -0.26550561, 0.09011054
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """`p0` is the device's three tables, mirrored. `depth_shift_m` is iai_kinect2's depthShift."""

    p0: NDArray[np.uint16]
    intrinsics: Intrinsics
    serial: str = ""
    depth_shift_m: float = 0.0

    def __post_init__(self) -> None:
        if self.p0.shape != (3, HEIGHT, WIDTH) or self.p0.dtype != np.uint16:
            raise InputError(
                f"P0 tables are {self.p0.dtype} {self.p0.shape}, not uint16 (3, {HEIGHT}, {WIDTH})"
            )
        check_depth_shift(self.depth_shift_m)

    def phase_offsets(self, scale: float) -> NDArray[np.float64]:
        """The offset p0 of each frequency and unmirrored pixel, in radians."""
        return self.p0[..., ::-1] * np.float64(-scale)


def check_depth_shift(shift_m: float) -> float:
    if not abs(shift_m) < 0.5:
        raise InputError(f"depthShift of {shift_m * 1000:g} mm is not plausible")
    return shift_m


def p0_from_reply(reply: bytes) -> NDArray[np.uint16]:
    """The three tables within the device's P0 reply."""
    if len(reply) < P0_REPLY_BYTES:
        raise InputError(f"the P0 reply has {len(reply)} bytes, expected {P0_REPLY_BYTES}")
    tables = [np.frombuffer(reply, "<u2", HEIGHT * WIDTH, offset) for offset in _P0_OFFSETS]
    return np.reshape(tables, (3, HEIGHT, WIDTH))


def p0_to_reply(p0: NDArray[np.uint16]) -> bytes:
    reply = bytearray(P0_REPLY_BYTES)
    for table, offset in zip(p0, _P0_OFFSETS, strict=True):
        reply[offset : offset + table.nbytes] = table.astype("<u2").tobytes()
    return bytes(reply)
