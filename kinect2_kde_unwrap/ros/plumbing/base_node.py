"""The base class of the nodes: parameters, topics, throttled warnings and diagnostics."""

import re
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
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
from rclpy.qos import QoSProfile
from rclpy.timer import Timer

from ...errors import InputError, InputWarning, Kinect2Error
from ...options import Spec
from ...parameter_files import (
    ROS_PARAMETERS,
    as_given,
    foreign_name,
    without_aliases,
)
from .qos import QosOverrides
from .startup import READY, STARTING, StartupPublisher
from .topics import Input, Output
from .transports import TransportSettings, is_package_topic

# A repeated warning is logged at most once in this time, with the number of repeats.
_THROTTLE_S = 5.0
# rclpy has no event for a new subscriber on every distribution, so the graph is polled.
_SUBSCRIPTION_UPDATE_S = 0.25

# The parameter values that result from a change, and a function that applies it.
Change = tuple[dict[str, Any], Callable[[], None]]
# A diagnostic level, a summary, and values by key.
Report = tuple[bytes, str, dict[str, object]]


@dataclass
class _ThrottledWarning:
    logged_at: float  # in seconds of `time.monotonic`
    message: str  # the latest of its kind
    repeats: int = 0  # since it was logged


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


def _parameter(name: str, value: Any) -> Parameter:
    if isinstance(value, tuple):  # rclpy would take an empty list for one of bytes
        return Parameter(name, Parameter.Type.DOUBLE_ARRAY, list(value))
    return Parameter(name, value=value)


class BaseNode(Node):
    """A subclass lists its parameters in `SPECS`, and does its set-up in `start`.

    `others_parameters` names the parameters of other nodes that share this command line. They are
    ignored without a warning.
    """

    SPECS: Mapping[str, Spec]

    def __init__(
        self, node_name: str, others_parameters: Collection[str] = (), **node_options: Any
    ) -> None:
        super().__init__(node_name, **node_options)
        self._warning_lock = threading.Lock()
        self._throttled: dict[str, _ThrottledWarning] = {}
        self._own_outputs: list[Output] = []
        self._own_inputs: list[Input] = []
        # rclpy has no public way to see overrides that match no declared parameter.
        overrides = {name: each.value for name, each in self._parameter_overrides.items()}
        self._qos = QosOverrides(overrides)
        self.transports = TransportSettings(overrides, self.get_namespace())
        try:
            self._startup = StartupPublisher(self, self.get_fully_qualified_name(), STARTING)
            self._diagnostics = self.publisher(
                DiagnosticArray, "/diagnostics", QoSProfile(depth=10)
            )
            with self.logging_warnings():
                self.start(self._given_parameters(overrides, others_parameters))
        except BaseException:
            self._close_topics()
            super().destroy_node()
            raise
        for each in (self._qos, self.transports):
            for name in each.given.keys() - each.unused - self._parameters.keys():
                self.declare_parameter(name, each.given[name], ParameterDescriptor(read_only=True))
            # Under `/**`, a node also gets what is meant for the topics of the others.
            for name in sorted(each.unused):
                if not is_package_topic(each.topic_of(name), self.get_namespace()):
                    self.get_logger().warning(f"{name} has no effect: this node has no such topic")
        self._diagnostics_timer = self._every(1.0, self._publish_diagnostics)
        if self._own_inputs:
            self._every(_SUBSCRIPTION_UPDATE_S, self.update_subscriptions)
        self.on_started()

    def on_started(self) -> None:
        """The last step of the construction."""
        self._startup.publish(READY)

    def destroy_node(self) -> None:
        self._close_topics()
        super().destroy_node()

    def update_subscriptions(self) -> None:
        """Follow changes of the graph. Runs a few times per second in a node that has inputs."""
        for each in self._own_inputs:
            each.reroute()

    def start(self, given: dict[str, Any]) -> None:
        """Set the node up with the parameters that the user gave. It is ready when this returns."""
        raise NotImplementedError

    def report(self) -> Report:
        """Return the node's diagnostics for the time since the last call."""
        raise NotImplementedError

    def status(self) -> Report:
        """Return the diagnostics to publish. A base class can amend `report` here."""
        return self.report()

    def report_now(self) -> None:
        """Publish the diagnostics early. The next ones follow a second later."""
        self._diagnostics_timer.reset()
        self._publish_diagnostics()

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        """Validate a change of parameters without applying it. Raise `InputError` to reject it."""
        raise InputError(f"{', '.join(changes)} can only be set at start")

    def declare(self, values: Mapping[str, Any], read_only: bool = False) -> None:
        """Declare parameters with these values, and with descriptors from `SPECS`."""
        for name, value in values.items():
            if self.has_parameter(name):  # declared automatically from an override
                self.undeclare_parameter(name)
            descriptor = _descriptor(self.SPECS[name], read_only)
            if value == ():
                # The declared value fixes the type, which an empty list does not have.
                self.declare_parameter(name, [0.0], descriptor, ignore_override=True)
                super().set_parameters_atomically([_parameter(name, value)])
            else:
                self.declare_parameter(
                    name, _parameter(name, value).value, descriptor, ignore_override=True
                )

    def publisher(self, kind: type, topic: str, qos: QoSProfile) -> Output:
        qos = self._qos.apply(qos, self.resolve_topic_name(topic), "publisher")
        self._own_outputs.append(Output(self, kind, topic, qos))
        return self._own_outputs[-1]

    def subscribe(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        *profiles: QoSProfile,
        enabled: bool = True,
    ) -> Input:
        """Subscribe with each of the QoS profiles.

        `callback` may run on the thread of a publisher in this process.
        """

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except Exception as error:  # a bad message must not stop the node
                self.warn_throttled(f"ignoring a message on {topic}: {error}")

        name = self.resolve_topic_name(topic)
        chosen = [self._qos.apply(qos, name, "subscription") for qos in profiles]
        self._own_inputs.append(Input(self, kind, topic, guarded, chosen))
        self._own_inputs[-1].set_enabled(enabled)
        return self._own_inputs[-1]

    def unsubscribe(self, subscription: Input) -> None:
        subscription.set_enabled(False)
        self._own_inputs.remove(subscription)

    def every_second(self, callback: Callable[[], None]) -> None:
        self._every(1.0, callback)

    def _every(self, seconds: float, callback: Callable[[], None]) -> Timer:
        # Use the steady clock, because simulated time may stop or jump back.
        return self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _close_topics(self) -> None:
        while self._own_inputs:
            self.unsubscribe(self._own_inputs[-1])
        while self._own_outputs:
            self._own_outputs.pop().close()

    @contextmanager
    def logging_warnings(self) -> Iterator[None]:
        """Send each `InputWarning` of the block to the node's log, once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield
        ours = (each for each in caught if issubclass(each.category, InputWarning))
        for message in dict.fromkeys(str(each.message) for each in ours):
            self.get_logger().warning(message)

    def warn_throttled(self, message: str) -> None:
        """Log a warning, or count it if one of its kind was logged recently.

        Messages that differ only in numbers or quoted text are of one kind. Each kind is throttled
        separately, so that a frequent warning cannot hide another.
        """
        kind = re.sub(r"[0-9]+|'.*?'", "", message)
        with self._warning_lock:
            if recent := self._throttled.get(kind):
                recent.repeats += 1
                recent.message = message
                return
            self._throttled[kind] = _ThrottledWarning(time.monotonic(), message)
        self.get_logger().warning(message)

    def _log_repeated_warnings(self) -> None:
        now = time.monotonic()
        with self._warning_lock:
            for kind, recent in list(self._throttled.items()):
                if now - recent.logged_at < _THROTTLE_S:
                    continue
                del self._throttled[kind]
                if recent.repeats:
                    self._throttled[kind] = _ThrottledWarning(now, recent.message)
                    self.get_logger().warning(f"{recent.message} ({recent.repeats} more times)")

    # This is overridden because rclpy's parameter callbacks cannot convert 5 to 5.0, and on Humble
    # cannot add a preset's values to a change.
    def set_parameters_atomically(self, parameter_list: list[Parameter]) -> SetParametersResult:
        changes = {
            each.name: self._value(each) for each in parameter_list if each.name in self.SPECS
        }
        if not changes:
            return super().set_parameters_atomically(parameter_list)
        try:
            with self.logging_warnings():
                values, apply = self.prepare_change(changes)
        except (Kinect2Error, OSError) as error:
            return SetParametersResult(successful=False, reason=str(error))
        result = super().set_parameters_atomically(
            [each for each in parameter_list if each.name not in self.SPECS]
            + [_parameter(name, value) for name, value in values.items()]
        )
        if result.successful:
            apply()
        return result

    def set_parameters(self, parameter_list: list[Parameter]) -> list[SetParametersResult]:
        return [self.set_parameters_atomically([each]) for each in parameter_list]

    def _value(self, parameter: Parameter) -> Any:
        return as_given(parameter.value, self.SPECS[parameter.name])

    def _given_parameters(
        self, overrides: dict[str, Any], others: Collection[str]
    ) -> dict[str, Any]:
        given = {}
        for name, value in without_aliases(overrides).items():
            if name in self.SPECS:
                # ROS's parser reads `[]` as no value.
                is_empty = value is None and isinstance(self.SPECS[name].default, tuple)
                given[name] = () if is_empty else as_given(value, self.SPECS[name])
            elif not (name.startswith(ROS_PARAMETERS) or name in {*others, *self.transports.given}):
                self.get_logger().warning(f"ignoring {foreign_name(name, self.SPECS)}")
        return given

    def _publish_diagnostics(self) -> None:
        self._log_repeated_warnings()
        level, summary, values = self.status()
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
