"""What every recording offers."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from ..color import ColorFrame, FactoryColor
from ..color.frames import MAX_JPEG_BYTES
from ..color.pairing import ColorIndex
from ..errors import InputError, InputWarning, blaming
from ..messages import DEFAULT_NAMESPACE
from ..sensor.calibration import Calibration
from ..sensor.clock import FRAME_NS, TICK_NS, counter_step
from ..sensor.packet import PACKET_BYTES, USED_BYTES, Packet, packet_bytes
from ..textfiles import read_bytes

# From a colour frame's number; None, with a warning, if it is damaged.
ColorReader = Callable[[int], ColorFrame | None]
_LONGEST_GAP_TICKS = 2**30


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
        """All its colour frames that can be read, in order."""
        with self._color_reader() as read:
            yield from filter(None, map(read, range(self.color_count)))

    def with_colors(self, frames: range) -> Iterator[tuple[Packet, list[ColorFrame]]]:
        """Each of these packets, with its colour frame if it has one; the others are counted."""
        stamps_ns, lacking, offset_s = self._color_stamps_ns(), 0, None
        colors = ColorIndex(stamps_ns, len(self))
        with self._color_reader() as read:
            for index, packet in zip(frames, self._packets_for_color(frames), strict=True):
                # A snapshot is a pair, wherever in its frame the stamps lie.
                is_snapshot = len(self) == self.color_count == 1 and any(
                    abs(each - packet.stamp_ns) < 3 * FRAME_NS for each in stamps_ns.values()
                )
                number = 0 if is_snapshot else colors.find(packet.stamp_ns, index)
                color = None if number is None else read(number)
                if color and is_snapshot:
                    color = replace(color, stamp_ns=packet.stamp_ns)
                if number is None and offset_s is None:
                    offset_s = colors.offset_s(packet.stamp_ns, index)
                lacking += color is None
                yield packet, [color] if color else []
        if lacking and self.color_count:
            is_apart = offset_s and abs(offset_s) > 3 * FRAME_NS / 1e9 and lacking > 1
            apart = (
                f"; the colour's stamps are {offset_s:+.3f} s from the depth's" if is_apart else ""
            )
            self.warn(f"{self.path}: {lacking} of {len(frames)} frames have no colour{apart}")

    def pairs(self, frames: range | None = None) -> Iterator[tuple[Packet, ColorFrame | None]]:
        """Each packet with its colour frame, or None where that was not taken or was lost."""
        for packet, colors in self.with_colors(range(len(self)) if frames is None else frames):
            yield packet, next(iter(colors), None)

    def warn(self, message: str) -> None:
        warnings.warn(message, InputWarning, stacklevel=2)

    @contextmanager
    def optional_color(self) -> Iterator[None]:
        """A fault of the colour costs only the colour."""
        try:
            yield
        except InputError as error:
            self.warn(str(error) if str(self.path) in str(error) else f"{self.path}: {error}")

    def warn_interrupted(self, cause: str) -> None:
        self.warn(f"{self.path} was interrupted ({cause}); using its whole frames")

    def _color_stamps_ns(self) -> dict[int, int]:
        """By the colour frames' numbers. A format overrides this and the next, or `colors`."""
        return dict(enumerate(color.stamp_ns for color in self.colors()))

    def _color_reader(self) -> AbstractContextManager[ColorReader]:
        return nullcontext(list(self.colors() if self.color_count else ()).__getitem__)

    def _packets_for_color(self, frames: range) -> Iterator[Packet]:
        return self.packets(frames)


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
            step = counter_step(ticks, file.ticks)
            yield (ticks + step) * TICK_NS
            ticks += step if abs(step) < _LONGEST_GAP_TICKS else 0  # or a bad one adds a wrap

    def _color_stamps_ns(self) -> dict[int, int]:
        return dict(enumerate(self._stamps_of(self._color_files)))

    def _color_reader(self) -> AbstractContextManager[ColorReader]:
        stamps_ns = self._color_stamps_ns()

        def read(number: int) -> ColorFrame | None:
            file, color = self._color_files[number], None
            with self.optional_color():
                data = read_bytes(file.path, MAX_JPEG_BYTES)
                color = ColorFrame(data, stamps_ns[number], file.sequence)
            return color

        return nullcontext(read)

    def __len__(self) -> int:
        return len(self._files)

    def packets(self, frames: range) -> Iterator[Packet]:
        for index in frames:
            file = self._files[index]
            data = read_bytes(file.path)
            with blaming(file.path):
                packet_bytes(data)
            yield Packet(data, self._stamps_ns[index], file.sequence)
