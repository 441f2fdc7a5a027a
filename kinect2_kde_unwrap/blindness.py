"""Tells whether a frame shows anything. One that does not is no evidence of free space."""

import numpy as np
from numpy.typing import NDArray

from .depth_frame import DepthFrame
from .method.flags import Flag
from .sensor.packet import HEIGHT, ROW_BYTES, USED_BYTES

# A frame with less than this share of trusted pixels is blind. Even a dark floor in an open hall
# gives several times as many.
MIN_TRUSTED_SHARE = 0.01
# A row of a sub-image is blank if four 64-bit words from its middle are zero. They hold 23 samples,
# and noise does not leave that many at zero. Every n-th row is tested, to spare the cache.
_TESTED_BYTES = 32
_ROW_STRIDE = 8
# A packet is damaged if this share of a sub-image's rows is blank where another has data.
MAX_BLANK_SHARE = 0.02
# A lens cover saturates at least this share of the pixels, unless it is black.
_COVERED_SHARE = 0.5
# Noise above this, in counts, is ten times a real sensor's.
_EXCESSIVE_NOISE = 27.0


def _blank_sub_image(packet: NDArray) -> int | None:
    middle = ROW_BYTES // 2
    rows = packet[:USED_BYTES].reshape(-1, HEIGHT, ROW_BYTES)[:, ::_ROW_STRIDE]
    words = np.ascontiguousarray(rows[..., middle : middle + _TESTED_BYTES]).view(np.uint64)
    has_data = (words[..., 0] | words[..., 1] | words[..., 2] | words[..., 3]) > 0
    if has_data.all():
        return None
    blank_shares = (~has_data & has_data.any(axis=0)).mean(axis=1)
    return int(blank_shares.argmax()) if blank_shares.max() > MAX_BLANK_SHARE else None


def why_blind(packet: NDArray, frame: DepthFrame) -> str:
    """A sentence for the user, or an empty string if the frame is usable."""
    blank = _blank_sub_image(packet)
    if blank is not None:
        return f"sub-image {blank} of the packet is blank; check the USB cable and controller"
    if np.mean(frame.thinned_depth() > 0) >= MIN_TRUSTED_SHARE:
        return ""
    _, _, flags = frame.thinned_images()
    if np.mean(flags == Flag.SATURATED) > _COVERED_SHARE:
        return "the image is saturated; the lens is covered, or an object is very near"
    if frame.survey.noise > _EXCESSIVE_NOISE:
        return "the image is only noise; check for direct sunlight, and the USB cable"
    return "no pixel has a reliable depth; the lens may be covered, or the light source off"
