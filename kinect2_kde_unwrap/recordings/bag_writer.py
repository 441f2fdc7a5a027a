"""Writes rosbag2."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from ..messages import DEFAULT_NAMESPACE, OPTICAL_FRAME, PACKET_TOPIC, MessageBuilder, stamp_ns
from ..sensor.calibration import Calibration
from ..sensor.packet import Packet

STORAGES = ("mcap", "sqlite3")
_REPEAT_CALIBRATION_NS = 10**9


@cache
def typestore() -> Any:
    typesys = require("rosbags.typesys", "bags")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


class BagWriter:
    """A new bag, with its topics under `namespace`. Close it, even after an error."""

    def __init__(
        self, path: Path, namespace: str = DEFAULT_NAMESPACE, storage: str = "mcap"
    ) -> None:
        rosbag2 = require("rosbags.rosbag2", "bags")
        self.build = MessageBuilder(
            {name.rpartition("/")[2]: kind for name, kind in typestore().types.items()},
            lambda array: np.ascontiguousarray(array).view(np.uint8).ravel(),
            np.array,
        )
        self._prefix = f"/{namespace.strip('/')}".rstrip("/")
        self._connections: dict[str, Any] = {}
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()  # rosbags insists on making the folder
        # Version 8 keeps QoS as text, which Humble reads too.
        plugin = rosbag2.StoragePlugin[storage.upper()]
        self._writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        self._writer.open()

    def write(self, topic: str, message: Any, latched: bool = False) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                f"{self._prefix}/{topic}",
                kind,
                typestore=typestore(),
                offered_qos_profiles=[_qos(latched)],
            )
        data = typestore().serialize_cdr(message, kind)
        self._writer.write(self._connections[topic], stamp_ns(message.header), data)

    def close(self) -> None:
        self._writer.close()


def _qos(latched: bool) -> Any:
    types = require("rosbags.interfaces", "bags")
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
) -> None:
    """What recording the bridge's topics would give."""
    bag = BagWriter(path, namespace, storage)
    try:
        calibrated_ns = None
        for packet in packets:
            header = bag.build.header(packet.stamp_ns, OPTICAL_FRAME)
            if calibrated_ns is None or packet.stamp_ns - calibrated_ns >= _REPEAT_CALIBRATION_NS:
                for topic, message in bag.build.calibration(header, calibration).items():
                    bag.write(topic, message, latched=True)
                calibrated_ns = packet.stamp_ns
            bag.write(PACKET_TOPIC, bag.build.packet(header, packet.data))
    finally:
        bag.close()
