"""Nodes as processes, and a node in the test's process that talks to them over DDS."""

import itertools
import os
import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan, PointCloud2

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.ros.plumbing.conversion import LATCHED, build, stream_qos

# Only a hang reaches this; it leaves room for a first compile on a slow machine.
PATIENCE_S = float(os.environ.get("TEST_PATIENCE_S", 120))
LEVELS = {b"\0": "OK", b"\1": "WARN", b"\2": "ERROR", b"\3": "STALE"}
_names = itertools.count()
_stamps = itertools.count(10**18, 33_333_333)


def pixels(message):
    if isinstance(message, PointCloud2):
        return np.frombuffer(message.data, np.float32).reshape(
            message.height, message.width, len(message.fields)
        )
    if isinstance(message, LaserScan):
        return np.array(message.ranges, np.float32)
    kind = (
        np.float32 if "32" in message.encoding else np.uint16 if "16" in message.encoding else "u1"
    )
    channels = (3,) if message.encoding in ("rgb8", "bgr8") else ()
    return np.frombuffer(message.data, kind).reshape(message.height, message.width, *channels)


def kind_of(topic):
    if topic == messages.COLOR_TOPIC or "/compressed" in topic:
        return CompressedImage
    if topic == "scan":
        return LaserScan
    return CameraInfo if topic.endswith("_info") else PointCloud2 if "points" in topic else Image


class Process:
    def __init__(self, command, log_path, environment=None):
        self._log_path = log_path
        with log_path.open("w") as log:
            environment = {**os.environ, **(environment or {})}
            self.popen = subprocess.Popen(command, stdout=log, stderr=log, env=environment)

    @property
    def log(self):
        return self._log_path.read_text()

    def stop(self, number=signal.SIGINT):
        self.popen.send_signal(number)
        assert self.popen.wait(PATIENCE_S) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def failure(self):
        assert self.popen.wait(PATIENCE_S) == 1 and "Traceback" not in self.log, self.log
        return self.log


class Graph:
    """A namespace of its own."""

    def __init__(self, folder):
        self.folder, self.namespace = folder, f"/test_{os.getpid()}_{next(_names)}"
        self.context = rclpy.Context()
        rclpy.init(args=[], context=self.context)
        self.node = rclpy.create_node("probe", namespace=self.namespace, context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.processes, self._publishers, self._received = [], {}, {}
        self._subscriptions = {}

    def close(self):
        for process in self.processes:
            process.popen.terminate()
            process.popen.send_signal(signal.SIGCONT)
        for process in self.processes:
            try:
                process.popen.wait(20)
            except subprocess.TimeoutExpired:
                process.popen.kill()
        self.node.destroy_node()
        self.context.try_shutdown()

    def run(self, *command, environment=None):
        log = self.folder / f"{len(self.processes)}.log"
        self.processes.append(Process([sys.executable, *map(str, command)], log, environment))
        return self.processes[-1]

    def start(self, module, *arguments, environment=None, nodes=(), **parameters):
        flags = [part for name, value in parameters.items() for part in ("-p", f"{name}:={value}")]
        ros = "--ros-args", "-r", f"__ns:={self.namespace}", *flags, *arguments
        return self.run(
            "-m", f"kinect2_kde_unwrap.ros.{module}", *nodes, *ros, environment=environment
        )

    def wait(self, condition, meanwhile=lambda: None):
        deadline, again = time.monotonic() + PATIENCE_S, 0
        while not (result := condition()):
            assert time.monotonic() < deadline, "\n".join(each.log for each in self.processes)
            if time.monotonic() > again:
                meanwhile()
                again = time.monotonic() + 0.3
            self.executor.spin_once(timeout_sec=0.02)
        return result

    def listen(self, topic):
        """The newest messages on a topic."""
        if topic not in self._received:
            received = self._received[topic] = []

            def keep(message):
                received[:] = [*received[-29:], message]

            kind = DiagnosticArray if topic == "/diagnostics" else kind_of(topic)
            qos = 50 if topic == "/diagnostics" else stream_qos()
            self._subscriptions[topic] = self.node.create_subscription(kind, topic, keep, qos)
        return self._received[topic]

    def ignore(self, topic):
        self.node.destroy_subscription(self._subscriptions.pop(topic))
        del self._received[topic]

    def together(self, *topics):
        """The next messages on these topics that share a stamp."""
        inboxes = [self.listen(topic) for topic in topics]
        for inbox in inboxes:
            inbox.clear()

        def shared():
            by_stamp = [{messages.stamp_ns(m.header): m for m in inbox} for inbox in inboxes]
            stamps = set.intersection(*map(set, by_stamp))
            return stamps and [found[max(stamps)] for found in by_stamp]

        return self.wait(shared)

    def next_message(self, topic):
        received = self.listen(topic)
        received.clear()
        return self.wait(lambda: received)[-1]

    def publisher(self, topic, qos=None):
        if topic not in self._publishers:
            qos = qos or (
                stream_qos() if topic in (messages.PACKET_TOPIC, messages.COLOR_TOPIC) else LATCHED
            )
            self._publishers[topic] = self.node.create_publisher(kind_of(topic), topic, qos)
        return self._publishers[topic]

    def calibrate(self, calibration, qos=None):
        for topic, message in build.calibration(build.header(1, "eye"), calibration).items():
            self.publisher(topic, qos).publish(message)

    def send(self, packet, stamp=None):
        stamp = next(_stamps) if stamp is None else stamp
        self.publisher(messages.PACKET_TOPIC).publish(
            build.packet(build.header(stamp, "eye"), packet)
        )
        return stamp

    def decode(self, packet, *topics, stamp=None):
        """Sends a packet until one copy has come out on all the topics; returns those messages."""
        inboxes, sent = [self.listen(topic) for topic in topics], []

        def answers():
            by_stamp = [{messages.stamp_ns(m.header): m for m in inbox} for inbox in inboxes]
            complete = [each for each in sent if all(each in found for found in by_stamp)]
            return complete and [found[complete[-1]] for found in by_stamp]

        return self.wait(answers, lambda: sent.append(self.send(packet, stamp)))

    def call(self, kind, service, **request):
        client = self.node.create_client(kind, service)
        # A reply is lost if it is sent before the server has discovered this client.
        self.wait(client.service_is_ready)
        settled = time.monotonic() + 0.3
        self.wait(lambda: time.monotonic() > settled)
        future = client.call_async(kind.Request(**request))
        self.wait(future.done)
        self.node.destroy_client(client)
        return future.result()

    def set(self, node="unwrap", **values):
        parameters = [
            Parameter(name, value=value).to_parameter_msg() for name, value in values.items()
        ]
        service = f"{node}/set_parameters_atomically"
        return self.call(SetParametersAtomically, service, parameters=parameters).result

    def get(self, *names, node="unwrap"):
        values = self.call(GetParameters, f"{node}/get_parameters", names=names).values
        fields = {1: "bool", 2: "integer", 3: "double", 4: "string", 8: "double_array"}
        return [getattr(value, f"{fields[value.type]}_value") for value in values]

    def describe(self, names):
        return self.call(DescribeParameters, "unwrap/describe_parameters", names=names).descriptors

    def state(self, node):
        return self.call(GetState, f"{node}/get_state").current_state.label

    def transition(self, node, name):
        """Requests it by its number, as Nav2's lifecycle manager does."""
        transition = Transition(id=getattr(Transition, f"TRANSITION_{name.upper()}"))
        return self.call(ChangeState, f"{node}/change_state", transition=transition).success

    def diagnosis(self, node, condition, meanwhile=lambda: None):
        """Waits for a report of that node that meets the condition."""
        received = self.listen("/diagnostics")
        received.clear()

        def matching():
            reports = [
                {"summary": status.message, "level": LEVELS[status.level]}
                | {each.key: each.value for each in status.values}
                for message in received
                for status in message.status
                if status.name == f"{self.namespace}/{node}"
            ]
            return next(filter(condition, reports), None)

        return self.wait(matching, meanwhile)
