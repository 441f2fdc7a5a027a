"""What the CUDA runtime and driver do for CuPy. Methods have the names of CuPy's wrappers.

As on a GPU, copies and kernels are only queued, and run when the host waits. So a missing wait
gives wrong results.
"""

import ctypes
import threading
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from .ptx import Kernel

# NVRTC does not know this architecture, so the back end gives it PTX, as it would to a new GPU.
_ARCHITECTURE = {"major": 9, "minor": 9}
_ALIGNMENT_BYTES = 256
# Values of CUDA's enumerations.
_ATTRIBUTE_INTEGRATED = 18
_ATTRIBUTE_MAJOR = 75
_ATTRIBUTE_MINOR = 76
_MEMORY_TYPE_HOST = 1
_HANDLE = 1  # of every stream and event, since there is only one queue
INSUFFICIENT_DRIVER = 35
LAUNCH_FAILURE = 719
NOT_SUPPORTED = 801


class KernelFault(RuntimeError):
    """A kernel or a copy did what is undefined on a GPU."""


class _Allocation(NamedTuple):
    start: int
    size: int
    owner: object  # keeps the memory alive while queued work uses it


def _find(allocations, address):
    return next(
        (each for each in list(allocations.values()) if 0 <= address - each.start < each.size), None
    )


def _allocate(allocations, size):
    # All bits set is NaN, so that reading what nothing wrote shows in the results.
    memory = np.full(size + 2 * _ALIGNMENT_BYTES, 255, np.uint8)
    start = memory.ctypes.data + -memory.ctypes.data % _ALIGNMENT_BYTES
    allocations[start] = _Allocation(start, size, memory)
    return start


class Runtime:
    def __init__(self, error_class, attributes_class):
        self._error_class, self._attributes_class = error_class, attributes_class
        self.device_memory, self.pinned_memory = {}, {}
        self._modules, self._kernels = [], []
        self._queue, self._lock = deque(), threading.RLock()
        self.reset()
        self.status = INSUFFICIENT_DRIVER

    def reset(self):
        """Set the state that tests may change or read."""
        self.status = 0  # the error with which the driver fails to start
        self.device_count = 2
        self.is_integrated = False  # whether it shares the host's memory, as in a Jetson
        self.can_register = True  # whether it can pin memory that it did not allocate
        self.is_broken = lambda: False
        self.runs_work = True  # if not, queued work is dropped
        self.current_device = 0
        self.error = None  # raised by the next wait
        self.bytes, self.instructions, self.launched = Counter(), Counter(), []
        self.own_cpu_s = 0.0  # spent here, and so not by the code under test
        self._queue.clear()

    def raise_error(self):
        error, self.error = self.error, None
        if error:
            raise error

    def getDeviceCount(self):
        if self.status:
            raise self._error_class(self.status)
        return self.device_count

    def getDevice(self):
        return self.current_device

    def setDevice(self, device):
        self.current_device = device

    def getDeviceProperties(self, device):
        return {"name": b"emulated", "integrated": int(self.is_integrated), **_ARCHITECTURE}

    def deviceGetAttribute(self, attribute, device):
        return {
            _ATTRIBUTE_INTEGRATED: int(self.is_integrated),
            _ATTRIBUTE_MAJOR: _ARCHITECTURE["major"],
            _ATTRIBUTE_MINOR: _ARCHITECTURE["minor"],
        }.get(attribute, 0)

    def malloc(self, size):
        self.bytes["allocated"] += size
        return _allocate(self.device_memory, size)

    def free(self, address):
        del self.device_memory[address]

    def hostAlloc(self, size, flags):
        self.bytes["allocated"] += size
        return _allocate(self.pinned_memory, size)

    def freeHost(self, address):
        del self.pinned_memory[address]

    def hostRegister(self, address, size, flags):
        if not self.can_register or _find(self.pinned_memory, address):
            raise self._error_class(NOT_SUPPORTED)
        self.pinned_memory[address] = _Allocation(address, size, None)

    def hostUnregister(self, address):
        del self.pinned_memory[address]

    def pointerGetAttributes(self, address):
        assert _find(self.pinned_memory, address)
        return self._attributes_class(self.current_device, address, address, _MEMORY_TYPE_HOST)

    def memcpyAsync(self, target, source, size, kind):
        ends = [self._reachable(address) for address in (target, source)]
        for address, memory in zip((target, source), ends, strict=True):
            if memory and address + size > memory.start + memory.size:
                raise KernelFault("a copy is out of bounds")
        on_device = [bool(_find(self.device_memory, each)) for each in (target, source)]
        if not any(ends):
            raise KernelFault("a copy names no memory of the device")
        direction = "copied" if all(on_device) else "uploaded" if on_device[0] else "downloaded"
        self.bytes[direction] += size
        self._queue.append(lambda keep=ends: ctypes.memmove(target, source, size))
        if not all(ends):  # the driver copies pageable memory before it returns
            self.bytes["pageable"] += size
            self.streamSynchronize()

    memcpy = memcpyAsync

    def memsetAsync(self, address, value, size):
        memory = _find(self.device_memory, address)
        assert address + size <= memory.start + memory.size
        self._queue.append(lambda keep=memory: ctypes.memset(address, value, size))

    def _reachable(self, address):
        return _find(self.device_memory, address) or _find(self.pinned_memory, address)

    def moduleLoadData(self, image):
        self._modules.append(image.rstrip(b"\0").decode())
        return len(self._modules)

    def moduleGetFunction(self, module, name):
        self._kernels.append(Kernel(self._modules[module - 1], name))
        return len(self._kernels)

    def launchKernel(
        self, function, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared, stream, addresses
    ):
        assert stream and grid_z == block_z == 1
        kernel = self._kernels[function - 1]
        self.launched.append(kernel.name)
        if not self.runs_work:
            return
        sizes = kernel.parameter_sizes
        pointers = (ctypes.c_void_p * len(sizes)).from_address(addresses)
        parameters = [ctypes.string_at(*each) for each in zip(pointers, sizes, strict=True)]
        # A kernel may use only the allocations that its parameters point into.
        words = (int.from_bytes(each, "little") for each in parameters if len(each) == 8)
        buffers = list(filter(None, map(self._reachable, words)))

        def run():
            spans = [(each.start, each.size) for each in buffers]
            grid, block = (grid_x, grid_y), (block_x, block_y)
            fault, instructions = kernel.run(grid, block, shared, parameters, spans)
            self.instructions[kernel.name] += instructions
            if fault:
                raise KernelFault(f"{kernel.name}: {fault}")

        self._queue.append(run)

    def streamSynchronize(self):
        with self._lock:
            try:
                if self.is_broken():
                    raise self._error_class(LAUNCH_FAILURE)
                while self._queue and self.runs_work:
                    self._queue.popleft()()
            finally:
                self._queue.clear()

    eventSynchronize = deviceSynchronize = streamSynchronize

    def eventElapsedTime(self):
        return 1.0  # in milliseconds; no time that could be measured here is a GPU's

    def _create(self):
        return _HANDLE

    streamCreateWithFlags = streamCreateWithPriority = eventCreateWithFlags = _create

    def streamIsCapturing(self):
        return False

    def _ignore(self):
        pass

    streamDestroy = streamWaitEvent = eventDestroy = eventRecord = _ignore
    moduleUnload = _ensure_context = _ignore
