"""One GPU, through CuPy: its memory, its stream and the launch of kernels.

Our own memory is allocated outside CuPy's pools, and CuPy's current device and stream are left as
they are, so that other code in the process is not affected.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import UnavailableError
from ...extras import require
from ...sensor.packet import HEIGHT, WIDTH
from . import program
from .compiler import compiled

DeviceArray = Any  # a `cupy.ndarray`; CuPy is imported only when a GPU is opened
Shape = tuple[int, ...]

# Error codes and flags of the CUDA runtime.
_INSUFFICIENT_DRIVER = 35
_NO_DEVICE = 100
_HOST_MEMORY_MAPPED = 2

_TILE = (program.TILE_WIDTH, program.TILE_HEIGHT)
_TILES = (WIDTH // program.TILE_WIDTH, HEIGHT // program.TILE_HEIGHT)
# CuPy would pass Python's numbers as 64 bits.
_KERNEL_TYPES: dict[type, type] = {bool: np.int32, int: np.int32, float: np.float32}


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


class Buffer:
    """An array on the device, and pinned memory that gets a copy of it when the host reads it.

    If `is_mapped`, the two are the same memory, and nothing is copied.
    """

    def __init__(self, gpu: "Gpu", device: DeviceArray, host: NDArray, is_mapped: bool) -> None:
        self._gpu, self.device, self.host, self._is_mapped = gpu, device, host, is_mapped
        self.is_downloaded = False  # whether a copy was queued after the last kernel that wrote

    def start_download(self) -> None:
        if not (self.is_downloaded or self._is_mapped):
            self._gpu.download(self.device, self.host)
        self.is_downloaded = True

    def read(self) -> NDArray:
        """Wait for the kernels, and return the host's copy."""
        self.start_download()
        self._gpu.wait()
        return self.host

    def upload(self) -> None:
        if not self._is_mapped:
            self._gpu.upload(self.host, self.device)


class Gpu:
    """One device with the compiled kernels and a stream. Use it only within `active()`."""

    def __init__(self, index: int) -> None:
        self.cupy = cupy = require("cupy")
        _check_device(cupy, index)
        self.index = index
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self._name = properties["name"].decode()
        self._architecture = 10 * properties["major"] + properties["minor"]
        self.shares_host_memory = bool(properties["integrated"])
        self._is_busy = False
        self._timings: list[tuple[str, Any, Any]] | None = None
        with self.active():
            self._stream = cupy.cuda.Stream(non_blocking=True)
            # Waiting on a blocking event sleeps, where waiting on the stream would spin a core.
            self._done = cupy.cuda.Event(block=True, disable_timing=True)
            self._module = cupy.cuda.Module()
            self._module.load(compiled(program.source(), self._architecture))
            self._kernels = {name: self._module.get_function(name) for name in program.kernels()}

    def describe(self) -> str:
        return f"CuPy {self.cupy.__version__}, {self._name}, sm_{self._architecture}"

    def active(self) -> Any:
        """Return a context in which this is the current device."""
        return self.cupy.cuda.Device(self.index)

    def empty(self, shape: Shape, kind: DTypeLike = np.float32) -> DeviceArray:
        memory = self.cupy.cuda.Memory(math.prod(shape) * np.dtype(kind).itemsize)
        return self.cupy.ndarray(shape, kind, self.cupy.cuda.MemoryPointer(memory, 0))

    def copy_of(self, host: NDArray) -> DeviceArray:
        array = self.empty(host.shape, host.dtype)
        self.upload(host, array)
        return array

    def buffer(self, shape: Shape, kind: DTypeLike, may_map: bool = False) -> Buffer:
        """Allocate a buffer. A GPU does not cache mapped memory, so map only what it uses once."""
        count = math.prod(shape)
        memory = self.cupy.cuda.PinnedMemory(count * np.dtype(kind).itemsize, _HOST_MEMORY_MAPPED)
        pointer = self.cupy.cuda.PinnedMemoryPointer(memory, 0)
        host = np.frombuffer(pointer, kind, count).reshape(shape)
        is_mapped = may_map and self.shares_host_memory
        device = self._mapped(host) if is_mapped else self.empty(shape, kind)
        return Buffer(self, device, host, is_mapped)

    def pin(self, host: NDArray, device: DeviceArray) -> Buffer | None:
        """Return a buffer whose host side is the given array, or None if that cannot be pinned.

        The array stays pinned, and allocated, for as long as the buffer exists.
        """
        runtime = self.cupy.cuda.runtime
        try:
            runtime.hostRegister(host.ctypes.data, host.nbytes, _HOST_MEMORY_MAPPED)
        except runtime.CUDARuntimeError:
            return None
        is_mapped = self.shares_host_memory
        buffer = Buffer(self, self._mapped(host) if is_mapped else device, host, is_mapped)
        weakref.finalize(buffer, _unpin, runtime, host)
        return buffer

    def _mapped(self, pinned: NDArray) -> DeviceArray:
        cuda = self.cupy.cuda
        address = cuda.runtime.pointerGetAttributes(pinned.ctypes.data).devicePointer
        memory = cuda.UnownedMemory(address, pinned.nbytes, pinned, self.index)
        return self.cupy.ndarray(pinned.shape, pinned.dtype, cuda.MemoryPointer(memory, 0))

    def upload(self, host: NDArray, array: DeviceArray) -> None:
        copy = array.data.copy_from_host_async
        self._queue("upload", copy, host.ctypes.data, host.nbytes, self._stream)

    def download(self, array: DeviceArray, host: NDArray) -> None:
        copy = array.data.copy_to_host_async
        self._queue("download", copy, host.ctypes.data, host.nbytes, self._stream)

    def clear(self, array: DeviceArray) -> None:
        self._queue("clear", array.data.memset_async, 0, array.nbytes, self._stream)

    def launch(
        self, name: str, grid: Shape, block: Shape, *inputs: Any, out: Sequence, shared: int = 0
    ) -> None:
        """Queue a kernel whose arguments are `inputs` and then `out`, the arrays that it writes.

        `shared` is the size of its shared memory, in bytes.
        """
        for written in out:
            if isinstance(written, Buffer):
                written.is_downloaded = False
        arguments = tuple(map(_kernel_argument, (*inputs, *out)))
        self._queue(name, self._kernels[name], grid, block, arguments, shared, self._stream)

    def launch_tiles(self, name: str, *inputs: Any, out: Sequence, shared: int = 0) -> None:
        """Queue a kernel with a block for each tile of the image, and a thread for each pixel."""
        self.launch(name, _TILES, _TILE, *inputs, out=out, shared=shared)

    def launch_each(self, name: str, count: int, *inputs: Any, out: Sequence) -> None:
        """Queue a kernel with at least `count` threads in a line."""
        threads = math.prod(_TILE)
        self.launch(name, (math.ceil(count / threads),), (threads,), *inputs, out=out)

    def follow_current_stream(self) -> None:
        """Let the caller's queued work finish before ours starts, since it may use our outputs."""
        self._stream.wait_event(self.cupy.cuda.get_current_stream().record())

    def wait(self) -> None:
        """Block until all queued work is done."""
        if self._is_busy:
            self._is_busy = False
            self._done.record(self._stream)
            self._done.synchronize()

    @contextmanager
    def timed(self) -> Iterator[dict[str, float]]:
        """Yield a dict that afterwards has the GPU's seconds for each kernel and kind of copy."""
        seconds: dict[str, float] = {}
        self._timings = []
        try:
            yield seconds
            for name, start, end in self._timings:
                end.synchronize()
                elapsed_s = self.cupy.cuda.get_elapsed_time(start, end) / 1e3
                seconds[name] = seconds.get(name, 0) + elapsed_s
        finally:
            self._timings = None

    def _queue(self, name: str, work: Any, *arguments: Any) -> None:
        self._is_busy = True
        if self._timings is None:
            work(*arguments)
        else:
            start = self._stream.record(self.cupy.cuda.Event())
            work(*arguments)
            self._timings.append((name, start, self._stream.record(self.cupy.cuda.Event())))


def _kernel_argument(value: Any) -> Any:
    if isinstance(value, Buffer):
        return value.device
    if isinstance(value, np.ndarray):  # a record; CuPy 14 would inspect each field at each launch
        return value.view(f"V{value.itemsize}")
    kind = _KERNEL_TYPES.get(type(value))
    return kind(value) if kind else value


def _unpin(runtime: Any, host: NDArray) -> None:
    with suppress(runtime.CUDARuntimeError):  # after a failure of the GPU, every call fails
        runtime.hostUnregister(host.ctypes.data)
