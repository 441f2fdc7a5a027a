"""The corrections that follow unwrapping. They run on the host, after any back end."""

from collections.abc import Callable
from typing import NamedTuple

from ..depth_frame import DepthFrame
from ..settings import Settings
from .glare import remove_glare
from .mirror_images import remove_mirror_images
from .multipath import correct_multipath


class Correction(NamedTuple):
    apply: Callable[[DepthFrame], None]  # changes the frame's images in place
    is_enabled: Callable[[Settings], bool]


# In this order, so that the floor is fitted to depth that no longer has glare or multipath.
CORRECTIONS = (
    Correction(remove_glare, lambda settings: settings.noise_model == "measured"),
    Correction(correct_multipath, lambda settings: settings.correct_multipath),
    Correction(remove_mirror_images, lambda settings: settings.correct_multipath),
)
