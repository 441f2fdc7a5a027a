"""Decodes on a GPU, with one upload, a few kernels, and one download per plane."""

import time
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...method.adaptive import CROSS_STEPS_PX
from ...method.history import max_history_weight
from ...method.survey import MIN_NOISE, Survey, survey
from ...sensor.calibration import Calibration
from ...sensor.geometry import rays_of
from ...sensor.packet import COMPONENTS, HEIGHT, USED_BYTES, WIDTH
from ...settings import MAX_HYPOTHESES, Settings
from ..base import PLANES, Backend
from ..constants import constants_of, hypotheses_of, ranking_table, rotations_of, store_survey
from ..cpu.segments import SegmentSampler
from . import program
from .device import Gpu

_PIXELS = HEIGHT * WIDTH
_RAY_PLANES = 3  # of `rays_of`
_PAIR = 2  # floats in a CUDA float2
_TILE = (program.TILE_WIDTH, program.TILE_HEIGHT)
_TILES = (WIDTH // program.TILE_WIDTH, HEIGHT // program.TILE_HEIGHT)


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._gpu = gpu = Gpu(settings.cuda_device)
        with gpu.active():
            self._host_packet = gpu.pinned(USED_BYTES)
            self._packet = gpu.empty(USED_BYTES // 2, np.uint16)
            self._planes = {name: gpu.empty(_PIXELS, kind) for name, kind in PLANES.items()}
            self._host_planes = {
                name: gpu.pinned(_PIXELS * np.dtype(kind).itemsize).view(kind)
                for name, kind in PLANES.items()
            }
            self._rotations = gpu.empty(COMPONENTS * _PIXELS, np.float32)
            self._rays = gpu.empty(_RAY_PLANES * _PIXELS, np.float32)
            self._disturbance = gpu.empty(_PAIR * _PIXELS, np.float32)
            self._history = gpu.empty(program.HISTORY_PLANES * _PIXELS, np.float32)
            self._camera_moved = gpu.empty(1, np.float32)
            self._table = gpu.empty(ranking_table().size, np.uint32)
            gpu.upload(ranking_table(), self._table)
            # Each filter pass reads one of these and writes the other.
            self._phasors = [
                gpu.empty(program.PIXEL_PLANES * _PIXELS, np.float32) for _ in range(2)
            ]
            self._hypotheses = gpu.empty(_PAIR * MAX_HYPOTHESES * _PIXELS, np.float32)
            self._signals = gpu.empty(_PIXELS, np.float32)
        self._sampler = SegmentSampler()
        self._history_is_stale = True
        self._tables_of: tuple[Calibration, float] | None = None
        super().__init__(calibration, settings)

    def configure(self, calibration: Calibration, settings: Settings) -> None:
        if settings.cuda_device != self._gpu.index:
            raise InputError("cuda_device cannot change in a running decoder; make a new one")
        super().configure(calibration, settings)
        self._constants = constants_of(calibration, settings)
        if self._tables_of != (calibration, settings.p0_scale):
            with self._gpu.active():
                self._gpu.upload(rotations_of(calibration, settings.p0_scale), self._rotations)
                self._gpu.upload(rays_of(self.camera), self._rays)
                self._gpu.wait()
            self._tables_of = calibration, settings.p0_scale

    def reset(self) -> None:
        super().reset()
        self._history_is_stale = True

    def describe(self) -> str:
        return self._gpu.describe()

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> Survey:
        with self._gpu.active():
            ir_only = out.keys() == {"ir"}
            self._upload(packet)
            surveyed = self._survey(packet)  # on the CPU, while the upload runs
            for stage in self._enqueue(ir_only):
                if stage == "filter" and ir_only:
                    break
            for name in out:
                self._gpu.download(self._planes[name], self._host_planes[name])
            self._gpu.wait()
        for name, array in out.items():
            array.ravel()[:] = self._host_planes[name]
        return surveyed

    def time_stages(self, packet: NDArray[np.uint8]) -> dict[str, float]:
        with self._gpu.active():
            start = time.perf_counter()
            self._upload(packet)
            self._gpu.wait()
            seconds = {"upload": time.perf_counter() - start}
            start += seconds["upload"]
            self._survey(packet)
            for stage in self._enqueue():
                self._gpu.wait()
                seconds[stage] = time.perf_counter() - start
                start += seconds[stage]
        return seconds

    def _upload(self, packet: NDArray[np.uint8]) -> None:
        self._host_packet[:] = packet[:USED_BYTES]
        self._gpu.upload(self._host_packet, self._packet)

    def _survey(self, packet: NDArray[np.uint8]) -> Survey:
        """Survey the frame, and store the result where the kernels read it."""
        if self.settings.phase_filter != "adaptive":
            return Survey(MIN_NOISE)
        rotations = rotations_of(self.calibration, self.settings.p0_scale)
        surveyed = survey(
            self._sampler.of(packet, rotations), self.settings, interference=self.interference
        )
        store_survey(self._constants, surveyed, self.settings)
        return surveyed

    def _enqueue(self, ir_only: bool = False) -> Iterator[str]:
        """Queue the kernels for the uploaded packet. Yield each stage's name once it is queued."""
        c, settings = self._constants, self.settings
        depth, confidence, ir, best_depth, flags, vote_confidence, *amplitudes = (
            self._planes.values()
        )
        raw = self._packet, self._rotations
        steps = CROSS_STEPS_PX[: int(c["passes"][0]) - 1]
        if settings.noise_model == "measured":
            shared = program.SUMS_SHARED_BYTES
            self._tiled("measure_disturbance", self._packet, c, self._disturbance, shared=shared)
        phasors, spare = self._phasors
        if max_history_weight(settings) and not ir_only:
            self._enqueue_history(changes=spare)
        shared = program.FILTER_SHARED_BYTES
        inputs = *raw, self._disturbance, self._history, c
        self._tiled("demodulate_filter", *inputs, phasors, ir, shared=shared)
        for step in steps[:-1]:
            self._tiled("filter_cross", phasors, step, c, spare)
            phasors, spare = spare, phasors
        yield "filter"

        votes, last_step = (self._hypotheses, self._signals, *amplitudes), steps[-1] if steps else 0
        ranked = phasors, last_step, self._disturbance, self._table, self._rays, c
        self._tiled("rank", *ranked, *votes, flags)
        yield "rank"

        vote, shared = f"vote_{hypotheses_of(settings)}", program.vote_shared_bytes(settings)
        results = depth, confidence, best_depth, flags, vote_confidence
        self._tiled(vote, *votes, self._rays, ir, c, *results, shared=shared)
        yield "vote"

    def _enqueue_history(self, changes: object) -> None:
        """Queue the kernels that add this frame to the history. `changes` is work space."""
        history = self._history
        if not self._history_is_stale:
            one_block, threads = (1,), (program.STRIPS,)
            arguments = history, self._camera_moved
            shared = program.STRIPS_SHARED_BYTES
            self._gpu.launch("detect_camera_motion", one_block, threads, *arguments, shared=shared)
        self._tiled("clear_history", int(self._history_is_stale), self._camera_moved, history)
        self._history_is_stale = False
        frame = self._packet, self._rotations, self._constants
        self._tiled("find_changes", *frame, history, changes)
        inputs = *frame, self._disturbance, changes
        shared = program.HISTORY_SHARED_BYTES
        self._tiled("blend_history", *inputs, history, shared=shared)

    def _tiled(self, kernel: str, *arguments: object, shared: int = 0) -> None:
        """Queue a kernel with one thread per pixel and `shared` bytes of shared memory."""
        self._gpu.launch(kernel, _TILES, _TILE, *arguments, shared=shared)
