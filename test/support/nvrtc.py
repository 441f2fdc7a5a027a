"""Compiles the kernels as CuPy would. Run it to print their resources: ARCH as its argument."""

import re
import sys
from typing import NamedTuple

import pytest

from kinect2_kde_unwrap.backends.cuda import program

# Jetson Nano, TX2, Xavier and Orin are 53, 62, 72 and 87.
ARCHITECTURES = (53, 62, 72, 75, 87, 90)
# What CuPy adds to ours, apart from include paths.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Resources(NamedTuple):
    registers: int
    stack_bytes: int
    spill_bytes: int
    static_shared_bytes: int


def _nvrtc():
    return pytest.importorskip("cuda.bindings.nvrtc", reason="needs cuda-bindings and NVRTC")


def architectures():
    """CUDA 13 has dropped those below 75."""
    try:
        _, supported = _nvrtc().nvrtcGetSupportedArchs()
    except RuntimeError as error:
        pytest.skip(f"needs NVRTC: {error}")
    return [each for each in ARCHITECTURES if each in supported]


def resources(architecture):
    nvrtc = _nvrtc()
    _, handle = nvrtc.nvrtcCreateProgram(program.source().encode(), b"kernels.cu", 0, [], [])
    options = [*program.OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(handle, len(options), [each.encode() for each in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(handle)[1]
    nvrtc.nvrtcGetProgramLog(handle, log)
    text = log.decode()
    assert status == 0 and "warning #" not in text, text
    report = {}
    for entry in text.split("Compiling entry function '")[1:]:
        report[entry.partition("'")[0]] = Resources(
            int(re.search(r"(\d+) registers", entry)[1]),
            int(re.search(r"(\d+) bytes stack frame", entry)[1]),
            int(re.search(r"(\d+) bytes spill stores", entry)[1]),
            sum(map(int, re.findall(r"(\d+) bytes smem", entry))),
        )
    return report


if __name__ == "__main__":
    for name, used in resources(int(sys.argv[1])).items():
        print(name, used)
