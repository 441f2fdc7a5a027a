"""The functions of the products that are made from a packet."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..sensor.calibration import Calibration
from ..sensor.geometry import camera_of, rays_of
from ..sensor.packet import GAINS, IR_MAX, unpack, unpack_tenth
from ..settings import Settings
from .row import Job, Table

# The tone curve is linear below this IR value and logarithmic above it.
_TONE_KNEE = 30.0


class PacketJob(Job):
    """The products of one packet, made on the host. `DeviceJob` makes them on a GPU."""

    def __init__(
        self,
        table: Table,
        packet: NDArray,
        calibration: Calibration,
        settings: Settings,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None,
        compiled: bool,
    ) -> None:
        super().__init__(table, settings, names, out, compiled)
        self.packet, self.calibration, self.settings = packet, calibration, settings
        self.camera = camera_of(calibration.intrinsics)

    @cached_property
    def samples(self) -> NDArray:
        return unpack(self.packet, np.float32)

    @cached_property
    def phasors(self) -> NDArray:
        """Equation 1 without phase offsets and gains, as (3, 424, 512); NaN where saturated."""
        first, second, third = self.samples.swapaxes(0, 1)
        phasors = np.empty(first.shape, np.complex64)
        phasors.real = (first - (second + third) / 2) * np.float32(2 / 3)
        phasors.imag = (third - second) * np.float32(3**-0.5)
        return phasors

    def work_array(self, name: str, spare: NDArray) -> NDArray:
        """The array for an image that is no product."""
        return spare

    def frame(self, **fields: Any) -> DepthFrame:
        return DepthFrame(**fields)

    def results(self) -> dict[str, NDArray]:
        return {name: self.finished(name, self.settings.cloud_organized) for name in self.names}

    def rectify(self, image: NDArray, fill: float, out: NDArray) -> None:
        source = self.camera.rectify_source.ravel()
        self.functions.rectify(image.ravel(), source, out.dtype.type(fill), out.ravel())

    def rectify_to_counts(self, image: NDArray, scale: float, out: NDArray) -> None:
        source = self.camera.rectify_source.ravel()
        self.functions.rectify_to_counts(image.ravel(), source, scale, out.ravel())

    def tone_map(self, ir_counts: NDArray, out: NDArray) -> None:
        out[...] = tone_curve().take(ir_counts)

    def project_points(
        self, depth: NDArray, ir: NDArray, confidence: NDArray, out: NDArray
    ) -> None:
        rows, columns = strides = self.settings.cloud_strides
        self.functions.project_points(depth, ir, confidence, rays_of(self.camera), strides, out)
        if self.settings.cloud_fields == "sigma":
            out[..., -1] = self["depth_sigma"][::rows, ::columns]


@lru_cache(maxsize=1)
def _phase_offsets(calibration: Calibration, p0_scale: float) -> NDArray[np.float32]:
    return (calibration.phase_offsets(p0_scale) % (2 * np.pi)).astype(np.float32)


def rectified(fill: float) -> Callable[..., None]:
    return lambda job, out, image: job.rectify(image, fill, out)


def rectified_counts(scale: float) -> Callable[..., None]:
    return lambda job, out, image: job.rectify_to_counts(image, scale, out)


def counts(scale: float) -> Callable[..., None]:
    return lambda job, out, image: job.to_counts(image, scale, out)


def copied(job: Job, out: NDArray, image: NDArray) -> None:
    out[...] = image


def points(job: PacketJob, out: NDArray, depth: NDArray, ir: NDArray, confidence: NDArray) -> None:
    job.project_points(depth, ir, confidence, out)


@cache
def tone_curve() -> NDArray[np.uint8]:
    """Fixed, so that a surface keeps its grey from frame to frame, as trackers need."""
    curve = np.log1p(np.arange(IR_MAX + 1) / _TONE_KNEE)
    return np.rint(np.iinfo(np.uint8).max * curve / curve[-1]).astype(np.uint8)


def tone_mapped(job: PacketJob, out: NDArray, ir_counts: NDArray) -> None:
    job.tone_map(ir_counts, out)


def samples(job: PacketJob, out: NDArray) -> None:
    out[...] = job.samples.reshape(out.shape)


def phases(job: PacketJob, out: NDArray) -> None:
    shifted = np.angle(job.phasors) - _phase_offsets(job.calibration, job.settings.p0_scale)
    turn = np.float32(2 * np.pi)
    out[...] = np.where(job.phasors == 0, 0, shifted - turn * np.floor(shifted / turn))


def amplitudes(job: PacketJob, out: NDArray) -> None:
    out[...] = np.abs(job.phasors) * np.array(GAINS, np.float32)[:, None, None]


def ambient(job: PacketJob, out: NDArray) -> None:
    out[...] = unpack_tenth(job.packet)
