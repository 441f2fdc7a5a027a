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

_ALWAYS = ("bags", "jpeg")


def add_arguments(parser: ArgumentParser) -> None:
    more = ", ".join(name for name in EXTRAS if name not in _ALWAYS)
    parser.add_argument("extra", nargs="*", help=f"beside Numba, rosbags and simplejpeg: {more}")


def _numpy_requirement() -> str:
    """The system's own where it will do. Else 1.26, which runs all that was built for NumPy 1."""
    asking = [sys.executable, "-c", "import numpy; print(numpy.__version__)"]
    version = subprocess.run(asking, capture_output=True, text=True, check=False).stdout.strip()
    return (
        "numpy==1.26.*" if is_older(version or "0", MIN_VERSIONS["numpy"]) else f"numpy=={version}"
    )


def run(arguments: Namespace) -> None:
    for name in set(arguments.extra) - EXTRAS.keys():
        raise InputError(f"unknown extra '{name}'; choose from {', '.join(EXTRAS)}")
    wanted = [f"numba>={MIN_VERSIONS['numba']}", *packages(*_ALWAYS, *arguments.extra)]
    python, folder = sys.executable, private_environment_folder()
    if not in_virtual_environment():
        python = str(folder / "bin/python")
        making = [sys.executable, "-m", "venv", "--system-site-packages", str(folder)]
        if not (folder / "bin/pip").exists() and subprocess.run(making, check=False).returncode:
            raise UnavailableError("Python's venv is missing; run: sudo apt install python3-venv")
    installing = [python, "-m", "pip", "install", "--quiet", _numpy_requirement(), *wanted]
    if subprocess.run(installing, check=False).returncode:
        raise UnavailableError("pip failed; its message is above")
    place = sys.prefix if in_virtual_environment() else f"{folder}, which only this package reads"
    print(f"installed in {place}; check it with kinect2-kde doctor")
