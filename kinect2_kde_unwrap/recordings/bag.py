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
from ..errors import InputError, Kinect2Error, blaming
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
_CHANGES = "the calibration changes here; split the bag, or play it to the node"


def storage_files(folder: Path) -> list[Path]:
    files = {
        p for p in folder.iterdir() if p.name.endswith(SUFFIXES) and not p.name.startswith("._")
    }
    # While both are there, the recorder has not finished compressing.
    return sorted((p for p in files if p.with_suffix("") not in files), key=numeric_order)


@contextmanager
def _reading(path: Path, at: "_Message | None" = None) -> Iterator[None]:
    where = f"{path}: {at.topic} at frame {at.frame}" if at else path
    try:
        with blaming(where):
            yield
    except Kinect2Error:
        raise
    except Exception as error:  # each storage, codec and deserialiser has its own
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{where}: damaged or unreadable bag ({cause})") from error


class _Message(NamedTuple):
    part: Storage
    place: Any
    topic: str
    frame: int  # the number of packets before it


class _Cursor(ExitStack):
    """Reads messages from one file at a time."""

    def __init__(self) -> None:
        super().__init__()
        self._part: Storage | None = None

    def data(self, at: _Message, beginning: bool = False) -> bytes:
        with _reading(at.part.path, at):
            if at.part is not self._part:
                self.close()
                self._read, self._part = self.enter_context(at.part.reader()), at.part
            data = self._read(at.place, beginning)
            return unpack(data, "zstd") if data.startswith(ZSTD_MAGIC) else data

    def read(self, at: _Message, convert: Callable[[Any], Any] = lambda message: message) -> Any:
        data = self.data(at)
        with _reading(at.part.path, at):
            return convert(typestore().deserialize_cdr(data, f"sensor_msgs/msg/{_TYPES[at.topic]}"))


class BagRecording(Recording):
    format = "rosbag2"

    def __init__(self, path: Path, namespace: str | None = None) -> None:
        self.path = path
        typestore()
        self._about = self._read_metadata()
        kept: deque = deque(maxlen=1)
        self._parts = [_open(file, kept) for file in self._find_files()]
        self.namespace = self._choose_namespace(namespace)
        self._messages = list(self._index())
        self._colors = [each for each in self._messages if each.topic == COLOR_TOPIC]
        self._length = sum(each.topic == PACKET_TOPIC for each in self._messages)
        self.color_count = len(self._colors)
        self._warn_of_losses()
        if not self._length:
            raise InputError(f"{path} holds no whole frame")
        self._recorded = {topic: self._first(topic) for topic in (P0_TOPIC, INTRINSICS_TOPIC)}
        self.calibration = Calibration(*self._recorded.values())
        if any(each.topic == COLOR_CALIBRATION_TOPIC for each in self._messages):
            with self.optional_color():
                self.color_calibration = self._first(COLOR_CALIBRATION_TOPIC)
                self._recorded[COLOR_CALIBRATION_TOPIC] = self.color_calibration

    def __len__(self) -> int:
        return self._length

    def packets(self, frames: range) -> Iterator[Packet]:
        return self._packets(frames, with_color=False)

    def _packets_for_color(self, frames: range) -> Iterator[Packet]:
        return self._packets(frames, with_color=True)

    def _packets(self, frames: range, with_color: bool) -> Iterator[Packet]:
        with _Cursor() as cursor:
            for at in itertools.takewhile(lambda at: at.frame < frames.stop, self._messages):
                if at.topic == PACKET_TOPIC and at.frame in frames:
                    yield cursor.read(at, _packet)
                elif at.topic in self._recorded and self._has_changed(cursor, at):
                    change = f"{at.part.path}: {at.topic} at frame {at.frame}: {_CHANGES}"
                    if with_color or at.topic != COLOR_CALIBRATION_TOPIC:
                        raise InputError(change)
                    self.warn(f"{self.path}: {COLOR_CALIBRATION_TOPIC} changes within the bag")

    def _color_stamps_ns(self) -> dict[int, int]:
        stamps_ns = {}
        with _Cursor() as cursor:
            for number, at in enumerate(self._colors):
                with self.optional_color(), _reading(at.part.path, at):
                    head = cursor.data(at, beginning=True)
                    seconds, rest_ns = struct.unpack_from("<iI" if head[1] else ">iI", head, 4)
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
        about = read_yaml(file).get("rosbag2_bagfile_information")
        if not isinstance(about, dict) or not isinstance(about.get("relative_file_paths"), list):
            raise InputError(f"{file} does not list the bag's files")
        return about

    def _find_files(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        names = self._about["relative_file_paths"] if self._about else []
        listed = [self.path / Path(str(name)).name for name in names]
        # Reindexing leaves out a file that it cannot read.
        files = list(dict.fromkeys(listed + storage_files(self.path)))
        for file in files:
            if "\0" in file.name or not file.resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"{file} leads outside the recording")
        return files

    def _topics(self) -> Iterator[str]:
        return ("/" + topic.lstrip("/") for part in self._parts for topic, _ in part.entries)

    def _index(self) -> Iterator[_Message]:
        names, frame = {f"{self.namespace}/{each}".lstrip("/"): each for each in _TYPES}, 0
        self._first_lost: str | None = None
        for part in self._parts:
            for number, (name, place) in enumerate(part.entries, 1):
                at = _Message(part, place, names.get(name.lstrip("/"), ""), frame)
                if at.topic and part.may_end_in_zeros and number == len(part.entries):
                    if _lacks_its_end(at):
                        part.cut = True
                        break
                if at.topic:
                    yield at
                frame += at.topic == PACKET_TOPIC
            if part.cut and not self._first_lost:
                self._first_lost = f"{part.path.name} has no end, or is damaged, at frame {frame}"

    def _warn_of_losses(self) -> None:
        if self._first_lost or (self.path.is_dir() and not (self.path / METADATA).exists()):
            self.warn_interrupted(self._first_lost or f"no {METADATA}")
            return
        with suppress(KeyError, TypeError):  # the counts are optional
            for each in (self._about or {})["topics_with_message_count"]:
                is_packets = each["topic_metadata"]["name"] == f"{self.namespace}/{PACKET_TOPIC}"
                if is_packets and each["message_count"] > self._length:
                    found = f"only {self._length} are found, up to frame {self._length - 1}"
                    self.warn(f"{self.path} lists {each['message_count']} frames, but {found}")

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

    def _calibration_part(self, cursor: _Cursor, at: _Message) -> Any:
        if at.topic == COLOR_CALIBRATION_TOPIC:
            ir = self._recorded[INTRINSICS_TOPIC]
            return cursor.read(at, lambda info: messages.factory_color_from(info, ir))
        return cursor.read(
            at, messages.p0_from if at.topic == P0_TOPIC else messages.intrinsics_from
        )

    def _first(self, topic: str) -> Any:
        """The first that can be read, since it is repeated."""
        failure = InputError(f"{self.path} has no {topic} message; record all three raw topics")
        with _Cursor() as cursor:
            for at in itertools.islice((at for at in self._messages if at.topic == topic), 5):
                try:
                    return self._calibration_part(cursor, at)
                except InputError as error:
                    failure = error
        raise failure

    def _has_changed(self, cursor: _Cursor, at: _Message) -> bool:
        try:
            return not np.array_equal(self._calibration_part(cursor, at), self._recorded[at.topic])
        except InputError as error:
            self.warn(f"{error}; keeping the calibration")
            return False


def _open(file: Path, kept: deque) -> Storage:
    with _reading(file):
        is_mcap = file.name.removesuffix(".zstd").endswith(".mcap")
        return McapStorage(file) if is_mcap else SqliteStorage(file, kept)


def _packet(message: Any) -> Packet:
    header = message.header
    return Packet(messages.packet_from(message), messages.stamp_ns(header), None, header.frame_id)


def _lacks_its_end(at: _Message) -> bool:
    """Of a whole packet, only the unused tenth sub-image can be zeros."""
    if at.topic != PACKET_TOPIC:
        return at.topic != COLOR_TOPIC  # a JPEG shows its own end, and calibrations repeat
    with _Cursor() as cursor, suppress(InputError):
        return not cursor.read(at, _packet).data[USED_BYTES - 8 :].any()
    return True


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
