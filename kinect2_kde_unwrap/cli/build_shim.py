"""Build the shim, a small library that connects the bridge to libfreenect2."""

import os
import shlex
import shutil
import subprocess
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..errors import UnavailableError
from ..outputs.files import whole_file
from ..sensor.device import SHIM_SOURCE, load_shim, shim_path

_HEADER = "include/libfreenect2/libfreenect2.hpp"
_LIBRARIES = ("-lfreenect2", "-lusb-1.0")
_PREFIXES = ("~/freenect2", "/usr/local", "/usr")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--prefix", help=f"where libfreenect2 is installed; default: {', '.join(_PREFIXES)}"
    )


def run(arguments: Namespace) -> None:
    tried = [arguments.prefix] if arguments.prefix else _PREFIXES
    folders = (Path(each).expanduser().resolve() for each in tried)
    prefix = next((folder for folder in folders if (folder / _HEADER).exists()), None)
    if prefix is None:
        raise UnavailableError(
            f"libfreenect2 is not installed under {', '.join(tried)}; install it, or give --prefix"
        )
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if not shutil.which(compiler[0]):
        raise UnavailableError(f"no C++ compiler '{compiler[0]}'; install g++, or set CXX")
    flags = ["-std=c++11", "-O2", "-shared", "-fPIC", "-pthread", f"-I{prefix / 'include'}"]
    for folder in filter(Path.is_dir, (prefix / "lib", prefix / "lib64")):
        flags += [f"-L{folder}", f"-Wl,-rpath,{folder}"]
    with whole_file(shim_path()) as partial:
        command = [*compiler, *flags, str(SHIM_SOURCE), *_LIBRARIES, "-o", str(partial)]
        if subprocess.run(command, check=False).returncode:
            raise UnavailableError(
                "the shim did not compile; it needs libusb-1.0-0-dev, and the compiler's message "
                "is above"
            )
    load_shim()
    print(f"built {shim_path()} against libfreenect2 in {prefix}")
