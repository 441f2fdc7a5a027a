"""The corrections that follow unwrapping. backends/cuda/frame.py runs some on a GPU."""

from collections.abc import Callable
from typing import NamedTuple

from ..depth_frame import DepthFrame
from .confidence import calibrate_confidence
from .glare import remove_glare
from .mirror_images import remove_mirror_images
from .multipath import correct_multipath
from .sigma import estimate_sigma


class Correction(NamedTuple):
    apply: Callable[[DepthFrame], None]  # changes the frame's images in place
    is_enabled: Callable[[DepthFrame], bool]


# In this order, so that the floor is fitted to depth that no longer has glare or multipath, and
# only accepted depth is smoothed.
CORRECTIONS = (
    Correction(calibrate_confidence, lambda frame: frame.settings.uses_table),
    Correction(remove_glare, lambda frame: frame.settings.noise_model == "measured"),
    Correction(correct_multipath, lambda frame: frame.settings.correct_multipath),
    Correction(
        remove_mirror_images,
        lambda frame: frame.settings.uses_table or frame.settings.correct_multipath,
    ),
    Correction(estimate_sigma, lambda frame: frame.sigma is not None),
)
