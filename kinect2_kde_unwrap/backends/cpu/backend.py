"""Runs the CPU kernels, with one band of rows per thread."""

import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numpy.typing import NDArray

from ...method.history import camera_moved
from ...method.survey import MIN_NOISE, Survey, survey
from ...sensor.calibration import Calibration
from ...sensor.geometry import rays_of
from ...sensor.packet import HEIGHT, WIDTH
from ...settings import Settings
from ...simd.compiler import LANES
from ...simd.rows import PAD, aligned
from ..base import PLANES, Backend, default_threads
from ..constants import constants_of, ranking_table, rotations_of, store_survey
from .band import DEMODULATE, DEPTH, STAGES, decode_band
from .rows import CHANGED, HISTORY_PLANES, MAX_HALO, VARIANCE, Planes, Scratch, Tables, new_scratch
from .segments import SegmentSampler, read_only

_FLOAT_BITS = 32


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._scratch: list[Scratch] = []
        self._sampler = SegmentSampler()
        self._planes = Planes(*(np.zeros((HEIGHT, WIDTH), kind) for kind in PLANES.values()))
        self._history = aligned(HEIGHT, HISTORY_PLANES)  # takes no memory until it is written
        super().__init__(calibration, settings)

    def configure(self, calibration: Calibration, settings: Settings) -> None:
        super().configure(calibration, settings)
        self._tables = Tables(
            constants_of(calibration, settings),
            rotations_of(calibration, settings.p0_scale),
            rays_of(self.camera),
            ranking_table(),
        )
        threads = settings.threads or default_threads()
        if threads != len(self._scratch):
            self._scratch = [new_scratch() for _ in range(threads)]
            # Unlike Numba's own threads, these sleep when idle and end with the back end.
            self._pool = ThreadPoolExecutor(max(1, threads - 1), "kde-band")

    def reset(self) -> None:
        super().reset()
        self._history = aligned(HEIGHT, HISTORY_PLANES)

    def describe(self) -> str:
        bits = _FLOAT_BITS * LANES
        return f"Numba {numba.__version__}, {bits}-bit vectors, {len(self._scratch)} threads"

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> Survey:
        planes = Planes(*(out.get(name, own) for name, own in self._planes._asdict().items()))
        surveyed = self._survey(packet)
        self._run_bands(packet, DEMODULATE if out.keys() == {"ir"} else DEPTH, planes)
        if self.settings.history_frames and camera_moved(self._history[:, CHANGED, PAD:-PAD]):
            self._history[:, VARIANCE] = 0
        return surveyed

    def time_stages(self, packet: NDArray[np.uint8]) -> dict[str, float]:
        """The stages are interleaved, so each is timed as what it adds to those before it."""
        totals = []
        for last_stage in range(len(STAGES)):
            start = time.perf_counter()
            self._survey(packet)
            self._run_bands(packet, last_stage, self._planes)
            totals.append(time.perf_counter() - start)
        return dict(zip(STAGES, np.diff(totals, prepend=0).tolist(), strict=True))

    def _survey(self, packet: NDArray) -> Survey:
        """Survey the frame, and store the result where the kernels read it."""
        if self.settings.phase_filter != "adaptive":
            return Survey(MIN_NOISE)
        surveyed = survey(
            self._sampler.of(packet, self._tables.rotations),
            self.settings,
            interference=self.interference,
        )
        store_survey(self._tables.constants, surveyed, self.settings)
        return surveyed

    def _band_arguments(self, packet: NDArray, last_stage: int, planes: Planes) -> list[tuple]:
        """Return the arguments of `decode_band` for each thread, and copy each halo's history."""
        packet, count, bands = read_only(packet), len(self._scratch), []
        for i, scratch in enumerate(self._scratch):
            first, last = HEIGHT * i // count, HEIGHT * (i + 1) // count
            if self.settings.history_frames:
                above, below = self._history[:first][-MAX_HALO:], self._history[last:][:MAX_HALO]
                scratch.halo_history[MAX_HALO - len(above) : MAX_HALO] = above
                scratch.halo_history[MAX_HALO : MAX_HALO + len(below)] = below
            bands.append(
                (packet, self._tables, self._history, scratch, first, last, last_stage, planes)
            )
        return bands

    def _run_bands(self, packet: NDArray, last_stage: int, planes: Planes) -> None:
        bands = self._band_arguments(packet, last_stage, planes)
        if not decode_band.signatures:
            # Compile on this thread alone, where Ctrl-C can interrupt it.
            decode_band.compile(tuple(map(numba.typeof, bands[0])))
        futures = [self._pool.submit(decode_band, *band) for band in bands[1:]]
        try:
            decode_band(*bands[0])
        finally:
            # A thread that has not started yet is waiting for a core, so its band is done here.
            for future, band in zip(futures, bands[1:], strict=True):
                if future.cancel():
                    decode_band(*band)
                else:
                    future.result()
