"""Imports of dependencies that may be missing, and the folder that `kinect2-kde install` fills."""

import importlib
import os
import re
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

MIN_VERSIONS = {"numpy": "1.26", "numba": "0.59", "rosbags": "0.11.1"}


def data_folder() -> Path:
    home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share"
    return Path(home, "kinect2_kde_unwrap")


def private_environment_folder() -> Path:
    return data_folder() / "python{}.{}".format(*sys.version_info)


def in_virtual_environment() -> bool:
    return sys.prefix != sys.base_prefix


def use_private_packages() -> None:
    """Puts them before the system's, for this process alone. A virtual environment has its own."""
    folder = private_environment_folder()
    packages = folder / "lib" / folder.name / "site-packages"
    if not in_virtual_environment() and packages.is_dir():
        sys.path.insert(0, str(packages))
        site.addsitedir(str(packages))


def _advice(extra: str) -> str:
    if in_virtual_environment():
        wanted = f"'.[{extra}]'" if extra else "."
        return f"run pip install {wanted} in the kinect2_kde_unwrap folder"
    prefix = "ros2 run kinect2_kde_unwrap " if os.environ.get("ROS_DISTRO") else ""
    return f"run: {prefix}kinect2-kde install {extra}".rstrip()


def _unavailable(problem: str, extra: str) -> Exception:
    from .errors import UnavailableError  # it imports NumPy, which must wait for the path

    source = f"it comes with the '{extra}' extra: " if extra else ""
    return UnavailableError(f"{problem}; {source}{_advice(extra)}")


def is_older(version: str, least: str) -> bool:
    have, need = ([int(part) for part in re.findall(r"\d+", each)[:3]] for each in (version, least))
    return have < need


def require(module: str, extra: str) -> Any:
    """Import `module`, or say what provides it."""
    package = module.partition(".")[0]
    try:
        imported = importlib.import_module(module)
    except Exception as error:  # one built for another NumPy fails in many ways
        cause = " ".join(str(error).split())[:200]
        raise _unavailable(f"{package} cannot be imported ({cause})", extra) from error
    if package in MIN_VERSIONS:
        version = getattr(sys.modules[package], "__version__", None) or _version(package)
        if is_older(version, MIN_VERSIONS[package]):
            problem = f"{package} {version} is too old, {MIN_VERSIONS[package]} is needed"
            raise _unavailable(problem, extra)
    return imported


def _version(package: str) -> str:
    from importlib.metadata import version  # slow to import, and seldom needed

    return version(package)


@contextmanager
def hiding(package: str) -> Iterator[None]:
    """Meanwhile it cannot be imported, unless it already is."""
    hidden = package not in sys.modules
    if hidden:
        sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[package]


def import_numba() -> Any:
    require("numpy", "")
    # Numba fails on import beside the old `coverage` that colcon brings, and does not need it.
    with hiding("coverage"):
        return require("numba", "")
