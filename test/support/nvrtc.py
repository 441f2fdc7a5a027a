"""What the kernels need of each GPU, as NVRTC reports it."""

import re
from typing import NamedTuple

from kinect2_kde_unwrap.backends.cuda import compiler, program

# Jetson Nano, TX2, Xavier and Orin are 53, 62, 72 and 87.
_ARCHITECTURES = (53, 62, 72, 75, 87, 90, 120)


class Resources(NamedTuple):
    registers: int
    stack_bytes: int
    spill_bytes: int
    static_shared_bytes: int


def architectures():
    """CUDA 13 has dropped those below 75."""
    return [each for each in _ARCHITECTURES if each in compiler.load_nvrtc().getSupportedArchs()]


def resources(architecture):
    image, log = compiler.run_nvrtc(program.source(), architecture, ["--ptxas-options=-v"])
    assert image.startswith(b"\x7fELF") and "warning #" not in log, log
    report = {}
    for entry in log.split("Compiling entry function '")[1:]:
        report[entry.partition("'")[0]] = Resources(
            int(re.search(r"(\d+) registers", entry)[1]),
            int(re.search(r"(\d+) bytes stack frame", entry)[1]),
            int(re.search(r"(\d+) bytes spill stores", entry)[1]),
            sum(map(int, re.findall(r"(\d+) bytes smem", entry))),
        )
    return report
