"""Publishers for a node's products, their compressed versions, and their camera info."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan, PointCloud2

from ...products.row import Product
from ...products.table import ALL_PRODUCTS, SCAN
from .base_node import BaseNode
from .conversion import build, message_array, stream_qos
from .job_queue import JobQueue
from .topics import Output
from .transports import Compressor
from .worker import Worker

# A lower priority than the colour node's worker, so that compression only gets spare time.
_NICENESS = 10


class _CompressionJob(NamedTuple):
    name: str
    header: Any
    pixels: NDArray
    encoding: str


def _message_type(product: Product) -> type:
    if product.is_cloud:
        return PointCloud2
    return LaserScan if product.form == SCAN else Image


class ProductPublishers:
    """One publisher for each product, and the buffer that the product is computed into.

    `topics` maps names to topics. A name is that of a product, unless `sources` maps it to one.
    """

    def __init__(
        self, node: BaseNode, topics: Mapping[str, str], sources: Mapping[str, str] | None = None
    ) -> None:
        self._node = node
        self._outputs: dict[str, Output] = {}
        self._compressed: dict[str, dict[str, Output]] = {}
        self._compressors: dict[tuple[str, str], Compressor] = {}
        for name, topic in topics.items():
            product = ALL_PRODUCTS[(sources or {}).get(name, name)]
            self._outputs[name] = node.publisher(_message_type(product), topic, stream_qos())
            # As in image_transport, compressed topics follow a remapping of their image topic.
            base = node.resolve_topic_name(topic)
            self._compressed[name] = {
                each: node.publisher(CompressedImage, f"{base}/{each}", stream_qos())
                for each in product.transports
            }
            for each in product.transports:
                self._compressors[name, each] = node.transports.compressor(base, each)
        self._buffers: dict[str, NDArray] = {}
        self._compression_workers: dict[str, Worker] = {}

    @property
    def skipped(self) -> int:
        """The number of images that were not compressed, for lack of time."""
        return sum(worker.queue.skipped for worker in list(self._compression_workers.values()))

    def subscribed(self) -> list[str]:
        """List the names that have a subscriber, to the plain or to a compressed topic."""
        return [
            name
            for name, each in self._outputs.items()
            if each.has_subscribers or self._subscribed_transports(name)
        ]

    def buffer(self, name: str, shape: tuple[int, ...], kind: np.dtype) -> NDArray:
        """Return an array that a message can use without a copy. It is reused for each frame."""
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = message_array(shape, kind)
        return self._buffers[name]

    def publish(self, name: str, message: Any, pixels: NDArray | None = None) -> None:
        """Publish a message. For an image, `pixels` is its content, for the compressed topics."""
        self._outputs[name].publish(message)
        if pixels is not None and self._subscribed_transports(name):
            if name not in self._compression_workers:
                self._compression_workers[name] = Worker(
                    "kde-pack", JobQueue(), self._compress, self._on_failure, _NICENESS
                )
            job = _CompressionJob(name, message.header, pixels.copy(), message.encoding)
            self._compression_workers[name].queue.put(job)

    def close(self) -> None:
        for worker in self._compression_workers.values():
            worker.close()

    def _subscribed_transports(self, name: str) -> list[str]:
        return [each for each, output in self._compressed[name].items() if output.has_subscribers]

    def _compress(self, job: _CompressionJob) -> None:
        for transport in self._subscribed_transports(job.name):
            form, data = self._compressors[job.name, transport](job.pixels, job.encoding)
            self._compressed[job.name][transport].publish(build.compressed(job.header, form, data))

    def _on_failure(self, error: Exception) -> None:
        if self._node.context.ok():
            self._node.warn_throttled(f"could not compress an image: {error!r}")


class InfoPublishers:
    """Publishes the same `CameraInfo` on several topics."""

    def __init__(self, node: BaseNode, topics: Iterable[str]) -> None:
        self._outputs = [node.publisher(CameraInfo, topic, stream_qos()) for topic in topics]

    @property
    def has_subscribers(self) -> bool:
        return any(output.has_subscribers for output in self._outputs)

    def publish(self, info: CameraInfo, count: int | None = None) -> None:
        """Publish on each topic that has a subscriber. `count` limits it to the first topics."""
        for output in self._outputs[:count]:
            if output.has_subscribers:
                output.publish(info)
