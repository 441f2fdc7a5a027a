"""The output formats of `decode`. Each writer fills an empty folder."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputWarning
from ..evaluation.depth_files import tum_stamp
from ..messages import (
    COLOR_INFO_TOPICS,
    DEFAULT_NAMESPACE,
    INFO_TOPICS,
    OPTICAL_FRAME,
    PRODUCT_TOPICS,
    TF_TOPIC,
    color_frame_id,
)
from ..products.colorizer import Colorizer
from ..products.table import ALL_PRODUCTS, COLOR_PRODUCTS, POINT_FIELDS, on_color_grid
from ..recordings.bag_writer import BagWriter
from ..sensor.calibration import Intrinsics
from ..sensor.calibration_files import DECODED_CAMERA, DECODED_COLOR_CAMERA
from ..sensor.packet import HEIGHT, IR_MAX, WIDTH
from .calibration_files import ros_camera_text
from .files import whole_file
from .pictures import preview, save_png, side_by_side
from .ply import write_ply

Products = dict[str, NDArray]

_MAX_UINT16 = 65535
# An upper bound on what a frame adds to a bag apart from its arrays: headers and camera info.
_FRAME_OVERHEAD_BYTES = 2**16
# zlib's fastest level, since several PNG files are written for each frame.
_FAST_COMPRESSION = 1


@dataclass(frozen=True)
class Target:
    """Where a writer writes, and the cameras and frames that it describes."""

    folder: Path
    lens: Intrinsics  # of the rectified images
    namespace: str = DEFAULT_NAMESPACE
    storage: str = "mcap"
    depth_counts_per_metre: int = 1000
    frame_id: str = OPTICAL_FRAME
    colorizer: Colorizer | None = None
    color_frame_id: str = ""


class Writer(ABC):
    """Base class of the formats.

    `write` receives the `products` of every frame, and also the `color_products` of a frame that
    has colour.
    """

    products: tuple[str, ...]
    color_products: tuple[str, ...]

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def write(self, index: int, stamp_ns: int, products: Products) -> None: ...

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        pass


def _write_camera(path: Path, camera: Intrinsics | Colorizer, **more: int) -> None:
    if isinstance(camera, Colorizer):
        text = ros_camera_text(DECODED_COLOR_CAMERA, camera.lens, camera.size, [0.0] * 5, **more)
    else:
        text = ros_camera_text(DECODED_CAMERA, camera, (HEIGHT, WIDTH), [0.0] * 5, **more)
    path.write_text(text)


class BagOutput(Writer):
    products = tuple(PRODUCT_TOPICS)
    color_products = tuple(name for name, each in COLOR_PRODUCTS.items() if each.in_bags)

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._bag = BagWriter(target.folder, target.namespace, target.storage)
        self._has_color_transform = False

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        self._bag.check_free_space(
            sum(array.nbytes for array in products.values()) + _FRAME_OVERHEAD_BYTES
        )
        build = self._bag.build
        colorizer = self.target.colorizer
        header = build.header(stamp_ns, self.target.frame_id)
        color_frame = self.target.color_frame_id or color_frame_id(self.target.frame_id)
        color_header = build.header(stamp_ns, color_frame)
        for topic in INFO_TOPICS:
            self._bag.write(topic, build.rectified_info(header, self.target.lens))
        if colorizer and "color_rect" in products:
            if not self._has_color_transform:
                transform = build.color_transform(header, colorizer.camera, color_frame)
                self._bag.write(TF_TOPIC, transform, latched=True, at_ns=stamp_ns)
                self._has_color_transform = True
            for topic in COLOR_INFO_TOPICS:
                self._bag.write(
                    topic, build.rectified_info(color_header, colorizer.lens, colorizer.size)
                )
        for name, array in products.items():
            own_header = color_header if on_color_grid(name) else header
            self._bag.write(ALL_PRODUCTS[name].topic, build.product(own_header, name, array))

    def close(self) -> None:
        self._bag.close()


class _TumFolder:
    """A folder in the TUM RGB-D layout: one subfolder and one list for each kind of image."""

    def __init__(self, folder: Path, names: tuple[str, ...]) -> None:
        self._folder = folder
        for name in names:
            (folder / name).mkdir(parents=True)
            self._append(name, f"# {name} images\n# timestamp filename")

    def add(self, index: int, stamp_ns: int, images: Products) -> None:
        stamp = tum_stamp(stamp_ns)
        repeated = (self._folder / f"depth/{stamp}.png").exists()
        file = f"{stamp}_{index}.png" if repeated else f"{stamp}.png"
        for name, pixels in images.items():
            save_png(self._folder / name / file, pixels, compression=_FAST_COMPRESSION)
            self._append(name, f"{stamp} {name}/{file}")
        self._append("associations", f"{stamp} rgb/{file} {stamp} depth/{file}")

    def _append(self, name: str, line: str) -> None:
        with (self._folder / f"{name}.txt").open("a") as listing:
            listing.write(line + "\n")


class TumOutput(Writer):
    """PNG files in the TUM RGB-D layout. `color/` repeats it for the colour camera's image."""

    products = ("depth_rect", "confidence_rect", "ir_rect")
    color_products = ("color_rect", "depth_in_color")

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._ir = _TumFolder(target.folder, ("depth", "rgb", "ir", "confidence"))
        _write_camera(
            target.folder / "camera.yaml", target.lens, depth_scale=target.depth_counts_per_metre
        )
        if target.colorizer:
            self._color = _TumFolder(target.folder / "color", ("depth", "rgb"))
            camera_file = target.folder / "color/camera.yaml"
            _write_camera(camera_file, target.colorizer, depth_scale=target.depth_counts_per_metre)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        ir = products["ir_rect"]
        images = {
            "depth": self._depth_counts(products["depth_rect"]),
            "rgb": (np.sqrt(ir / np.float32(IR_MAX)) * 255).astype(np.uint8),
            "ir": ir,
            "confidence": np.rint(products["confidence_rect"] * _MAX_UINT16).astype(np.uint16),
        }
        self._ir.add(index, stamp_ns, images)
        if "color_rect" in products:
            images = {
                "depth": self._depth_counts(products["depth_in_color"]),
                "rgb": products["color_rect"],
            }
            self._color.add(index, stamp_ns, images)

    def _depth_counts(self, depth: NDArray) -> NDArray[np.uint16]:
        """Convert metres to rounded PNG counts. 0 means no depth, or too far for 16 bits."""
        counts = np.nan_to_num(depth) * np.float32(self.target.depth_counts_per_metre) + np.float32(
            0.5
        )
        if counts.max() >= _MAX_UINT16 + 1:
            reach_m = _MAX_UINT16 / self.target.depth_counts_per_metre
            message = (
                f"depth beyond {reach_m:.1f} m does not fit this --depth-scale, and is left out"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        return np.where(counts < _MAX_UINT16 + 1, counts, 0).astype(np.uint16)


class NumpyOutput(Writer):
    products = tuple(
        f"{name}{form}"
        for form in ("", "_rect")
        for name in ("depth", "confidence", "ir", "flags", "depth_sigma")
    )
    color_products = ("color_rect", "depth_in_color", "color_in_depth", "color_points")

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        _write_camera(target.folder / "camera.yaml", target.lens)
        if target.colorizer:
            _write_camera(target.folder / "color_camera.yaml", target.colorizer)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        arrays: dict[str, Any] = {"stamp_ns": np.int64(stamp_ns), **products}
        with whole_file(self.target.folder / f"{index:06d}.npz") as partial:
            np.savez(partial, **arrays)


class PlyOutput(Writer):
    products = ("points",)
    color_products = ("color_in_depth",)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        points = products["points"][np.isfinite(products["points"][..., 2])]
        colors = None
        if "color_in_depth" in products:
            # The points lie on the unrectified rays, so project them into the rectified colours.
            rays = points[:, :3] / points[:, 2:3]
            column, row = np.rint(self.target.lens.matrix[:2] @ rays.T).astype(int)
            # A point outside that image gets the black of the padding.
            padded = np.pad(products["color_in_depth"], ((1, 1), (1, 1), (0, 0)))
            colors = padded[row.clip(-1, HEIGHT) + 1, column.clip(-1, WIDTH) + 1]
        fields = POINT_FIELDS[: points.shape[1]]
        write_ply(self.target.folder / f"{index:06d}.ply", points, fields, colors=colors)


class PreviewOutput(Writer):
    products = ("depth_rect", "confidence_rect")
    color_products = ("color_in_depth",)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        picture = preview(products["depth_rect"], products["confidence_rect"])
        if "color_in_depth" in products:
            picture = np.hstack([picture, side_by_side({"colour": products["color_in_depth"]})])
        save_png(self.target.folder / f"{index:06d}.png", picture, compression=_FAST_COMPRESSION)


WRITERS: dict[str, type[Writer]] = {
    "png": TumOutput,
    "bag": BagOutput,
    "numpy": NumpyOutput,
    "ply": PlyOutput,
    "preview": PreviewOutput,
}
