"""Every product, as a row. The decoder, the nodes, the bag writer and the docs read these."""

from typing import Any

import numpy as np
from numpy import float32, uint8, uint16

from ..method.flags import Flag
from ..navigation.layout import SCAN_BEAMS, Outputs
from ..sensor.packet import HEIGHT, WIDTH
from . import images
from .row import Product, Table

# The image_transport formats of each kind of image.
PICTURE = ("compressed",)
METRES = ("compressedDepth",)
MILLIMETRES = (*METRES, *PICTURE)  # iai_kinect2's users read depth from `compressed`
XYZ = ("x", "y", "z")
SCAN = "LaserScan"
_FOR_NAVIGATION = ("guess", "confidence", "flags", "ir")
POINT_FIELDS = (*XYZ, "intensity", "confidence", "sigma")
# How many of those each value of `cloud_fields` selects.
_FIELD_COUNTS = {"xyz": 3, "all": 5, "sigma": 6}
COLOR_FIELDS = (*XYZ, "rgb")
DEPTH_INFO = "depth/camera_info"
IR_INFO = "ir/camera_info"
UNRECTIFIED_INFO = "unrectified/camera_info"
COLOR_INFO = "color/camera_info"
REGISTERED_INFO = "depth_registered/camera_info"
_MM_PER_M = 1000.0


def _image(*axes: int, channels: tuple[int, ...] = ()) -> Any:
    return lambda _: (*axes, HEIGHT, WIDTH, *channels)


def _cloud(owner: Any, fields: int = 3, size: tuple[int, int] = (HEIGHT, WIDTH)) -> tuple[int, ...]:
    rows, columns = owner.cloud_strides
    return -(-size[0] // rows), -(-size[1] // columns), fields


def _depth_cloud(settings: Any) -> tuple[int, ...]:
    return _cloud(settings, _FIELD_COUNTS[settings.cloud_fields])


def _color_image(*channels: int) -> Any:
    return lambda colorizer: (*colorizer.size, *channels)


def _registered(method: str) -> Any:
    """A method of `ColorJob`, which the decoder must not import."""
    return lambda job, *arrays: getattr(job, method)(*arrays)


# Each row: name, help; shape, type, function, sources; topic, form, CameraInfo, in bags,
# transports.
# fmt: off
PRODUCTS = Table(
    Product("depth_rect", "Metres along the optical axis; NaN where rejected",
            _image(), float32, images.rectified(np.nan), ("depth",),
            "depth/image_rect", "32FC1", DEPTH_INFO, True, transports=METRES),
    Product("depth_rect_mm", "Millimetres; 0 where rejected",
            _image(), uint16, images.rectified_counts(_MM_PER_M), ("depth",),
            "depth/image_rect_raw", "16UC1", DEPTH_INFO, True, transports=MILLIMETRES),
    Product("confidence_rect", "The probability that the depth is right; also for rejected pixels",
            _image(), float32, images.rectified(0), ("confidence",),
            "depth/confidence", "32FC1", DEPTH_INFO, True),
    # RTAB-Map takes only the mono encodings as a grey image.
    Product("ir_rect", "Active infrared; 65535 where saturated",
            _image(), uint16, images.rectified_counts(1.0), ("ir",),
            "ir/image_rect", "mono16", IR_INFO, True, transports=PICTURE),
    Product("points", "From each sensor pixel's own ray; see `cloud_fields`",
            _depth_cloud, float32, images.points, ("depth", "ir", "confidence"),
            "depth/points", POINT_FIELDS, "", True),
    Product("flags_rect", "[Why](#flags) a pixel has no depth",
            _image(), uint8, images.rectified(Flag.NO_MEASUREMENT), ("flags",),
            "depth/flags", "8UC1", DEPTH_INFO, True),
    Product("depth_sigma_rect", "One standard deviation of the depth, in metres; NaN without depth",
            _image(), float32, images.rectified(np.nan), ("depth_sigma",),
            "depth/sigma", "32FC1", DEPTH_INFO, True),
    Product("ir_rect_mono", "Infrared on a fixed logarithmic curve, for viewers and trackers",
            _image(), uint8, images.tone_mapped, ("ir_rect",),
            "ir/image_rect_mono", "mono8", IR_INFO, transports=PICTURE),
    Product("obstacle_points", "What a costmap should [mark](navigation.md)",
            _cloud, float32, None, _FOR_NAVIGATION, "costmap/obstacle_points", XYZ),
    Product("free_points", "How far each ray is known to be free",
            _cloud, float32, None, _FOR_NAVIGATION, "costmap/free_points", XYZ),
    Product("scan", "Metres along the floor, every quarter degree from -60 to 60",
            lambda _: (SCAN_BEAMS,), float32, None, _FOR_NAVIGATION, "scan", SCAN),
    Product("depth", "Metres, not rectified", _image(), float32, None, (),
            "unrectified/depth", "32FC1", UNRECTIFIED_INFO, transports=METRES),
    Product("confidence", "Not rectified", _image(), float32),
    Product("vote_confidence", "The vote's own confidence, before any correction",
            _image(), float32),
    Product("depth_sigma", "Not rectified", _image(), float32),
    Product("guess", "The likeliest depth of every pixel, rejected or not", _image(), float32),
    Product("flags", "Not rectified", _image(), uint8),
    Product("ir", "Not rectified", _image(), float32),
    Product("depth_mm", "Millimetres, not rectified",
            _image(), uint16, images.counts(_MM_PER_M), ("depth",),
            "unrectified/depth_raw", "16UC1", UNRECTIFIED_INFO, transports=MILLIMETRES),
    Product("ir_counts", "Infrared, not rectified",
            _image(), uint16, images.counts(1), ("ir",),
            "unrectified/ir", "mono16", UNRECTIFIED_INFO, transports=PICTURE),
    Product("ir_mono", "The same on the logarithmic curve",
            _image(), uint8, images.tone_mapped, ("ir_counts",),
            "unrectified/ir_mono", "mono8", UNRECTIFIED_INFO, transports=PICTURE),
    Product("samples", "Nine images, stacked in the order 80, 16, 120 MHz; NaN where saturated",
            _image(9), float32, images.samples, (), "measurements/samples", "32FC1"),
    Product("phases", "Three images, in radians",
            _image(3), float32, images.phases, (), "measurements/phases", "32FC1"),
    Product("amplitudes", "Three images, in counts",
            _image(3), float32, images.amplitudes, (), "measurements/amplitudes", "32FC1"),
    Product("ambient", "The tenth sub-image, with the light off; its encoding is unconfirmed",
            _image(), float32, images.ambient, (), "measurements/ambient", "32FC1"),
)

# Made from a colour frame and `depth_rect`.
COLOR_PRODUCTS = Table(
    Product("color", "Unmirrored, 960 x 540 or 1920 x 1080",
            _color_image(3), uint8, _registered("unmirror"), (),
            "", "rgb8", COLOR_INFO, transports=PICTURE),
    Product("color_rect", "The same, rectified",
            _color_image(3), uint8, _registered("rectify"), (),
            "color/image_rect", "rgb8", COLOR_INFO, True, transports=PICTURE),
    Product("depth_in_color", "Metres, on that image",
            _color_image(), float32, _registered("draw_depth"), ("depth_rect",),
            "depth_registered/image_rect", "32FC1", REGISTERED_INFO, True, transports=METRES),
    Product("depth_in_color_mm", "Millimetres, on that image",
            _color_image(), uint16, images.counts(_MM_PER_M), ("depth_in_color",),
            "depth_registered/image_rect_raw", "16UC1", REGISTERED_INFO, True,
            transports=MILLIMETRES),
    Product("color_in_depth", "Colour on `depth/image_rect`",
            _image(channels=(3,)), uint8, _registered("pick_colors"), ("depth_rect",),
            "color/image_in_depth", "rgb8", "", True, transports=PICTURE),
    Product("color_on_depth", "The same, where viewers look for its `camera_info`",
            _image(channels=(3,)), uint8, images.copied, ("color_in_depth",),
            "depth/image_color", "rgb8", DEPTH_INFO, transports=PICTURE),
    Product("color_points", "On the depth's grid and in its frame",
            lambda colorizer: _cloud(colorizer, len(COLOR_FIELDS)), float32,
            _registered("depth_points"), ("depth_rect", "color_in_depth"),
            "depth_registered/points", COLOR_FIELDS, "", True),
    Product("color_grid_points", "A point for each colour pixel",
            lambda colorizer: _cloud(colorizer, len(COLOR_FIELDS), colorizer.size), float32,
            _registered("color_points"), ("depth_in_color", "color_rect"),
            "", COLOR_FIELDS, COLOR_INFO),
)
# fmt: on

ALL_PRODUCTS = Table(*PRODUCTS.values(), *COLOR_PRODUCTS.values())
_UNWRAPPED = ("depth", "confidence", "flags", "guess", "depth_sigma", "vote_confidence")
NAVIGATION_PRODUCTS = frozenset(Outputs._fields)
# The products that are read from the packet without unwrapping.
MEASUREMENTS = [name for name, each in PRODUCTS.items() if each.make and not each.sources]


def needs_depth(*names: str) -> bool:
    return not ALL_PRODUCTS.needs(names).isdisjoint(_UNWRAPPED)


def needs_sigma(names: list[str], settings: Any) -> bool:
    in_cloud = "points" in names and settings.cloud_fields == "sigma"
    return settings.smooth_depth or in_cloud or "depth_sigma" in PRODUCTS.needs(names)


def on_color_grid(name: str) -> bool:
    return ALL_PRODUCTS[name].info in (COLOR_INFO, REGISTERED_INFO)
