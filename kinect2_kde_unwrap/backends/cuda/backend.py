"""The decode on a GPU: one upload, a handful of kernels, a download a plane."""

import math
import time
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...method.adaptive import CROSS_STEPS, ROW_STEP
from ...method.history import MOVING_SEGMENT, past_share
from ...method.survey import MIN_NOISE, Survey, survey
from ...sensor.calibration import Calibration
from ...sensor.geometry import rays_of
from ...sensor.packet import HEIGHT, USED_BYTES, WIDTH
from ...settings import MAX_HYPOTHESES, Settings
from ..base import PLANES, Backend
from ..constants import constants_of, hypotheses_of, note_survey, ranking_table, rotations_of
from ..cpu.runs import RunSampler
from . import program
from .device import Gpu

_PIXELS = HEIGHT * WIDTH
_TILE = (program.TILE_WIDTH, program.TILE_HEIGHT)
_TILES = (WIDTH // program.TILE_WIDTH, HEIGHT // program.TILE_HEIGHT)
_SEGMENTS = ((WIDTH - 3) // MOVING_SEGMENT, math.ceil(HEIGHT / ROW_STEP))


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
            self._rotations = gpu.empty(6 * _PIXELS, np.float32)
            self._rays = gpu.empty(3 * _PIXELS, np.float32)
            self._disturbance = gpu.empty(2 * _PIXELS, np.float32)
            self._history = gpu.empty(8 * _PIXELS, np.float32)
            self._moving = gpu.empty(1, np.float32)
            self._table = gpu.empty(ranking_table().size, np.uint32)
            gpu.upload(ranking_table(), self._table)
            self._phasors = [gpu.empty(7 * _PIXELS, np.float32) for _ in range(2)]
            self._ballots = gpu.empty(2 * MAX_HYPOTHESES * _PIXELS, np.float32)
            self._evidence = gpu.empty(2 * _PIXELS, np.float32)
        self._sampler = RunSampler()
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
        surveyed = survey(self._sampler.of(packet, rotations), self.settings)
        note_survey(self._constants, surveyed, self.settings)
        return surveyed

    def _enqueue(self, ir_only: bool = False) -> Iterator[str]:
        """Queue the stages up to depth, naming each after it is queued."""
        c, settings = self._constants, self.settings
        depth, confidence, ir, guess, flags = self._planes.values()
        raw = self._packet, self._rotations
        steps = CROSS_STEPS[: int(c["passes"][0]) - 1]
        if settings.noise_model == "measured":
            shared = program.sums_shared_bytes()
            self._tiled("read_sums", self._packet, c, self._disturbance, shared=shared)
        phasors, spare = self._phasors
        if past_share(settings) and not ir_only:
            self._enqueue_history(changes=spare)
        shared = program.filter_shared_bytes()
        inputs = *raw, self._disturbance, self._history, c
        self._tiled("demodulate_filter", *inputs, phasors, ir, shared=shared)
        for step in steps[:-1]:
            self._tiled("widen", phasors, step, c, spare)
            phasors, spare = spare, phasors
        yield "filter"

        votes, last_step = (self._ballots, self._evidence), steps[-1] if steps else 0
        ranked = phasors, last_step, self._disturbance, self._table, self._rays, c
        self._tiled("rank", *ranked, *votes, flags)
        yield "rank"

        vote, shared = f"vote_{hypotheses_of(settings)}", program.vote_shared_bytes(settings)
        results = depth, confidence, guess, flags
        self._tiled(vote, *votes, self._rays, ir, c, *results, shared=shared)
        yield "vote"

    def _enqueue_history(self, changes: object) -> None:
        history, count = self._history, math.prod(_SEGMENTS)
        if not self._history_is_stale:
            self._gpu.launch("find_moving", (1,), (count,), history, self._moving, shared=4 * count)
        self._tiled("forget", int(self._history_is_stale), self._moving, history)
        self._history_is_stale = False
        frame = self._packet, self._rotations, self._constants
        self._tiled("find_changes", *frame, history, changes)
        inputs = *frame, self._disturbance, changes
        shared = program.history_shared_bytes()
        self._tiled("take_in_history", *inputs, history, shared=shared)

    def _tiled(self, kernel: str, *arguments: object, shared: int = 0) -> None:
        self._gpu.launch(kernel, _TILES, _TILE, *arguments, shared=shared)
