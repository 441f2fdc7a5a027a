"""Reads a rosbag2 of the raw topics."""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import messages
from ..color import ColorFrame
from ..errors import InputError, Kinect2Error, blaming
from ..extras import require
from ..messages import (
    COLOR_CALIBRATION_TOPIC,
    COLOR_TOPIC,
    INTRINSICS_TOPIC,
    P0_TOPIC,
    PACKET_TOPIC,
)
from ..sensor.calibration import Calibration
from ..sensor.packet import Packet
from ..textfiles import read_yaml
from .bag_writer import typestore
from .base import Recording, numeric_order
from .mcap_storage import McapStorage
from .sqlite_storage import SqliteStorage
from .storage import ZSTD_MAGIC, Storage, unpack

METADATA = "metadata.yaml"
SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_TYPES = {
    PACKET_TOPIC: "Image",
    P0_TOPIC: "Image",
    INTRINSICS_TOPIC: "CameraInfo",
    COLOR_TOPIC: "CompressedImage",
    COLOR_CALIBRATION_TOPIC: "CameraInfo",
}
_MOST_TOPICS_NAMED = 6


def storage_files(folder: Path) -> list[Path]:
    files = {
        p for p in folder.iterdir() if p.name.endswith(SUFFIXES) and not p.name.startswith("._")
    }
    # While both are there, the recorder has not finished compressing.
    return sorted((p for p in files if p.with_suffix("") not in files), key=numeric_order)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with blaming(path):
            yield
    except Kinect2Error:
        raise
    except Exception as error:  # each storage, codec and deserialiser has its own
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: damaged or unreadable bag ({cause})") from error


class BagRecording(Recording):
    format = "rosbag2"

    def __init__(self, path: Path, namespace: str | None = None) -> None:
        self.path = path
        typestore()
        self._parts = [(file, self._open(file)) for file in self._find_files()]
        cut = [file.name for file, storage in self._parts if storage.cut]
        if cut or (path.is_dir() and not (path / METADATA).exists()):
            self.warn_interrupted(f"{cut[0]} has no end" if cut else f"no {METADATA}")
        self.namespace = self._choose_namespace(namespace)
        self._length = self._count(PACKET_TOPIC)
        self.color_count = self._count(COLOR_TOPIC)
        self._recorded = {topic: self._first(topic) for topic in (P0_TOPIC, INTRINSICS_TOPIC)}
        self.calibration = Calibration(*self._recorded.values())
        for _, _, _, info in itertools.islice(self._messages({COLOR_CALIBRATION_TOPIC}), 1):
            with self.optional_color():
                self.color_calibration = messages.factory_color_from(
                    info, self.calibration.intrinsics
                )

    def __len__(self) -> int:
        return self._length

    def packets(self, frames: range) -> Iterator[Packet]:
        topics = {PACKET_TOPIC, P0_TOPIC, INTRINSICS_TOPIC}
        for file, index, topic, message in self._messages(topics, frames):
            with blaming(file), blaming(f"{topic} at frame {index}"):
                if topic != PACKET_TOPIC:
                    self._check_unchanged(topic, message)
                    continue
                data = messages.packet_from(message)
            yield Packet(data, messages.stamp_ns(message.header), None, message.header.frame_id)

    def colors(self) -> Iterator[ColorFrame]:
        for _, _, _, message in self._messages({COLOR_TOPIC}):
            yield ColorFrame(message.data, messages.stamp_ns(message.header))

    def _find_files(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        files = storage_files(self.path)
        if (self.path / METADATA).exists() and (self.path / METADATA).stat().st_size:
            about = read_yaml(self.path / METADATA).get("rosbag2_bagfile_information")
            names = about.get("relative_file_paths") if isinstance(about, dict) else None
            if not isinstance(names, list):
                raise InputError(f"{self.path / METADATA} does not list the bag's files")
            listed = [self.path / Path(str(name)).name for name in names]
            # Reindexing leaves out a file that it cannot read.
            files = listed + [file for file in files if file not in listed]
        for file in files:
            if "\0" in file.name or not file.resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"{file} leads outside the recording")
        return files

    def _open(self, file: Path) -> Storage:
        with _reading(file):
            plain = self._unpacked(file) if file.suffix == ".zstd" else file
            return McapStorage(plain) if plain.suffix == ".mcap" else SqliteStorage(plain)

    def _unpacked(self, file: Path) -> Path:
        """A copy that lasts as long as this recording."""
        zstandard = require("zstandard")
        if not hasattr(self, "_scratch"):
            self._scratch = tempfile.TemporaryDirectory()
        plain = Path(self._scratch.name, file.stem)
        with file.open("rb") as source, plain.open("wb") as target, suppress(zstandard.ZstdError):
            zstandard.ZstdDecompressor().copy_stream(source, target)
        return plain

    def _topics(self) -> Iterator[str]:
        return ("/" + topic.lstrip("/") for _, part in self._parts for topic, _ in part.entries)

    def _count(self, topic: str) -> int:
        return sum(each == f"{self.namespace}/{topic}" for each in self._topics())

    def _choose_namespace(self, wanted: str | None) -> str:
        topics, suffix = sorted(set(self._topics())), f"/{PACKET_TOPIC}"
        found = [topic.removesuffix(suffix) for topic in topics if topic.endswith(suffix)]
        chosen = [each for each in found if wanted is None or each.strip("/") == wanted.strip("/")]
        if not found:
            raise InputError(
                f"{self.path} has no messages on a {PACKET_TOPIC} topic{_instead(topics)}"
            )
        if len(chosen) != 1:
            raise InputError(f"{self.path}: choose a namespace from {', '.join(found)}")
        return chosen[0]

    def _messages(
        self, topics: set[str], frames: range | None = None
    ) -> Iterator[tuple[Path, int, str, Any]]:
        """With its file and the number of packets before it. Packets only of `frames`."""
        names, index = {f"{self.namespace}/{each}".lstrip("/"): each for each in _TYPES}, 0
        for file, part in self._parts:
            chosen = []
            for name, place in part.entries:
                topic = names.get(name.lstrip("/"), "")
                if frames is not None and index >= frames.stop:
                    break
                if topic in topics and (topic != PACKET_TOPIC or frames is None or index in frames):
                    chosen.append((index, topic, place))
                index += topic == PACKET_TOPIC
            stored = part.read(place for _, _, place in chosen)
            for before, topic, _ in chosen:
                with _reading(file):
                    data = next(stored)
                    data = unpack(data, "zstd") if data.startswith(ZSTD_MAGIC) else data
                    message = typestore().deserialize_cdr(data, f"sensor_msgs/msg/{_TYPES[topic]}")
                yield file, before, topic, message

    def _first(self, topic: str) -> Any:
        for file, _, _, message in self._messages({topic}):
            with blaming(file), blaming(topic):
                return _calibration_part(topic, message)
        raise InputError(f"{self.path} has no {topic} message; record all three raw topics")

    def _check_unchanged(self, topic: str, message: Any) -> None:
        if not np.array_equal(_calibration_part(topic, message), self._recorded[topic]):
            raise InputError("the calibration changes here; split the bag, or play it to the node")


def _calibration_part(topic: str, message: Any) -> Any:
    return messages.p0_from(message) if topic == P0_TOPIC else messages.intrinsics_from(message)


def _instead(topics: list[str]) -> str:
    decoded = [each for each in topics if any(word in each for word in ("depth", "points", "_ir"))]
    listed = decoded or topics
    held = ", ".join(listed[:_MOST_TOPICS_NAMED]) + (", ..." * (len(listed) > _MOST_TOPICS_NAMED))
    if decoded:
        return (
            f". It holds {held}: already decoded, without the phases that unwrapping needs. "
            "Record the raw topics, as the launch argument record:= does"
        )
    return f"; it holds {held}" if topics else ", nor any whole message"
