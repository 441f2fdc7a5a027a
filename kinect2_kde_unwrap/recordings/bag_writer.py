"""Writes rosbag2 folders with the rosbags library."""

import resource
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..color import ColorFrame, FactoryColor
from ..color.frames import in_order
from ..errors import InputError
from ..extras import require
from ..messages import (
    COLOR_TOPIC,
    DEFAULT_NAMESPACE,
    OPTICAL_FRAME,
    PACKET_TOPIC,
    MessageBuilder,
    color_frame_id,
    stamp_ns,
)
from ..sensor.calibration import Calibration
from ..sensor.packet import Packet

STORAGES = ("mcap", "sqlite3")
# The calibration is repeated as the bridge repeats it, so that a bag can be played from the middle.
_REPEAT_CALIBRATION_NS = 10**9
# The space that is reserved for closing a bag: a fixed part, and an index entry for each message.
_CLOSING_BYTES = 2**18
_INDEX_BYTES_PER_MESSAGE = 200
# Allows for the storage format's overhead on a message.
_STORAGE_OVERHEAD_FACTOR = 1.01
# This version of the metadata stores QoS as text, which Humble can read too.
_METADATA_VERSION = 8


@cache
def typestore() -> Any:
    """Return rosbags' message types. Raises `UnavailableError` if rosbags is missing."""
    typesys = require("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


def _sqlite_storage(folder: Path) -> Any:
    """Create rosbags' SQLite writer. Its constructor would put the path in a URI unquoted."""
    kind = require("rosbags.rosbag2.storage_sqlite3").Sqlite3Writer
    storage = kind.__new__(kind)
    storage.path = folder / f"{folder.name}.db3"
    storage.conn = sqlite3.connect(storage.path)
    storage.conn.executescript("PRAGMA synchronous = OFF;" + kind.SQLITE_SCHEMA)
    storage.cursor = storage.conn.cursor()
    return storage


def _open_writer(folder: Path, storage: str) -> Any:
    """Open a rosbags writer in a folder that may already exist.

    `Writer.open` fails unless it creates the folder itself, so its steps are done here.
    """
    rosbag2 = require("rosbags.rosbag2")
    metadata = folder / "metadata.yaml"
    if metadata.exists() or any(folder.glob("*.db3")) or any(folder.glob("*.mcap")):
        raise InputError(f"{folder} already holds a bag")
    folder.mkdir(parents=True, exist_ok=True)
    plugin = rosbag2.StoragePlugin[storage.upper()]
    writer = rosbag2.Writer(metadata, version=_METADATA_VERSION, storage_plugin=plugin)
    writer.path, writer.metapath = folder, metadata
    if storage == "sqlite3":
        writer.storage = _sqlite_storage(folder)
    else:
        writer.storage = writer.STORAGE_PLUGINS[plugin](folder, writer.compression_mode)
    return writer


class BagWriter:
    """A new bag, with its topics under `namespace`. Close it, even after an error."""

    def __init__(
        self, path: Path, namespace: str = DEFAULT_NAMESPACE, storage: str = "mcap"
    ) -> None:
        self.build = MessageBuilder(
            {name.rpartition("/")[2]: kind for name, kind in typestore().types.items()},
            lambda array: np.ascontiguousarray(array).view(np.uint8).ravel(),
            np.array,
        )
        self._prefix = f"/{namespace.strip('/')}".rstrip("/")
        self._connections: dict[str, Any] = {}
        self._path = path
        self._failed = False
        self._message_count = 0
        with self._reporting_failure():
            self._writer = _open_writer(path.absolute(), storage)

    def write(
        self, topic: str, message: Any, latched: bool = False, at_ns: int | None = None
    ) -> None:
        """Write and flush one message, so that it survives if the process is killed.

        `at_ns` is its time in the bag, by default the stamp of its header.
        """
        kind = message.__msgtype__
        storage = self._writer.storage
        data = typestore().serialize_cdr(message, kind)
        self.check_free_space(len(data))
        self._message_count += 1
        with self._reporting_failure():
            if topic not in self._connections:
                self._connections[topic] = self._writer.add_connection(
                    topic if topic.startswith("/") else f"{self._prefix}/{topic}",
                    kind,
                    typestore=typestore(),
                    offered_qos_profiles=[_qos(latched)],
                )
            at_ns = stamp_ns(message.header) if at_ns is None else at_ns
            self._writer.write(self._connections[topic], at_ns, data)
            if hasattr(storage, "conn"):
                storage.conn.commit()
            else:
                storage.bio.flush()

    def check_free_space(self, size: int) -> None:
        """Raise unless `size` more bytes fit, with enough space left to close the bag."""
        free = shutil.disk_usage(self._path).free
        if (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - self._writer.storage.path.stat().st_size)
        reserved = _CLOSING_BYTES + _INDEX_BYTES_PER_MESSAGE * self._message_count
        if free < _STORAGE_OVERHEAD_FACTOR * size + reserved:
            raise OSError(f"{self._path}: No space left on device; the frames before are kept")

    def close(self) -> None:
        """Finish the bag. After a failed write it stays unfinished, and opens as interrupted."""
        if self._failed:
            storage = self._writer.storage
            with suppress(OSError, sqlite3.Error):
                (storage.conn if hasattr(storage, "conn") else storage.bio).close()
            return
        with self._reporting_failure():
            self._writer.close()

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            self._failed = True
            cause = getattr(error, "strerror", None) or error
            raise OSError(
                f"{self._path}: {cause}; the bag has no end, so other programs may not open it. "
                "kinect2-kde reads a raw one's whole frames; to recover a decoded one, make room "
                "and decode again with --overwrite"
            ) from error


def _qos(latched: bool) -> Any:
    types = require("rosbags.interfaces")
    unlimited = types.QosTime(0, 0)
    return types.Qos(
        history=types.QosHistory.KEEP_LAST,
        depth=5,
        reliability=types.QosReliability.RELIABLE,
        durability=types.QosDurability["TRANSIENT_LOCAL" if latched else "VOLATILE"],
        deadline=unlimited,
        lifespan=unlimited,
        liveliness=types.QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=unlimited,
        avoid_ros_namespace_conventions=False,
    )


def write_raw_bag(
    path: Path,
    calibration: Calibration,
    packets: Iterable[Packet],
    namespace: str = DEFAULT_NAMESPACE,
    storage: str = "mcap",
    color_calibration: FactoryColor | None = None,
    colors: Iterable[ColorFrame] = (),
) -> None:
    """Write a bag like one that is recorded from the bridge's topics."""
    bag = BagWriter(path, namespace, storage)
    try:
        calibrated_ns = None
        frame_id = OPTICAL_FRAME
        for frame in in_order(packets, colors):
            if isinstance(frame, ColorFrame):
                header = bag.build.header(max(0, frame.stamp_ns), color_frame_id(frame_id))
                bag.write(COLOR_TOPIC, bag.build.color(header, frame.data))
                continue
            frame_id = frame.frame_id or frame_id
            header = bag.build.header(frame.stamp_ns, frame_id)
            if calibrated_ns is None or frame.stamp_ns - calibrated_ns >= _REPEAT_CALIBRATION_NS:
                made = bag.build.calibration(header, calibration, color_calibration)
                for topic, message in made.items():
                    bag.write(topic, message, latched=True)
                calibrated_ns = frame.stamp_ns
            bag.write(PACKET_TOPIC, bag.build.packet(header, frame.data))
    finally:
        bag.close()
