"""Publishers and subscriptions that bypass DDS within a process.

If all publishers of a topic are in the subscriber's process, it gets their messages by reference,
on the publisher's thread, and has no DDS subscription. A message is serialised only if there is a
DDS subscription or the topic is latched. A publisher may reuse a message's data after publishing,
so a subscriber must copy what it keeps.
"""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

Callback = Callable[[Any], None]


class _Route(Enum):
    NONE = auto()
    IN_PROCESS = auto()
    DDS = auto()


@dataclass
class _Channel:
    """One topic's publishers and subscribers within this process."""

    outputs: list["Output"] = field(default_factory=list)
    # This is replaced and never modified, because publishers iterate over it on other threads.
    callbacks: tuple[Callback, ...] = ()


_channels: weakref.WeakKeyDictionary[Any, defaultdict[str, _Channel]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def _channel(node: Node, topic: str) -> _Channel:
    with _lock:
        return _channels.setdefault(node.context, defaultdict(_Channel))[topic]


class Output:
    """A publisher that delivers to subscribers in this process directly."""

    def __init__(self, node: Node, kind: type, topic: str, qos: QoSProfile) -> None:
        # No QoS event handlers: the executor would poll each one in Python for every message.
        events = PublisherEventCallbacks(use_default_callbacks=False)
        self._publisher = node.create_publisher(kind, topic, qos, event_callbacks=events)
        self._is_latched = qos.durability == DurabilityPolicy.TRANSIENT_LOCAL
        self.latched: Any = None
        self._channel = _channel(node, node.resolve_topic_name(topic))
        self._channel.outputs.append(self)

    @property
    def has_dds_subscribers(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    @property
    def has_subscribers(self) -> bool:
        return bool(self._channel.callbacks) or self.has_dds_subscribers

    def publish(self, message: Any, repeat: bool = False) -> None:
        """Publish a message. A `repeat` of a latched one goes to DDS only if it has subscribers."""
        if self._is_latched:
            self.latched = message
        for callback in self._channel.callbacks:
            callback(message)
        if (self._is_latched and not repeat) or self.has_dds_subscribers:
            self._publisher.publish(message)

    def close(self) -> None:
        self._channel.outputs.remove(self)


class Input:
    """A subscription with one or more QoS profiles. Use it only on the executor's thread."""

    def __init__(
        self, node: Node, kind: type, topic: str, callback: Callback, profiles: Sequence[QoSProfile]
    ) -> None:
        self._node = node
        self._kind = kind
        self._topic = topic
        self._callback = callback
        self._profiles = profiles
        self._name = node.resolve_topic_name(topic)
        self._channel = _channel(node, self._name)
        self._subscriptions: list[Any] = []
        self._route = _Route.NONE
        self._enabled = False

    def set_enabled(self, enabled: bool) -> None:
        if enabled != self._enabled:
            self._enabled = enabled
            self.reroute()

    def reroute(self) -> None:
        """Switch between in-process delivery and DDS, as publishers appear and disappear."""
        local = len(self._channel.outputs)
        if not self._enabled:
            route = _Route.NONE
        elif local and self._node.count_publishers(self._name) <= local:
            route = _Route.IN_PROCESS
        else:
            route = _Route.DDS
        if route == self._route:
            return
        self._route = route
        self._channel.callbacks = tuple(
            each for each in self._channel.callbacks if each != self._callback
        )
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())
        if route is _Route.IN_PROCESS:
            self._channel.callbacks += (self._callback,)
            for output in self._channel.outputs:
                if output.latched is not None:
                    self._callback(output.latched)
        elif route is _Route.DDS:
            # With several profiles, one is expected not to match, so do not warn of that.
            events = SubscriptionEventCallbacks(use_default_callbacks=len(self._profiles) == 1)
            self._subscriptions = [
                self._node.create_subscription(
                    self._kind, self._topic, self._callback, qos, event_callbacks=events
                )
                for qos in self._profiles
            ]
