"""The library's main class. It chooses a back end, and sends packets through the pipeline."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .backends.base import Backend, check_fits_kinect
from .backends.reference import ReferenceBackend
from .backends.selftest import check_backend
from .errors import InputError, UnavailableError
from .floor.plane import Floor
from .method.survey import Survey
from .pipeline import Pipeline, Products
from .products.images import PacketJob
from .products.table import NAVIGATION_PRODUCTS, PRODUCTS, needs_depth
from .sensor.calibration import Calibration
from .sensor.clock import Continuity
from .sensor.geometry import Camera, camera_of
from .sensor.packet import Buffer, Packet, packet_or_samples
from .settings import Settings
from .warm_up import warm_up

if TYPE_CHECKING:
    from .backends.cuda.backend import CudaBackend

BACKENDS = ("auto", "cuda", "cpu", "reference")
# A rotation matrix that was typed with three decimals is this far from orthonormal.
_POSE_TOLERANCE = 0.01
# On a GPU, `time_stages` times the kernels of these.
_TIMED_PRODUCTS = ("depth_rect", "ir_rect", "points")
T = TypeVar("T")
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Frame:
    """Float32 images of shape (424, 512), unmirrored and not rectified."""

    depth: NDArray[np.float32]  # metres; NaN where rejected
    confidence: NDArray[np.float32]  # 0 to 1, also where the depth was rejected
    ir: NDArray[np.float32]  # 0 to 65535
    survey: Survey = Products.survey  # this frame's noise and disturbances


def _open_backend(name: str, calibration: Calibration, settings: Settings) -> Backend:
    # Numba and CuPy take a second each to import, so only the one that runs is imported.
    if name == "cuda":
        from .backends.cuda.backend import CudaBackend

        return CudaBackend(calibration, settings)
    if name == "cpu":
        from .backends.cpu.backend import CpuBackend

        return CpuBackend(calibration, settings)
    return ReferenceBackend(calibration, settings)


@contextmanager
def _job(
    backend: Backend,
    packet: NDArray,
    names: Iterable[str],
    out: Mapping[str, NDArray] | None = None,
    on_device: bool = False,
) -> Iterator[PacketJob]:
    """Yield the job that makes the products where the back end has its planes."""
    if backend.name == "cuda":
        from .products.device import DeviceJob

        cuda = cast("CudaBackend", backend)
        with cuda.gpu.active():
            try:
                yield DeviceJob(cuda, packet, names, out, on_device)
            finally:  # after an error too, no queued work may write into the caller's arrays later
                cuda.gpu.wait()
    elif on_device:
        raise InputError(f"on_device needs backend 'cuda', but '{backend.name}' runs")
    else:
        calibration, is_compiled = backend.calibration, backend.name != "reference"
        yield PacketJob(PRODUCTS, packet, calibration, backend.settings, names, out, is_compiled)


def _depth_of(backend: Backend, packet: NDArray) -> NDArray:
    with _job(backend, packet, ["depth"]) as job:
        return Pipeline().process(job, backend.decode, backend.decode)["depth"]


def _choose_backend(name: str, calibration: Calibration, settings: Settings) -> tuple[Backend, str]:
    """The back end, and why it was chosen."""
    if name in ("cpu", "reference"):
        return _open_backend(name, calibration, settings), "as asked"
    try:
        gpu = _open_backend("cuda", calibration, settings)
        check_backend(gpu, partial(_depth_of, gpu))
        return gpu, "it decoded the built-in packet correctly"
    except Exception as error:  # drivers fail in many ways, and `auto` must still fall back
        cause = str(error) if isinstance(error, UnavailableError) else f"CUDA failed: {error!r}"
        if name == "cuda":
            raise UnavailableError(f"backend 'cuda' cannot run: {cause}") from error
        return _open_backend("cpu", calibration, settings), f"no usable GPU: {cause}"


class Decoder:
    """Decodes one sensor's packets. Calls from several threads run one after the other."""

    def __init__(
        self, calibration: Calibration, settings: Settings | None = None, backend: str = "auto"
    ) -> None:
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, got {backend!r}")
        self._calibration, self._settings = calibration, settings or Settings()
        _check(calibration, self._settings)
        self._settings.warn_of_idle(backend=backend)
        self._requested_backend = backend
        self._lock = threading.Lock()
        self._continuity, self._pipeline = Continuity(), Pipeline()
        self._survey = Products.survey
        self._navigation = Products.navigation
        self._backend, self._reason = _choose_backend(backend, calibration, self._settings)
        if self.backend != "reference":
            warm_up(self._backend)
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
        """The last frame's survey. Each frame's result has its own too."""
        return self._survey

    @property
    def floor(self) -> Floor | None:
        """The floor of the last frame whose costmap clouds or scan were made."""
        return self._navigation.floor

    @property
    def floor_source(self) -> str:
        """Where `floor` came from."""
        return self._navigation.floor_source

    def describe(self) -> str:
        return f"{self.backend} ({self._backend.describe()}): {self._reason}"

    def configure(
        self, settings: Settings | None = None, calibration: Calibration | None = None
    ) -> None:
        """Use other settings or another calibration from the next frame on; compiles nothing."""
        with self._lock:
            calibration, settings = calibration or self._calibration, settings or self._settings
            _check(calibration, settings)
            already_reported = self._settings.idle(backend=self._requested_backend)
            settings.warn_of_idle(already_reported, backend=self._requested_backend)
            self._run(lambda backend: backend.configure(calibration, settings))
            is_recalibrated = calibration is not self._calibration
            if is_recalibrated or _history_key(settings) != _history_key(self._settings):
                self._backend.reset()
            if is_recalibrated or _mount(settings) != _mount(self._settings):
                self._forget_floor()
            self._calibration, self._settings = calibration, settings

    def reset(self) -> None:
        """Forget the earlier frames: the floor, and the history of `history_frames`."""
        with self._lock:
            self._forget_floor()
            self._backend.reset()

    def decode(self, packet: Packet | Buffer) -> Frame:
        products = self.decode_products(packet, ("depth", "confidence", "ir"))
        return Frame(**products, survey=products.survey)

    def decode_products(
        self,
        packet: Packet | Buffer,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None = None,
        sensor_pose: ArrayLike | None = None,
        on_device: bool = False,
    ) -> Products:
        """Compute only the named products, into the arrays of `out` where it has them.

        docs/reference.md lists them. `packet` may also be nine sample images. Points have the
        shape (rows, columns, fields), or (1, valid points, fields) unless `cloud_organized`.

        `sensor_pose` is a 4 x 4 matrix that takes points from the optical frame to the robot's base
        frame, which lies on the floor with z up. It replaces the `mount_` settings for this frame.

        With the back end `cuda`, `out` may hold CuPy arrays, and `on_device` returns the other
        products as CuPy arrays too. They are complete when this returns.
        """
        data, stamp_ns = packet_or_samples(packet), getattr(packet, "stamp_ns", 0)
        pose = None if sensor_pose is None else _checked_pose(sensor_pose)
        wanted = list(names)

        def process(backend: Backend) -> Products:
            with _job(backend, data, wanted, out, on_device) as job:
                if self._settings.history_frames and needs_depth(*wanted):
                    if not self._continuity.follows(stamp_ns):
                        backend.reset()
                return self._pipeline.process(job, self._unwrap, self._unwrap_alone, stamp_ns, pose)

        with self._lock:
            products = self._run(process)
            if NAVIGATION_PRODUCTS.intersection(wanted):
                self._navigation = products.navigation
            return products

    def time_stages(self, packet: Packet | Buffer) -> dict[str, float]:
        """Seconds that each stage takes on one packet; empty for the reference.

        On a GPU, the stages are the kernels and copies of rectified depth, IR and points.
        """
        data = packet_or_samples(packet)
        with self._lock:
            if self.backend != "cuda":
                return self._backend.time_stages(data)
            gpu = cast("CudaBackend", self._backend).gpu
            with _job(self._backend, data, _TIMED_PRODUCTS) as job, gpu.timed() as seconds:
                self._pipeline.process(job, self._unwrap, self._unwrap_alone)
            return seconds

    def _forget_floor(self) -> None:
        self._pipeline.navigator.forget_floor()
        self._navigation = Products.navigation

    def _unwrap(self, packet: NDArray, planes: Mapping[str, NDArray]) -> Survey:
        self._survey = self._backend.decode(packet, planes)
        return self._survey

    def _unwrap_alone(self, packet: NDArray, planes: Mapping[str, NDArray]) -> Survey:
        """Unwrap without `history_frames`, and leave the history as it is."""
        alone = self._settings.replace(history_frames=0)
        self._backend.configure(self._calibration, alone)
        try:
            return self._unwrap(packet, planes)
        finally:
            self._backend.configure(self._calibration, self._settings)

    def _run(self, work: Callable[[Backend], T]) -> T:
        """Run `work` on the back end. If a GPU that `auto` chose fails, run it on the CPU."""
        try:
            return work(self._backend)
        except Exception as error:
            can_fall_back = self._requested_backend == "auto" and self.backend == "cuda"
            if isinstance(error, InputError) or not can_fall_back:
                raise
            _log.error("the GPU failed, so decoding moves to the CPU: %r", error)
            self._backend = _open_backend("cpu", self._calibration, self._settings)
            self._reason = f"the GPU failed: {error!r}"
            return work(self._backend)


def _checked_pose(given: ArrayLike) -> NDArray:
    try:
        pose = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError("sensor_pose must be a 4 x 4 matrix of numbers") from None
    if pose.shape != (4, 4) or not np.isfinite(pose).all():
        raise InputError("sensor_pose must be a 4 x 4 matrix of finite numbers")
    rotation = pose[:3, :3]
    error = max(
        np.abs(rotation @ rotation.T - np.eye(3)).max(), np.abs(pose[3] - [0, 0, 0, 1]).max()
    )
    if error > _POSE_TOLERANCE or np.linalg.det(rotation) < 0:
        raise InputError("sensor_pose must be a rotation and a translation")
    return pose


def _mount(settings: Settings) -> tuple[float, ...]:
    return settings.mount_height, settings.mount_pitch, settings.mount_roll


def _history_key(settings: Settings) -> tuple:
    """The settings that the history must have been decoded with."""
    return bool(settings.history_frames), settings.noise_model, settings.p0_scale


def _check(calibration: Calibration, settings: Settings) -> None:
    check_fits_kinect(settings)
    camera_of(calibration.intrinsics)
