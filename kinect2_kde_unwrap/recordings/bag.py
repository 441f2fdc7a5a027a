"""Reads a rosbag2 of the raw topics."""

import itertools
import struct
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import messages
from ..color import ColorFrame
from ..errors import InputError, Kinect2Error, error_context
from ..messages import (
    COLOR_CALIBRATION_TOPIC,
    COLOR_TOPIC,
    INTRINSICS_TOPIC,
    P0_TOPIC,
    PACKET_TOPIC,
)
from ..sensor.calibration import Calibration
from ..sensor.packet import USED_BYTES, Packet
from ..textfiles import read_yaml
from .bag_writer import typestore
from .base import ColorReader, Recording, numeric_order
from .mcap_storage import McapStorage
from .sqlite_storage import SqliteStorage
from .storage import ZSTD_MAGIC, Storage, decompress

METADATA = "metadata.yaml"
SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_MESSAGE_TYPES = {
    PACKET_TOPIC: "Image",
    P0_TOPIC: "Image",
    INTRINSICS_TOPIC: "CameraInfo",
    COLOR_TOPIC: "CompressedImage",
    COLOR_CALIBRATION_TOPIC: "CameraInfo",
}
_MAX_TOPICS_LISTED = 6
# The calibration is repeated every second, so a few damaged copies can be skipped.
_MAX_CALIBRATION_ATTEMPTS = 5
# A packet counts as unfinished if it has only zeros from this many bytes before its used part ends.
_CHECKED_TAIL_BYTES = 8
# A serialised message starts with a CDR header, whose second byte is 1 for little-endian data.
_CDR_HEADER_BYTES = 4
_CALIBRATION_CHANGED = "the calibration changes here; split the bag, or play it to the node"


def storage_files(folder: Path) -> list[Path]:
    files = {
        p for p in folder.iterdir() if p.name.endswith(SUFFIXES) and not p.name.startswith("._")
    }
    # If a file exists both plain and compressed, the recorder did not finish compressing it.
    return sorted((p for p in files if p.with_suffix("") not in files), key=numeric_order)


@contextmanager
def _reading(path: Path, entry: "_Entry | None" = None) -> Iterator[None]:
    """Turn any failure into an `InputError` that names the file and the message."""
    where = f"{path}: {entry.topic} at frame {entry.frame}" if entry else path
    try:
        with error_context(where):
            yield
    except Kinect2Error:
        raise
    except Exception as error:  # each storage, codec and deserialiser has its own error types
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{where}: damaged or unreadable bag ({cause})") from error


class _Entry(NamedTuple):
    """Where one message of the raw topics is stored."""

    storage: Storage
    location: Any
    topic: str
    frame: int  # the number of packets before it


class _Cursor(ExitStack):
    """Reads messages, and keeps only one of the bag's files open at a time."""

    def __init__(self) -> None:
        super().__init__()
        self._storage: Storage | None = None

    def data(self, entry: _Entry, beginning: bool = False) -> bytes:
        with _reading(entry.storage.path, entry):
            if entry.storage is not self._storage:
                self.close()
                self._read = self.enter_context(entry.storage.reader())
                self._storage = entry.storage
            data = self._read(entry.location, beginning)
            return decompress(data, "zstd") if data.startswith(ZSTD_MAGIC) else data

    def read(self, entry: _Entry, convert: Callable[[Any], Any] = lambda message: message) -> Any:
        data = self.data(entry)
        with _reading(entry.storage.path, entry):
            return convert(
                typestore().deserialize_cdr(data, f"sensor_msgs/msg/{_MESSAGE_TYPES[entry.topic]}")
            )


class BagRecording(Recording):
    format = "rosbag2"

    def __init__(self, path: Path, namespace: str | None = None) -> None:
        self.path = path
        typestore()
        self._metadata = self._read_metadata()
        copy_cache: deque = deque(maxlen=1)
        self._storages = [_open_storage(file, copy_cache) for file in self._find_files()]
        self.namespace = self._choose_namespace(namespace)
        self._entries = list(self._index())
        self._colors = [each for each in self._entries if each.topic == COLOR_TOPIC]
        self._length = sum(each.topic == PACKET_TOPIC for each in self._entries)
        self.color_count = len(self._colors)
        self._warn_of_losses()
        if not self._length:
            raise InputError(f"{path} holds no whole frame")
        self._calibration_by_topic = {
            topic: self._first_calibration(topic) for topic in (P0_TOPIC, INTRINSICS_TOPIC)
        }
        self.calibration = Calibration(*self._calibration_by_topic.values())
        if any(each.topic == COLOR_CALIBRATION_TOPIC for each in self._entries):
            with self.optional_color():
                self.color_calibration = self._first_calibration(COLOR_CALIBRATION_TOPIC)
                self._calibration_by_topic[COLOR_CALIBRATION_TOPIC] = self.color_calibration

    def __len__(self) -> int:
        return self._length

    def packets(self, frames: range) -> Iterator[Packet]:
        return self._packets(frames, with_color=False)

    def _packets_for_color(self, frames: range) -> Iterator[Packet]:
        return self._packets(frames, with_color=True)

    def _packets(self, frames: range, with_color: bool) -> Iterator[Packet]:
        with _Cursor() as cursor:
            for entry in itertools.takewhile(
                lambda entry: entry.frame < frames.stop, self._entries
            ):
                if entry.topic == PACKET_TOPIC and entry.frame in frames:
                    yield cursor.read(entry, _packet)
                elif entry.topic in self._calibration_by_topic and self._has_changed(cursor, entry):
                    where = f"{entry.storage.path}: {entry.topic} at frame {entry.frame}"
                    if with_color or entry.topic != COLOR_CALIBRATION_TOPIC:
                        raise InputError(f"{where}: {_CALIBRATION_CHANGED}")
                    self.warn(f"{self.path}: {COLOR_CALIBRATION_TOPIC} changes within the bag")

    def _color_stamps_ns(self) -> dict[int, int]:
        stamps_ns = {}
        with _Cursor() as cursor:
            for number, entry in enumerate(self._colors):
                with self.optional_color(), _reading(entry.storage.path, entry):
                    head = cursor.data(entry, beginning=True)
                    seconds, rest_ns = struct.unpack_from(
                        "<iI" if head[1] else ">iI", head, _CDR_HEADER_BYTES
                    )
                    stamps_ns[number] = seconds * 10**9 + rest_ns
        return stamps_ns

    @contextmanager
    def _color_reader(self) -> Iterator[ColorReader]:
        def read(number: int) -> ColorFrame | None:
            color = None
            with self.optional_color():
                message = cursor.read(self._colors[number])
                color = ColorFrame(message.data, messages.stamp_ns(message.header))
            return color

        with _Cursor() as cursor:
            yield read

    def _read_metadata(self) -> dict[str, Any] | None:
        file = self.path / METADATA
        if not (self.path.is_dir() and file.exists() and file.stat().st_size):
            return None
        metadata = read_yaml(file).get("rosbag2_bagfile_information")
        if not isinstance(metadata, dict) or not isinstance(
            metadata.get("relative_file_paths"), list
        ):
            raise InputError(f"{file} does not list the bag's files")
        return metadata

    def _find_files(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        names = self._metadata["relative_file_paths"] if self._metadata else []
        listed = [self.path / Path(str(name)).name for name in names]
        # Also take unlisted files, because `ros2 bag reindex` omits a file that it cannot read.
        files = list(dict.fromkeys(listed + storage_files(self.path)))
        for file in files:
            if "\0" in file.name or not file.resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"{file} leads outside the recording")
        return files

    def _topics(self) -> Iterator[str]:
        return (
            "/" + topic.lstrip("/") for storage in self._storages for topic, _ in storage.entries
        )

    def _index(self) -> Iterator[_Entry]:
        """Yield the complete messages of the raw topics, and note the first loss."""
        topics = {f"{self.namespace}/{each}".lstrip("/"): each for each in _MESSAGE_TYPES}
        frame = 0
        self._first_loss: str | None = None
        for storage in self._storages:
            for number, (name, location) in enumerate(storage.entries, 1):
                topic = topics.get(name.lstrip("/"))
                if topic is None:
                    continue
                entry = _Entry(storage, location, topic, frame)
                is_last = number == len(storage.entries)
                if is_last and storage.may_end_in_zeros and _is_unfinished(entry):
                    storage.truncated = True
                    break
                yield entry
                if topic == PACKET_TOPIC:
                    frame += 1
            if storage.truncated and not self._first_loss:
                name = storage.path.name
                self._first_loss = f"{name} has no end, or is damaged, at frame {frame}"

    def _warn_of_losses(self) -> None:
        if self._first_loss or (self.path.is_dir() and not (self.path / METADATA).exists()):
            self.warn_interrupted(self._first_loss or f"no {METADATA}")
            return
        with suppress(KeyError, TypeError):  # the counts are optional
            for each in (self._metadata or {})["topics_with_message_count"]:
                is_packets = each["topic_metadata"]["name"] == f"{self.namespace}/{PACKET_TOPIC}"
                if is_packets and each["message_count"] > self._length:
                    found = f"only {self._length} are found, up to frame {self._length - 1}"
                    self.warn(f"{self.path} lists {each['message_count']} frames, but {found}")

    def _choose_namespace(self, wanted: str | None) -> str:
        topics = sorted(set(self._topics()))
        suffix = f"/{PACKET_TOPIC}"
        found = [topic.removesuffix(suffix) for topic in topics if topic.endswith(suffix)]
        chosen = [each for each in found if wanted is None or each.strip("/") == wanted.strip("/")]
        if not found:
            others = _describe_other_topics(topics)
            raise InputError(f"{self.path} has no messages on a {PACKET_TOPIC} topic{others}")
        if len(chosen) != 1:
            raise InputError(f"{self.path}: choose a namespace from {', '.join(found)}")
        return chosen[0]

    def _calibration_part(self, cursor: _Cursor, entry: _Entry) -> Any:
        if entry.topic == COLOR_CALIBRATION_TOPIC:
            ir = self._calibration_by_topic[INTRINSICS_TOPIC]
            return cursor.read(entry, lambda info: messages.factory_color_from(info, ir))
        return cursor.read(
            entry, messages.p0_from if entry.topic == P0_TOPIC else messages.intrinsics_from
        )

    def _first_calibration(self, topic: str) -> Any:
        """Return the content of the first readable message on a calibration topic."""
        failure = InputError(f"{self.path} has no {topic} message; record all three raw topics")
        with _Cursor() as cursor:
            for entry in itertools.islice(
                (entry for entry in self._entries if entry.topic == topic),
                _MAX_CALIBRATION_ATTEMPTS,
            ):
                try:
                    return self._calibration_part(cursor, entry)
                except InputError as error:
                    failure = error
        raise failure

    def _has_changed(self, cursor: _Cursor, entry: _Entry) -> bool:
        try:
            return not np.array_equal(
                self._calibration_part(cursor, entry), self._calibration_by_topic[entry.topic]
            )
        except InputError as error:
            self.warn(f"{error}; keeping the calibration")
            return False


def _open_storage(file: Path, copy_cache: deque) -> Storage:
    with _reading(file):
        is_mcap = file.name.removesuffix(".zstd").endswith(".mcap")
        return McapStorage(file) if is_mcap else SqliteStorage(file, copy_cache)


def _packet(message: Any) -> Packet:
    header = message.header
    return Packet(messages.packet_from(message), messages.stamp_ns(header), None, header.frame_id)


def _is_unfinished(entry: _Entry) -> bool:
    """Return whether zeros may have replaced the end of a file's last message.

    In a complete packet, only the unused tenth sub-image can be all zeros.
    """
    if entry.topic != PACKET_TOPIC:
        # A JPEG is checked when it is decoded. A calibration is repeated, so it can be dropped.
        return entry.topic != COLOR_TOPIC
    with _Cursor() as cursor, suppress(InputError):
        return not cursor.read(entry, _packet).data[USED_BYTES - _CHECKED_TAIL_BYTES :].any()
    return True


def _describe_other_topics(topics: list[str]) -> str:
    """Continue the error for a bag without packets, by saying what the bag holds."""
    decoded = [each for each in topics if any(word in each for word in ("depth", "points", "_ir"))]
    listed = decoded or topics
    held = ", ".join(listed[:_MAX_TOPICS_LISTED])
    if len(listed) > _MAX_TOPICS_LISTED:
        held += ", ..."
    if decoded:
        return (
            f". It holds {held}: already decoded, without the phases that unwrapping needs. "
            "Record the raw topics, as the launch argument record:= does"
        )
    return f"; it holds {held}" if topics else ", nor any whole message"
