"""Applies image_transport's `format`, `jpeg_quality` and `png_level` parameters."""

import io
import re
import struct
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ... import compression, messages
from ...errors import InputError, short_repr
from ...parameter_files import TRANSPORT_PARAMETER

# Takes pixels and their encoding, and returns a `CompressedImage`'s format and data.
Compressor = Callable[[NDArray, str], tuple[str, bytes]]
# The values that a setting may have.
_LEVELS = {"jpeg_quality": range(1, 101), "png_level": range(10)}
_FORMATS = {"compressed": ("jpeg", "png"), "compressedDepth": ("png",)}
# In a compressedDepth message, the PNG follows a header of this size.
_DEPTH_HEADER_BYTES = struct.calcsize("<iff")
_IAI_TOPIC = r"(sd|qhd|hd)/(image_\w+|points|camera_info)"
_TOPICS = {
    *messages.RAW_TOPICS,
    *(messages.PRODUCT_TOPICS | messages.EXTRA_TOPICS | messages.COLOR_TOPICS).values(),
    *messages.INFO_TOPICS,
    *messages.COLOR_INFO_TOPICS,
    messages.UNRECTIFIED_INFO_TOPIC,
}


def is_package_topic(topic: str, namespace: str) -> bool:
    """Return whether one of this package's nodes has a topic of this full name."""
    name = re.sub(r"/compressed(Depth)?$", "", topic.removeprefix(f"{namespace.rstrip('/')}/"))
    return name in {*_TOPICS, "/tf", messages.TF_TOPIC} or bool(re.fullmatch(_IAI_TOPIC, name))


class TransportSettings:
    """`given` has a node's parameters, and `unused` the names that have matched no topic yet."""

    def __init__(self, parameters: Mapping[str, Any], namespace: str) -> None:
        self._matches = {
            name: match for name in parameters if (match := TRANSPORT_PARAMETER.fullmatch(name))
        }
        self.given = {name: parameters[name] for name in self._matches}
        self.unused = set(self.given)
        self._namespace = namespace.rstrip("/")

    def topic_of(self, name: str) -> str:
        """Return the full name of a parameter's image topic."""
        return f"{self._namespace}/{self._matches[name][1].replace('.', '/')}"

    def compressor(self, topic: str, transport: str) -> Compressor:
        """Return the compressor of an image topic, given by its full name."""
        settings = {}
        for name, match in self._matches.items():
            if self.topic_of(name) == topic and match[2] in (None, transport):
                value, allowed = self.given[name], _LEVELS.get(match[3], _FORMATS[transport])
                if type(value) not in (int, str) or value not in allowed:
                    joint = " to " if match[3] in _LEVELS else " or "
                    limits = joint.join(dict.fromkeys(map(str, (allowed[0], allowed[-1]))))
                    raise InputError(f"{name} must be {limits}, got {short_repr(value)}")
                settings[match[3]] = value
                self.unused.discard(name)
        return partial(_compress_depth if transport == "compressedDepth" else _compress, settings)


def _encoded(image: Image.Image, form: str, **options: int) -> bytes:
    file = io.BytesIO()
    image.save(file, form, **options)
    return file.getvalue()


def _compress(settings: dict[str, Any], pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    is_deep = pixels.dtype == np.uint16  # JPEG has only 8 bits
    is_png = is_deep or settings.get("format") == "png"
    if ("png_level" if is_png else "jpeg_quality") not in settings and is_png == is_deep:
        return compression.compressed(pixels, encoding)
    image = Image.fromarray(pixels[..., ::-1] if encoding == "bgr8" else pixels)
    layout = "" if is_deep else "bgr8" if pixels.ndim == 3 else "mono8"
    if is_png:
        data = _encoded(image, "PNG", compress_level=settings.get("png_level", 1))
        return f"{encoding}; png compressed {layout}", data
    data = _encoded(image, "JPEG", quality=settings["jpeg_quality"])
    return f"{encoding}; jpeg compressed {layout}", data


def _compress_depth(settings: dict[str, Any], pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    form, data = compression.compressed_depth(pixels, encoding)
    if "png_level" not in settings:
        return form, data
    with Image.open(io.BytesIO(data[_DEPTH_HEADER_BYTES:])) as image:
        png = _encoded(image, "PNG", compress_level=settings["png_level"])
    return form, data[:_DEPTH_HEADER_BYTES] + png
