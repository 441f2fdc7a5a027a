"""How the kernels are compiled and cached."""

import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numba
from numba.extending import register_jitable

# The floats in an AVX-512 vector, the widest that is used.
MAX_LANES = 16
# The sources outside a kernel's own folder whose constants and helpers it may compile in.
_SHARED_SOURCES = ("settings.py", "depth_frame.py", "simd/*.py", "method/*.py", "sensor/*.py")
# Enough hexadecimal digits that two versions of the sources never share a cache file.
_DIGEST_LENGTH = 12


def _lanes() -> int:
    """The floats in the widest vector of the processor that Numba compiles for."""
    forced = os.environ.get("KINECT2_KDE_LANES")
    if forced in ("4", "8", "16"):
        return int(forced)
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    enabled = features.split(",")
    return MAX_LANES if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


LANES = _lanes()


@cache
def _source_digest(folder: str) -> str:
    """A hash of every source that a kernel in this folder of the package can depend on."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(str(LANES).encode())
    for pattern in (f"{folder}/**/*.py", *_SHARED_SOURCES):
        for source in sorted(package.glob(pattern)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into its caller."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def allow_in_kernels(*sources: Callable[..., Any] | ModuleType) -> None:
    """Let kernels call plain Python functions, or all that a module defines.

    Such functions serve the reference too, so their modules do not import Numba.
    """
    for source in sources:
        if isinstance(source, ModuleType):
            functions = (function for _, function in inspect.getmembers(source, inspect.isfunction))
            allow_in_kernels(*(each for each in functions if each.__module__ == source.__name__))
        else:
            register_jitable(forceinline=True, **_OPTIONS)(source)


def stage(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(**_INTERNAL)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached beside the source or, if that is read-only, in the user's cache."""
    # Numba checks only the entry point's own file for changes, and names the cache after this.
    function.__qualname__ += "_" + _source_digest(function.__module__.split(".")[1])
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder at all
        return numba.njit(**_OPTIONS)(function)
