"""The topics and their messages, for rclpy's types and rosbags' alike. Imports neither."""

import array
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .color import ColorCamera, ColorLens, FactoryColor
from .color.frames import COLOR_HEIGHT, COLOR_WIDTH
from .errors import InputError
from .navigation.layout import SCAN_START, SCAN_STEP
from .products import table
from .products.table import ALL_PRODUCTS, COLOR_PRODUCTS, PRODUCTS
from .sensor.calibration import Calibration, Intrinsics, Lens
from .sensor.geometry import quaternion
from .sensor.packet import FRAME_RATE_HZ, HEIGHT, ROW_BYTES, WIDTH, Buffer, packet_bytes

PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC = "raw/packet", "raw/p0", "raw/camera_info"
COLOR_TOPIC, COLOR_CALIBRATION_TOPIC = "raw/color", "raw/color_info"
RAW_TOPICS = (PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC, COLOR_TOPIC, COLOR_CALIBRATION_TOPIC)
PRODUCT_TOPICS = {name: each.topic for name, each in PRODUCTS.items() if each.in_bags}
# The node has these too; a decoded bag does not.
EXTRA_TOPICS = {k: each.topic for k, each in PRODUCTS.items() if each.topic and not each.in_bags}
COLOR_TOPICS = {name: each.topic for name, each in COLOR_PRODUCTS.items() if each.topic}
POINTS_TOPIC = PRODUCT_TOPICS["points"]
INFO_TOPICS, UNRECTIFIED_INFO_TOPIC = (table.DEPTH_INFO, table.IR_INFO), table.UNRECTIFIED_INFO
COLOR_INFO_TOPICS = (table.COLOR_INFO, table.REGISTERED_INFO)
TF_TOPIC = "/tf_static"
DEFAULT_NAMESPACE = "/kinect2"
OPTICAL_FRAME = "kinect2_ir_optical_frame"
# Marks a CameraInfo whose `d` holds the 26 numbers of the factory's colour calibration.
FACTORY_COLOR_MODEL = "kinect2_factory_color"

_FLOAT32_FIELD = 7


def color_frame_id(depth_frame_id: str) -> str:
    """iai_kinect2's name for the colour camera's frame."""
    return depth_frame_id.removesuffix("_ir_optical_frame") + "_rgb_optical_frame"


def level_frame_id(depth_frame_id: str) -> str:
    """Of the scan: at the IR lens, with x forward and z up as the floor has them."""
    return depth_frame_id.removesuffix("_ir_optical_frame") + "_level_frame"


def stamp_ns(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def with_frame(header: Any, frame_id: str) -> Any:
    return type(header)(stamp=header.stamp, frame_id=frame_id)


def _pixels(
    image: Any, encodings: tuple[str, ...], width: int, heights: tuple[int, ...]
) -> NDArray:
    if image.encoding not in encodings:
        raise InputError(f"wrong encoding {image.encoding[:20]!r}, expected {encodings[0]!r}")
    if image.width != width or image.height not in heights:
        raise InputError(f"wrong size {image.width}x{image.height}, expected {width}x{heights[0]}")
    row_bytes = width * (2 if "16" in image.encoding else 4 if "32" in image.encoding else 1)
    if image.step < row_bytes or len(image.data) != image.step * image.height:
        raise InputError(
            f"wrong size: {len(image.data)} bytes with step {image.step}, "
            f"expected {row_bytes * image.height} with step {row_bytes}"
        )
    return np.frombuffer(image.data, np.uint8).reshape(image.height, image.step)[:, :row_bytes]


def packet_from(image: Any) -> NDArray[np.uint8]:
    return packet_bytes(_pixels(image, ("8UC1", "mono8"), ROW_BYTES, (10 * HEIGHT, 9 * HEIGHT)))


def p0_from(image: Any) -> NDArray[np.uint16]:
    rows = np.ascontiguousarray(_pixels(image, ("16UC1", "mono16"), WIDTH, (3 * HEIGHT,)))
    tables = rows.view(">u2" if image.is_bigendian else "<u2").astype(np.uint16)
    if not tables.any():
        raise InputError("the P0 tables are all zero")
    return tables.reshape(3, HEIGHT, WIDTH)


def intrinsics_from(info: Any) -> Intrinsics:
    if (info.width, info.height) != (WIDTH, HEIGHT):
        raise InputError(f"wrong size {info.width}x{info.height}, expected {WIDTH}x{HEIGHT}")
    return Intrinsics.from_matrices(np.asarray(info.k), np.asarray(info.d), info.distortion_model)


def depth_from(image: Any) -> NDArray[np.float32]:
    """A copy, in metres."""
    rows = np.ascontiguousarray(_pixels(image, ("32FC1",), WIDTH, (HEIGHT,)))
    return rows.view(">f4" if image.is_bigendian else "<f4").astype(np.float32)


def factory_color_from(info: Any, ir: Intrinsics) -> FactoryColor:
    if info.distortion_model != FACTORY_COLOR_MODEL:
        raise InputError(f"wrong model {info.distortion_model[:30]!r}, not {FACTORY_COLOR_MODEL!r}")
    return FactoryColor(tuple(map(float, info.d)), ir)


class MessageBuilder:
    """`types` maps names such as `Image` to classes. `as_bytes` and `as_doubles` turn arrays
    into what those classes want in their sequences."""

    def __init__(
        self,
        types: dict[str, Any],
        as_bytes: Callable[[NDArray], Any],
        as_doubles: Callable[[list[float]], Any],
    ) -> None:
        self._types, self._as_bytes, self._as_doubles = types, as_bytes, as_doubles

    def header(self, stamp: int, frame_id: str) -> Any:
        seconds, nanoseconds = divmod(stamp, 10**9)
        time = self._types["Time"](sec=seconds, nanosec=nanoseconds)
        return self._types["Header"](stamp=time, frame_id=frame_id)

    def packet(self, header: Any, data: Buffer) -> Any:
        return self.image(header, packet_bytes(data).reshape(-1, ROW_BYTES), "8UC1")

    def calibration(
        self, header: Any, calibration: Calibration, color: FactoryColor | None = None
    ) -> dict[str, Any]:
        lens = calibration.intrinsics
        return {
            P0_TOPIC: self.image(header, calibration.p0.reshape(-1, WIDTH), "16UC1"),
            INTRINSICS_TOPIC: self.info(header, lens),
            **({COLOR_CALIBRATION_TOPIC: self.color_calibration(header, color)} if color else {}),
        }

    def color(self, header: Any, jpeg: Buffer) -> Any:
        return self.compressed(header, "jpeg", jpeg)

    def compressed(self, header: Any, form: str, data: Buffer) -> Any:
        as_bytes = self._as_bytes(np.frombuffer(data, np.uint8))
        return self._types["CompressedImage"](header=header, format=form, data=as_bytes)

    def color_calibration(self, header: Any, factory: FactoryColor) -> Any:
        lens, size = ColorLens(*factory.values[:4]), (COLOR_HEIGHT, COLOR_WIDTH)
        return self._info(header, lens, size, list(factory.values), FACTORY_COLOR_MODEL)

    def color_transform(self, header: Any, camera: ColorCamera, child: str = "") -> Any:
        """The colour camera's pose in the frame of `header`."""
        position = -camera.rotation.T @ camera.translation_m
        return self.transform(
            header, child or color_frame_id(header.frame_id), camera.rotation.T, position
        )

    def transform(self, header: Any, child: str, rotation: NDArray, position: NDArray) -> Any:
        types = self._types
        pose = types["Transform"](
            translation=types["Vector3"](**dict(zip("xyz", position.tolist(), strict=True))),
            rotation=types["Quaternion"](**dict(zip("xyzw", quaternion(rotation), strict=True))),
        )
        stamped = types["TransformStamped"](header=header, child_frame_id=child, transform=pose)
        return types["TFMessage"](transforms=[stamped])

    def scan(self, header: Any, ranges: NDArray, range_min: float, range_max: float) -> Any:
        return self._types["LaserScan"](
            header=with_frame(header, level_frame_id(header.frame_id)),
            angle_min=SCAN_START,
            angle_max=-SCAN_START,
            angle_increment=SCAN_STEP,
            scan_time=1 / FRAME_RATE_HZ,
            range_min=range_min,
            range_max=range_max,
            ranges=array.array("f", ranges.tobytes()),
        )

    def info(self, header: Any, lens: Lens, size: tuple[int, int] = (HEIGHT, WIDTH)) -> Any:
        model = "plumb_bob" if len(lens.distortion) == 5 else "rational_polynomial"
        return self._info(header, lens, size, lens.distortion, model)

    def rectified_info(
        self, header: Any, lens: Lens, size: tuple[int, int] = (HEIGHT, WIDTH)
    ) -> Any:
        return self._info(header, lens, size, [0.0] * 5, "plumb_bob")

    def product(self, header: Any, name: str, array: NDArray) -> Any:
        form = ALL_PRODUCTS[name].form
        if isinstance(form, tuple):
            return self._cloud(header, array, form)
        stacked = array if form == "rgb8" else array.reshape(-1, array.shape[-1])
        return self.image(header, stacked, form)

    def _cloud(self, header: Any, array: NDArray, fields: tuple[str, ...]) -> Any:
        height, width, count = array.shape
        return self._types["PointCloud2"](
            header=header,
            height=height,
            width=width,
            fields=[
                self._types["PointField"](name=name, offset=4 * i, datatype=_FLOAT32_FIELD, count=1)
                for i, name in enumerate(fields[:count])
            ],
            is_bigendian=False,
            point_step=4 * count,
            row_step=4 * count * width,
            data=self._as_bytes(array),
            is_dense=height == 1,
        )

    def image(self, header: Any, pixels: NDArray, encoding: str) -> Any:
        height, width = pixels.shape[:2]
        return self._types["Image"](
            header=header,
            height=height,
            width=width,
            encoding=encoding,
            is_bigendian=0,
            step=pixels.nbytes // height,
            data=self._as_bytes(pixels),
        )

    def _info(
        self, header: Any, lens: Lens, size: tuple[int, int], distortion: list[float], model: str
    ) -> Any:
        region = self._types["RegionOfInterest"]
        return self._types["CameraInfo"](
            header=header,
            height=size[0],
            width=size[1],
            distortion_model=model,
            d=self._as_doubles(distortion),
            k=lens.matrix.ravel(),
            r=np.eye(3).ravel(),
            p=lens.projection.ravel(),
            binning_x=0,
            binning_y=0,
            roi=region(x_offset=0, y_offset=0, height=0, width=0, do_rectify=False),
        )
