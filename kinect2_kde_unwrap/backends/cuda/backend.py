"""Unwraps on a GPU. The planes stay there, for `frame.py` and `products/device.py`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import InputError
from ...method.adaptive import CROSS_STEPS_PX
from ...method.history import max_history_weight
from ...method.survey import MIN_NOISE, Survey, survey
from ...sensor.calibration import Calibration
from ...sensor.geometry import rays_of
from ...sensor.packet import HEIGHT, SAMPLES, USED_BYTES, WIDTH
from ...settings import MAX_HYPOTHESES, Settings
from ..base import Backend
from ..constants import constants_of, hypotheses_of, ranking_table, rotations_of, store_survey
from ..cpu.segments import SegmentSampler
from . import program
from .buffers import Buffers
from .device import Buffer, DeviceArray, Gpu, Shape

_IMAGE = (HEIGHT, WIDTH)
_PAIR = 2  # floats in a CUDA float2


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self.gpu = gpu = Gpu(settings.cuda_device)
        self.buffers = Buffers(gpu)
        self._arrays: dict[str, DeviceArray] = {}
        with gpu.active():
            self._packet = gpu.buffer((USED_BYTES,), np.uint8, may_map=True)
            self._samples = gpu.empty((SAMPLES, *_IMAGE))
            self._disturbance = gpu.empty((*_IMAGE, _PAIR))
            self._history = gpu.empty((program.HISTORY_PLANES, *_IMAGE))
            self._camera_moved = gpu.empty((1,))
            self._table = gpu.copy_of(ranking_table())
            # Each filter pass reads one of these and writes the other.
            self._phasors = [gpu.empty((program.PIXEL_PLANES, *_IMAGE)) for _ in range(2)]
            self._hypotheses = gpu.empty((MAX_HYPOTHESES, *_IMAGE, _PAIR))
            self._signals = gpu.empty(_IMAGE)
        self._sampler = SegmentSampler()
        self._history_is_stale = True
        self._tables_of: tuple[Calibration, float] | None = None
        super().__init__(calibration, settings)

    def configure(self, calibration: Calibration, settings: Settings) -> None:
        if settings.cuda_device != self.gpu.index:
            raise InputError("cuda_device cannot change in a running decoder; make a new one")
        super().configure(calibration, settings)
        self.constants = constants_of(calibration, settings)
        if self._tables_of != (calibration, settings.p0_scale):
            with self.gpu.active():
                self._rotations = self.gpu.copy_of(rotations_of(calibration, settings.p0_scale))
                self.rays = self.gpu.copy_of(rays_of(self.camera))
                self.rectify_source = self.gpu.copy_of(self.camera.rectify_source.astype(np.int32))
                self.gpu.wait()
            self._tables_of = calibration, settings.p0_scale

    def reset(self) -> None:
        super().reset()
        self._history_is_stale = True

    def describe(self) -> str:
        return self.gpu.describe()

    def work_array(self, name: str, shape: Shape, kind: DTypeLike) -> DeviceArray:
        """Return the device array of this name, which is allocated on first use."""
        if name not in self._arrays:
            self._arrays[name] = self.gpu.empty(shape, kind)
        return self._arrays[name]

    def constant_array(self, name: str, values: NDArray) -> DeviceArray:
        """Return a device array of `values`, which are uploaded on first use."""
        if name not in self._arrays:
            self._arrays[name] = self.gpu.copy_of(values)
        return self._arrays[name]

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, Any]) -> Survey:
        """Queue the kernels that fill `out`, which has a `Buffer` for `ir` or for every plane."""
        self._packet.host[:] = packet[:USED_BYTES]
        self._packet.upload()
        surveyed = self._survey(packet)  # on the CPU, while the upload runs
        is_ir_only = out.keys() == {"ir"}
        self._demodulate(out["ir"], not is_ir_only and max_history_weight(self.settings) > 0)
        if not is_ir_only:
            self._unwrap(out)
        return surveyed

    def _survey(self, packet: NDArray[np.uint8]) -> Survey:
        """Survey the frame, and store the result where the kernels read it."""
        if self.settings.phase_filter != "adaptive":
            return Survey(MIN_NOISE)
        rotations = rotations_of(self.calibration, self.settings.p0_scale)
        surveyed = survey(
            self._sampler.of(packet, rotations), self.settings, interference=self.interference
        )
        store_survey(self.constants, surveyed, self.settings)
        return surveyed

    def _demodulate(self, ir: Buffer, adds_to_history: bool) -> None:
        """Queue the kernels up to the filter's first pass, which goes to the first `_phasors`."""
        launch, c, samples = self.gpu.launch_tiles, self.constants, self._samples
        launch("unpack_samples", self._packet, c, out=[samples])
        if self.settings.noise_model == "measured":
            shared = program.SUMS_SHARED_BYTES
            launch("measure_disturbance", samples, c, out=[self._disturbance], shared=shared)
        phasors, spare = self._phasors
        if adds_to_history:
            self._add_to_history(changes=spare)
        inputs = samples, self._rotations, self._disturbance, self._history, c
        launch("demodulate_filter", *inputs, out=[phasors, ir], shared=program.FILTER_SHARED_BYTES)

    def _add_to_history(self, changes: DeviceArray) -> None:
        """`changes` is work space."""
        launch, history, moved = self.gpu.launch_tiles, self._history, self._camera_moved
        if not self._history_is_stale:
            shape, shared = ((1,), (program.STRIPS,)), program.STRIPS_SHARED_BYTES
            self.gpu.launch("detect_camera_motion", *shape, history, out=[moved], shared=shared)
        launch("clear_history", self._history_is_stale, moved, out=[history])
        self._history_is_stale = False
        frame = self._samples, self._rotations, self.constants
        launch("find_changes", *frame, history, out=[changes])
        shared = program.HISTORY_SHARED_BYTES
        launch("blend_history", *frame, self._disturbance, changes, out=[history], shared=shared)

    def _unwrap(self, out: Mapping[str, Buffer]) -> None:
        """Queue the filter's other passes, the ranking and the vote."""
        launch, c, settings = self.gpu.launch_tiles, self.constants, self.settings
        phasors, spare = self._phasors
        steps = CROSS_STEPS_PX[: int(c["passes"][0]) - 1]
        for step in steps[:-1]:
            launch("filter_cross", phasors, step, c, out=[spare])
            phasors, spare = spare, phasors

        votes = self._hypotheses, self._signals, out["amplitude"], out["amplitude_sigma"]
        inputs = phasors, steps[-1] if steps else 0, self._disturbance, self._table, self.rays, c
        launch("rank", *inputs, out=[*votes, out["flags"]])

        vote, shared = f"vote_{hypotheses_of(settings)}", program.vote_shared_bytes(settings)
        planes = [out[name] for name in "depth confidence guess flags vote_confidence".split()]
        launch(vote, *votes, self.rays, out["ir"], c, out=planes, shared=shared)
