"""A node's products as topics."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, Image, LaserScan, PointCloud2

from ...products.table import ALL_PRODUCTS, SCAN
from .base_node import BaseNode
from .conversion import message_array, stream_qos


def _message_type(name: str) -> type:
    form = ALL_PRODUCTS[name].form if name in ALL_PRODUCTS else ""
    return PointCloud2 if isinstance(form, tuple) else LaserScan if form == SCAN else Image


class Outlets:
    """Publishers by product, and the memory that each product is computed into."""

    def __init__(self, node: BaseNode, topics: Mapping[str, str]) -> None:
        self._outputs = {
            name: node.publisher(_message_type(name), topic, stream_qos())
            for name, topic in topics.items()
        }
        self._buffers: dict[str, NDArray] = {}

    def wanted(self) -> list[str]:
        return [name for name, output in self._outputs.items() if output.is_read]

    def buffer(self, name: str, shape: tuple[int, ...], kind: np.dtype) -> NDArray:
        """It is the message's own data, and is reused."""
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = message_array(shape, kind)
        return self._buffers[name]

    def publish(self, name: str, message: Any) -> None:
        self._outputs[name].publish(message)


class InfoOutlets:
    """Topics that carry one and the same CameraInfo."""

    def __init__(self, node: BaseNode, topics: Iterable[str]) -> None:
        self._outputs = [node.publisher(CameraInfo, topic, stream_qos()) for topic in topics]

    @property
    def is_read(self) -> bool:
        return any(output.is_read for output in self._outputs)

    def publish(self, info: CameraInfo) -> None:
        for output in self._outputs:
            output.publish(info)
