"""The formats that decoded frames are written in. Each fills an empty folder."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray

from ..backends.base import POINT_FIELDS
from ..messages import DEFAULT_NAMESPACE, INFO_TOPICS, OPTICAL_FRAME, PRODUCT_TOPICS
from ..recordings.bag_writer import BagWriter
from ..sensor.calibration import Intrinsics
from ..sensor.packet import HEIGHT, IR_MAX, WIDTH
from .files import whole_file
from .pictures import preview, save_png
from .ply import write_ply

Products = dict[str, NDArray]


@dataclass(frozen=True)
class Target:
    folder: Path
    lens: Intrinsics  # of the rectified images
    namespace: str = DEFAULT_NAMESPACE
    storage: str = "mcap"
    png_per_metre: int = 1000


class Writer(ABC):
    products: tuple[str, ...]

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def write(self, index: int, stamp_ns: int, products: Products) -> None: ...

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        pass

    def _write_camera(self, **more: int) -> None:
        def matrix(values: Any) -> dict[str, Any]:
            rows, columns = np.shape(values)
            return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}

        camera = {
            "image_width": WIDTH,
            "image_height": HEIGHT,
            "camera_name": "kinect2_ir_rectified",
            "camera_matrix": matrix(self.target.lens.matrix),
            "distortion_model": "plumb_bob",
            "distortion_coefficients": matrix(np.zeros((1, 5))),
            "rectification_matrix": matrix(np.eye(3)),
            "projection_matrix": matrix(self.target.lens.projection),
        }
        text = yaml.safe_dump(camera | more, sort_keys=False, default_flow_style=None)
        (self.target.folder / "camera.yaml").write_text(text)


class BagOutput(Writer):
    products = tuple(PRODUCT_TOPICS)

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._bag = BagWriter(target.folder, target.namespace, target.storage)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        build = self._bag.build
        header = build.header(stamp_ns, OPTICAL_FRAME)
        for topic in INFO_TOPICS:
            self._bag.write(topic, build.rectified_info(header, self.target.lens))
        for name, array in products.items():
            self._bag.write(PRODUCT_TOPICS[name], build.product(header, name, array))

    def close(self) -> None:
        self._bag.close()


class TumOutput(Writer):
    """The TUM RGB-D layout, with the IR image standing in for colour."""

    products = ("depth_rect", "confidence_rect", "ir_rect")

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        for name in ("depth", "rgb", "ir", "confidence"):
            (self.target.folder / name).mkdir(parents=True)
            self._append(name, f"# {name} images\n# timestamp filename")
        self._write_camera(depth_scale=self.target.png_per_metre)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        counts = np.nan_to_num(products["depth_rect"]) * np.float32(self.target.png_per_metre)
        counts += np.float32(0.5)
        ir = products["ir_rect"]
        images = {
            "depth": np.where(counts < 65536, counts, 0).astype(np.uint16),
            "rgb": (np.sqrt(ir / np.float32(IR_MAX)) * 255).astype(np.uint8),
            "ir": ir,
            "confidence": np.rint(products["confidence_rect"] * 65535).astype(np.uint16),
        }
        stamp = "{}.{:06d}".format(*divmod(stamp_ns // 1000, 10**6))
        repeated = (self.target.folder / f"depth/{stamp}.png").exists()
        file = f"{stamp}_{index}.png" if repeated else f"{stamp}.png"
        for name, pixels in images.items():
            save_png(self.target.folder / name / file, pixels, compression=1)
            self._append(name, f"{stamp} {name}/{file}")
        self._append("associations", f"{stamp} rgb/{file} {stamp} depth/{file}")

    def _append(self, name: str, line: str) -> None:
        with (self.target.folder / f"{name}.txt").open("a") as listing:
            listing.write(line + "\n")


class NumpyOutput(Writer):
    products = ("depth", "confidence", "ir", "depth_rect", "confidence_rect", "ir_rect")

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._write_camera()

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        arrays: dict[str, Any] = {"stamp_ns": np.int64(stamp_ns), **products}
        with whole_file(self.target.folder / f"{index:06d}.npz") as partial:
            np.savez(partial, **arrays)


class PlyOutput(Writer):
    products = ("points",)

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        points = products["points"][np.isfinite(products["points"][..., 2])]
        write_ply(self.target.folder / f"{index:06d}.ply", points, POINT_FIELDS)


class PreviewOutput(Writer):
    products = ("depth_rect", "confidence_rect")

    def write(self, index: int, stamp_ns: int, products: Products) -> None:
        picture = preview(products["depth_rect"], products["confidence_rect"])
        save_png(self.target.folder / f"{index:06d}.png", picture, compression=1)


WRITERS: dict[str, type[Writer]] = {
    "png": TumOutput,
    "bag": BagOutput,
    "numpy": NumpyOutput,
    "ply": PlyOutput,
    "preview": PreviewOutput,
}
