"""The latched topic on which a node announces that it has started."""

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from .topics import PublisherEventCallbacks

STARTING = "starting"
INACTIVE = "inactive"
READY = "ready"
# This prefix is followed by the cause.
FAILED = "failed: "
STARTUP_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def startup_topic(full_node_name: str) -> str:
    return f"{full_node_name}/startup"


class StartupPublisher:
    """Publishes the state of the node `full_node_name`. `host` is that node, or its container."""

    def __init__(self, host: Node, full_node_name: str, state: str) -> None:
        self._host = host
        events = PublisherEventCallbacks(use_default_callbacks=False)  # see `Output`
        self._publisher = host.create_publisher(
            String, startup_topic(full_node_name), STARTUP_QOS, event_callbacks=events
        )
        self.publish(state)

    def publish(self, state: str) -> None:
        self._publisher.publish(String(data=state))

    def close(self) -> None:
        self._host.destroy_publisher(self._publisher)
