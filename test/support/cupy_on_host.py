"""A stand-in for the few CuPy calls of the back end, which runs its kernels on the host.

Like a real stream it does nothing until it is waited for, so a missing wait gives wrong results.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from kinect2_kde_unwrap.backends.constants import CONSTANTS

__version__ = "on host"
state = SimpleNamespace()

_ELEMENTS = {
    "float": np.float32,
    "float2": np.float32,
    "int": np.int32,
    "unsigned short": np.uint16,
    "unsigned char": np.uint8,
    "unsigned": np.uint32,
}
_GUARD_BYTES = 1 << 16


def reset():
    vars(state).update(
        devices=1, status=0, device=None, stream=None, calls=Counter(), launched=[], broken=False
    )


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


class KernelFault(RuntimeError):
    pass


def getDeviceCount():
    if state.status:
        raise CUDARuntimeError(state.status)
    return state.devices


def getDeviceProperties(device):
    return {"name": f"host {device}".encode(), "major": 0, "minor": 0}


class _Current:
    def __enter__(self):
        self._before = getattr(state, self.role)
        setattr(state, self.role, self)

    def __exit__(self, *error):
        setattr(state, self.role, self._before)


class Device(_Current):
    role = "device"

    def __init__(self, device=None):
        assert device < state.devices


class Stream(_Current):
    role = "stream"

    def __init__(self, null=False, non_blocking=False):
        assert state.device is not None
        self.queue = []


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._work = []

    def record(self, stream=None):
        self._work, stream.queue = stream.queue, []

    def synchronize(self):
        if state.broken:
            raise CUDARuntimeError(719)
        for work in self._work:
            work()


class Memory:
    def __init__(self, size):
        assert state.device is not None
        state.calls["allocate"] += 1
        # All bits set is NaN, so that reading what no kernel wrote shows.
        self.bytes = np.full(size + 2 * _GUARD_BYTES, 255, np.uint8)[_GUARD_BYTES:-_GUARD_BYTES]


class PinnedMemory(Memory):
    def __init__(self, size, flags=0):
        super().__init__(size)


class PinnedMemoryPointer:
    def __new__(cls, mem, offset):
        return memoryview(mem.bytes[offset:])


class MemoryPointer:
    def __init__(self, mem, offset):
        self.bytes = mem.bytes[offset:]

    def copy_from_host_async(self, mem, size, stream=None):
        self._copy("upload", self.bytes.ctypes.data, mem, size, stream)

    def copy_to_host_async(self, mem, size, stream=None):
        self._copy("download", mem, self.bytes.ctypes.data, size, stream)

    def _copy(self, kind, to, source, size, stream):
        assert size <= self.bytes.size
        state.calls[kind] += 1
        state.calls[f"{kind} bytes"] += size
        stream.queue.append(lambda: ctypes.memmove(to, source, size))


class ndarray:
    def __init__(self, shape, dtype=float, memptr=None):
        self.dtype, self.data = np.dtype(dtype), memptr
        assert np.prod(shape) * self.dtype.itemsize == memptr.bytes.size


def declarations(code):
    """Each kernel's parameter types."""
    pattern = r"__global__ void(?: __launch_bounds__\([\w, ]+\))?\s+(\w+)\(([^)]*)\)"
    return {
        name: [
            " ".join(re.sub(r"\bconst\b|__restrict__|\w+$", "", parameter).split())
            for parameter in parameters.split(",")
        ]
        for name, parameters in re.findall(pattern, code)
    }


@functools.cache
def _compile(code):
    exports = "".join(f"EXPORT({name})\n" for name in declarations(code))
    layout = f"static_assert(sizeof(Constants) == {CONSTANTS.itemsize});\n"
    for name, (kind, offset) in CONSTANTS.fields.items():
        element = "int" if kind.base == np.int32 else "float"
        layout += f"static_assert(offsetof(Constants, {name}) == {offset});\n"
        layout += (
            f"static_assert(std::is_same_v<std::remove_extent_t<decltype(Constants::{name})>,"
            f" {element}>);\n"
        )
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernels.so"
        command = (
            "g++ -std=c++17 -O2 -march=native -shared -fPIC -fno-strict-aliasing -fno-math-errno "
            "-fno-semantic-interposition -Wl,-Bsymbolic -fcf-protection=none "
            "-fsanitize=kernel-address --param asan-instrumentation-with-call-threshold=0 "
            "--param asan-stack=0 --param asan-globals=0 -x c++ -"
        ).split()
        header = Path(__file__).with_name("cuda_on_host.h")
        subprocess.run(
            [*command, "-include", header, "-o", library],
            input=(code + exports + layout).encode(),
            check=True,
        )
        return ctypes.CDLL(library)


class RawModule:
    def __init__(self, code=None, *, options=()):
        state.calls["compile"] += 1
        self.code = code
        self.library = _compile(code)
        self.library.launch.restype = ctypes.c_char_p

    def get_function(self, name):
        return RawKernel(self.library, name, declarations(self.code)[name])


class RawKernel:
    def __init__(self, library, name, parameters):
        self.library, self.name, self.parameters = library, name, parameters

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert all(type(each) is tuple for each in (grid, block, args))
        values = [_argument(*pair) for pair in zip(self.parameters, args, strict=True)]
        buffers = [arg.data.bytes for arg in args if isinstance(arg, ndarray)]
        shape = np.array([*(*grid, 1)[:2], *(*block, 1)[:2]], np.uint32)
        state.launched.append(self.name)
        state.stream.queue.append(lambda: self._run(shape, shared_mem, values, buffers))

    def _run(self, shape, shared_mem, values, buffers):
        pointers = np.array([value.ctypes.data for value in values], np.uintp)
        spans = np.array([(each.ctypes.data, each.size) for each in buffers], np.uintp)
        fault = self.library.launch(
            getattr(self.library, f"host_{self.name}"),
            shape.ctypes,
            ctypes.c_size_t(shared_mem),
            pointers.ctypes,
            spans.ctypes,
            len(spans),
        )
        if fault:
            raise KernelFault(f"{self.name}: {fault.decode()}")


def _argument(declared, given):
    """The bytes that CuPy would pass. It checks no types, so this does."""
    if declared.endswith("*"):
        assert isinstance(given, ndarray), f"{given!r} passed as {declared}"
        assert given.dtype == _ELEMENTS[declared[:-1]], f"{given.dtype} passed as {declared}"
        return np.array([given.data.bytes.ctypes.data], np.uintp)
    if declared == "Constants":
        assert (type(given), given.dtype, given.size) == (np.ndarray, CONSTANTS, 1)
    else:
        assert type(given) is _ELEMENTS[declared], f"{type(given)} passed as {declared}"
    return np.array(given)


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    Event=Event,
    Memory=Memory,
    MemoryPointer=MemoryPointer,
    PinnedMemory=PinnedMemory,
    PinnedMemoryPointer=PinnedMemoryPointer,
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=getDeviceCount,
        getDeviceProperties=getDeviceProperties,
    ),
)
reset()
