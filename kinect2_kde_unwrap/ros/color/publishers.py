"""The colour node's publishers: its own topics, iai_kinect2's, and the colour camera's frame."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...bridge_options import ColorOptions
from ...color import ColorCamera, ColorFrame
from ...messages import COLOR_INFO_TOPICS, COLOR_TOPICS, TF_TOPIC, with_frame
from ...products.table import needs_depth, on_color_grid
from ...sensor.calibration import Intrinsics
from ..plumbing.base_node import BaseNode
from ..plumbing.conversion import LATCHED, build
from ..plumbing.frames import TransformPublisher
from ..plumbing.publishers import InfoPublishers, ProductPublishers


class ColorPublishers:
    """Computes and publishes the colour products of one image size."""

    # For each name that is not a product's, the product that it is converted from.
    SOURCES: ClassVar[dict[str, str]] = {}

    def __init__(
        self,
        node: BaseNode,
        size: str = "",
        topics: Mapping[str, str] = COLOR_TOPICS,
        info_topics: tuple[str, ...] = COLOR_INFO_TOPICS,
    ) -> None:
        self._size = size  # empty means the size in the options
        self._publishers = ProductPublishers(node, topics, self.SOURCES)
        self._infos = InfoPublishers(node, info_topics)
        self._colorizer_inputs: tuple[Any, ...] = ()

    @property
    def has_subscribers(self) -> bool:
        return bool(self._publishers.subscribed()) or self._infos.has_subscribers

    @property
    def skipped(self) -> int:
        return self._publishers.skipped

    def close(self) -> None:
        self._publishers.close()

    def products(self) -> set[str]:
        """Return the products that the current subscribers need."""
        return {self.SOURCES.get(name, name) for name in self._publishers.subscribed()}

    def publish(
        self,
        options: ColorOptions,
        camera: ColorCamera,
        lens: Intrinsics,
        frame_id: str,
        color: ColorFrame,
        header: Any,
        depth: NDArray | None,
    ) -> None:
        """Compute and publish one frame's products.

        `header` has the frame's stamp and the IR camera's frame, and `frame_id` is the colour
        camera's. `depth` is rectified, (424, 512) in metres, or None for colour alone.
        """
        if not self.has_subscribers:
            return
        if self._colorizer_inputs != (options, camera, lens):
            sized = options.replace(size=self._size or options.size)
            self._colorizer = sized.colorizer(camera, lens)
            self._colorizer_inputs = options, camera, lens
        colorizer = self._colorizer
        color_header = with_frame(header, frame_id)
        names = {name for name in self.products() if depth is not None or not needs_depth(name)}
        out = {name: self._publishers.buffer(name, *colorizer.layout(name)) for name in names}
        products = colorizer.products(color, depth, names, out)
        if self._infos.has_subscribers:
            info = build.rectified_info(color_header, colorizer.lens, colorizer.size)
            # The second topic is the registered depth's. Skip it if this frame lacks that depth.
            lacks_depth = len(names) < len(self.products())
            self._infos.publish(info, count=1 if lacks_depth else None)
        for name in self._publishers.subscribed():
            if (source := self.SOURCES.get(name, name)) in products:
                own_header = color_header if on_color_grid(source) else header
                self._publishers.publish(name, *self._message(own_header, name, products[source]))

    def _message(self, header: Any, name: str, product: NDArray) -> tuple[Any, NDArray]:
        return build.product(header, name, product), product


class IaiPublishers(ColorPublishers):
    """iai_kinect2's `qhd/` or `hd/` topics, in its encodings. `qhd` includes the `sd/` topics."""

    SOURCES: ClassVar[dict[str, str]] = {"mono": "color", "mono_rect": "color_rect"}

    def __init__(self, node: BaseNode, prefix: str) -> None:
        topics = {
            "color": f"{prefix}/image_color",
            "color_rect": f"{prefix}/image_color_rect",
            "mono": f"{prefix}/image_mono",
            "mono_rect": f"{prefix}/image_mono_rect",
            "depth_in_color_mm": f"{prefix}/image_depth_rect",
            "color_grid_points": f"{prefix}/points",
        }
        if prefix == "qhd":
            topics |= {"color_in_depth": "sd/image_color_rect", "color_points": "sd/points"}
        super().__init__(
            node, "full" if prefix == "hd" else "half", topics, (f"{prefix}/camera_info",)
        )

    def _message(self, header: Any, name: str, product: NDArray) -> tuple[Any, NDArray]:
        if name in self.SOURCES:
            grey = np.asarray(Image.fromarray(product).convert("L"))
            return build.image(header, grey, "8UC1"), grey
        if product.dtype != np.uint8:
            return super()._message(header, name, product)
        bgr = self._publishers.buffer(f"{name} as bgr", product.shape, product.dtype)
        for channel in range(3):
            bgr[..., channel] = product[..., 2 - channel]
        return build.image(header, bgr, "bgr8"), bgr


class ColorFramePublisher(TransformPublisher):
    """Publishes the colour camera's static transform whenever it changes."""

    def __init__(self, node: BaseNode) -> None:
        super().__init__(node, TF_TOPIC, LATCHED, "the colour frame")
        self._published: tuple[ColorCamera, str, str] | None = None

    def update(self, camera: ColorCamera, header: Any, child: str) -> None:
        if self._published != (camera, header.frame_id, child):
            self._published = camera, header.frame_id, child
            self.send(lambda build: build.color_transform(header, camera, child))
