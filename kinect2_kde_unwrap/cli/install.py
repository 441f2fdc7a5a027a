"""Install Numba and the other Python packages for this package alone, beside a ROS from apt."""

import subprocess
import sys
from argparse import ArgumentParser, Namespace

from ..errors import InputError, UnavailableError
from ..extras import MIN_VERSIONS, in_virtual_environment, is_older, private_environment_folder

# The same as in setup.py; a test holds that.
PACKAGES = {
    "": ["numba>=0.59"],
    "bags": ["rosbags>=0.11.1,<0.12", "zstandard>=0.18", "lz4>=3.1.3"],
    "hdf5": ["h5py>=3.6"],
    "plot": ["matplotlib>=3.5"],
    "trace": ["mitsuba>=3.6"],
    "mesh": [
        "open3d-cpu>=0.19; sys_platform == 'linux' and platform_machine == 'x86_64'",
        "open3d>=0.18; sys_platform != 'linux' or platform_machine != 'x86_64'",
        "matplotlib>=3.5",
    ],
    "cuda12": ["cupy-cuda12x>=13,<15"],
    "cuda13": ["cupy-cuda13x>=13.6,<15"],
}


def add_arguments(parser: ArgumentParser) -> None:
    more = ", ".join(name for name in PACKAGES if name not in ("", "bags"))
    parser.add_argument("extra", nargs="*", help=f"beside Numba and rosbags: {more}")


def _numpy_requirement() -> str:
    """The system's own where it will do. Else 1.26, which runs all that was built for NumPy 1."""
    asking = [sys.executable, "-c", "import numpy; print(numpy.__version__)"]
    version = subprocess.run(asking, capture_output=True, text=True, check=False).stdout.strip()
    return (
        "numpy==1.26.*" if is_older(version or "0", MIN_VERSIONS["numpy"]) else f"numpy=={version}"
    )


def run(arguments: Namespace) -> None:
    for name in set(arguments.extra) - PACKAGES.keys():
        raise InputError(f"unknown extra '{name}'; choose from {', '.join(filter(None, PACKAGES))}")
    wanted = [each for name in ("", "bags", *arguments.extra) for each in PACKAGES[name]]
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
