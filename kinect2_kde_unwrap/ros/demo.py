"""Runs bridge, unwrap node and a subscriber for some seconds, and prints rate and latency."""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Image, PointCloud2

from ..errors import Kinect2Error, UnavailableError
from ..messages import PRODUCT_TOPICS, stamp_ns
from ..outputs.pictures import preview, save_png
from ..transport import private_environment
from .conversion import stream_qos
from .process import keep_freed_memory

_FIRST_FRAME_S = 300
_WARM_UP_S = 1.5


class _Subscriber(Node):
    def __init__(self, points: bool) -> None:
        super().__init__("demo")
        self.latest: dict[str, Image] = {}
        self.latencies_ms: list[float] = []
        self.stamps_ns: list[int] = []
        self.reports: list[dict[str, str]] = []
        for name in ("depth_rect", "confidence_rect"):
            self.create_subscription(
                Image, PRODUCT_TOPICS[name], partial(self._on_image, name), stream_qos()
            )
        if points:
            topic = PRODUCT_TOPICS["points"]
            self.create_subscription(PointCloud2, topic, lambda _: None, stream_qos(), raw=True)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def _on_image(self, name: str, image: Image) -> None:
        self.latest[name] = image
        if name == "depth_rect":
            self.stamps_ns.append(stamp_ns(image.header))
            self.latencies_ms.append(
                (self.get_clock().now().nanoseconds - self.stamps_ns[-1]) / 1e6
            )

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name.endswith("/unwrap"):
                self.reports.append({each.key: each.value for each in status.values})


@contextmanager
def _node(module: str, parameters: list[str]) -> Iterator[subprocess.Popen]:
    arguments = [part for each in parameters for part in ("-p", each)]
    process = subprocess.Popen(
        [sys.executable, "-m", f"{__package__}.{module}", "--ros-args", *arguments]
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _measure(subscriber: _Subscriber, processes: list[subprocess.Popen], seconds: float) -> None:
    executor = SingleThreadedExecutor()
    executor.add_node(subscriber)

    def spin(duration: float, until_first_frame: bool = False) -> None:
        end = time.monotonic() + duration
        while time.monotonic() < end and not (until_first_frame and len(subscriber.latest) == 2):
            if any(process.poll() is not None for process in processes):
                raise UnavailableError("a node stopped; its error is above")
            executor.spin_once(timeout_sec=0.2)

    spin(_FIRST_FRAME_S, until_first_frame=True)
    spin(_WARM_UP_S)
    subscriber.stamps_ns, subscriber.latencies_ms, subscriber.reports = [], [], []
    spin(seconds)
    if len(subscriber.stamps_ns) < 2:
        raise UnavailableError("no depth arrived")


def _print_figures(subscriber: _Subscriber, sent_hz: float) -> None:
    frames = len(subscriber.stamps_ns)
    rate = (frames - 1) / np.ptp(subscriber.stamps_ns) * 1e9
    print(f"rate: {rate:.1f} Hz ({frames} frames, {rate / sent_hz:.1%} of those sent)")
    latency = np.percentile(subscriber.latencies_ms, [50, 95, 99, 100])
    print("latency: median {:.0f} ms, 95% {:.0f}, 99% {:.0f}, worst {:.0f}".format(*latency))
    if subscriber.reports:
        decode, publish = (
            np.nanmedian([float(report[key]) for report in subscriber.reports])
            for key in ("decode_ms", "publish_ms")
        )
        print(f"in the node: decode {decode:.1f} ms, publish {publish:.1f} ms")


def _demo(arguments: Any) -> None:
    source = f"recording:={arguments.recording}" if arguments.recording else "source:=simulator"
    print("starting; the first run compiles the decoder, which takes up to a minute", flush=True)
    subscriber = _Subscriber(arguments.points)
    try:
        with (
            _node("unwrap_node", arguments.parameter) as unwrap,
            _node("bridge_node", [source, f"rate:={arguments.rate}"]) as bridge,
        ):
            _measure(subscriber, [unwrap, bridge], arguments.seconds)
    finally:
        subscriber.destroy_node()
    _print_figures(subscriber, arguments.rate)
    depth, confidence = (
        np.frombuffer(image.data, np.float32).reshape(image.height, image.width)
        for image in (subscriber.latest["depth_rect"], subscriber.latest["confidence_rect"])
    )
    save_png(arguments.picture, preview(depth, confidence))
    print(f"picture: {arguments.picture}" + ("" if arguments.recording else " (simulated scene)"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0)
    parser.add_argument("--rate", type=float, default=30.0, help="packets a second")
    parser.add_argument("--points", action="store_true", help="subscribe to the cloud too")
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
        return 130
    finally:
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
