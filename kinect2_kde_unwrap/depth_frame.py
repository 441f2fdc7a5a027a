"""A frame after unwrapping, as the corrections and navigation receive it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from .floor.plane import MountHint
from .floor.search import THINNED, FloorSearch
from .method.flags import Flag
from .method.survey import Survey
from .sensor.geometry import Camera, rays_of
from .settings import Settings

# The floor and navigation trust a depth whose vote has this confidence. It is stricter than the
# depth image, since one wrong point can block a corridor.
TRUSTED_CONFIDENCE = 0.75
# A possible alias is very dim, and small patches of such pixels can share a wrong range.
TRUSTED_ALIAS_CONFIDENCE = 0.85
# The depth formula is not valid nearer than this.
MIN_TRUSTED_DEPTH_M = 0.1
# A pixel with one of these flags has no depth in the image, but still shows a surface.
SURFACE_FLAGS = int(Flag.OUT_OF_RANGE | Flag.ALIAS)
# Glare from the robot's body makes the pixels around it up to this much nearer than the body.
BODY_TOLERANCE_M = 0.05
# If a frame's best confidence is below this, the settings have scaled all of them down.
_FULL_CONFIDENCE = 0.95


def implementation(reference: str, kernels: str, compiled: bool) -> ModuleType:
    """One of two modules of this package that have the same functions.

    Numba takes a second to import and the reference back end works without it, so kernels are
    imported on first use.
    """
    return import_module(f".{kernels if compiled else reference}", __package__)


def trusted_depth(best_depth: NDArray, confidence: NDArray, flags: NDArray) -> NDArray:
    """The depth that a robot can rely on, in metres, and NaN elsewhere."""
    least = np.where(flags == Flag.ALIAS, TRUSTED_ALIAS_CONFIDENCE, TRUSTED_CONFIDENCE)
    is_trusted = (flags | SURFACE_FLAGS == SURFACE_FLAGS) & (confidence > least)
    return np.where(is_trusted & (best_depth > MIN_TRUSTED_DEPTH_M), best_depth, np.float32(np.nan))


def at_full_scale(confidence: NDArray, best: float) -> NDArray:
    """Scale confidences up, if the frame's `best` shows that the settings scaled them all down."""
    return confidence / best if 0 < best < _FULL_CONFIDENCE else confidence


@dataclass(eq=False)
class DepthFrame:
    """Images of shape (424, 512), unmirrored and not rectified. Corrections change them."""

    depth: NDArray[np.float32]  # metres; NaN where rejected
    best_depth: NDArray[np.float32]  # metres, also where rejected; the product `guess`
    confidence: NDArray[np.float32]
    ir: NDArray[np.float32]
    flags: NDArray[np.uint8]
    # See `backends.base.PLANES`.
    vote_confidence: NDArray[np.float32]
    amplitude: NDArray[np.float32]
    amplitude_sigma: NDArray[np.float32]
    # The mean of `vote_confidence` around each pixel, for every fourth row; 1 if not measured.
    pooled_confidence: NDArray[np.float32]
    multipath_error: NDArray[np.float32]  # the metres that were subtracted, if `sigma` is wanted
    sigma: NDArray[np.float32] | None  # of the depth, in metres; None if it is not wanted
    survey: Survey
    camera: Camera
    settings: Settings
    compiled: bool  # whether to run Numba kernels or their NumPy references
    hint: MountHint
    body: NDArray[np.float32] | None = None  # see `navigation.body.body_depths`

    @cached_property
    def full_scale_confidence(self) -> NDArray[np.float32]:
        """Some of the paper's settings give no pixel much over 0.5, and none would be trusted."""
        if self.settings.uses_table:
            return self.vote_confidence
        return at_full_scale(self.vote_confidence, np.fmax.reduce(self.vote_confidence, axis=None))

    def correct(self, correction: Callable[["DepthFrame"], None]) -> None:
        """Apply a correction. A frame on a GPU runs its own kernels for some of them."""
        correction(self)

    def thinned_images(self) -> tuple[NDArray, NDArray, NDArray]:
        """The best depth, the full-scale confidence and the flags of the pixels `THINNED`."""
        return self.best_depth[THINNED], self.full_scale_confidence[THINNED], self.flags[THINNED]

    def thinned_depth(self) -> NDArray[np.float32]:
        """The trusted depth of the pixels `THINNED`, without the robot's body."""
        depth = trusted_depth(*self.thinned_images())
        if self.body is not None:
            depth[depth >= self.body[THINNED] - BODY_TOLERANCE_M] = np.nan
        return depth

    @cached_property
    def floor_search(self) -> FloorSearch:
        """Made for the first stage that needs the floor, and shared with the later ones."""
        depth, (ray_x, ray_y, _) = self.thinned_depth(), rays_of(self.camera)[THINNED]
        functions = implementation("floor.reference", "floor.kernels", self.compiled)
        return FloorSearch(np.array([ray_x * depth, ray_y * depth, depth]), self.hint, functions)
