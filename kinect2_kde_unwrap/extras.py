"""Optional dependencies, and the private environment that `kinect2-kde install` creates."""

import importlib
import os
import re
import shlex
import site
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple


class Extra(NamedTuple):
    modules: str  # the modules that it provides, separated by spaces
    packages: list[str]  # its pip requirements


# setup.py runs this file to read these lists, so it must not import the rest of the package at the
# top level. CI tests the lowest version of each dependency.
REQUIRED = ["numpy>=1.26", "numba>=0.59", "pyyaml>=5.4.1", "pillow>=9.0.1", "tqdm>=4.57"]
EXTRAS = {
    "bags": Extra(
        "rosbags zstandard lz4", ["rosbags>=0.11.1,<0.12", "zstandard>=0.18", "lz4>=3.1.3"]
    ),
    "jpeg": Extra("simplejpeg", ["simplejpeg>=1.7"]),
    "hdf5": Extra("h5py", ["h5py>=3.6"]),
    "plot": Extra("matplotlib", ["matplotlib>=3.5"]),
    "calibrate": Extra("cv2", ["opencv-python-headless>=4.5.4"]),
    "trace": Extra("mitsuba drjit", ["mitsuba>=3.6"]),
    "mesh": Extra(
        "open3d",
        [
            "open3d-cpu>=0.19; sys_platform == 'linux' and platform_machine == 'x86_64'",
            "open3d>=0.18; sys_platform != 'linux' or platform_machine != 'x86_64'",
            "matplotlib>=3.5",
        ],
    ),
    # NVRTC compiles the kernels. With it, the machine needs only the driver and no CUDA toolkit.
    "cuda12": Extra("cupy", ["cupy-cuda12x>=13,<15", "nvidia-cuda-nvrtc-cu12"]),
    "cuda13": Extra("cupy", ["cupy-cuda13x>=13.6,<15", "nvidia-cuda-nvrtc>=13,<14"]),
}
# The apt package of each system library that an extra may need.
_APT_NAMES = {
    "libusb-1.0.so.0": "libusb-1.0-0",
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1",
    "libgomp.so.1": "libgomp1",
}


def packages(*extras: str) -> list[str]:
    return [package for extra in extras for package in EXTRAS[extra].packages]


# The packages that a system often has in a version that is too old.
MIN_VERSIONS = dict(
    re.findall(r"(numpy|numba|rosbags)>=([\d.]+)", str(REQUIRED + packages("bags")))
)


def data_folder() -> Path:
    home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share"
    return Path(home, "kinect2_kde_unwrap")


def private_environment_folder() -> Path:
    return data_folder() / "python{}.{}".format(*sys.version_info)


def in_virtual_environment() -> bool:
    return sys.prefix != sys.base_prefix


def use_private_packages() -> None:
    """Put the private environment first on `sys.path`, except in a virtual environment."""
    folder = private_environment_folder()
    packages = folder / "lib" / folder.name / "site-packages"
    if not in_virtual_environment() and packages.is_dir():
        sys.path.insert(0, str(packages))
        site.addsitedir(str(packages))


def _install_advice(extra: str) -> str:
    if in_virtual_environment():
        # Naming the requirements works however this package was installed.
        return f"run: pip install {shlex.join(packages(extra) if extra else REQUIRED)}"
    prefix = "ros2 run kinect2_kde_unwrap " if os.environ.get("ROS_DISTRO") else ""
    return f"run: {prefix}kinect2-kde install {extra}".rstrip()


def _unavailable_error(problem: str, package: str) -> Exception:
    from .errors import UnavailableError  # imports NumPy, so `sys.path` must be set first

    extras = [name for name, extra in EXTRAS.items() if package in extra.modules.split()]
    source = f"it comes with the {' or '.join(map(repr, extras))} extra: " if extras else ""
    return UnavailableError(f"{problem}; {source}{_install_advice(''.join(extras[:1]))}")


def is_older(version: str, minimum: str) -> bool:
    """Compare two versions by their first three numbers."""
    have, need = (
        [int(part) for part in re.findall(r"\d+", each)[:3]] for each in (version, minimum)
    )
    return have < need


def require(module: str) -> Any:
    """Import `module`, or raise an `UnavailableError` that says how to install it."""
    package = module.partition(".")[0]
    try:
        imported = importlib.import_module(module)
    except Exception as error:  # a module built for another NumPy can raise any error
        cause = " ".join(str(error).split())[:200]
        library = re.search(r"(lib[\w.+-]+\.so[\d.]*): cannot open shared object", str(error))
        if library:
            from .errors import UnavailableError

            raise UnavailableError(
                f"{package} is installed, but needs the system's library {library[1]}; install "
                f"that (apt: {_APT_NAMES.get(library[1], 'see apt-file search')})"
            ) from error
        raise _unavailable_error(f"{package} cannot be imported ({cause})", package) from error
    if package in MIN_VERSIONS:
        version = getattr(sys.modules[package], "__version__", None) or _version(package)
        if is_older(version, MIN_VERSIONS[package]):
            problem = f"{package} {version} is too old, {MIN_VERSIONS[package]} is needed"
            raise _unavailable_error(problem, package)
    return imported


def _version(package: str) -> str:
    from importlib.metadata import version  # slow to import, and seldom needed

    return version(package)


@contextmanager
def blocked_import(package: str) -> Iterator[None]:
    """Make `package` impossible to import inside the block, unless it is already imported."""
    hidden = package not in sys.modules
    if hidden:
        sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[package]


def lazy_names(**modules: str) -> Callable[[str], Any]:
    """Return a module `__getattr__` that imports each name from its module on first use."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"{__package__}.{modules[name]}"), name)

    return find


def import_numba() -> Any:
    require("numpy")
    # Numba's import fails with the old `coverage` that colcon installs. Numba does not need it.
    with blocked_import("coverage"):
        return require("numba")
