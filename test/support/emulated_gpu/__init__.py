"""A GPU that is emulated on the CPU, for the real CuPy and the real output of NVRTC.

- `ptx.py` translates each kernel's PTX into C++, and compiles it with `machine.h`.
- `machine.h` runs a grid of threads, and checks each memory access and barrier.
- `runtime.py` does what the CUDA runtime and driver would: memory, copies, streams and launches.
- `hooks.py` sends CuPy's calls of the runtime and the driver there.

It does not run NVIDIA's assembler or driver, and says nothing about a GPU's speed.
"""

from .hooks import install, plugged_in
from .runtime import KernelFault

__all__ = ["KernelFault", "install", "plugged_in"]
