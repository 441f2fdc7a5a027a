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

COLOR_HEIGHT = 1080
COLOR_WIDTH = 1920
# Width and height, indexed by `full_size`.
_SIZES = (COLOR_WIDTH // 2, COLOR_HEIGHT // 2), (COLOR_WIDTH, COLOR_HEIGHT)
# The largest frame that the sensor can send.
MAX_JPEG_BYTES = 2 * 2**20
_START_MARKER = b"\xff\xd8"
_END_MARKER = b"\xff\xd9"
# Padding may follow the end marker, so it is looked for in this many bytes at the end.
_TAIL_BYTES = 4096
# The quality of simulated frames.
_JPEG_QUALITY = 92
_BILINEAR = getattr(Image, "Resampling", Image).BILINEAR  # Humble's Pillow has no such class


@dataclass(frozen=True, eq=False)
class ColorFrame:
    """A mirrored 1920 x 1080 JPEG, stamped on the clock of its recording's packets."""

    data: Buffer
    stamp_ns: int = 0
    sequence: int | None = None


def check_jpeg(data: Buffer) -> None:
    """Raise `InputError` for the faults that can be found without decoding."""
    view = np.frombuffer(data, np.uint8)
    if view.size > MAX_JPEG_BYTES:
        raise InputError(f"the colour frame has {view.size} bytes, over the sensor's 2 MiB")
    if view[: len(_START_MARKER)].tobytes() != _START_MARKER:
        raise InputError("the colour frame is not a JPEG")
    if _END_MARKER in view[-_TAIL_BYTES:].tobytes():
        return
    if _END_MARKER not in view.tobytes().rstrip(b"\0")[-_TAIL_BYTES:]:
        raise InputError("the colour frame's JPEG is cut short")


@cache
def _fast_decoder() -> Any:
    """Return simplejpeg's decoder, which takes three quarters of Pillow's time, or None."""
    try:
        return require("simplejpeg").decode_jpeg
    except UnavailableError:
        return None


def decode_jpeg(data: Buffer, full_size: bool) -> NDArray[np.uint8]:
    """Decode a frame to a read-only, mirrored image: (row, column, RGB and a spare byte)."""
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
                # simplejpeg refuses a slightly damaged frame. Pillow can often still decode it.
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
    """Like `decode_jpeg`, but cached, for when several consumers need the same frame."""
    return decode_jpeg(frame.data, full_size)


def _words(image: Image.Image) -> NDArray[np.uint8]:
    """Return the image with four bytes per pixel. Pillow stores it so, and only copies it."""
    return np.frombuffer(image.tobytes("raw", "RGBX"), np.uint8).reshape(image.height, -1, 4)


def as_decoded(rgb: NDArray, full_size: bool) -> NDArray[np.uint8]:
    """Convert an unmirrored RGB image of either size to the form that `decode_jpeg` returns."""
    if rgb.dtype != np.uint8 or rgb.shape[2:] != (3,) or rgb.shape[1::-1] not in _SIZES:
        raise InputError(
            f"colour must be 1920x1080 or 960x540 RGB bytes, not {rgb.dtype} {rgb.shape}"
        )
    return _words(Image.fromarray(rgb[:, ::-1]).resize(_SIZES[full_size], _BILINEAR))


def encode_jpeg(rgb: NDArray[np.uint8]) -> bytes:
    """Encode an unmirrored RGB image of any size as the sensor would."""
    image = Image.fromarray(rgb[:, ::-1]).resize((COLOR_WIDTH, COLOR_HEIGHT), _BILINEAR)
    file = io.BytesIO()
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling="4:2:2")
    return file.getvalue()


def in_order(packets: Iterable[Packet], colors: Iterable[ColorFrame]) -> Iterator[Any]:
    """Merge both streams in the order of their stamps."""
    frames: tuple[Iterable[Any], ...] = colors, packets
    return heapq.merge(*frames, key=lambda frame: frame.stamp_ns)
