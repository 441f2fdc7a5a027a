"""The colour node's topics: its own, iai_kinect2's, and the colour camera's frame."""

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
from .base_node import BaseNode
from .conversion import LATCHED, build
from .frames import Broadcaster
from .outlets import InfoOutlets, Outlets


class ColorOutlets:
    """Topics of one image size."""

    # The product of an outlet that is not named after one.
    SOURCES: ClassVar[dict[str, str]] = {}

    def __init__(
        self,
        node: BaseNode,
        size: str = "",
        topics: Mapping[str, str] = COLOR_TOPICS,
        info_topics: tuple[str, ...] = COLOR_INFO_TOPICS,
    ) -> None:
        self._size = size  # or the options'
        self._outlets = Outlets(node, topics, self.SOURCES)
        self._infos = InfoOutlets(node, info_topics)
        self._made_for: tuple[Any, ...] = ()

    @property
    def is_read(self) -> bool:
        return bool(self._outlets.wanted()) or self._infos.is_read

    @property
    def skipped(self) -> int:
        return self._outlets.skipped

    def close(self) -> None:
        self._outlets.close()

    def products(self) -> set[str]:
        return {self.SOURCES.get(name, name) for name in self._outlets.wanted()}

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
        """`header` has the pair's stamp and the IR camera's frame."""
        if not self.is_read:
            return
        if self._made_for != (options, camera, lens):
            sized = options.replace(size=self._size or options.size)
            self._colorizer, self._made_for = sized.colorizer(camera, lens), (options, camera, lens)
        colorizer, color_header = self._colorizer, with_frame(header, frame_id)
        names = {name for name in self.products() if depth is not None or not needs_depth(name)}
        out = {name: self._outlets.buffer(name, *colorizer.layout(name)) for name in names}
        products = colorizer.products(color, depth, names, out)
        if self._infos.is_read:
            info = build.rectified_info(color_header, colorizer.lens, colorizer.size)
            # The registered depth's goes only with that depth, unless it is read alone.
            self._infos.publish(info, 1 if len(names) < len(self.products()) else None)
        for name in self._outlets.wanted():
            if (source := self.SOURCES.get(name, name)) in products:
                own_header = color_header if on_color_grid(source) else header
                self._outlets.publish(name, *self._message(own_header, name, products[source]))

    def _message(self, header: Any, name: str, product: NDArray) -> tuple[Any, NDArray]:
        return build.product(header, name, product), product


class IaiOutlets(ColorOutlets):
    """iai_kinect2's `qhd/` or `hd/`, in its encodings. Its `sd/` goes with the first."""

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
        swapped = self._outlets.buffer(f"{name} as bgr", product.shape, product.dtype)
        for channel in range(3):
            swapped[..., channel] = product[..., 2 - channel]
        return build.image(header, swapped, "bgr8"), swapped


class FrameBroadcaster(Broadcaster):
    def __init__(self, node: BaseNode) -> None:
        super().__init__(node, TF_TOPIC, LATCHED, "the colour frame")
        self._placed: tuple[ColorCamera, str, str] | None = None

    def place(self, camera: ColorCamera, header: Any, child: str) -> None:
        if self._placed != (camera, header.frame_id, child):
            self._placed = camera, header.frame_id, child
            self.send(lambda build: build.color_transform(header, camera, child))
