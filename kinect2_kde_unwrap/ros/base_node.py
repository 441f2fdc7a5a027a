"""What both nodes share: parameters from `Options`, throttled warnings and diagnostics."""

import re
import time
from collections.abc import Callable, Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.parameter import Parameter

from ..errors import InputError, Kinect2Error
from ..options import Spec, unknown_name

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

_THROTTLE_S = 5.0
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")

Change = tuple[dict[str, Any], Callable[[], None]]
Report = tuple[bytes, str, dict[str, object]]


def _descriptor(spec: Spec, read_only: bool) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(
        description=spec.help, additional_constraints=spec.allowed, read_only=read_only
    )
    if type(spec.default) is int:
        descriptor.integer_range = [IntegerRange(from_value=int(spec.low), to_value=int(spec.high))]
    elif type(spec.default) in (float, tuple):
        limits = FloatingPointRange(from_value=float(spec.low), to_value=float(spec.high))
        descriptor.floating_point_range = [limits]
    return descriptor


def _to_ros(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


class BaseNode(Node):
    """A subclass lists its parameters in `SPECS`, and does its set-up in `start`."""

    SPECS: Mapping[str, Spec]

    def __init__(self, node_name: str, **node_options: Any) -> None:
        super().__init__(node_name, **node_options)
        self._warned_at: dict[str, float] = {}
        try:
            self.start(self._given_parameters())
        except BaseException:
            super().destroy_node()
            raise
        self._diagnostics = self.publisher(DiagnosticArray, "/diagnostics", 10)
        self.every_second(self._publish_diagnostics)

    def start(self, given: dict[str, Any]) -> None:
        raise NotImplementedError

    def report(self) -> Report:
        """The diagnostic level, its summary, and values since the last report."""
        raise NotImplementedError

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        """The parameters that `changes` lead to, and what puts them into effect; or raise."""
        raise InputError(f"{', '.join(changes)} can only be set at start")

    def declare(self, values: Mapping[str, Any], read_only: bool = False) -> None:
        for name, value in values.items():
            if self.has_parameter(name):  # declared automatically from an override
                self.undeclare_parameter(name)
            descriptor = _descriptor(self.SPECS[name], read_only)
            self.declare_parameter(name, _to_ros(value), descriptor, ignore_override=True)

    def publisher(self, kind: type, topic: str, qos: Any) -> Any:
        # The executor polls each QoS event handler in Python for every message that arrives.
        events = PublisherEventCallbacks(use_default_callbacks=False)
        return self.create_publisher(kind, topic, qos, event_callbacks=events)

    def subscribe(
        self,
        kind: type,
        topic: str,
        take: Callable[[Any], None],
        qos: Any,
        warn_of_qos: bool = False,
    ) -> Any:
        def guarded(message: Any) -> None:
            try:
                take(message)
            except Exception as error:  # a node outlives any message
                self.warn_throttled(f"ignoring a message on {topic}: {error}")

        events = SubscriptionEventCallbacks(use_default_callbacks=warn_of_qos)
        return self.create_subscription(kind, topic, guarded, qos, event_callbacks=events)

    def every_second(self, callback: Callable[[], None]) -> None:
        # Simulated time may stand still or jump back.
        self.create_timer(1.0, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def warn_throttled(self, message: str) -> None:
        """Each kind of warning is throttled by itself, so that one cannot hide another."""
        kind, now = re.sub(r"[0-9]+|'.*?'", "", message), time.monotonic()
        if now - self._warned_at.get(kind, -_THROTTLE_S) >= _THROTTLE_S:
            recent = {k: at for k, at in self._warned_at.items() if now - at < _THROTTLE_S}
            self._warned_at = {**recent, kind: now}
            self.get_logger().warning(message)

    # rclpy's callbacks cannot turn 5 into 5.0, nor on Humble add a preset's values to a change.
    def set_parameters_atomically(self, parameter_list: list[Parameter]) -> SetParametersResult:
        changes = {
            each.name: self._value(each) for each in parameter_list if each.name in self.SPECS
        }
        if not changes:
            return super().set_parameters_atomically(parameter_list)
        try:
            values, apply = self.prepare_change(changes)
        except Kinect2Error as error:
            return SetParametersResult(successful=False, reason=str(error))
        result = super().set_parameters_atomically(
            [each for each in parameter_list if each.name not in self.SPECS]
            + [Parameter(name, value=_to_ros(value)) for name, value in values.items()]
        )
        if result.successful:
            apply()
        return result

    def set_parameters(self, parameter_list: list[Parameter]) -> list[SetParametersResult]:
        return [self.set_parameters_atomically([each]) for each in parameter_list]

    def _value(self, parameter: Parameter) -> Any:
        # An unquoted serial number or folder name arrives as a number.
        value, is_text = parameter.value, isinstance(self.SPECS[parameter.name].default, str)
        is_whole = type(value) is int or (type(value) is float and value.is_integer())
        return str(int(value)) if is_text and is_whole else value

    def _given_parameters(self) -> dict[str, Any]:
        given = {}
        # rclpy has no public way to see overrides that match no declared parameter.
        for name, parameter in self._parameter_overrides.items():
            if name in self.SPECS:
                given[name] = self._value(parameter)
            elif not name.startswith(_ROS_OWN):
                self.get_logger().warning(f"ignoring {unknown_name(name, self.SPECS)}")
        return given

    def _publish_diagnostics(self) -> None:
        level, summary, values = self.report()
        status = DiagnosticStatus(
            level=level,
            name=self.get_fully_qualified_name(),
            message=summary,
            hardware_id="Kinect v2",
            values=[
                KeyValue(key=key, value=f"{value:.3f}" if isinstance(value, float) else str(value))
                for key, value in values.items()
            ],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)
