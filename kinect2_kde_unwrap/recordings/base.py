"""What every recording offers."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, InputWarning, blaming
from ..messages import DEFAULT_NAMESPACE
from ..sensor.calibration import Calibration
from ..sensor.clock import TICK_NS, counter_step
from ..sensor.packet import PACKET_BYTES, USED_BYTES, Packet, packet_bytes
from ..textfiles import read_bytes


class Recording(ABC):
    """Packets in order, read one at a time. It can be iterated any number of times."""

    format: str
    path: Path
    calibration: Calibration
    namespace = DEFAULT_NAMESPACE  # of its topics; only a bag has one of its own

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def packets(self, frames: range) -> Iterator[Packet]:
        """The packets with these indices, which rise and lie within the recording."""

    def __iter__(self) -> Iterator[Packet]:
        return self.packets(range(len(self)))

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
        self._stamps_ns = [self._files[0].ticks * TICK_NS]
        for before, after in zip(self._files, self._files[1:], strict=False):
            step = counter_step(before.ticks, after.ticks) * TICK_NS
            self._stamps_ns.append(self._stamps_ns[-1] + step)
        return cut

    def __len__(self) -> int:
        return len(self._files)

    def packets(self, frames: range) -> Iterator[Packet]:
        for index in frames:
            file = self._files[index]
            data = read_bytes(file.path)
            with blaming(file.path):
                packet_bytes(data)
            yield Packet(data, self._stamps_ns[index], file.sequence)
