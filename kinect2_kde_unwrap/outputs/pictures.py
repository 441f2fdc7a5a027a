"""Depth and confidence as pictures."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ..sensor.packet import MAX_RANGE_M
from .files import whole_file

# RGB colours from near to far. All are bright, so that black can mean "no depth".
_RAMP = np.array(
    [(215, 48, 39), (250, 150, 50), (245, 230, 90), (90, 200, 110), (50, 170, 220), (130, 100, 230)]
)
DEPTH_KEY = f"red 0 m, violet {MAX_RANGE_M} m, black none"
_CAPTION_HEIGHT_PIXELS = 18
_CAPTION_ORIGIN_PIXELS = (4, 3)
_PANEL_GAP_PIXELS = 2


def colour_depth(depth: NDArray) -> NDArray[np.uint8]:
    """Convert (height, width) depth in metres to (height, width, 3) RGB."""
    ramp_position = np.nan_to_num(depth / MAX_RANGE_M, posinf=0) * (len(_RAMP) - 1)
    colours = np.dstack([np.interp(ramp_position, np.arange(len(_RAMP)), ramp) for ramp in _RAMP.T])
    return (colours * np.isfinite(depth)[..., None]).astype(np.uint8)


def grey(shares: NDArray) -> NDArray[np.uint8]:
    """Convert (height, width) values from 0 to 1 to (height, width, 3) RGB."""
    return np.dstack([(np.clip(np.nan_to_num(shares), 0, 1) * 255).astype(np.uint8)] * 3)


def side_by_side(panels: Mapping[str, NDArray]) -> NDArray[np.uint8]:
    """Join RGB images of equal height in a row, each with its key as a caption above it."""
    captioned = []
    for caption, pixels in panels.items():
        padding = ((_CAPTION_HEIGHT_PIXELS, 0), (0, _PANEL_GAP_PIXELS), (0, 0))
        picture = Image.fromarray(np.pad(pixels, padding, constant_values=255))
        ImageDraw.Draw(picture).text(_CAPTION_ORIGIN_PIXELS, caption, fill="black")
        captioned.append(np.asarray(picture))
    return np.hstack(captioned)


def preview(depth: NDArray, confidence: NDArray) -> NDArray[np.uint8]:
    return side_by_side(
        {
            f"depth: {DEPTH_KEY}": colour_depth(depth),
            "confidence: black 0, white 1": grey(confidence),
        }
    )


def save_png(path: Path, pixels: NDArray, compression: int = 6) -> None:
    with whole_file(path) as partial:
        Image.fromarray(pixels).save(partial, "PNG", compress_level=compression)
