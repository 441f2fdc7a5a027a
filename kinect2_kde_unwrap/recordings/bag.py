"""Reads a rosbag2 of the raw topics."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import messages
from ..errors import InputError, Kinect2Error, blaming
from ..extras import require
from ..messages import INTRINSICS_TOPIC, P0_TOPIC, PACKET_TOPIC
from ..sensor.calibration import Calibration
from ..sensor.packet import Packet
from ..textfiles import read_yaml
from . import mcap_repair
from .bag_writer import typestore
from .base import Recording, numeric_order

METADATA = "metadata.yaml"
SUFFIXES = (".mcap", ".db3")


def storage_files(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if path.suffix in SUFFIXES), key=numeric_order)


class BagRecording(Recording):
    format = "rosbag2"

    def __init__(self, path: Path, namespace: str | None = None) -> None:
        self.path = path
        self._parts = self._find_parts()
        self._counts = [self._count_messages(part) for part in self._parts]
        self.namespace = self._choose_namespace(namespace)
        self.calibration = self._first_calibration()

    def __len__(self) -> int:
        return sum(counts[f"{self.namespace}/{PACKET_TOPIC}"] for counts in self._counts)

    def packets(self, frames: range) -> Iterator[Packet]:
        index = 0
        for part, topic, message in self._messages(PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC):
            if index >= frames.stop:
                return
            with blaming(part), blaming(f"{topic} at frame {index}"):
                if topic != PACKET_TOPIC:
                    self._check_unchanged(topic, message)
                    continue
                data = messages.packet_from(message) if index in frames else None
            if data is not None:
                yield Packet(data, messages.stamp_ns(message.header))
            index += 1

    def _find_parts(self) -> list[Any]:
        """What to hand to rosbags, in order. File by file, so that an error can name one."""
        if self.path.is_dir() and (self.path / METADATA).exists():
            about = read_yaml(self.path / METADATA).get("rosbag2_bagfile_information")
            names = about.get("relative_file_paths") if isinstance(about, dict) else None
            if not isinstance(about, dict) or not isinstance(names, list):
                raise InputError(f"{self.path / METADATA} does not list the bag's files")
            files = [self.path / Path(str(name)).name for name in names]
            for file in files:
                if not file.resolve().is_relative_to(self.path.resolve()):
                    raise InputError(f"{file} leads outside the recording")
            return [self.path] if about.get("compression_mode") else files
        files = storage_files(self.path) if self.path.is_dir() else [self.path]
        parts: list[Any] = list(files)
        unclosed = files[-1].suffix == ".mcap" and not mcap_repair.is_closed(files[-1])
        if unclosed:
            repaired = mcap_repair.RepairedPath(parts.pop())
            parts += [] if repaired.is_empty else [repaired]
        if unclosed or self.path.is_dir():
            self.warn_interrupted(f"{files[-1].name} has no end" if unclosed else f"no {METADATA}")
        return parts

    @contextmanager
    def _reader(self, part: Any) -> Iterator[Any]:
        reader = require("rosbags.rosbag2", "bags").Reader
        try:
            with reader(part) as opened:
                yield opened
        except Kinect2Error:
            raise
        except Exception as error:  # each storage, codec and deserialiser has its own
            raise InputError(f"{part}: damaged or unreadable bag ({error})") from error

    def _count_messages(self, part: Any) -> Counter[str]:
        counts: Counter[str] = Counter()
        with self._reader(part) as reader:
            for connection in reader.connections:
                counts["/" + connection.topic.lstrip("/")] += connection.msgcount
        return counts

    def _choose_namespace(self, wanted: str | None) -> str:
        topics = sum(self._counts, Counter[str]())
        suffix = f"/{PACKET_TOPIC}"
        found = sorted(topic.removesuffix(suffix) for topic in topics if topic.endswith(suffix))
        chosen = [each for each in found if wanted is None or each.strip("/") == wanted.strip("/")]
        if not found:
            raise InputError(f"{self.path} has no messages on a {PACKET_TOPIC} topic")
        if len(chosen) != 1:
            raise InputError(f"{self.path}: choose a namespace from {', '.join(found)}")
        return chosen[0]

    def _messages(self, *topics: str) -> Iterator[tuple[Any, str, Any]]:
        names = {f"{self.namespace}/{topic}".lstrip("/"): topic for topic in topics}
        for part in self._parts:
            with self._reader(part) as reader:
                wanted = [each for each in reader.connections if each.topic.lstrip("/") in names]
                for connection, _, data in reader.messages(wanted) if wanted else ():
                    message = typestore().deserialize_cdr(data, connection.msgtype)
                    yield part, names[connection.topic.lstrip("/")], message

    def _first_calibration(self) -> Calibration:
        found: dict[str, Any] = {}
        for part, topic, message in self._messages(P0_TOPIC, INTRINSICS_TOPIC):
            with blaming(part), blaming(topic):
                found.setdefault(topic, _calibration_part(topic, message))
            if len(found) == 2:
                self._recorded = found
                return Calibration(found[P0_TOPIC], found[INTRINSICS_TOPIC])
        missing = " or ".join(topic for topic in (P0_TOPIC, INTRINSICS_TOPIC) if topic not in found)
        raise InputError(f"{self.path} has no {missing} message; record all three raw topics")

    def _check_unchanged(self, topic: str, message: Any) -> None:
        if not np.array_equal(_calibration_part(topic, message), self._recorded[topic]):
            raise InputError("the calibration changes here; split the bag, or play it to the node")


def _calibration_part(topic: str, message: Any) -> Any:
    return messages.p0_from(message) if topic == P0_TOPIC else messages.intrinsics_from(message)
