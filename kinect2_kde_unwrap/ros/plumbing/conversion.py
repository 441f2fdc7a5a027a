"""Builds rclpy messages without copying their data, and defines the nodes' QoS profiles."""

import array
import math
from functools import partial
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from numpy.typing import DTypeLike, NDArray
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import (
    CameraInfo,
    CompressedImage,
    Image,
    LaserScan,
    PointCloud2,
    PointField,
    RegionOfInterest,
)
from std_msgs.msg import Header

from ...messages import MessageBuilder

_TYPES = Time, Header, CameraInfo, LaserScan, PointField, RegionOfInterest
_BULKY_TYPES = CompressedImage, Image, PointCloud2

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def stream_qos(reliability: str = "reliable", depth: int = 3) -> QoSProfile:
    """QoS with a short history: a slow subscriber gets recent frames and blocks nobody."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy[reliability.upper()])


# For the calibration topics. A bag player may publish them without latching, which only the second
# profile matches.
LATCHED_OR_REPEATED = LATCHED, stream_qos()


def message_array(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Allocate an array that a message can use as its data without a copy."""
    data = array.array("B", [0]) * (math.prod(shape) * np.dtype(dtype).itemsize)
    return np.ndarray(shape, dtype, data)


def _as_bytes(pixels: NDArray) -> array.array:
    """Return the bytes as an `array.array`, the only type that rclpy serialises quickly.

    An array from `message_array` is not copied.
    """
    owner: object = pixels
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    if isinstance(owner, array.array) and len(owner) == pixels.nbytes and pixels.flags.carray:
        return owner
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(pixels).ravel().view(np.uint8).data)
    return data


def _with_data(kind: type, data: array.array, **fields: Any) -> Any:
    """Create a message, and set its private data field directly.

    The constructor would copy the data, and from Jazzy on the setter would copy it again.
    """
    message = kind(**fields)
    setattr(message, "_data" if hasattr(message, "_data") else "data", data)
    return message


def builder(*more_types: type) -> MessageBuilder:
    types: dict[str, Any] = {kind.__name__: kind for kind in _TYPES + more_types}
    types |= {kind.__name__: partial(_with_data, kind) for kind in _BULKY_TYPES}
    return MessageBuilder(types, _as_bytes, list)


build = builder()
