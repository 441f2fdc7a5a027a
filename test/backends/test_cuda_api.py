"""What the back end assumes of CuPy and NVRTC, checked against the installed ones."""

import ast
import inspect
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings, UnavailableError
from kinect2_kde_unwrap.backends.cuda import device, program
from kinect2_kde_unwrap.settings import MAX_HYPOTHESES, MAX_RADIUS
from support import cupy_on_host, nvrtc, scenes

CALLS = """RawModule RawModule.get_function RawKernel.__call__ ndarray cuda.Device cuda.Stream
cuda.Event cuda.Event.record cuda.Event.synchronize cuda.Memory cuda.MemoryPointer
cuda.MemoryPointer.copy_from_host_async cuda.MemoryPointer.copy_to_host_async cuda.PinnedMemory
cuda.PinnedMemoryPointer cuda.runtime.getDeviceCount cuda.runtime.getDeviceProperties""".split()


def real_parameters(function):
    """Name and whether it is required; Cython gives them only in the docstring."""
    try:
        parameters = inspect.signature(function).parameters.values()
        if not any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters):
            return [(each.name, each.default is each.empty) for each in parameters]
    except ValueError:
        pass
    listed = re.findall(r"(?m)^\s*[\w.]+\((.*)\)(?: ->.*)?$", function.__doc__)
    text = next(each for each in listed[:2] if "kwargs" not in each)
    parts = [part.partition("=") for part in text.split(", ") if part.strip("\\*")]
    return [(name.split()[-1], not equals) for name, equals, _ in parts]


@pytest.mark.parametrize("call", CALLS)
def test_cuda_stand_in_takes_only_what_cupy_takes(call):
    cupy = pytest.importorskip("cupy", reason="needs CuPy")
    real, ours = (reduce(getattr, call.split("."), root) for root in (cupy, cupy_on_host))
    theirs = [each for each in real_parameters(real) if each[0] != "self"]
    mine = [each for each in real_parameters(ours) if each[0] != "self"]
    keywords = [
        p.name for p in inspect.signature(ours).parameters.values() if p.kind is p.KEYWORD_ONLY
    ]
    positional = [each for each in mine if each[0] not in keywords]
    assert positional == theirs[: len(positional)]
    assert set(mine) <= set(theirs)
    assert all(each in mine for each in theirs if each[1])


def test_cuda_stand_in_has_no_call_beyond_those_checked():
    tree = ast.parse(inspect.getsource(device))
    used = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    on_cupy = {name.partition("cupy.")[2] for name in used if "cupy." in name}
    assert len(on_cupy) > 8 and on_cupy <= set(CALLS)


def test_cuda_pinned_pointer_and_contexts_are_as_the_stand_in_has_them():
    cupy = pytest.importorskip("cupy", reason="needs CuPy")

    class Elsewhere(cupy.cuda.PinnedMemory):
        def __init__(self):
            self.kept = np.arange(8, dtype="u1")
            self.ptr, self.size = self.kept.ctypes.data, 8

        def __del__(self):
            pass

    pointer = cupy.cuda.PinnedMemoryPointer(Elsewhere(), 0)
    assert list(np.frombuffer(pointer, "u1", 8)) == list(range(8))
    assert all(hasattr(kind, "__exit__") for kind in (cupy.cuda.Device, cupy.cuda.Stream))


def test_cuda_kernels_compile_without_spills():
    architectures = nvrtc.architectures()
    with ThreadPoolExecutor(2) as pool:
        for report in pool.map(nvrtc.resources, architectures):
            assert sorted(report) == sorted(program.KERNELS)
            for name, used in report.items():
                assert used.spill_bytes == used.stack_bytes == used.static_shared_bytes == 0, name
                # The fewest registers that any of them allows a block.
                assert used.registers * program.TILE_WIDTH * program.TILE_HEIGHT <= 32768, name


def test_cuda_kernels_use_every_generated_constant():
    code = re.sub(r"//.*", "", program.kernel_source())
    assert not program.DEFINES.keys() - set(re.findall(r"\w+", code))


def test_cuda_shared_memory_fits_at_the_largest_settings():
    largest = Settings(radius=MAX_RADIUS, hypotheses=MAX_HYPOTHESES)
    assert max(program.vote_shared_bytes(largest), program.FILTER_SHARED_BYTES) <= 48 * 1024


@pytest.mark.parametrize(
    ("state", "cause"),
    [({"status": 35}, "driver is missing"), ({"status": 100}, "no CUDA device"), ({}, "device 1")],
)
def test_cuda_says_what_is_missing(host_cupy, state, cause):
    vars(host_cupy.state).update(state)
    with pytest.raises(UnavailableError, match=cause):
        Decoder(scenes.CALIBRATION, Settings(cuda_device=1), "cuda")


def test_cuda_without_cupy_names_the_extra_and_auto_uses_the_cpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(UnavailableError, match=r"cupy cannot be imported.*cuda12"):
        Decoder(scenes.CALIBRATION, backend="cuda")
    assert re.match("cpu .*cupy cannot be imported", Decoder(scenes.CALIBRATION).describe())
