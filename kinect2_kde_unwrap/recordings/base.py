"""What every recording offers."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ..color import ColorFrame, FactoryColor
from ..color.frames import MAX_JPEG_BYTES, interleave, partner
from ..errors import InputError, InputWarning, blaming
from ..messages import DEFAULT_NAMESPACE
from ..sensor.calibration import Calibration
from ..sensor.clock import FRAME_NS, TICK_NS, counter_step
from ..sensor.packet import PACKET_BYTES, USED_BYTES, Packet, packet_bytes
from ..textfiles import read_bytes


class Recording(ABC):
    """Packets in order, read one at a time. It can be iterated any number of times."""

    format: str
    path: Path
    calibration: Calibration
    namespace = DEFAULT_NAMESPACE  # of its topics; only a bag has one of its own
    color_calibration: FactoryColor | None = None
    color_count = 0

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def packets(self, frames: range) -> Iterator[Packet]:
        """The packets with these indices, which rise and lie within the recording."""

    def __iter__(self) -> Iterator[Packet]:
        return self.packets(range(len(self)))

    def colors(self) -> Iterator[ColorFrame]:
        """All its colour frames, in order."""
        return iter(())

    def with_colors(self, frames: range) -> Iterator[tuple[Packet, list[ColorFrame]]]:
        """Each of these packets, with the colour frames up to its own."""
        colors = self.colors()
        if len(self) == self.color_count == 1:  # a snapshot is a pair, wherever the stamps lie
            packet, color = next(iter(self)), next(colors, None)
            if color and abs(color.stamp_ns - packet.stamp_ns) < 3 * FRAME_NS:
                color = replace(color, stamp_ns=packet.stamp_ns)
            colors = iter([color] if color else [])
        return interleave(self.packets(frames), colors)

    def pairs(self, frames: range | None = None) -> Iterator[tuple[Packet, ColorFrame | None]]:
        """Each packet with its colour frame, or None where that was not taken or was lost."""
        for packet, due in self.with_colors(range(len(self)) if frames is None else frames):
            yield packet, partner(packet.stamp_ns, due)

    @contextmanager
    def optional_color(self) -> Iterator[None]:
        """A fault of the colour costs only the colour."""
        try:
            yield
        except InputError as error:
            warnings.warn(f"{self.path}: {error}", InputWarning, stacklevel=3)

    def warn_interrupted(self, cause: str) -> None:
        message = f"{self.path} was interrupted ({cause}); using its whole frames"
        warnings.warn(message, InputWarning, stacklevel=2)


def numeric_order(path: Path) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.name))]


@dataclass(frozen=True)
class PacketFile:
    path: Path
    ticks: int
    sequence: int


class FileRecording(Recording):
    """A recording with a file a packet."""

    _color_files: tuple[PacketFile, ...] = ()

    def _set_files(self, files: Iterable[PacketFile], may_be_cut: bool) -> bool:
        """Returns whether the last file was left out for being cut short."""
        self._files = list(files)
        last = self._files[-1].path if self._files else None
        size = last.stat().st_size if last and last.exists() else 0
        cut = may_be_cut and last is not None and size < PACKET_BYTES and size != USED_BYTES
        if cut:
            self._files.pop()
        if not self._files:
            raise InputError(f"{self.path} holds no whole depth frame")
        self._stamps_ns = list(self._stamps_of(self._files))
        return cut

    def _set_color_files(self, files: Iterable[PacketFile]) -> None:
        self._color_files = tuple(files)
        self.color_count = len(self._color_files)

    def _stamps_of(self, files: Iterable[PacketFile]) -> Iterator[int]:
        """The device's clock, carried on across its wrap from the first packet."""
        ticks = self._files[0].ticks
        for file in files:
            ticks += counter_step(ticks, file.ticks)
            yield ticks * TICK_NS

    def colors(self) -> Iterator[ColorFrame]:
        for file, stamp_ns in zip(
            self._color_files, self._stamps_of(self._color_files), strict=True
        ):
            data = None
            with self.optional_color():
                data = read_bytes(file.path, MAX_JPEG_BYTES)
            if data is not None:
                yield ColorFrame(data, stamp_ns, file.sequence)

    def __len__(self) -> int:
        return len(self._files)

    def packets(self, frames: range) -> Iterator[Packet]:
        for index in frames:
            file = self._files[index]
            data = read_bytes(file.path)
            with blaming(file.path):
                packet_bytes(data)
            yield Packet(data, self._stamps_ns[index], file.sequence)
