"""The library's front door: packets in, depth out."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .backends.base import PLANES, Backend, check_fits_kinect
from .backends.reference import ReferenceBackend
from .backends.selftest import check_backend
from .errors import InputError, UnavailableError
from .method.flags import Flag
from .method.glare import remove_glare
from .method.survey import MIN_NOISE, Survey
from .navigation.floor import Floor
from .navigation.navigator import Navigator
from .products.images import PacketJob
from .products.table import MEASUREMENTS, PRODUCTS, needs_depth
from .sensor.calibration import Calibration
from .sensor.clock import Continuity
from .sensor.geometry import Camera, camera_of
from .sensor.packet import HEIGHT, USED_BYTES, WIDTH, Buffer, Packet, packet_or_samples
from .settings import Settings

BACKENDS = ("auto", "cuda", "cpu", "reference")
_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Frame:
    """Float32 images of 424x512, unmirrored and not rectified."""

    depth: NDArray[np.float32]  # metres; NaN where rejected
    confidence: NDArray[np.float32]  # 0 to 1, also where the depth was rejected
    ir: NDArray[np.float32]  # 0 to 65535


def _open_backend(name: str, calibration: Calibration, settings: Settings) -> Backend:
    # Numba and CuPy take a second each to import, so only the one that runs is imported.
    if name == "cuda":
        from .backends.cuda.backend import CudaBackend

        return CudaBackend(calibration, settings)
    if name == "cpu":
        from .backends.cpu.backend import CpuBackend

        return CpuBackend(calibration, settings)
    return ReferenceBackend(calibration, settings)


def _choose_backend(name: str, calibration: Calibration, settings: Settings) -> tuple[Backend, str]:
    if name in ("cpu", "reference"):
        return _open_backend(name, calibration, settings), "as asked"
    try:
        gpu = _open_backend("cuda", calibration, settings)
        check_backend(gpu)
        return gpu, "it decoded the built-in packet correctly"
    except Exception as error:  # drivers fail in many ways, and none may cost the CPU fallback
        cause = str(error) if isinstance(error, UnavailableError) else f"CUDA failed: {error!r}"
        if name == "cuda":
            raise UnavailableError(f"backend 'cuda' cannot run: {cause}") from error
        return _open_backend("cpu", calibration, settings), f"no usable GPU: {cause}"


class Decoder:
    """Decodes one sensor's packets. Calls from several threads take turns."""

    def __init__(
        self, calibration: Calibration, settings: Settings | None = None, backend: str = "auto"
    ) -> None:
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, got {backend!r}")
        self._calibration, self._settings = calibration, settings or Settings()
        _check(calibration, self._settings)
        self._settings.warn_of_idle(backend=backend)
        self._asked_for = backend
        self._survey = Survey(MIN_NOISE)
        self._lock = threading.Lock()
        self._continuity, self._navigator = Continuity(), Navigator()
        self._spare_planes = {
            name: np.empty((HEIGHT, WIDTH), kind) for name, kind in PLANES.items()
        }
        self._backend, self._reason = _choose_backend(backend, calibration, self._settings)
        if self.backend != "reference":
            self._load_kernels()
        _log.info("back end %s", self.describe())

    @property
    def calibration(self) -> Calibration:
        return self._calibration

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def camera(self) -> Camera:
        """The rays of the frames, and the lens of the rectified products."""
        return self._backend.camera

    @property
    def backend(self) -> str:
        """The back end that runs: `cuda`, `cpu` or `reference`."""
        return self._backend.name

    @property
    def survey(self) -> Survey:
        """What the last frame showed of the sensor. Only `noise_model: measured` learns it all."""
        return self._survey

    @property
    def floor(self) -> Floor | None:
        """That of the last frame whose costmap clouds or scan were made; None if there was none."""
        return self._navigator.floor

    @property
    def floor_source(self) -> str:
        """`seen`, `ramp`, `remembered`, `hints` or `none`."""
        return self._navigator.floor_source

    def describe(self) -> str:
        return f"{self.backend} ({self._backend.describe()}): {self._reason}"

    def configure(
        self, settings: Settings | None = None, calibration: Calibration | None = None
    ) -> None:
        """Use other settings or another calibration from the next frame on; compiles nothing."""
        with self._lock:
            calibration, settings = calibration or self._calibration, settings or self._settings
            _check(calibration, settings)
            known = self._settings.idle(backend=self._asked_for)
            settings.warn_of_idle(known, backend=self._asked_for)
            self._run(lambda backend: backend.configure(calibration, settings))
            if calibration is not self._calibration or _history_key(settings) != _history_key(
                self._settings
            ):
                self._backend.reset()
            if calibration is not self._calibration or _mount(settings) != _mount(self._settings):
                self._navigator = Navigator()
            self._calibration, self._settings = calibration, settings

    def reset(self) -> None:
        """Forget the frames before: the floor, and the past of `history_frames`."""
        with self._lock:
            self._navigator = Navigator()
            self._backend.reset()

    def decode(self, packet: Packet | Buffer) -> Frame:
        return Frame(**self.decode_products(packet, ("depth", "confidence", "ir")))

    def decode_products(
        self,
        packet: Packet | Buffer,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None = None,
    ) -> dict[str, NDArray]:
        """Compute only the named products, into the arrays of `out` where it has them.

        docs/reference.md lists them. Nine sample images will do in place of a packet's bytes.
        Points are shaped (rows, columns, fields), or (1, valid points, fields) unless
        `cloud_organized`.
        """
        data = packet_or_samples(packet)
        with self._lock:
            job = self._job(data, names, out)
            if needs_depth(*job.names):
                self._unwrap(job, packet.stamp_ns if isinstance(packet, Packet) else 0)
            elif "ir" in PRODUCTS.needs(job.names):
                ir = {"ir": job.claim("ir", self._spare_planes["ir"])}
                self._survey = self._run(lambda backend: backend.decode(data, ir))
            return {name: job.finished(name, self._settings.cloud_organized) for name in job.names}

    def time_stages(self, packet: Packet | Buffer) -> dict[str, float]:
        """Seconds that each stage takes on one packet; empty for the reference."""
        with self._lock:
            return self._backend.time_stages(packet_or_samples(packet))

    def _job(self, data: NDArray, names: Iterable[str], out: Mapping | None = None) -> PacketJob:
        known = self._calibration, self._settings, self._navigator
        return PacketJob(PRODUCTS, data, *known, names, out)

    def _unwrap(self, job: PacketJob, stamp_ns: int) -> None:
        if self._settings.history_frames and not self._continuity.follows(stamp_ns):
            self._backend.reset()
        planes = {name: job.claim(name, spare) for name, spare in self._spare_planes.items()}
        self._survey = self._run(lambda backend: backend.decode(job.packet, planes))
        if self._settings.noise_model == "measured":
            job.noise = self.survey.noise
            remove_glare(*(planes[name] for name in ("depth", "flags", "ir", "guess")))
        if self._settings.correct_multipath:
            self._correct_multipath(planes)

    def _correct_multipath(self, planes: dict[str, NDArray]) -> None:
        from .backends.multipath import correct_multipath  # Numba takes a second to import
        from .navigation.mirror import remove_mirror_images

        correct_multipath(planes, self.camera, self._settings)
        remove_mirror_images(planes, self.camera, self._settings)

    def _load_kernels(self) -> None:
        """Compiles or loads those of the products now, so that no frame waits."""
        from .navigation.planes import load_kernels

        load_kernels()
        if self.backend == "cpu":
            self._backend.decode(np.zeros(USED_BYTES, np.uint8), {"ir": self._spare_planes["ir"]})
        job = self._job(np.zeros(0), PRODUCTS.keys() - MEASUREMENTS)
        job.navigator, job.settings = Navigator(), job.settings.replace(mount_height=1)
        for name in PLANES:
            job.claim(name).fill(Flag.SATURATED)
        for name in job.names:
            job.finished(name, organized=False)
        self._correct_multipath({name: job.made[name] for name in PLANES})

    def _run(self, work: Callable[[Backend], _Result]) -> _Result:
        try:
            return work(self._backend)
        except Exception as error:
            if isinstance(error, InputError) or not (
                self._asked_for == "auto" and self.backend == "cuda"
            ):
                raise
            _log.error("the GPU failed, so decoding moves to the CPU: %r", error)
            self._backend = _open_backend("cpu", self._calibration, self._settings)
            self._reason = f"the GPU failed: {error!r}"
            return work(self._backend)


def _mount(settings: Settings) -> tuple[float, ...]:
    return settings.mount_height, settings.mount_pitch, settings.mount_roll


def _history_key(settings: Settings) -> tuple:
    """What the past must have been decoded with, to be of use."""
    return bool(settings.history_frames), settings.noise_model, settings.p0_scale


def _check(calibration: Calibration, settings: Settings) -> None:
    check_fits_kinect(settings)
    camera_of(calibration.intrinsics)
