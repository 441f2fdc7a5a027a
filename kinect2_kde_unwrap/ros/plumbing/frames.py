"""The frames that a node measures, in TF."""

import importlib
from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile

from ...messages import MessageBuilder
from .base_node import BaseNode
from .conversion import builder


class Broadcaster:
    """Without tf2_msgs it says once which frame is lacking."""

    def __init__(self, node: BaseNode, topic: str, qos: QoSProfile, what: str) -> None:
        self._node, self._lack = node, f"tf2_msgs is missing, so {what} is not in TF"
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
        if self._output:
            self._output.publish(make(self._build))
        elif self._lack:
            self._node.get_logger().warning(self._lack)
            self._lack = ""
