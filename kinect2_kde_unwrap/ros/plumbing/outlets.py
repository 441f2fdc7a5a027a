"""A node's products as topics."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan, PointCloud2

from ... import compression
from ...products.row import Product
from ...products.table import ALL_PRODUCTS, SCAN
from .base_node import BaseNode
from .conversion import build, message_array, stream_qos
from .links import Output
from .mailbox import Mailbox
from .worker import Worker

_PACKERS = {"compressed": compression.compressed, "compressedDepth": compression.compressed_depth}
# Below the colour's, so that a compressed topic only gets time that is left over.
_NICENESS = 10


def _message_type(product: Product) -> type:
    return PointCloud2 if product.is_cloud else LaserScan if product.form == SCAN else Image


class Outlets:
    """Publishers by product, and the memory that each product is computed into.

    `sources` names the product of an outlet that is not named after one.
    """

    def __init__(
        self, node: BaseNode, topics: Mapping[str, str], sources: Mapping[str, str] | None = None
    ) -> None:
        self._node = node
        self._outputs: dict[str, Output] = {}
        self._compressed: dict[str, dict[str, Output]] = {}
        for name, topic in topics.items():
            product = ALL_PRODUCTS[(sources or {}).get(name, name)]
            self._outputs[name] = node.publisher(_message_type(product), topic, stream_qos())
            # As in image_transport, they follow a remapping of their image.
            base = node.resolve_topic_name(topic)
            self._compressed[name] = {
                each: node.publisher(CompressedImage, f"{base}/{each}", stream_qos())
                for each in product.transports
            }
        self._buffers: dict[str, NDArray] = {}
        self._packers: dict[str, Worker] = {}

    @property
    def skipped(self) -> int:
        """Images that were not compressed, for lack of time."""
        return sum(worker.mailbox.skipped for worker in list(self._packers.values()))

    def wanted(self) -> list[str]:
        return [name for name, each in self._outputs.items() if each.is_read or self._packed(name)]

    def buffer(self, name: str, shape: tuple[int, ...], kind: np.dtype) -> NDArray:
        """It is the message's own data, and is reused."""
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = message_array(shape, kind)
        return self._buffers[name]

    def publish(self, name: str, message: Any, pixels: NDArray | None = None) -> None:
        """`pixels` are those of the message, if it is an image."""
        self._outputs[name].publish(message)
        if pixels is not None and self._packed(name):
            if name not in self._packers:
                self._packers[name] = Worker(
                    "kde-pack", Mailbox(), self._pack, self._fail, _NICENESS
                )
            self._packers[name].mailbox.put((name, message.header, pixels.copy(), message.encoding))

    def close(self) -> None:
        for worker in self._packers.values():
            worker.close()

    def _packed(self, name: str) -> list[str]:
        return [each for each, output in self._compressed[name].items() if output.is_read]

    def _pack(self, job: tuple[str, Any, NDArray, str]) -> None:
        name, header, *image = job
        for transport in self._packed(name):
            message = build.compressed(header, *_PACKERS[transport](*image))  # type: ignore[arg-type]
            self._compressed[name][transport].publish(message)

    def _fail(self, error: Exception) -> None:
        if self._node.context.ok():
            self._node.warn_throttled(f"could not compress an image: {error!r}")


class InfoOutlets:
    """Topics that carry one and the same CameraInfo."""

    def __init__(self, node: BaseNode, topics: Iterable[str]) -> None:
        self._outputs = [node.publisher(CameraInfo, topic, stream_qos()) for topic in topics]

    @property
    def is_read(self) -> bool:
        return any(output.is_read for output in self._outputs)

    def publish(self, info: CameraInfo, count: int | None = None) -> None:
        """On those that are read, of the first `count`."""
        for output in self._outputs[:count]:
            if output.is_read:
                output.publish(info)
