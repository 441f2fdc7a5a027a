"""Colour frames as the sensor sends them."""

import heapq
import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, JpegImagePlugin

from ..errors import InputError, UnavailableError
from ..extras import require
from ..sensor.packet import Buffer, Packet

COLOR_HEIGHT, COLOR_WIDTH = 1080, 1920
_SIZES = (COLOR_WIDTH // 2, COLOR_HEIGHT // 2), (COLOR_WIDTH, COLOR_HEIGHT)
MAX_JPEG_BYTES = 2 * 2**20
_BILINEAR = getattr(Image, "Resampling", Image).BILINEAR  # Humble's Pillow has no such class


@dataclass(frozen=True, eq=False)
class ColorFrame:
    """A mirrored 1920 x 1080 JPEG, stamped on the clock of its recording's packets."""

    data: Buffer
    stamp_ns: int = 0
    sequence: int | None = None


def check_jpeg(data: Buffer) -> None:
    """What can be told without decoding."""
    view = np.frombuffer(data, np.uint8)
    if view.size > MAX_JPEG_BYTES:
        raise InputError(f"the colour frame has {view.size} bytes, over the sensor's 2 MiB")
    if view[:2].tobytes() != b"\xff\xd8":
        raise InputError("the colour frame is not a JPEG")
    end = b"\xff\xd9"  # padding may follow it
    if end not in view[-4096:].tobytes() and end not in view.tobytes().rstrip(b"\0")[-4096:]:
        raise InputError("the colour frame's JPEG is cut short")


@cache
def _fast_decoder() -> Any:
    """simplejpeg takes three quarters of Pillow's time. `doctor` says if it is missing."""
    try:
        return require("simplejpeg").decode_jpeg
    except UnavailableError:
        return None


def decode_jpeg(data: Buffer, full_size: bool) -> NDArray[np.uint8]:
    """Still mirrored, as (row, column, RGB and a spare byte). It is read-only."""
    check_jpeg(data)
    width, height = _SIZES[full_size]
    try:
        with JpegImagePlugin.JpegImageFile(io.BytesIO(bytes(data))) as image:
            if image.size != (COLOR_WIDTH, COLOR_HEIGHT):
                raise InputError(
                    f"the colour frame is {image.width}x{image.height}, "
                    f"not {COLOR_WIDTH}x{COLOR_HEIGHT}"
                )
            if decode := _fast_decoder():
                # It refuses slight damage, of which Pillow makes what it can.
                with suppress(ValueError):
                    pixels = decode(data, "RGBX", True, not full_size, height, width)
                    pixels.flags.writeable = False
                    return pixels
            image.draft("RGB", (width, height))
            return _words(image if image.mode == "RGB" else image.convert("RGB"))
    except (OSError, SyntaxError) as error:
        raise InputError(f"the colour frame's JPEG is damaged ({error})") from error


@lru_cache(maxsize=2)
def decode_once(frame: ColorFrame, full_size: bool) -> NDArray[np.uint8]:
    """For several readers of one frame."""
    return decode_jpeg(frame.data, full_size)


def _words(image: Image.Image) -> NDArray[np.uint8]:
    """Pillow keeps four bytes a pixel, so this is a plain copy."""
    return np.frombuffer(image.tobytes("raw", "RGBX"), np.uint8).reshape(image.height, -1, 4)


def as_decoded(rgb: NDArray, full_size: bool) -> NDArray[np.uint8]:
    """An unmirrored image of either size, as `decode_jpeg` would give it."""
    if rgb.dtype != np.uint8 or rgb.shape[2:] != (3,) or rgb.shape[1::-1] not in _SIZES:
        raise InputError(
            f"colour must be 1920x1080 or 960x540 RGB bytes, not {rgb.dtype} {rgb.shape}"
        )
    return _words(Image.fromarray(rgb[:, ::-1]).resize(_SIZES[full_size], _BILINEAR))


def encode_jpeg(rgb: NDArray[np.uint8]) -> bytes:
    """An unmirrored image of any size, in the sensor's form."""
    image = Image.fromarray(rgb[:, ::-1]).resize((COLOR_WIDTH, COLOR_HEIGHT), _BILINEAR)
    file = io.BytesIO()
    image.save(file, "JPEG", quality=92, subsampling="4:2:2")
    return file.getvalue()


def in_order(packets: Iterable[Packet], colors: Iterable[ColorFrame]) -> Iterator[Any]:
    """Both streams as one, by their stamps."""
    frames: tuple[Iterable[Any], ...] = colors, packets
    return heapq.merge(*frames, key=lambda frame: frame.stamp_ns)
