"""How the kernels are compiled and cached."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba


def _lanes() -> int:
    """Floats in the widest vector of the processor that Numba compiles for."""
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
    return 16 if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


LANES = _lanes()


@cache
def _source_digest(folder: str) -> str:
    """Of all that a kernel in this folder of the package can read."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(str(LANES).encode() + (package / "settings.py").read_bytes())
    for each in (folder, "simd", "method", "sensor"):
        for source in sorted((package / each).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into its caller."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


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
