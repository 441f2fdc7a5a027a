"""What happens to one frame."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from .backends.base import PLANES
from .blindness import why_blind
from .corrections import CORRECTIONS
from .corrections.confidence import BLOCK_ROWS
from .depth_frame import DepthFrame
from .floor.plane import Floor, MountHint
from .method.survey import MIN_NOISE, Survey
from .navigation.navigator import NavigationStatus, Navigator
from .products.images import PacketJob
from .products.table import NAVIGATION_PRODUCTS, PRODUCTS, needs_depth, needs_sigma
from .sensor.packet import HEIGHT, WIDTH

# A back end's `decode`: it surveys a packet, fills the given images, and returns the survey.
Unwrap = Callable[[NDArray, Mapping[str, NDArray]], Survey]


class Products(dict[str, NDArray]):
    """One frame's arrays by name, and what else was measured in that frame."""

    # The noise and disturbances. Only `noise_model: measured` measures all of them.
    survey: Survey = Survey(MIN_NOISE)
    # Why the frame shows nothing, for the user. Empty if it is usable, or if no depth was made.
    blindness: str = ""
    # Set if a costmap cloud or the scan was made.
    navigation: NavigationStatus = NavigationStatus()

    @property
    def floor(self) -> Floor | None:
        return self.navigation.floor

    @property
    def floor_source(self) -> str:
        return self.navigation.floor_source


class Pipeline:
    """Holds what lasts from frame to frame: the navigator, and work arrays."""

    def __init__(self) -> None:
        self.navigator = Navigator()
        self._planes = {name: np.empty((HEIGHT, WIDTH), kind) for name, kind in PLANES.items()}
        self._sigma, self._zeros = np.zeros((2, HEIGHT, WIDTH), np.float32)
        # These take no memory until they are written.
        self._planes_alone = {name: np.empty_like(plane) for name, plane in self._planes.items()}

    def process(
        self,
        job: PacketJob,
        unwrap: Unwrap,
        unwrap_alone: Unwrap,
        stamp_ns: int = 0,
        sensor_pose: NDArray | None = None,
    ) -> Products:
        """The whole frame: survey and unwrap, correct, navigate, and make the products."""
        result, settings = Products(), job.settings
        if needs_depth(*job.names):
            frame = self._corrected(job, unwrap, self._claim_planes(job), sensor_pose)
            out = {name: job.claim(name) for name in NAVIGATION_PRODUCTS.intersection(job.names)}
            if out and settings.history_frames:  # space is free only on evidence from this frame
                frame = self._corrected(job, unwrap_alone, self._claim_alone(job), sensor_pose)
            result.survey, result.blindness = frame.survey, why_blind(job.packet, frame)
            if out:
                result.navigation = self.navigator.navigate(
                    frame, result.blindness, stamp_ns, sensor_pose, out
                )
        elif "ir" in PRODUCTS.needs(job.names):
            result.survey = unwrap(job.packet, {"ir": job.claim("ir", self._planes["ir"])})
        result.update(job.results())
        return result

    def _claim_planes(self, job: PacketJob) -> dict[str, NDArray]:
        """The caller's arrays for the images that it wants, and the work arrays for the others."""
        planes = self._planes
        if needs_sigma(job.names, job.settings):
            planes = planes | {"depth_sigma": self._sigma}
        return {
            name: job.claim(name, own) if name in PRODUCTS else job.work_array(name, own)
            for name, own in planes.items()
        }

    def _claim_alone(self, job: PacketJob) -> dict[str, NDArray]:
        """A second set of images, for the frame without its history."""
        return {
            name: job.work_array(f"{name} alone", own) for name, own in self._planes_alone.items()
        }

    def _corrected(
        self, job: PacketJob, unwrap: Unwrap, planes: dict[str, NDArray], pose: NDArray | None
    ) -> DepthFrame:
        frame = job.frame(
            survey=unwrap(job.packet, {name: planes[name] for name in PLANES}),
            depth=planes["depth"],
            best_depth=planes["guess"],
            confidence=planes["confidence"],
            ir=planes["ir"],
            flags=planes["flags"],
            vote_confidence=planes["vote_confidence"],
            amplitude=planes["amplitude"],
            amplitude_sigma=planes["amplitude_sigma"],
            pooled_confidence=np.ones((HEIGHT // BLOCK_ROWS, WIDTH), np.float32),
            multipath_error=self._zeros,
            sigma=planes.get("depth_sigma"),
            camera=job.camera,
            settings=job.settings,
            compiled=job.compiled,
            hint=MountHint.of(job.settings, pose),
            body=self.navigator.locate_body(job.settings, job.camera, pose),
        )
        for correction in CORRECTIONS:
            if correction.is_enabled(frame):
                frame.correct(correction.apply)
        return frame
