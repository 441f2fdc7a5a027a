"""The decode on a GPU: one upload, a handful of kernels, one download."""

import math
import time
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...method.adaptive import CROSS_STEPS, ROW_STEP
from ...method.history import MOVING_SEGMENT, past_share
from ...method.survey import survey
from ...sensor.calibration import Calibration
from ...sensor.packet import HEIGHT, USED_BYTES, WIDTH
from ...settings import MAX_HYPOTHESES, Settings
from ..base import IR_PRODUCTS, PRODUCTS, Backend, product_shape
from ..constants import (
    constants_of,
    hypotheses_of,
    note_survey,
    ranking_table,
    rays_of,
    rotations_of,
)
from ..cpu.runs import RunSampler
from . import program
from .device import Gpu

_PIXELS = HEIGHT * WIDTH
_TILE = (program.TILE_WIDTH, program.TILE_HEIGHT)
_TILES = (WIDTH // program.TILE_WIDTH, HEIGHT // program.TILE_HEIGHT)
_SEGMENTS = ((WIDTH - 3) // MOVING_SEGMENT, math.ceil(HEIGHT / ROW_STEP))
_IMAGES = tuple(name for name in PRODUCTS if name != "points")


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._gpu = gpu = Gpu(settings.cuda_device)
        all_products = sum(
            math.prod(product_shape(name, Settings())) * np.dtype(kind).itemsize
            for name, kind in PRODUCTS.items()
        )
        with gpu.active():
            self._host_packet, self._host_out = gpu.pinned(USED_BYTES), gpu.pinned(all_products)
            self._packet = gpu.empty(USED_BYTES // 2, np.uint16)
            self._out = gpu.empty(all_products, np.uint8)
            self._sources = gpu.empty(_PIXELS, np.int32)
            self._rotations = gpu.empty(6 * _PIXELS, np.float32)
            self._rays = gpu.empty(3 * _PIXELS, np.float32)
            self._disturbance = gpu.empty(2 * _PIXELS, np.float32)
            self._history = gpu.empty(8 * _PIXELS, np.float32)
            self._moving = gpu.empty(1, np.float32)
            self._flags = gpu.empty(_PIXELS, np.uint8)
            self._table = gpu.empty(ranking_table().size, np.uint32)
            gpu.upload(ranking_table(), self._table)
            self._phasors = [gpu.empty(7 * _PIXELS, np.float32) for _ in range(2)]
            self._ballots = gpu.empty(2 * MAX_HYPOTHESES * _PIXELS, np.float32)
            self._evidence = gpu.empty(2 * _PIXELS, np.float32)
            self._planes = [gpu.empty(_PIXELS, np.float32) for _ in ("depth", "confidence", "ir")]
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
                self._gpu.upload(self.camera.rectify_source, self._sources)
                self._gpu.wait()
            self._tables_of = calibration, settings.p0_scale

    def reset(self) -> None:
        self._history_is_stale = True

    def describe(self) -> str:
        return self._gpu.describe()

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> None:
        offsets, size = {}, 0
        # Each product's size is a multiple of four bytes, which keeps them all aligned.
        for name, array in out.items():
            offsets[name], size = size, size + array.nbytes
        with self._gpu.active():
            ir_only = IR_PRODUCTS.issuperset(out)
            for stage in self._enqueue(packet, ir_only):
                if stage == "filter" and ir_only:
                    break
            self._project(offsets)
            self._gpu.download(self._out, self._host_out[:size])
            self._gpu.wait()
        for name, array in out.items():
            array.ravel()[:] = np.frombuffer(self._host_out, array.dtype, array.size, offsets[name])

    def time_stages(self, packet: NDArray[np.uint8]) -> dict[str, float]:
        seconds = {}
        with self._gpu.active():
            start = time.perf_counter()
            for stage in self._enqueue(packet):
                self._gpu.wait()
                seconds[stage] = time.perf_counter() - start
                start += seconds[stage]
        return seconds

    def _enqueue(self, packet: NDArray[np.uint8], ir_only: bool = False) -> Iterator[str]:
        """Queue the stages up to depth, naming each after it is queued."""
        launch, c, settings = self._gpu.launch, self._constants, self.settings
        depth, confidence, ir = self._planes
        self._host_packet[:] = packet[:USED_BYTES]
        self._gpu.upload(self._host_packet, self._packet)
        yield "upload"

        raw = self._packet, self._rotations
        steps = CROSS_STEPS[: int(c["passes"][0]) - 1]
        if settings.phase_filter == "adaptive" and not ir_only:  # while the upload runs
            rotations = rotations_of(self.calibration, settings.p0_scale)
            self.survey = survey(self._sampler.runs(packet, rotations), settings)
        note_survey(c, self.survey, settings)
        if settings.noise_model == "measured":
            shared = program.sums_shared_bytes()
            launch("read_sums", _TILES, _TILE, self._packet, c, self._disturbance, shared=shared)
        phasors, spare = self._phasors
        if past_share(settings) and not ir_only:
            self._enqueue_history(changes=spare)
        shared = program.filter_shared_bytes()
        launch(
            "demodulate_filter",
            _TILES,
            _TILE,
            *raw,
            self._disturbance,
            self._history,
            c,
            phasors,
            ir,
            shared=shared,
        )
        for step in steps[:-1]:
            launch("widen", _TILES, _TILE, phasors, step, c, spare)
            phasors, spare = spare, phasors
        yield "filter"

        votes, last_step = (self._ballots, self._evidence), steps[-1] if steps else 0
        inputs = phasors, last_step, self._disturbance, self._table, self._rays, c
        launch("rank", _TILES, _TILE, *inputs, *votes, self._flags)
        yield "rank"

        vote, shared = f"vote_{hypotheses_of(settings)}", program.vote_shared_bytes(settings)
        results = depth, confidence, self._flags
        launch(vote, _TILES, _TILE, *votes, self._rays, ir, c, *results, shared=shared)
        yield "vote"

    def _enqueue_history(self, changes: object) -> None:
        launch, history, count = self._gpu.launch, self._history, math.prod(_SEGMENTS)
        if not self._history_is_stale:
            launch("find_moving", (1,), (count,), history, self._moving, shared=4 * count)
        launch("forget", _TILES, _TILE, int(self._history_is_stale), self._moving, history)
        self._history_is_stale = False
        frame = self._packet, self._rotations, self._constants
        launch("find_changes", _TILES, _TILE, *frame, history, changes)
        inputs = *frame, self._disturbance, changes
        shared = program.history_shared_bytes()
        launch("take_in_history", _TILES, _TILE, *inputs, history, shared=shared)

    def _project(self, offsets: Mapping[str, int]) -> None:
        launch = self._gpu.launch
        if not offsets.keys().isdisjoint(_IMAGES):
            places = [offsets.get(name, -1) for name in _IMAGES]
            launch(
                "project_images",
                _TILES,
                _TILE,
                *self._planes,
                self._flags,
                self._sources,
                *places,
                self._out,
            )
        if "points" in offsets:
            shape, threads = product_shape("points", self.settings), math.prod(_TILE)
            floats = math.prod(shape)
            layout = *self.settings.cloud_strides, *shape[1:], floats, offsets["points"]
            blocks = (math.ceil(floats / threads),)
            launch(
                "project_points", blocks, (threads,), *self._planes, self._rays, *layout, self._out
            )
