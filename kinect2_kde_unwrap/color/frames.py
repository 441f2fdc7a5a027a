"""Colour frames as the sensor sends them, and their pairing with the depth by time."""

import heapq
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, JpegImagePlugin

from ..errors import InputError
from ..sensor.clock import FRAME_NS
from ..sensor.packet import Buffer, Packet

COLOR_HEIGHT, COLOR_WIDTH = 1080, 1920
MAX_JPEG_BYTES = 2 * 2**20
# Both cameras run at one rate, so no two depth frames are this near to one colour frame.
MAX_OFFSET_NS = FRAME_NS // 2 + 10**5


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
    if b"\xff\xd9" not in view[-4096:].tobytes():
        raise InputError("the colour frame's JPEG is cut short")


def decode_jpeg(data: Buffer, full_size: bool) -> NDArray[np.uint8]:
    """Still mirrored, as (row, column, RGB and a spare byte)."""
    check_jpeg(data)
    try:
        with JpegImagePlugin.JpegImageFile(io.BytesIO(bytes(data))) as image:
            if image.size != (COLOR_WIDTH, COLOR_HEIGHT):
                raise InputError(
                    f"the colour frame is {image.width}x{image.height}, "
                    f"not {COLOR_WIDTH}x{COLOR_HEIGHT}"
                )
            if not full_size:
                image.draft("RGB", (COLOR_WIDTH // 2, COLOR_HEIGHT // 2))
            # Pillow keeps four bytes a pixel, so this is a plain copy.
            pixels = (image if image.mode == "RGB" else image.convert("RGB")).tobytes("raw", "RGBX")
            return np.frombuffer(pixels, np.uint8).reshape(image.height, image.width, 4)
    except (OSError, SyntaxError) as error:
        raise InputError(f"the colour frame's JPEG is damaged ({error})") from error


def encode_jpeg(rgb: NDArray[np.uint8]) -> bytes:
    """An unmirrored image of any size, in the sensor's form."""
    bilinear = getattr(Image, "Resampling", Image).BILINEAR  # Humble's Pillow has no such class
    image = Image.fromarray(rgb[:, ::-1]).resize((COLOR_WIDTH, COLOR_HEIGHT), bilinear)
    file = io.BytesIO()
    image.save(file, "JPEG", quality=92, subsampling="4:2:2")
    return file.getvalue()


def interleave(
    packets: Iterable[Packet], colors: Iterable[ColorFrame]
) -> Iterator[tuple[Packet, list[ColorFrame]]]:
    """Each packet with the last few colour frames up to and including its own."""
    coming = iter(colors)
    waiting = next(coming, None)
    for packet in packets:
        due: list[ColorFrame] = []
        while waiting is not None and waiting.stamp_ns <= packet.stamp_ns + MAX_OFFSET_NS:
            due, waiting = [*due[-2:], waiting], next(coming, None)
        yield packet, due


def partner(stamp_ns: int, colors: Iterable[ColorFrame]) -> ColorFrame | None:
    """The colour frame that belongs to the depth frame of this stamp."""
    nearest = min(colors, key=lambda color: abs(color.stamp_ns - stamp_ns), default=None)
    return nearest if nearest and abs(nearest.stamp_ns - stamp_ns) <= MAX_OFFSET_NS else None


def in_order(packets: Iterable[Packet], colors: Iterable[ColorFrame]) -> Iterator[Any]:
    """Both streams as one, by their stamps."""
    frames: tuple[Iterable[Any], ...] = colors, packets
    return heapq.merge(*frames, key=lambda frame: frame.stamp_ns)
