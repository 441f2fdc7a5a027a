"""ROS's `qos_overrides` parameters.

rclpy's own handling would declare some 200 parameters a node, and could not check those of a
subscription that is made only later.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

from rclpy import qos as policies
from rclpy.duration import Duration
from rclpy.qos import QoSProfile

from ...errors import InputError, brief

PREFIX = "qos_overrides."
_CHOICES = ("history", "reliability", "durability", "liveliness")
_DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")


def _value(name: str, policy: str, given: Any) -> Any:
    if policy in _CHOICES:
        kind = getattr(policies, f"{policy.title()}Policy")
        known = {each.name.lower(): each for each in kind if each.name != "UNKNOWN"}
        if str(given).lower() not in known:
            raise InputError(f"{name} must be one of {', '.join(known)}, got {brief(given)}")
        return known[given.lower()]
    if policy not in ("depth", *_DURATIONS):
        raise InputError(f"{name}: the policies are depth, {', '.join(_CHOICES + _DURATIONS)}")
    if type(given) is not int or given < (policy == "depth"):
        raise InputError(f"{name} must be a positive whole number, got {brief(given)}")
    return given if policy == "depth" else Duration(nanoseconds=given)


class QosOverrides:
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.given = {name: value for name, value in parameters.items() if name.startswith(PREFIX)}
        self.unused = set(self.given)

    def over(self, qos: QoSProfile, topic: str, role: str) -> QoSProfile:
        """`topic` is the full name, and `role` is `publisher` or `subscription`."""
        qos = copy.copy(qos)
        for name, given in self.given.items():
            if match := re.fullmatch(re.escape(f"{PREFIX}{topic}.{role}.") + r"(\w+)", name):
                setattr(qos, match[1], _value(name, match[1], given))
                self.unused.discard(name)
        return qos
