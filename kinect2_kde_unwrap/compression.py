"""Images in the formats of image_transport's `compressed` and `compressedDepth` plugins."""

import io
import struct
import zlib

import numpy as np
from numpy.typing import NDArray
from PIL import Image

_JPEG_QUALITY = 90
# Float depth is sent as its inverse, in 16 bits. A frame's nearest point gets this many counts.
_INVERSE_COUNTS, _NEAREST_M = 65000.0, 0.1


def _png(pixels: NDArray) -> bytes:
    """Of 16 bits. Pillow would try every filter, and search noise for repeats."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    height, width = pixels.shape
    values = pixels.astype(">u2").view(np.uint8)
    rows = np.ones((height, 1 + 2 * width), np.uint8)  # filter 1: less the pixel to the left
    rows[:, 1:3], rows[:, 3:] = values[:, :2], values[:, 2:] - values[:, :-2]
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, 0, 0, 0, 0))
    body = chunk(b"IDAT", packer.compress(rows.data) + packer.flush())
    return b"\x89PNG\r\n\x1a\n" + head + body + chunk(b"IEND", b"")


def compressed(pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    """The message's format and data: JPEG for 8 bits, and lossless PNG for 16."""
    if pixels.dtype == np.uint16:
        return f"{encoding}; png compressed ", _png(pixels)
    size, is_color = pixels.shape[1::-1], pixels.ndim == 3
    layout = {"rgb8": "RGB", "bgr8": "BGR"}.get(encoding, "L")
    image, file = (
        Image.frombytes("RGB" if is_color else "L", size, pixels, "raw", layout),
        io.BytesIO(),
    )  # type: ignore[arg-type]
    image.save(file, "JPEG", quality=_JPEG_QUALITY)
    return f"{encoding}; jpeg compressed {'bgr8' if is_color else 'mono8'}", file.getvalue()


def compressed_depth(pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    """Millimetres are lossless. The head holds the two numbers that turn counts into metres."""
    scale = 0.0
    if pixels.dtype != np.uint16:
        nearest_m = np.fmin.reduce(pixels, axis=None, initial=1.0)
        scale = _INVERSE_COUNTS * max(float(nearest_m), _NEAREST_M)
        pixels = np.fmax(np.minimum(scale / pixels + np.float32(0.5), 65535), 0).astype(np.uint16)
    return f"{encoding}; compressedDepth png", struct.pack("<iff", 0, scale, 0) + _png(pixels)
