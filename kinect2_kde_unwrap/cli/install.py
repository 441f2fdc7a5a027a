"""Install Numba and the other Python packages for this package alone, beside a ROS from apt."""

import subprocess
import sys
from argparse import ArgumentParser, Namespace

from ..errors import InputError, UnavailableError
from ..extras import (
    EXTRAS,
    MIN_VERSIONS,
    in_virtual_environment,
    is_older,
    packages,
    private_environment_folder,
)

_DEFAULT_EXTRAS = ("bags", "jpeg")


def add_arguments(parser: ArgumentParser) -> None:
    more = ", ".join(name for name in EXTRAS if name not in _DEFAULT_EXTRAS)
    parser.add_argument(
        "extra", nargs="*", help=f"in addition to Numba, rosbags and simplejpeg: {more}"
    )


def _numpy_requirement() -> str:
    """Keep the system's NumPy if it is new enough.

    Otherwise use 1.26, which is compatible with every system package that was built for NumPy 1.
    """
    command = [sys.executable, "-c", "import numpy; print(numpy.__version__)"]
    version = subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    return (
        "numpy==1.26.*" if is_older(version or "0", MIN_VERSIONS["numpy"]) else f"numpy=={version}"
    )


def run(arguments: Namespace) -> None:
    if unknown := sorted(set(arguments.extra) - EXTRAS.keys()):
        raise InputError(f"unknown extra '{unknown[0]}'; choose from {', '.join(EXTRAS)}")
    wanted = [f"numba>={MIN_VERSIONS['numba']}", *packages(*_DEFAULT_EXTRAS, *arguments.extra)]
    python = sys.executable
    folder = private_environment_folder()
    if not in_virtual_environment():
        python = str(folder / "bin/python")
        create = [sys.executable, "-m", "venv", "--system-site-packages", str(folder)]
        if not (folder / "bin/pip").exists() and subprocess.run(create, check=False).returncode:
            raise UnavailableError("Python's venv is missing; run: sudo apt install python3-venv")
    install = [python, "-m", "pip", "install", "--quiet", _numpy_requirement(), *wanted]
    if subprocess.run(install, check=False).returncode:
        raise UnavailableError("pip failed; its message is above")
    place = sys.prefix if in_virtual_environment() else f"{folder}, which only this package reads"
    print(f"installed in {place}; check it with kinect2-kde doctor")
