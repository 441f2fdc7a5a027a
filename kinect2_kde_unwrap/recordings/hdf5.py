"""Reads the HDF5 logs of the paper's dataset, which have no intrinsics and no timestamps."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..color import ColorFrame
from ..errors import InputError, error_context
from ..extras import require
from ..sensor.calibration import PAPER_INTRINSICS, Calibration, p0_from_reply
from ..sensor.clock import FRAME_NS
from ..sensor.packet import Packet, packet_bytes
from .base import ColorReader, Recording

SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Hdf5Recording(Recording):
    format = "HDF5 log"

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            reply = _read_dataset(file, "P0Tables")
            self.calibration = Calibration(p0_from_reply(reply), PAPER_INTRINSICS)
            names = (re.fullmatch(r"Frame_([0-9]+)", name) for name in file)
            self._numbers = sorted(int(name[1]) for name in names if name)
            if self._numbers and f"Frame_{self._numbers[-1]}/Ir" not in file:
                self.warn_interrupted(f"Frame_{self._numbers.pop()} has no packet")
            if not self._numbers:
                raise InputError("it holds no /Frame_<n>/Ir")
            self._color_numbers = [
                number for number in self._numbers if f"Frame_{number}/Color" in file
            ]
            self.color_count = len(self._color_numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def packets(self, frames: range) -> Iterator[Packet]:
        with self._open() as file:
            for index in frames:
                number = self._numbers[index]
                with error_context(f"/Frame_{number}/Ir"):
                    data = _read_dataset(file, f"Frame_{number}/Ir")
                    packet_bytes(data)
                yield Packet(data, number * FRAME_NS, number)

    def _color_stamps_ns(self) -> dict[int, int]:
        return {index: number * FRAME_NS for index, number in enumerate(self._color_numbers)}

    @contextmanager
    def _color_reader(self) -> Iterator[ColorReader]:
        def read(index: int) -> ColorFrame | None:
            number = self._color_numbers[index]
            color = None
            with self.optional_color(), self._open() as file:
                color = ColorFrame(
                    _read_dataset(file, f"Frame_{number}/Color"), number * FRAME_NS, number
                )
            return color

        yield read

    @contextmanager
    def _open(self) -> Iterator[Any]:
        h5py = require("h5py")
        with error_context(self.path):
            try:
                with h5py.File(self.path, "r") as file:
                    yield file
            except (OSError, KeyError, RuntimeError) as error:
                raise InputError(f"damaged HDF5 file ({error})") from error


def _read_dataset(file: Any, name: str) -> bytes:
    if name not in file or getattr(getattr(file[name], "dtype", None), "itemsize", 0) != 1:
        raise InputError(f"/{name} is missing, or does not hold bytes")
    return bytes(file[name][()].tobytes())
