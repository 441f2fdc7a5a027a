"""rclpy's messages and QoS."""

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
    """Shallow, so that a slow reader gets recent frames and never holds up the writer."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy[reliability.upper()])


# The first matches only latched publishers; the second also a bag that just repeats.
LATCHED_OR_REPEATED = LATCHED, stream_qos()


def message_array(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """An array that a message can take as its data without a copy."""
    data = array.array("B", [0]) * (math.prod(shape) * np.dtype(dtype).itemsize)
    return np.ndarray(shape, dtype, data)


def _as_bytes(pixels: NDArray) -> array.array:
    """The one type that rclpy serialises at once."""
    owner: object = pixels
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    if isinstance(owner, array.array) and len(owner) == pixels.nbytes and pixels.flags.carray:
        return owner
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(pixels).ravel().view(np.uint8).data)
    return data


def _with_data(kind: type, data: array.array, **fields: Any) -> Any:
    """A message's constructor copies its data, and from Jazzy on its setter does so again."""
    message = kind(**fields)
    setattr(message, "_data" if hasattr(message, "_data") else "data", data)
    return message


def builder(*more_types: type) -> MessageBuilder:
    types: dict[str, Any] = {kind.__name__: kind for kind in _TYPES + more_types}
    types |= {kind.__name__: partial(_with_data, kind) for kind in _BULKY_TYPES}
    return MessageBuilder(types, _as_bytes, list)


build = builder()
