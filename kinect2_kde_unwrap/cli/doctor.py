"""Check this installation, and print the details that a bug report needs."""

import os
import platform
import shutil
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata, util
from pathlib import Path

from numpy.typing import NDArray

from .. import __version__
from ..backends.reference import agreement
from ..decoder import Decoder
from ..errors import Kinect2Error
from ..extras import require
from ..sensor.calibration import Calibration
from ..sensor.device import USBFS_ADVICE, USBFS_MEMORY, load_shim, outdated_advice
from ..sensor.packet import Packet
from ..settings import Settings
from ..simulation import Simulator, make_scene
from ..transport import PROFILE_VARIABLES, SEGMENT_BYTES, SHARED_MEMORY, abandoned_segments

_PACKAGES = ("numpy", "numba", "llvmlite", "rosbags", "h5py", "matplotlib", "coverage")
_VARIABLES = ("ROS_DISTRO", "RMW_IMPLEMENTATION", *PROFILE_VARIABLES)
# The share of pixels in which a back end must agree with the reference.
_MIN_AGREEMENT = 0.999
_UDEV_FOLDERS = ("/etc/udev/rules.d", "/lib/udev/rules.d", "/usr/lib/udev/rules.d")
_SOCKET_SETTINGS = Path("/proc/sys/net/core")
# A socket buffer must hold a whole packet of 3 MB.
_SOCKET_BYTES = 4 * 2**20
# Each process maps one shared-memory segment. This allows for the three nodes and one subscriber.
_SEGMENTS_NEEDED = 4
# The kernel's default limit, which one sensor's transfers almost fill.
_DEFAULT_USB_MEMORY_MB = 16
_USB_VENDOR_ID = b"045e"
_USB_PRODUCT_ID = b"02c4"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--cuda-device", type=int, default=0, help="index of the GPU to check")


def _versions(*prefixes: str) -> str:
    """List the installed distributions whose names start with one of the prefixes."""
    found: dict[str, str] = {}
    for each in metadata.distributions():  # the one that is imported comes first
        found.setdefault(str(each.metadata["Name"]).lower(), each.version)
    listed = (f"{name} {found[name]}" for name in sorted(found) if name.startswith(prefixes))
    return ", ".join(listed) or "not installed"


def _ros() -> str:
    found = util.find_spec("rclpy")
    rclpy = _versions("rclpy", "ros-rclpy") if found else "rclpy is not installed or sourced"
    return ", ".join([rclpy, *(f"{v}={os.environ[v]}" for v in _VARIABLES if v in os.environ)])


def _bags() -> str:
    for module in ("rosbags.rosbag2", "zstandard"):
        require(module)
    return "ok"


def _udev() -> str:
    for rules in (file for folder in _UDEV_FOLDERS for file in Path(folder).glob("*.rules")):
        text = rules.read_bytes().lower() if os.access(rules, os.R_OK) else b""
        if _USB_VENDOR_ID in text and _USB_PRODUCT_ID in text:
            return f"ok, {rules}"
    return "no rule for the Kinect v2; copy libfreenect2's 90-kinect2.rules to /etc/udev/rules.d"


def _usb_memory() -> str:
    if not USBFS_MEMORY.exists():
        return "usbfs_memory_mb cannot be read here"
    megabytes = int(USBFS_MEMORY.read_text())
    if not megabytes or megabytes > _DEFAULT_USB_MEMORY_MB:
        return f"ok, usbfs_memory_mb is {megabytes or 'unlimited'}"
    return f"{megabytes} MiB leaves no room: {USBFS_ADVICE}"


def _shared_memory() -> str:
    free = shutil.disk_usage(SHARED_MEMORY).free
    needed = _SEGMENTS_NEEDED * SEGMENT_BYTES
    verdict = "ok"
    if free < needed:
        verdict = f"TOO SMALL, {needed // 2**20} MiB are needed (Docker: --shm-size=512m)"
    abandoned = len(abandoned_segments())
    note = f"; the next node removes {abandoned} segments of killed processes" if abandoned else ""
    return f"{verdict}, {free // 2**20} MiB free{note}"


def _sockets() -> str:
    limits = {name: int((_SOCKET_SETTINGS / name).read_text()) for name in ("rmem_max", "wmem_max")}
    small = " ".join(
        f"net.core.{k}={_SOCKET_BYTES}" for k, v in limits.items() if v < _SOCKET_BYTES
    )
    return f"small for two hosts or Cyclone DDS; run: sudo sysctl -w {small}" if small else "ok"


@cache
def _expected() -> tuple[Calibration, Packet, NDArray]:
    """Return a simulated calibration and packet, and the reference back end's depth for them."""
    simulator = Simulator(make_scene("hall"))
    calibration, packet = simulator.calibration, simulator.packet()
    return calibration, packet, Decoder(calibration, backend="reference").decode(packet).depth


def _backend(name: str, settings: Settings) -> str:
    calibration, packet, expected = _expected()
    decoder = Decoder(calibration, settings, name)
    share = agreement(decoder.decode(packet).depth, expected)
    verdict = "ok" if share >= _MIN_AGREEMENT else "WRONG"
    return f"{verdict}, {share:.3%} of pixels agree with the reference; {decoder.describe()}"


def run(arguments: Namespace) -> int:
    settings = Settings(cuda_device=arguments.cuda_device)
    checks: dict[str, Callable[[], str]] = {
        "package": lambda: f"kinect2_kde_unwrap {__version__}, Python {platform.python_version()}",
        "system": lambda: f"{platform.platform()}, {os.cpu_count()} cores",
        "libraries": partial(_versions, *_PACKAGES),
        "ROS": _ros,
        "bags": _bags,
        "JPEG": lambda: f"fast, by simplejpeg {require('simplejpeg').__version__}",
        "CuPy": partial(_versions, "cupy"),
        "sensor": lambda: outdated_advice(load_shim()) or "the libfreenect2 shim loads",
        "udev": _udev,
        "USB memory": _usb_memory,
        "/dev/shm": _shared_memory,
        "sockets": _sockets,
        "cpu": partial(_backend, "cpu", settings),
        "cuda": partial(_backend, "cuda", settings),
    }
    print("Paste all of this into a bug report.\n")
    findings = {}
    for topic, check in checks.items():
        try:
            findings[topic] = check()
        except Exception as error:  # in a broken installation, any check can fail in any way
            findings[topic] = (
                str(error) if isinstance(error, Kinect2Error) else f"failed: {error!r}"
            )
        print(f"{topic + ':':12}{findings[topic]}", flush=True)
    # A missing GPU is not a failure, but a GPU that computes wrong depth is.
    is_working = findings["cpu"].startswith("ok") and not findings["cuda"].startswith("WRONG")
    return 0 if is_working else 1
