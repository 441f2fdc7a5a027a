"""Makes a packet's products on the GPU, and downloads those that the caller wants on the host."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.cuda.backend import CudaBackend
from ..backends.cuda.device import Buffer, DeviceArray
from ..backends.cuda.frame import DeviceFrame
from ..errors import InputError
from ..sensor.packet import HEIGHT, WIDTH
from .images import PacketJob, tone_curve
from .table import MEASUREMENTS, NAVIGATION_PRODUCTS, PRODUCTS

_MADE_ON_HOST = NAVIGATION_PRODUCTS.union(MEASUREMENTS)
_PIXELS = HEIGHT * WIDTH


class DeviceJob(PacketJob):
    """Its images are `Buffer`s. Use it within the GPU's `active()`.

    With `on_device`, a product that has no array in `out` is returned as a CuPy array.
    """

    def __init__(
        self,
        backend: CudaBackend,
        packet: NDArray,
        names: Iterable[str],
        out: Mapping[str, Any] | None,
        on_device: bool = False,
    ) -> None:
        self._backend, self._gpu, self._on_device = backend, backend.gpu, on_device
        super().__init__(PRODUCTS, packet, backend.calibration, backend.settings, names, out, True)
        if not all(isinstance(target, np.ndarray) for target in self._targets.values()):
            self._gpu.follow_current_stream()

    def _target(self, name: str, given: Any) -> Any:
        cupy, (shape, kind) = self._gpu.cupy, self.table.layout(name, self._sizes)
        if given is None and self._on_device:
            return cupy.empty(shape, kind)
        if not isinstance(given, cupy.ndarray):
            return super()._target(name, given)
        is_usable = given.flags.c_contiguous and given.device.id == self._gpu.index
        if (given.shape, given.dtype) != (shape, kind) or not is_usable:
            raise InputError(
                f"out['{name}'] must be a contiguous {kind} {shape} array on GPU {self._gpu.index}"
            )
        return given

    def claim(self, name: str, spare: NDArray | None = None) -> Any:
        target, layout = self._targets.get(name), self.table.layout(name, self.settings)
        if name in _MADE_ON_HOST:
            self.made[name] = target if isinstance(target, np.ndarray) else np.empty(*layout)
        elif target is None:
            self.made[name] = self._backend.buffers.own(name, *layout)
        else:
            self.made[name] = self._backend.buffers.for_result(name, target)
        return self.made[name]

    def work_array(self, name: str, spare: NDArray) -> Any:
        return self._backend.buffers.own(name, spare.shape, spare.dtype)

    def frame(self, **fields: Any) -> DeviceFrame:
        return DeviceFrame(backend=self._backend, **fields)

    def results(self) -> dict[str, Any]:
        made = {name: self[name] for name in self.names}
        for name, product in made.items():  # all are queued first, so that the host waits once
            if isinstance(product, Buffer) and isinstance(self._targets[name], np.ndarray):
                product.start_download()
        results = {name: self._delivered(name, product) for name, product in made.items()}
        self._gpu.wait()
        return results

    def _delivered(self, name: str, product: Buffer | NDArray) -> NDArray | DeviceArray:
        """Bring a product into its target, and return the part of that which the caller gets."""
        target = self._targets[name]
        is_compacted = self.table[name].is_cloud and not self.settings.cloud_organized
        if isinstance(product, Buffer):
            if product.device is target and not is_compacted:
                return target
            product = product.read()
        points = product.reshape(-1, product.shape[-1])
        count = self.functions.compact_points(points) if is_compacted else None
        if not isinstance(target, np.ndarray):
            self._gpu.upload(product, target)
        elif target is not product:
            target[...] = product
        return target.reshape(points.shape)[None, :count] if is_compacted else target

    def rectify(self, image: Any, fill: float, out: Any) -> None:
        kernel = "rectify_bytes" if out.host.dtype == np.uint8 else "rectify_floats"
        source = self._backend.rectify_source
        self._gpu.launch_each(kernel, _PIXELS, image, source, float(fill), out=[out])

    def rectify_to_counts(self, image: Any, scale: float, out: Any) -> None:
        source = self._backend.rectify_source
        self._gpu.launch_each("rectify_to_counts", _PIXELS, image, source, float(scale), out=[out])

    def to_counts(self, image: Any, scale: float, out: Any) -> None:
        self._gpu.launch_each("to_counts", _PIXELS, image, float(scale), out=[out])

    def tone_map(self, ir_counts: Any, out: Any) -> None:
        curve = self._backend.constant_array("tone curve", tone_curve())
        self._gpu.launch_each("tone_map", _PIXELS, ir_counts, curve, out=[out])

    def project_points(self, depth: Any, ir: Any, confidence: Any, out: Any) -> None:
        sigma = self.made.get("depth_sigma", depth)  # it is read only if the cloud has that field
        images = depth, ir, confidence, sigma, self._backend.rays
        sizes = *map(int, self.settings.cloud_strides), *out.host.shape
        self._gpu.launch_each("project_points", out.host.size, *images, *sizes, out=[out])
