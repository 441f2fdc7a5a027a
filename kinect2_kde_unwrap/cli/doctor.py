"""Check this installation, and print what a bug report should hold."""

import os
import platform
from argparse import ArgumentParser, Namespace
from importlib import metadata, util

from .. import __version__
from ..backends.reference import agreement
from ..decoder import Decoder
from ..errors import UnavailableError
from ..sensor.device import load_shim
from ..settings import Settings
from ..simulation import Simulator, make_scene

_PACKAGES = ("numpy", "numba", "llvmlite", "rosbags", "h5py", "matplotlib")
_VARIABLES = ("ROS_DISTRO", "RMW_IMPLEMENTATION", "FASTRTPS_DEFAULT_PROFILES_FILE")
_MIN_AGREEMENT = 0.999


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--cuda-device", type=int, default=0, help="index of the GPU to check")


def _versions(*prefixes: str) -> str:
    found = {
        (str(each.metadata["Name"]).lower(), each.version) for each in metadata.distributions()
    }
    listed = (f"{name} {version}" for name, version in sorted(found) if name.startswith(prefixes))
    return ", ".join(listed) or "not installed"


def _show(topic: str, finding: object) -> None:
    print(f"{topic + ':':12}{finding}", flush=True)


def run(arguments: Namespace) -> int:
    settings = Settings(cuda_device=arguments.cuda_device)
    print("Paste all of this into a bug report.\n")
    _show("package", f"kinect2_kde_unwrap {__version__}, Python {platform.python_version()}")
    _show("system", f"{platform.platform()}, {os.cpu_count()} cores")
    _show("libraries", _versions(*_PACKAGES))
    rclpy = _versions("rclpy") if util.find_spec("rclpy") else "rclpy is not installed or sourced"
    _show(
        "ROS", ", ".join([rclpy, *(f"{v}={os.environ[v]}" for v in _VARIABLES if v in os.environ)])
    )
    _show("CuPy", _versions("cupy"))
    try:
        load_shim()
        _show("sensor", "the libfreenect2 shim loads")
    except UnavailableError as error:
        _show("sensor", error)

    simulator = Simulator(make_scene("hall"))
    packet, calibration = simulator.packet(), simulator.calibration
    expected = Decoder(calibration, settings, "reference").decode(packet).depth
    healthy = True
    for backend in ("cpu", "cuda"):
        try:
            decoder = Decoder(calibration, settings, backend)
        except UnavailableError as error:
            _show(backend, error)
            continue
        share = agreement(decoder.decode(packet).depth, expected)
        verdict = "ok" if share >= _MIN_AGREEMENT else "WRONG"
        _show(
            backend,
            f"{verdict}, {share:.3%} of pixels agree with the reference; {decoder.describe()}",
        )
        healthy &= share >= _MIN_AGREEMENT
    return 0 if healthy else 1
