"""Sensors behind the real shim and the real libfreenect2, over a stand-in for libusb."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from kinect2_kde_unwrap.cli import build_shim as command
from kinect2_kde_unwrap.cli.main import main
from kinect2_kde_unwrap.sensor.calibration import p0_to_reply
from support import scenes

# A serial is reserved for the whole machine, so each process that tests has its own.
FIRST, SECOND = f"0141{os.getpid():08d}", f"2222{os.getpid():08d}"
PLACES = [os.environ.get("FREENECT2_PREFIX", ""), "~/freenect2", "/usr/local", "/usr"]
PREFIX = next(
    (p for p in PLACES if p and Path(p, "include/libfreenect2").expanduser().exists()), None
)


def build_shim(path, source=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KINECT2_KDE_SHIM", str(path))
        patch.setattr(command, "SHIM_SOURCE", source or command.SHIM_SOURCE)
        assert main(["build-shim", "--prefix", PREFIX]) == 0
    return str(path)


def build_libraries(folder):
    """Returns the environment in which a process uses them."""
    if not PREFIX:
        pytest.skip("needs libfreenect2; see FREENECT2_PREFIX")
    scenes.need_compiler()
    source, usb = Path(__file__).with_name("stand_in_libusb.cpp"), folder / "usb.so"
    subprocess.run(["g++", "-std=c++17", "-O1", "-shared", "-fPIC", source, "-o", usb], check=True)
    return {"LD_PRELOAD": str(usb), "KINECT2_KDE_SHIM": build_shim(folder / "shim.so")}


class Sensors:
    """Two of them, unplugged at first. stand_in_libusb.cpp lists their states."""

    def __init__(self, libraries, root):
        self.root, self.environment = root, {**libraries, "SENSORS": str(root)}
        for serial, scene in ((FIRST, "hall"), (SECOND, "room")):
            (folder := root / serial).mkdir(parents=True)
            simulator = scenes.simulator(scene)
            self.load(serial, scenes.CALIBRATION, simulator.packet())
            (folder / "color.jpg").write_bytes(scenes.room_color().data)
            np.array(simulator.color_calibration.values, "f4").tofile(folder / "color.bin")

    def load(self, serial, calibration, packet):
        (self.root / serial / "p0.bin").write_bytes(p0_to_reply(calibration.p0))
        (self.root / serial / "packet.bin").write_bytes(packet.data)

    def set(self, state, value=True, serial=FIRST):
        file = self.root / serial / state
        file.touch() if value else file.unlink()

    def commands(self, serial=FIRST, log="log"):
        file = self.root / serial / log
        return file.read_text().splitlines() if file.exists() else []
