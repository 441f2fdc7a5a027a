"""What happens to one frame."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from .backends.base import PLANES
from .corrections import CORRECTIONS
from .depth_frame import DepthFrame
from .floor.plane import Floor
from .floor.tracker import FloorTracker
from .method.survey import MIN_NOISE, Survey
from .navigation.navigator import Navigator
from .products.images import PacketJob
from .products.table import NAVIGATION_PRODUCTS, PRODUCTS, needs_depth
from .sensor.packet import HEIGHT, WIDTH

# A back end's `decode`: it surveys a packet, fills the given images, and returns the survey.
Unwrap = Callable[[NDArray, Mapping[str, NDArray]], Survey]


class Products(dict[str, NDArray]):
    """One frame's arrays by name, and what else was measured in that frame."""

    # The noise and disturbances. Only `noise_model: measured` measures all of them.
    survey: Survey = Survey(MIN_NOISE)
    # These are set if a costmap cloud or the scan was made.
    floor: Floor | None = None
    floor_source: str = "none"


class Pipeline:
    """Holds what lasts from frame to frame: the tracked floor, and work arrays."""

    def __init__(self) -> None:
        self._tracker, self._navigator = FloorTracker(), Navigator()
        self._planes = {name: np.empty((HEIGHT, WIDTH), kind) for name, kind in PLANES.items()}

    def forget_floor(self) -> None:
        self._tracker = FloorTracker()

    def process(self, job: PacketJob, unwrap: Unwrap) -> Products:
        """The whole frame: survey and unwrap, correct, find the floor, and make the products."""
        result, settings = Products(), job.settings
        if needs_depth(*job.names):
            frame = self._unwrap(job, unwrap)
            result.survey = frame.survey
            for correction in CORRECTIONS:
                if correction.is_enabled(settings):
                    correction.apply(frame)
            if out := {name: job.claim(name) for name in NAVIGATION_PRODUCTS & {*job.names}}:
                result.floor, result.floor_source = self._tracker.update(
                    frame.floor_search, settings
                )
                self._navigator.navigate(frame, result.floor, out)
        elif "ir" in PRODUCTS.needs(job.names):
            result.survey = unwrap(job.packet, {"ir": job.claim("ir", self._planes["ir"])})
        result.update({name: job.finished(name, settings.cloud_organized) for name in job.names})
        return result

    def _unwrap(self, job: PacketJob, unwrap: Unwrap) -> DepthFrame:
        planes = {name: job.claim(name, spare) for name, spare in self._planes.items()}
        return DepthFrame(
            survey=unwrap(job.packet, planes),
            depth=planes["depth"],
            best_depth=planes["guess"],
            confidence=planes["confidence"],
            ir=planes["ir"],
            flags=planes["flags"],
            camera=job.camera,
            settings=job.settings,
            compiled=job.compiled,
        )
