"""Runs the nodes and a subscriber for some seconds, and prints rate, latency and CPU time."""

import argparse
import json
import os
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Image, PointCloud2

from ..errors import EXIT_INTERRUPTED, Kinect2Error, UnavailableError
from ..messages import COLOR_TOPICS, PRODUCT_TOPICS, depth_from
from ..outputs.pictures import preview, save_png
from ..transport import private_environment
from .plumbing.conversion import stream_qos
from .plumbing.process import keep_freed_memory
from .plumbing.topics import SubscriptionEventCallbacks

# The first start compiles the kernels, which is slow on a small computer.
_FIRST_FRAME_TIMEOUT_S = 300
# The frames of this first period are not measured.
_WARM_UP_S = 1.5
_STOP_TIMEOUT_S = 10
_SPIN_TIMEOUT_S = 0.2
# A serialised message has a CDR header of this size, and then the stamp.
_CDR_HEADER_BYTES = 4
# utime and stime, among the fields of /proc/<pid>/stat that follow the command's name.
_CPU_TIME_FIELDS = slice(11, 13)
_DEPTH = PRODUCT_TOPICS["depth_rect"]
_CONFIDENCE = PRODUCT_TOPICS["confidence_rect"]


class _Subscriber(Node):
    """Receives the messages serialised, as a recorder does."""

    def __init__(self, topics: list[str]) -> None:
        super().__init__("demo", start_parameter_services=False)
        self.latest: dict[str, bytes] = {}
        self.latencies_ms: list[float] = []
        self.stamps_ns: dict[str, list[int]] = {topic: [] for topic in topics}
        self.reports: list[dict[str, str]] = []
        for topic in topics:
            self.create_subscription(
                PointCloud2 if topic.endswith("points") else Image,
                topic,
                partial(self._on_message, topic),
                stream_qos(depth=10),
                raw=True,
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            )
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def reset_measurements(self) -> None:
        self.stamps_ns = {topic: [] for topic in self.stamps_ns}
        self.latencies_ms = []
        self.reports = []

    def _on_message(self, topic: str, data: bytes) -> None:
        seconds, nanoseconds = struct.unpack_from("<iI", data, _CDR_HEADER_BYTES)
        self.latest[topic] = data
        self.stamps_ns[topic].append(seconds * 10**9 + nanoseconds)
        if topic == _DEPTH:
            self.latencies_ms.append((time.time_ns() - self.stamps_ns[topic][-1]) / 1e6)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name.endswith("/unwrap"):
                self.reports.append({each.key: each.value for each in status.values})


@contextmanager
def _running_nodes(nodes: list[str], parameters: list[str]) -> Iterator[subprocess.Popen]:
    arguments = [part for each in parameters for part in ("-p", each)]
    process = subprocess.Popen(
        [sys.executable, "-m", f"{__package__}.nodes", *nodes, "--ros-args", *arguments]
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _cpu_seconds(processes: list[subprocess.Popen]) -> float:
    """Return the CPU time used so far by these processes and this one."""
    stats = (Path(f"/proc/{each.pid}/stat").read_text().rpartition(")")[2] for each in processes)
    ticks = sum(int(field) for stat in stats for field in stat.split()[_CPU_TIME_FIELDS])
    return ticks / os.sysconf("SC_CLK_TCK") + time.process_time()


def _measure(subscriber: _Subscriber, processes: list[subprocess.Popen], seconds: float) -> float:
    """Wait for the first frames, then receive for `seconds`. Return the CPU time of that period."""
    executor = SingleThreadedExecutor()
    executor.add_node(subscriber)

    def spin(duration: float, until_first_frame: bool = False) -> None:
        end = time.monotonic() + duration
        while time.monotonic() < end:
            if until_first_frame and len(subscriber.latest) == len(subscriber.stamps_ns):
                return
            if any(process.poll() is not None for process in processes):
                raise UnavailableError("a node stopped; its error is above")
            executor.spin_once(timeout_sec=_SPIN_TIMEOUT_S)

    spin(_FIRST_FRAME_TIMEOUT_S, until_first_frame=True)
    spin(_WARM_UP_S)
    subscriber.reset_measurements()
    before = _cpu_seconds(processes)
    spin(seconds)
    if len(subscriber.stamps_ns[_DEPTH]) < 2:
        raise UnavailableError("no depth arrived")
    return _cpu_seconds(processes) - before


def _rate_hz(stamps_ns: list[int]) -> float:
    return (len(stamps_ns) - 1) / np.ptp(stamps_ns) * 1e9 if len(stamps_ns) > 1 else 0.0


def _print_figures(subscriber: _Subscriber, sent_hz: float, cpu_seconds: float) -> None:
    frames = len(subscriber.stamps_ns[_DEPTH])
    rate = _rate_hz(subscriber.stamps_ns[_DEPTH])
    print(f"rate: {rate:.1f} Hz ({frames} frames, {rate / sent_hz:.1%} of those sent)")
    latency = np.percentile(subscriber.latencies_ms, [50, 95, 99, 100])
    print("latency: median {:.0f} ms, 95% {:.0f}, 99% {:.0f}, worst {:.0f}".format(*latency))
    print(f"CPU time: {cpu_seconds / frames * 1e3:.1f} ms a frame, in all processes")
    for topic, stamps_ns in subscriber.stamps_ns.items():
        if topic not in (_DEPTH, _CONFIDENCE):
            print(f"{topic}: {_rate_hz(stamps_ns):.1f} Hz")
    if subscriber.reports:
        decode, publish = (
            np.nanmedian([float(report[key]) for report in subscriber.reports])
            for key in ("decode_ms", "publish_ms")
        )
        print(f"in the node: decode {decode:.1f} ms, publish {publish:.1f} ms")


def _demo(arguments: Any) -> None:
    source = f"recording:={json.dumps(arguments.recording, ensure_ascii=False)}"
    bridge = [source if arguments.recording else "source:=simulator", f"rate:={arguments.rate}"]
    parameters = [f"bridge:{each}" for each in (*bridge, f"color:={arguments.color}")]
    parameters += [f"unwrap:{each}" for each in arguments.parameter]
    nodes = ["bridge", "unwrap"]
    topics = [_DEPTH, _CONFIDENCE]
    if arguments.points:
        topics.append(PRODUCT_TOPICS["points"])
    if arguments.color:
        nodes.append("color")
        topics += [COLOR_TOPICS["color_rect"], COLOR_TOPICS["depth_in_color"]]
    print("starting; the first run compiles the decoder, which takes up to a minute", flush=True)
    subscriber = _Subscriber(topics)
    try:
        with ExitStack() as stack:
            groups = [[node] for node in nodes] if arguments.separate else [nodes]
            processes = [stack.enter_context(_running_nodes(group, parameters)) for group in groups]
            cpu_seconds = _measure(subscriber, processes, arguments.seconds)
    finally:
        subscriber.destroy_node()
    _print_figures(subscriber, arguments.rate, cpu_seconds)
    depth, confidence = (
        depth_from(deserialize_message(subscriber.latest[topic], Image))
        for topic in (_DEPTH, _CONFIDENCE)
    )
    save_png(arguments.picture.expanduser(), preview(depth, confidence))
    print(f"picture: {arguments.picture}" + ("" if arguments.recording else " (simulated scene)"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0)
    parser.add_argument("--rate", type=float, default=30.0, help="packets per second")
    parser.add_argument("--points", action="store_true", help="subscribe to the cloud too")
    parser.add_argument(
        "--color", action="store_true", help="subscribe to colour and registered depth too"
    )
    parser.add_argument("--separate", action="store_true", help="run each node in its own process")
    parser.add_argument(
        "-p", dest="parameter", action="append", default=[], help="NAME:=VALUE for the unwrap node"
    )
    parser.add_argument("--recording", help="replay this in place of the simulator")
    parser.add_argument("--picture", type=Path, default=Path("demo.png"))
    arguments = parser.parse_args()
    os.environ.update(private_environment())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    keep_freed_memory()
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        _demo(arguments)
    except (Kinect2Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    finally:
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
