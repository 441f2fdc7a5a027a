"""Reads the sensor's pose on the robot from TF."""

import importlib
from types import ModuleType
from typing import Any, NamedTuple

from numpy.typing import NDArray
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from ... import messages
from ...errors import UnavailableError
from ...sensor.geometry import pose_from
from ..plumbing.base_node import BaseNode
from ..plumbing.topics import Input

# If TF has not reached a packet's stamp, its newest transform is used up to this age. That allows
# for joint states at 10 Hz.
MAX_AGE_NS = 150_000_000
# How long transforms are kept. This is tf2's default.
CACHE_NS = 10 * 10**9
# Messages in each subscription's history, as in tf2's own listener.
_HISTORY_DEPTH = 100


class Mount(NamedTuple):
    pose: NDArray | None = None  # (4, 4), takes points from the optical frame to the base frame
    problem: str = ""  # if set, `pose` is the last known one and no space may be cleared


def import_tf2() -> ModuleType:
    try:
        return importlib.import_module("tf2_ros")
    except ImportError as error:
        raise UnavailableError(
            f"base_frame needs the Python package tf2_ros, which comes with a full ROS 2 ({error})"
        ) from error


def pose_matrix(transform: Any) -> NDArray:
    """Convert a `geometry_msgs/Transform` to a (4, 4) matrix."""
    q, t = transform.rotation, transform.translation
    return pose_from([t.x, t.y, t.z], [q.x, q.y, q.z, q.w])


class MountLookup:
    """Looks up the mount without waiting. `tf2` is the module `tf2_ros`."""

    def __init__(self, tf2: Any) -> None:
        self._error = tf2.TransformException
        self._buffer = tf2.Buffer(Duration(nanoseconds=CACHE_NS))
        self._last_stamp_ns = 0
        self._last_poses: dict[tuple[str, str], NDArray] = {}

    def subscribe(self, node: BaseNode) -> list[Input]:
        kind = importlib.import_module("tf2_msgs.msg").TFMessage
        latched = QoSProfile(depth=_HISTORY_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        return [
            node.subscribe(kind, "/tf", self._on_tf, QoSProfile(depth=_HISTORY_DEPTH)),
            node.subscribe(kind, "/tf_static", self._on_static_tf, latched),
        ]

    def at(self, base_frame: str, frame: str, stamp_ns: int) -> Mount:
        if stamp_ns < self._last_stamp_ns:  # a bag or a simulation has started again
            self._buffer.clear()  # this keeps the static transforms
        self._last_stamp_ns = stamp_ns
        frames = base_frame, frame
        try:
            found = self._lookup(*frames, stamp_ns)
            cause = "its transform is out of date; check its rate, the clocks and use_sim_time"
        except self._error as error:
            found, cause = None, str(error).strip()
        if found is None:
            problem = f"TF has no pose of {frame} in {base_frame}: {cause}"
            return Mount(self._last_poses.get(frames), problem)
        self._last_poses = {frames: pose_matrix(found.transform)}
        return Mount(self._last_poses[frames])

    def _lookup(self, base_frame: str, frame: str, stamp_ns: int) -> Any:
        """Return the `TransformStamped`, or None if TF has it only for other times."""
        newest = self._buffer.lookup_transform_core(base_frame, frame, Time())
        newest_ns = messages.stamp_ns(newest.header)  # 0 if the mount is static
        if newest_ns > stamp_ns + CACHE_NS:  # tf2 would reject all current transforms as too old
            self._buffer.clear()
            return None
        if 0 < newest_ns <= stamp_ns:
            return newest if stamp_ns - newest_ns <= MAX_AGE_NS else None
        return self._buffer.lookup_transform_core(base_frame, frame, Time(nanoseconds=stamp_ns))

    def _on_tf(self, message: Any) -> None:
        for each in message.transforms:
            # The level frame is this node's result, and must not become its input.
            if each.child_frame_id != messages.level_frame_id(each.header.frame_id):
                self._buffer.set_transform(each, "/tf")

    def _on_static_tf(self, message: Any) -> None:
        for each in message.transforms:
            self._buffer.set_transform_static(each, "/tf_static")
