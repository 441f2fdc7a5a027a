"""The `Recording` interface, and a base class for formats with one file per packet."""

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
from ..errors import InputError, InputWarning, error_context
from ..messages import DEFAULT_NAMESPACE
from ..sensor.calibration import Calibration
from ..sensor.clock import FRAME_NS, TICK_NS, counter_step
from ..sensor.packet import PACKET_BYTES, USED_BYTES, Packet, packet_bytes
from ..textfiles import read_bytes

# Takes a colour frame's number and returns the frame. Warns and returns None if it is damaged.
ColorReader = Callable[[int], ColorFrame | None]
# A larger step of the device's 32-bit clock is taken as a corrupt timestamp.
_MAX_STEP_TICKS = 2**30
# Colour and depth stamps that are further apart than this cannot be of the same moment.
_MAX_COLOR_OFFSET_NS = 3 * FRAME_NS


class Recording(ABC):
    """A sequence of packets, read one at a time. It can be iterated any number of times."""

    format: str
    path: Path
    calibration: Calibration
    namespace = DEFAULT_NAMESPACE  # only a bag stores its own
    color_calibration: FactoryColor | None = None
    color_count = 0

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def packets(self, frames: range) -> Iterator[Packet]:
        """Yield the packets with these indices, which must be increasing and in range."""

    def __iter__(self) -> Iterator[Packet]:
        return self.packets(range(len(self)))

    def colors(self) -> Iterator[ColorFrame]:
        """Yield every readable colour frame, in order."""
        with self._color_reader() as read:
            yield from filter(None, map(read, range(self.color_count)))

    def with_colors(self, frames: range) -> Iterator[tuple[Packet, list[ColorFrame]]]:
        """Yield each packet with a list that holds its colour frame, or is empty.

        At the end, warn of the number of packets that had no colour frame.
        """
        stamps_ns = self._color_stamps_ns()
        colors = ColorIndex(stamps_ns, len(self))
        missing = 0
        offset_s = None
        with self._color_reader() as read:
            for index, packet in zip(frames, self._packets_for_color(frames), strict=True):
                # A single packet and a single colour frame are paired with a wider tolerance.
                is_snapshot = len(self) == self.color_count == 1 and any(
                    abs(each - packet.stamp_ns) < _MAX_COLOR_OFFSET_NS
                    for each in stamps_ns.values()
                )
                number = 0 if is_snapshot else colors.find(packet.stamp_ns, index)
                color = None if number is None else read(number)
                if color and is_snapshot:
                    color = replace(color, stamp_ns=packet.stamp_ns)
                if number is None and offset_s is None:
                    offset_s = colors.offset_s(packet.stamp_ns, index)
                if color is None:
                    missing += 1
                yield packet, [color] if color else []
        if missing and self.color_count:
            message = f"{self.path}: {missing} of {len(frames)} frames have no colour"
            if offset_s and abs(offset_s) > _MAX_COLOR_OFFSET_NS / 1e9 and missing > 1:
                message += f"; the colour's stamps are {offset_s:+.3f} s from the depth's"
            self.warn(message)

    def pairs(self, frames: range | None = None) -> Iterator[tuple[Packet, ColorFrame | None]]:
        """Yield each packet with its colour frame, or with None if it has none."""
        for packet, colors in self.with_colors(range(len(self)) if frames is None else frames):
            yield packet, next(iter(colors), None)

    def warn(self, message: str) -> None:
        warnings.warn(message, InputWarning, stacklevel=2)

    @contextmanager
    def optional_color(self) -> Iterator[None]:
        """Turn an `InputError` into a warning, so that bad colour data does not stop the depth."""
        try:
            yield
        except InputError as error:
            self.warn(str(error) if str(self.path) in str(error) else f"{self.path}: {error}")

    def warn_interrupted(self, cause: str) -> None:
        self.warn(f"{self.path} was interrupted ({cause}); using its whole frames")

    def _color_stamps_ns(self) -> dict[int, int]:
        """Return the colour frames' stamps, by frame number.

        A format with colour overrides either this and `_color_reader`, or `colors`.
        """
        return dict(enumerate(color.stamp_ns for color in self.colors()))

    def _color_reader(self) -> AbstractContextManager[ColorReader]:
        return nullcontext(list(self.colors() if self.color_count else ()).__getitem__)

    def _packets_for_color(self, frames: range) -> Iterator[Packet]:
        return self.packets(frames)


def numeric_order(path: Path) -> list[int | str]:
    """A sort key that orders the numbers in a file name by value: 2 comes before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.name))]


@dataclass(frozen=True)
class PacketFile:
    path: Path
    ticks: int  # of the device's clock
    sequence: int


class FileRecording(Recording):
    """A recording with one file per packet."""

    _color_files: tuple[PacketFile, ...] = ()

    def _set_files(self, files: Iterable[PacketFile], may_be_truncated: bool) -> bool:
        """Set the packet files. Return whether the last one was dropped as truncated."""
        self._files = list(files)
        truncated = False
        if may_be_truncated and self._files:
            last = self._files[-1].path
            size = last.stat().st_size if last.exists() else 0
            truncated = size < PACKET_BYTES and size != USED_BYTES
        if truncated:
            self._files.pop()
        if not self._files:
            raise InputError(f"{self.path} holds no whole depth frame")
        self._stamps_ns = list(self._stamps_of(self._files))
        return truncated

    def _set_color_files(self, files: Iterable[PacketFile]) -> None:
        self._color_files = tuple(files)
        self.color_count = len(self._color_files)

    def _stamps_of(self, files: Iterable[PacketFile]) -> Iterator[int]:
        """Yield stamps in nanoseconds, unwrapping the device's clock from the first packet on."""
        ticks = self._files[0].ticks
        for file in files:
            step = counter_step(ticks, file.ticks)
            yield (ticks + step) * TICK_NS
            # Following a corrupt timestamp could add a false wrap to all later stamps.
            if abs(step) < _MAX_STEP_TICKS:
                ticks += step

    def _color_stamps_ns(self) -> dict[int, int]:
        return dict(enumerate(self._stamps_of(self._color_files)))

    def _color_reader(self) -> AbstractContextManager[ColorReader]:
        stamps_ns = self._color_stamps_ns()

        def read(number: int) -> ColorFrame | None:
            file = self._color_files[number]
            color = None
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
            with error_context(file.path):
                packet_bytes(data)
            yield Packet(data, self._stamps_ns[index], file.sequence)
