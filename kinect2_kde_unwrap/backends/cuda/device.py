"""All calls to CuPy.

Memory is allocated outside CuPy's pools, and its current device and stream are restored after use,
so that other code in the process is not affected.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import UnavailableError
from ...extras import require
from . import program

# Error codes of the CUDA runtime.
_INSUFFICIENT_DRIVER = 35
_NO_DEVICE = 100


def _check_device(cupy: Any, index: int) -> None:
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        causes = {
            _INSUFFICIENT_DRIVER: "the NVIDIA driver is missing or too old for this CuPy",
            _NO_DEVICE: "the driver finds no CUDA device",
        }
        cause = causes.get(error.status, "the NVIDIA driver does not start")
        raise UnavailableError(f"{cause} ({error})") from error
    if index >= count:
        raise UnavailableError(f"there is no CUDA device {index}: the driver finds {count}")


class Gpu:
    """One device with the compiled kernels and a stream. Use it only within `active()`."""

    def __init__(self, index: int) -> None:
        self._cupy = cupy = require("cupy")
        _check_device(cupy, index)
        self.index = index
        self._device = cupy.cuda.Device(index)
        with self._device:
            self._stream = cupy.cuda.Stream(non_blocking=True)
            # Waiting on a blocking event sleeps, where waiting on the stream would spin a core.
            self._done = cupy.cuda.Event(block=True, disable_timing=True)
            self._module = cupy.RawModule(code=program.source(), options=program.OPTIONS)
            self._kernels = {name: self._module.get_function(name) for name in program.KERNELS}

    def describe(self) -> str:
        device = self._cupy.cuda.runtime.getDeviceProperties(self.index)
        architecture = f"sm_{device['major']}{device['minor']}"
        return f"CuPy {self._cupy.__version__}, {device['name'].decode()}, {architecture}"

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._device, self._stream:
            yield

    def empty(self, size: int, dtype: DTypeLike) -> Any:
        """Allocate a flat array on the device."""
        memory = self._cupy.cuda.Memory(size * np.dtype(dtype).itemsize)
        return self._cupy.ndarray((size,), dtype, self._cupy.cuda.MemoryPointer(memory, 0))

    def pinned(self, size: int) -> NDArray[np.uint8]:
        """Allocate `size` bytes of page-locked host memory, which asynchronous copies need."""
        memory = self._cupy.cuda.PinnedMemory(size)
        return np.frombuffer(self._cupy.cuda.PinnedMemoryPointer(memory, 0), np.uint8, size)

    def upload(self, host: NDArray, array: Any) -> None:
        array.data.copy_from_host_async(host.ctypes.data, host.nbytes, self._stream)

    def download(self, array: Any, host: NDArray) -> None:
        array.data.copy_to_host_async(host.ctypes.data, host.nbytes, self._stream)

    def launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *args: Any, shared: int = 0
    ) -> None:
        # CuPy would pass a Python int as 64 bits.
        values = tuple(np.int32(arg) if isinstance(arg, int) else arg for arg in args)
        self._kernels[name](grid, block, values, shared_mem=shared)

    def wait(self) -> None:
        """Block until all queued work is done."""
        self._done.record(self._stream)
        self._done.synchronize()
