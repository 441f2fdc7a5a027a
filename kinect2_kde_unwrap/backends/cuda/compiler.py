"""Compiles CUDA source with NVRTC.

CuPy's `RawModule` is not used, because it needs the CUDA toolkit's headers, and these kernels
include none.
"""

import ctypes
import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ...errors import UnavailableError
from ...extras import require

_OPTIONS = ("--std=c++17", "--use_fast_math")


@cache
def load_nvrtc() -> Any:
    """Return CuPy's binding of NVRTC. The library comes from pip, or else from a CUDA toolkit."""
    nvrtc = require("cupy").cuda.nvrtc
    # CuPy 13 does not search pip's folders, but it finds a library that is already loaded.
    wheels = find_spec("nvidia")
    for folder in (wheels and wheels.submodule_search_locations) or ():
        for pattern in ("*/lib/libnvrtc-builtins.so.*", "*/lib/libnvrtc.so.*"):
            for library in Path(folder).glob(pattern):
                with suppress(OSError):  # the call below reports it, if it is the one needed
                    ctypes.CDLL(str(library))
    try:
        nvrtc.getVersion()
    except Exception as error:  # its type depends on CuPy's version
        raise UnavailableError(
            f"NVRTC does not load ({error}); it comes with the 'cuda12' or 'cuda13' extra"
        ) from error
    return nvrtc


def run_nvrtc(source: str, architecture: int, options: Sequence[str] = ()) -> tuple[bytes, str]:
    """Return the module's image and the compiler's log. `architecture` is 87 for sm_87.

    The image is machine code, which an older driver of the same major version also loads. For a GPU
    that is newer than NVRTC it is PTX, which the driver compiles.
    """
    nvrtc = load_nvrtc()
    known = [each for each in nvrtc.getSupportedArchs() if each <= architecture]
    if not known:
        version = "{}.{}".format(*nvrtc.getVersion())
        raise UnavailableError(f"sm_{architecture} is too old for NVRTC {version}; try 'cuda12'")
    is_known = architecture in known
    target = f"-arch=sm_{architecture}" if is_known else f"-arch=compute_{max(known)}"
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*_OPTIONS, target, *options))
        # The driver reads PTX as a C string.
        image = nvrtc.getCUBIN(program) if is_known else nvrtc.getPTX(program) + b"\0"
        return image, nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        raise UnavailableError(f"NVRTC failed: {nvrtc.getProgramLog(program)}") from error
    finally:
        nvrtc.destroyProgram(program)


def compiled(source: str, architecture: int) -> bytes:
    """Return the module's image, from the user's cache if it is there."""
    key = repr((source, architecture, _OPTIONS, load_nvrtc().getVersion()))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    file = Path(home, "kinect2_kde_unwrap", f"{hashlib.sha256(key.encode()).hexdigest()}.cuda")
    with suppress(OSError):
        # The checksum rejects a file that another process is writing, or that a power cut damaged.
        checksum, _, image = file.read_bytes().partition(b"\n")
        if checksum == _checksum(image):
            return image
    image, _ = run_nvrtc(source, architecture)
    with suppress(OSError):  # without a writable cache, each start compiles
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(_checksum(image) + b"\n" + image)
    return image


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()
