"""The colour node's topics: its own, iai_kinect2's, and the colour camera's frame."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...color import ColorCamera, ColorFrame
from ...messages import COLOR_INFO_TOPICS, COLOR_TOPICS, TF_TOPIC, color_frame_id, with_frame
from ...products.colorizer import Colorizer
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
        full_size: bool,
        topics: Mapping[str, str] = COLOR_TOPICS,
        info_topics: tuple[str, ...] = COLOR_INFO_TOPICS,
    ) -> None:
        self.full_size = full_size
        self._outlets, self._infos = Outlets(node, topics), InfoOutlets(node, info_topics)
        self._colorizer: Colorizer | None = None

    @property
    def is_read(self) -> bool:
        return bool(self._outlets.wanted()) or self._infos.is_read

    def products(self) -> set[str]:
        return {self.SOURCES.get(name, name) for name in self._outlets.wanted()}

    def publish(
        self,
        camera: ColorCamera,
        lens: Intrinsics,
        color: ColorFrame,
        header: Any,
        depth: NDArray | None,
    ) -> None:
        """`header` has the pair's stamp and the IR camera's frame."""
        if not self.is_read:
            return
        colorizer, names = self._colorizer_for(camera, lens), self.products()
        names = {name for name in names if depth is not None or not needs_depth(name)}
        out = {name: self._outlets.buffer(name, *colorizer.layout(name)) for name in names}
        products = colorizer.products(color, depth, names, out)
        color_header = with_frame(header, color_frame_id(header.frame_id))
        if self._infos.is_read:
            self._infos.publish(build.rectified_info(color_header, colorizer.lens, colorizer.size))
        for name in self._outlets.wanted():
            if (source := self.SOURCES.get(name, name)) in products:
                own_header = color_header if on_color_grid(source) else header
                self._outlets.publish(name, self._message(own_header, name, products[source]))

    def _colorizer_for(self, camera: ColorCamera, lens: Intrinsics) -> Colorizer:
        kept = self._colorizer
        if kept and (kept.camera, kept.depth_lens, kept.full_size) == (
            camera,
            lens,
            self.full_size,
        ):
            return kept
        self._colorizer = Colorizer(camera, lens, self.full_size)
        return self._colorizer

    def _message(self, header: Any, name: str, product: NDArray) -> Any:
        return build.product(header, name, product)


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
        super().__init__(node, prefix == "hd", topics, (f"{prefix}/camera_info",))

    def _message(self, header: Any, name: str, product: NDArray) -> Any:
        if name in self.SOURCES:
            return build.image(header, np.asarray(Image.fromarray(product).convert("L")), "8UC1")
        if product.dtype != np.uint8:
            return super()._message(header, name, product)
        swapped = self._outlets.buffer(f"{name} as bgr", product.shape, product.dtype)
        for channel in range(3):
            swapped[..., channel] = product[..., 2 - channel]
        return build.image(header, swapped, "bgr8")


class FrameBroadcaster(Broadcaster):
    def __init__(self, node: BaseNode) -> None:
        super().__init__(node, TF_TOPIC, LATCHED, "the colour frame")
        self._placed: tuple[ColorCamera, str] | None = None

    def place(self, camera: ColorCamera, header: Any) -> None:
        if self._placed != (camera, header.frame_id):
            self._placed = camera, header.frame_id
            self.send(lambda build: build.color_transform(header, camera))
