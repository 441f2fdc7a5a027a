"""Topics that skip DDS within a process.

A reader of a topic whose publishers are all in its process gets their messages by reference, on
the publisher's thread, and holds no DDS subscription. A message is serialised only while there is
such a subscription, or if it is latched. The publisher may reuse the data of a product afterwards.
"""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

Take = Callable[[Any], None]


@dataclass
class _Channel:
    outputs: list["Output"] = field(default_factory=list)
    readers: tuple[Take, ...] = ()  # replaced, never changed, since publishers go through it


_channels: weakref.WeakKeyDictionary[Any, defaultdict[str, _Channel]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def _channel(node: Node, topic: str) -> _Channel:
    with _lock:
        return _channels.setdefault(node.context, defaultdict(_Channel))[topic]


class Output:
    def __init__(self, node: Node, kind: type, topic: str, qos: QoSProfile) -> None:
        # The executor polls each QoS event handler in Python for every message that arrives.
        events = PublisherEventCallbacks(use_default_callbacks=False)
        self._publisher = node.create_publisher(kind, topic, qos, event_callbacks=events)
        self._is_latched = qos.durability == DurabilityPolicy.TRANSIENT_LOCAL
        self.latched: Any = None
        self._channel = _channel(node, node.resolve_topic_name(topic))
        self._channel.outputs.append(self)

    @property
    def is_read_outside(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    @property
    def is_read(self) -> bool:
        return bool(self._channel.readers) or self.is_read_outside

    def publish(self, message: Any, repeat: bool = False) -> None:
        """A `repeat` of a latched message says nothing new to those who subscribe later."""
        if self._is_latched:
            self.latched = message
        for take in self._channel.readers:
            take(message)
        if (self._is_latched and not repeat) or self.is_read_outside:
            self._publisher.publish(message)

    def close(self) -> None:
        self._channel.outputs.remove(self)


class Input:
    """Reads a topic with each of several QoS profiles. Use it on the executor's thread only."""

    def __init__(
        self, node: Node, kind: type, topic: str, take: Take, profiles: Sequence[QoSProfile]
    ) -> None:
        self._node, self._kind, self._topic, self._take = node, kind, topic, take
        self._profiles, self._name = profiles, node.resolve_topic_name(topic)
        self._channel = _channel(node, self._name)
        self._subscriptions: list[Any] = []
        self._route = ""
        self._wanted = False

    def set_wanted(self, wanted: bool) -> None:
        if wanted != self._wanted:
            self._wanted = wanted
            self.reroute()

    def reroute(self) -> None:
        """Follows the publishers as they come and go."""
        inside = len(self._channel.outputs)
        all_inside = inside and self._node.count_publishers(self._name) <= inside
        route = "" if not self._wanted else "inside" if all_inside else "dds"
        if route == self._route:
            return
        self._route = route
        self._channel.readers = tuple(each for each in self._channel.readers if each != self._take)
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())
        if route == "inside":
            self._channel.readers += (self._take,)
            for output in self._channel.outputs:
                if output.latched is not None:
                    self._take(output.latched)
        elif route == "dds":
            # With several profiles, one of them is meant not to match.
            events = SubscriptionEventCallbacks(use_default_callbacks=len(self._profiles) == 1)
            self._subscriptions = [
                self._node.create_subscription(
                    self._kind, self._topic, self._take, qos, event_callbacks=events
                )
                for qos in self._profiles
            ]
