"""Topic names, and conversions between arrays and ROS messages.

The functions work with the message classes of both rclpy and rosbags, and import neither.
"""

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

PACKET_TOPIC = "raw/packet"
P0_TOPIC = "raw/p0"
INTRINSICS_TOPIC = "raw/camera_info"
COLOR_TOPIC = "raw/color"
COLOR_CALIBRATION_TOPIC = "raw/color_info"
RAW_TOPICS = (PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC, COLOR_TOPIC, COLOR_CALIBRATION_TOPIC)
PRODUCT_TOPICS = {name: each.topic for name, each in PRODUCTS.items() if each.in_bags}
# Topics that the node publishes, but that `decode` does not write to a bag.
EXTRA_TOPICS = {k: each.topic for k, each in PRODUCTS.items() if each.topic and not each.in_bags}
COLOR_TOPICS = {name: each.topic for name, each in COLOR_PRODUCTS.items() if each.topic}
POINTS_TOPIC = PRODUCT_TOPICS["points"]
INFO_TOPICS = (table.DEPTH_INFO, table.IR_INFO)
UNRECTIFIED_INFO_TOPIC = table.UNRECTIFIED_INFO
COLOR_INFO_TOPICS = (table.COLOR_INFO, table.REGISTERED_INFO)
TF_TOPIC = "/tf_static"
DEFAULT_NAMESPACE = "/kinect2"
OPTICAL_FRAME = "kinect2_ir_optical_frame"
# Marks a CameraInfo whose `d` holds the 26 numbers of the factory's colour calibration.
FACTORY_COLOR_MODEL = "kinect2_factory_color"

_FLOAT32_FIELD = 7  # PointField.FLOAT32
_FLOAT32_BYTES = 4
_BYTES_PER_PIXEL = {"8UC1": 1, "mono8": 1, "16UC1": 2, "mono16": 2, "32FC1": 4}
_PLUMB_BOB_TERMS = 5
# A packet has ten sub-images. The tenth is not needed for depth, and may be left out.
_PACKET_HEIGHTS = (10 * HEIGHT, 9 * HEIGHT)


def color_frame_id(depth_frame_id: str) -> str:
    """Return the name of the colour camera's frame, by iai_kinect2's convention."""
    return depth_frame_id.removesuffix("_ir_optical_frame") + "_rgb_optical_frame"


def level_frame_id(depth_frame_id: str) -> str:
    """Return the name of the scan's frame: at the IR lens, x forward, z normal to the floor."""
    return depth_frame_id.removesuffix("_ir_optical_frame") + "_level_frame"


def stamp_ns(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def with_frame(header: Any, frame_id: str) -> Any:
    """Return a header with the same stamp and another frame."""
    return type(header)(stamp=header.stamp, frame_id=frame_id)


def _checked_rows(
    image: Any, encodings: tuple[str, ...], width: int, heights: tuple[int, ...]
) -> NDArray:
    """Check an `Image`'s encoding and size. Return its bytes as (height, row bytes), unpadded."""
    if image.encoding not in encodings:
        raise InputError(f"wrong encoding {image.encoding[:20]!r}, expected {encodings[0]!r}")
    if image.width != width or image.height not in heights:
        raise InputError(f"wrong size {image.width}x{image.height}, expected {width}x{heights[0]}")
    row_bytes = width * _BYTES_PER_PIXEL[image.encoding]
    if image.step < row_bytes or len(image.data) != image.step * image.height:
        raise InputError(
            f"wrong size: {len(image.data)} bytes with step {image.step}, "
            f"expected {row_bytes * image.height} with step {row_bytes}"
        )
    return np.frombuffer(image.data, np.uint8).reshape(image.height, image.step)[:, :row_bytes]


def packet_from(image: Any) -> NDArray[np.uint8]:
    """Return the packet's bytes from a `raw/packet` message."""
    return packet_bytes(_checked_rows(image, ("8UC1", "mono8"), ROW_BYTES, _PACKET_HEIGHTS))


def p0_from(image: Any) -> NDArray[np.uint16]:
    """Return the phase-offset tables from a `raw/p0` message: (3, 424, 512), in device units."""
    rows = np.ascontiguousarray(_checked_rows(image, ("16UC1", "mono16"), WIDTH, (3 * HEIGHT,)))
    tables = rows.view(">u2" if image.is_bigendian else "<u2").astype(np.uint16)
    if not tables.any():
        raise InputError("the P0 tables are all zero")
    return tables.reshape(3, HEIGHT, WIDTH)


def intrinsics_from(info: Any) -> Intrinsics:
    """Return the IR lens from a `CameraInfo`, in the convention that the message has."""
    if (info.width, info.height) != (WIDTH, HEIGHT):
        raise InputError(f"wrong size {info.width}x{info.height}, expected {WIDTH}x{HEIGHT}")
    return Intrinsics.from_matrices(np.asarray(info.k), np.asarray(info.d), info.distortion_model)


def depth_from(image: Any) -> NDArray[np.float32]:
    """Return a copy of a `32FC1` depth image: (424, 512), in metres."""
    rows = np.ascontiguousarray(_checked_rows(image, ("32FC1",), WIDTH, (HEIGHT,)))
    return rows.view(">f4" if image.is_bigendian else "<f4").astype(np.float32)


def factory_color_from(info: Any, ir: Intrinsics) -> FactoryColor:
    """Return the factory's colour calibration from a `raw/color_info` message."""
    if info.distortion_model != FACTORY_COLOR_MODEL:
        raise InputError(f"wrong model {info.distortion_model[:30]!r}, not {FACTORY_COLOR_MODEL!r}")
    return FactoryColor(tuple(map(float, info.d)), ir)


class MessageBuilder:
    """Builds messages from arrays.

    `types` maps names such as `Image` to message classes. `as_bytes` and `as_doubles` convert to
    the types that those classes use for their uint8 and float64 sequences.
    """

    def __init__(
        self,
        types: dict[str, Any],
        as_bytes: Callable[[NDArray], Any],
        as_doubles: Callable[[list[float]], Any],
    ) -> None:
        self._types = types
        self._as_bytes = as_bytes
        self._as_doubles = as_doubles

    def header(self, stamp: int, frame_id: str) -> Any:
        """Build a header. `stamp` is in nanoseconds."""
        seconds, nanoseconds = divmod(stamp, 10**9)
        time = self._types["Time"](sec=seconds, nanosec=nanoseconds)
        return self._types["Header"](stamp=time, frame_id=frame_id)

    def packet(self, header: Any, data: Buffer) -> Any:
        return self.image(header, packet_bytes(data).reshape(-1, ROW_BYTES), "8UC1")

    def calibration(
        self, header: Any, calibration: Calibration, color: FactoryColor | None = None
    ) -> dict[str, Any]:
        """Build the calibration messages of the raw topics, by topic."""
        by_topic = {
            P0_TOPIC: self.image(header, calibration.p0.reshape(-1, WIDTH), "16UC1"),
            INTRINSICS_TOPIC: self.info(header, calibration.intrinsics),
        }
        if color:
            by_topic[COLOR_CALIBRATION_TOPIC] = self.color_calibration(header, color)
        return by_topic

    def color(self, header: Any, jpeg: Buffer) -> Any:
        return self.compressed(header, "jpeg", jpeg)

    def compressed(self, header: Any, form: str, data: Buffer) -> Any:
        as_bytes = self._as_bytes(np.frombuffer(data, np.uint8))
        return self._types["CompressedImage"](header=header, format=form, data=as_bytes)

    def color_calibration(self, header: Any, factory: FactoryColor) -> Any:
        lens = ColorLens(*factory.values[:4])  # fx, fy, cx, cy
        size = COLOR_HEIGHT, COLOR_WIDTH
        return self._info(header, lens, size, list(factory.values), FACTORY_COLOR_MODEL)

    def color_transform(self, header: Any, camera: ColorCamera, child: str = "") -> Any:
        """Build a `TFMessage` with the colour camera's pose in the frame of `header`."""
        position = -camera.rotation.T @ camera.translation_m
        return self.transform(
            header, child or color_frame_id(header.frame_id), camera.rotation.T, position
        )

    def transform(self, header: Any, child: str, rotation: NDArray, position: NDArray) -> Any:
        """Build a `TFMessage` from a (3, 3) rotation and a (3,) position in metres."""
        types = self._types
        pose = types["Transform"](
            translation=types["Vector3"](**dict(zip("xyz", position.tolist(), strict=True))),
            rotation=types["Quaternion"](**dict(zip("xyzw", quaternion(rotation), strict=True))),
        )
        stamped = types["TransformStamped"](header=header, child_frame_id=child, transform=pose)
        return types["TFMessage"](transforms=[stamped])

    def scan(self, header: Any, ranges: NDArray, range_min: float, range_max: float) -> Any:
        """Build a `LaserScan` in the level frame. `ranges` is float32, in metres."""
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
        """Build a `CameraInfo` with the lens's distortion. `size` is (height, width)."""
        model = "plumb_bob" if len(lens.distortion) == _PLUMB_BOB_TERMS else "rational_polynomial"
        return self._info(header, lens, size, lens.distortion, model)

    def rectified_info(
        self, header: Any, lens: Lens, size: tuple[int, int] = (HEIGHT, WIDTH)
    ) -> Any:
        """Build a `CameraInfo` without distortion. `size` is (height, width)."""
        return self._info(header, lens, size, [0.0] * _PLUMB_BOB_TERMS, "plumb_bob")

    def product(self, header: Any, name: str, array: NDArray) -> Any:
        """Build a product's image or cloud. The planes of a stack are placed below each other."""
        form = ALL_PRODUCTS[name].form
        if isinstance(form, tuple):
            return self._cloud(header, array, form)
        stacked = array if form == "rgb8" else array.reshape(-1, array.shape[-1])
        return self.image(header, stacked, form)

    def _cloud(self, header: Any, array: NDArray, fields: tuple[str, ...]) -> Any:
        """Build a `PointCloud2` from a (height, width, fields) float32 array."""
        height, width, count = array.shape
        return self._types["PointCloud2"](
            header=header,
            height=height,
            width=width,
            fields=[
                self._types["PointField"](
                    name=name, offset=_FLOAT32_BYTES * i, datatype=_FLOAT32_FIELD, count=1
                )
                for i, name in enumerate(fields[:count])
            ],
            is_bigendian=False,
            point_step=_FLOAT32_BYTES * count,
            row_step=_FLOAT32_BYTES * count * width,
            data=self._as_bytes(array),
            is_dense=height == 1,  # only an organized cloud keeps its NaN points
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
