"""A frame whose images are on the GPU, and the corrections that run there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...corrections import confidence, glare, mirror_images, sigma
from ...depth_frame import DepthFrame, at_full_scale
from ...sensor.packet import HEIGHT, WIDTH
from . import program
from .backend import CudaBackend
from .device import Buffer, DeviceArray

_IMAGE = (HEIGHT, WIDTH)
_BLOCKS = (HEIGHT // confidence.BLOCK_ROWS, WIDTH)
_BLOCK_COUNT = _BLOCKS[0] * _BLOCKS[1]
# Of the confidence, of the albedo of possible aliases, and of their number.
_BLOCK_SUMS = 3
# Of the pixels below the floor, and of those that have a twin.
_MIRROR_COUNTS = 2


@dataclass(eq=False, kw_only=True)
class DeviceFrame(DepthFrame):
    """It is given a `Buffer` for each image. The host downloads one by reading its attribute."""

    backend: CudaBackend

    def __post_init__(self) -> None:
        fields = vars(self)
        names = [name for name, value in fields.items() if isinstance(value, Buffer)]
        self._images: dict[str, Buffer] = {name: fields.pop(name) for name in names}
        # The host's corrections only test whether it is wanted, which must not download it.
        self.sigma = self._images["sigma"].host if "sigma" in names else None
        self._gpu = self.backend.gpu

    def __getattr__(self, name: str) -> Any:
        if name not in self._images:
            raise AttributeError(name)
        return self._images[name].read()

    def correct(self, correction: Callable[[DepthFrame], None]) -> None:
        on_device = {
            confidence.calibrate_confidence: self._calibrate_confidence,
            mirror_images.remove_mirror_images: self._remove_mirror_images,
            sigma.estimate_sigma: self._estimate_sigma,
        }
        if correction is glare.remove_glare and not self._summary[program.ANY_SATURATED].any():
            return
        if correction in on_device:
            on_device[correction]()
        else:
            correction(self)
            for image in self._images.values():
                if image.is_downloaded:  # so the correction may have changed it
                    image.upload()
        vars(self).pop("_summary", None)

    def thinned_images(self) -> tuple[NDArray, NDArray, NDArray]:
        summary = self._summary
        vote = summary[program.SAMPLED_CONFIDENCE]
        if not self.settings.uses_table:
            vote = at_full_scale(vote, summary[program.BEST_CONFIDENCE].max())
        return summary[program.SAMPLED_DEPTH], vote, summary[program.SAMPLED_FLAGS].astype(np.uint8)

    @cached_property
    def _summary(self) -> NDArray:
        """All that the host needs of most frames, as (plane, row, column) of the thinned grid."""
        summary = self.backend.buffers.own("summary", program.SUMMARY_SHAPE, may_map=True)
        inputs = self._named("best_depth vote_confidence flags")
        self._gpu.launch_each("summarise", summary.host[0].size, *inputs, out=[summary])
        return summary.read()

    def _named(self, names: str) -> list[Buffer]:
        return [self._images[name] for name in names.split()]

    def _work(self, name: str, shape: tuple[int, ...], kind: type = np.float32) -> DeviceArray:
        return self.backend.work_array(name, shape, kind)

    def _calibrate_confidence(self) -> None:
        gpu, backend = self._gpu, self.backend
        votes = self._named("best_depth vote_confidence amplitude amplitude_sigma")
        inputs = *votes, backend.rays, backend.constants
        sums = self._work("block sums", (_BLOCK_SUMS, *_BLOCKS))
        pooled = self._work("pooled", _BLOCKS), self._work("is near", _BLOCKS, np.uint8)
        gpu.launch_each("sum_blocks", _BLOCK_COUNT, *inputs, out=[sums])
        gpu.launch_each("pool_blocks", _BLOCK_COUNT, sums, out=pooled)
        limit, out = float(self.settings.alias_confidence), self._named("depth confidence flags")
        gpu.launch_tiles("calibrate_confidence", *inputs, *pooled, limit, out=out)

    def _remove_mirror_images(self) -> None:
        found = self.floor_search.best
        if not found:
            return
        gpu, backend, lens = self._gpu, self.backend, self.camera.lens
        counts = self._work("mirror counts", (_MIRROR_COUNTS,), np.uint32)
        is_mirrored = self._work("is mirrored", _IMAGE, np.uint8)
        gpu.clear(counts)
        gpu.launch_tiles(
            "find_mirror_images",
            *self._named("best_depth vote_confidence ir"),
            self._work("pooled", _BLOCKS),
            backend.rays,
            backend.rectify_source,
            backend.constants,
            *map(float, (*found.plane.down, found.plane.height_m)),
            *map(float, (lens.fx, lens.fy, lens.cx, lens.cy)),
            out=[is_mirrored, counts],
        )
        out = self._named("depth confidence flags")
        gpu.launch_tiles("reject_mirror_images", is_mirrored, counts, out=out)

    def _estimate_sigma(self) -> None:
        gpu, backend, settings = self._gpu, self.backend, self.settings
        depth, total = self._named("depth sigma")
        noise, error = self._work("noise", _IMAGE), self._work("multipath error", _IMAGE)
        if settings.correct_multipath:
            gpu.upload(self.multipath_error, error)
        gpu.launch_tiles(
            "find_sigma",
            *self._named("depth vote_confidence amplitude amplitude_sigma ir"),
            self._work("pooled", _BLOCKS),
            error,
            backend.rays,
            backend.constants,
            bool(settings.correct_multipath),
            float(sigma.unfiltered_sigma(self)),
            sigma.metres_per_noise(settings),
            *map(float, sigma.other_sigmas(settings)),
            out=[noise, total],
        )
        if settings.smooth_depth:
            first, second = sigma.SMOOTHING_STEPS_PX
            between = self._work("half smoothed", _IMAGE)
            gpu.launch_tiles("smooth_depth", depth, noise, first, -np.inf, np.inf, out=[between])
            limits = float(settings.min_depth), float(settings.max_depth)
            gpu.launch_tiles("smooth_depth", between, noise, second, *limits, out=[depth])
