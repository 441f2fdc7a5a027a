"""Images in the formats of image_transport's `compressed` and `compressedDepth` plugins."""

import io
import struct
import zlib

import numpy as np
from numpy.typing import NDArray
from PIL import Image

_JPEG_QUALITY = 90
# Float depth is sent as its inverse, in 16 bits. The nearest point of a frame gets this count,
# which uses almost the whole range.
_NEAREST_POINT_COUNT = 65000.0
# The nearest depth that sets the scale is clamped to this range.
_MIN_NEAREST_M = 0.1
_MAX_NEAREST_M = 1.0
_MAX_COUNT = np.iinfo(np.uint16).max

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# PNG's row filter that stores each byte minus the same byte of the pixel to its left.
_PNG_FILTER_SUB = 1


def _png(pixels: NDArray) -> bytes:
    """Encode a (height, width) uint16 image as PNG.

    This is faster than Pillow, which tries every row filter and searches the noise for repeats.
    """

    def chunk(kind: bytes, data: bytes) -> bytes:
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    height, width = pixels.shape
    values = pixels.astype(">u2").view(np.uint8)
    rows = np.empty((height, 1 + 2 * width), np.uint8)
    rows[:, 0] = _PNG_FILTER_SUB
    rows[:, 1:3] = values[:, :2]
    rows[:, 3:] = values[:, 2:] - values[:, :-2]
    compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
    # Bit depth 16, greyscale, the standard compression and filters, no interlacing.
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, 0, 0, 0, 0))
    body = chunk(b"IDAT", compressor.compress(rows.data) + compressor.flush())
    return _PNG_SIGNATURE + head + body + chunk(b"IEND", b"")


def compressed(pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    """Return a `CompressedImage`'s format and data: JPEG for 8 bits, lossless PNG for 16.

    `pixels` is (height, width) or (height, width, 3), in the ROS `encoding`.
    """
    if pixels.dtype == np.uint16:
        return f"{encoding}; png compressed ", _png(pixels)
    height, width = pixels.shape[:2]
    is_color = pixels.ndim == 3
    mode = "RGB" if is_color else "L"
    layout = {"rgb8": "RGB", "bgr8": "BGR"}.get(encoding, "L")
    image = Image.frombytes(mode, (width, height), pixels, "raw", layout)  # type: ignore[arg-type]
    file = io.BytesIO()
    image.save(file, "JPEG", quality=_JPEG_QUALITY)
    return f"{encoding}; jpeg compressed {'bgr8' if is_color else 'mono8'}", file.getvalue()


def compressed_depth(pixels: NDArray, encoding: str) -> tuple[str, bytes]:
    """Return the format and data of a `compressedDepth` message.

    `pixels` is (height, width). uint16 millimetres are stored without loss. Float metres are
    stored as counts, with depth = scale / (count - offset); count 0 means no depth.
    """
    scale = offset = 0.0
    if pixels.dtype != np.uint16:
        nearest_m = np.fmin.reduce(pixels, axis=None, initial=_MAX_NEAREST_M)
        scale = _NEAREST_POINT_COUNT * max(float(nearest_m), _MIN_NEAREST_M)
        counts = np.minimum(scale / pixels + np.float32(0.5), _MAX_COUNT)
        pixels = np.fmax(counts, 0).astype(np.uint16)  # fmax turns NaN into 0
    header = struct.pack("<iff", 0, scale, offset)  # the first field selects inverse depth
    return f"{encoding}; compressedDepth png", header + _png(pixels)
