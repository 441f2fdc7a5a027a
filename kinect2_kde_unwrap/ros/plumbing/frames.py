"""Publishes transforms to TF. tf2_msgs is optional, because the ROS wheels may not have it."""

import importlib
from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile

from ...messages import MessageBuilder
from .base_node import BaseNode
from .conversion import builder


class TransformPublisher:
    """Without tf2_msgs, it warns once that the frame described by `what` is not published."""

    def __init__(self, node: BaseNode, topic: str, qos: QoSProfile, what: str) -> None:
        self._node = node
        self._warning = f"tf2_msgs is missing, so {what} is not in TF"
        self._output = None
        try:
            kind = importlib.import_module("tf2_msgs.msg").TFMessage
        except ImportError:
            return
        geometry = importlib.import_module("geometry_msgs.msg")
        parts = ("TransformStamped", "Transform", "Vector3", "Quaternion")
        self._build = builder(kind, *(getattr(geometry, name) for name in parts))
        self._output = node.publisher(kind, topic, qos)

    def send(self, make: Callable[[MessageBuilder], Any]) -> None:
        """Publish the `TFMessage` that `make` creates with the given builder."""
        if self._output:
            self._output.publish(make(self._build))
        elif self._warning:
            self._node.get_logger().warning(self._warning)
            self._warning = ""
