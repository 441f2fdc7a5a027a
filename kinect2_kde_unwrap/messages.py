"""The topics and their messages, for rclpy's types and rosbags' alike. Imports neither."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .backends.base import POINT_FIELDS
from .errors import InputError
from .sensor.calibration import Calibration, Intrinsics
from .sensor.packet import HEIGHT, ROW_BYTES, WIDTH, Buffer, packet_bytes

PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC = "raw/packet", "raw/p0", "raw/camera_info"
POINTS_TOPIC = "depth/points"
INFO_TOPICS = ("depth/camera_info", "ir/camera_info")
PRODUCT_TOPICS = {
    "depth_rect": "depth/image_rect",
    "depth_rect_mm": "depth/image_rect_raw",
    "confidence_rect": "depth/confidence",
    "ir_rect": "ir/image_rect",
    "points": POINTS_TOPIC,
}
DEFAULT_NAMESPACE = "/kinect2"
OPTICAL_FRAME = "kinect2_ir_optical_frame"

_ENCODINGS = {
    "depth_rect": "32FC1",
    "depth_rect_mm": "16UC1",
    "confidence_rect": "32FC1",
    "ir_rect": "mono16",
}
_FLOAT32_FIELD = 7


def stamp_ns(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def _pixels(
    image: Any, encodings: tuple[str, ...], width: int, heights: tuple[int, ...]
) -> NDArray:
    if image.encoding not in encodings:
        raise InputError(f"wrong encoding {image.encoding[:20]!r}, expected {encodings[0]!r}")
    if image.width != width or image.height not in heights:
        raise InputError(f"wrong size {image.width}x{image.height}, expected {width}x{heights[0]}")
    row_bytes = width * (2 if "16" in image.encoding else 1)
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
        return self._image(header, packet_bytes(data).reshape(-1, ROW_BYTES), "8UC1")

    def calibration(self, header: Any, calibration: Calibration) -> dict[str, Any]:
        lens = calibration.intrinsics
        return {
            P0_TOPIC: self._image(header, calibration.p0.reshape(-1, WIDTH), "16UC1"),
            INTRINSICS_TOPIC: self._info(header, lens, lens.distortion),
        }

    def rectified_info(self, header: Any, lens: Intrinsics) -> Any:
        return self._info(header, lens, [0.0] * 5)

    def product(self, header: Any, name: str, array: NDArray) -> Any:
        if name in _ENCODINGS:
            return self._image(header, array, _ENCODINGS[name])
        height, width, count = array.shape
        return self._types["PointCloud2"](
            header=header,
            height=height,
            width=width,
            fields=[
                self._types["PointField"](name=name, offset=4 * i, datatype=_FLOAT32_FIELD, count=1)
                for i, name in enumerate(POINT_FIELDS)
            ],
            is_bigendian=False,
            point_step=4 * count,
            row_step=4 * count * width,
            data=self._as_bytes(array),
            is_dense=height == 1,
        )

    def _image(self, header: Any, pixels: NDArray, encoding: str) -> Any:
        height, width = pixels.shape
        return self._types["Image"](
            header=header,
            height=height,
            width=width,
            encoding=encoding,
            is_bigendian=0,
            step=width * pixels.itemsize,
            data=self._as_bytes(pixels),
        )

    def _info(self, header: Any, lens: Intrinsics, distortion: list[float]) -> Any:
        region = self._types["RegionOfInterest"]
        return self._types["CameraInfo"](
            header=header,
            height=HEIGHT,
            width=WIDTH,
            distortion_model="plumb_bob",
            d=self._as_doubles(distortion),
            k=lens.matrix.ravel(),
            r=np.eye(3).ravel(),
            p=lens.projection.ravel(),
            binning_x=0,
            binning_y=0,
            roi=region(x_offset=0, y_offset=0, height=0, width=0, do_rectify=False),
        )
