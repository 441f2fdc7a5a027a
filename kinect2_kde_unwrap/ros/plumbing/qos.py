"""Applies ROS's `qos_overrides` parameters.

rclpy's own support would declare about 200 parameters for each node, and could not validate those
of a subscription that is created later.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

from rclpy import qos as policies
from rclpy.duration import Duration
from rclpy.qos import QoSProfile

from ...errors import InputError, short_repr

PREFIX = "qos_overrides."
_CHOICES = ("history", "reliability", "durability", "liveliness")
_DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")


def _policy_value(name: str, policy: str, given: Any) -> Any:
    if policy in _CHOICES:
        kind = getattr(policies, f"{policy.title()}Policy")
        known = {each.name.lower(): each for each in kind if each.name != "UNKNOWN"}
        if str(given).lower() not in known:
            raise InputError(f"{name} must be one of {', '.join(known)}, got {short_repr(given)}")
        return known[given.lower()]
    if policy not in ("depth", *_DURATIONS):
        raise InputError(f"{name}: the policies are depth, {', '.join(_CHOICES + _DURATIONS)}")
    minimum = 1 if policy == "depth" else 0
    if type(given) is not int or given < minimum:
        raise InputError(f"{name} must be a positive whole number, got {short_repr(given)}")
    return given if policy == "depth" else Duration(nanoseconds=given)


class QosOverrides:
    """`given` has a node's overrides, and `unused` the names that have matched no topic yet."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.given = {name: value for name, value in parameters.items() if name.startswith(PREFIX)}
        self.unused = set(self.given)

    def topic_of(self, name: str) -> str:
        """Return the full name of a parameter's topic, or an empty string if it is malformed."""
        match = re.fullmatch(r"(.+)\.(publisher|subscription)\.\w+", name.removeprefix(PREFIX))
        return match[1] if match else ""

    def apply(self, qos: QoSProfile, topic: str, role: str) -> QoSProfile:
        """Return a copy of `qos` with the overrides of one topic.

        `topic` is the full name, and `role` is `publisher` or `subscription`.
        """
        qos = copy.copy(qos)
        for name, given in self.given.items():
            if match := re.fullmatch(re.escape(f"{PREFIX}{topic}.{role}.") + r"(\w+)", name):
                policy = match[1]
                setattr(qos, policy, _policy_value(name, policy, given))
                self.unused.discard(name)
        return qos
