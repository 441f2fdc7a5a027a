"""Wait until this package's nodes have started. The exit status is 0 only if all are ready."""

import argparse
import os
import signal
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args
from std_msgs.msg import String

from ..errors import EXIT_INTERRUPTED, UnavailableError
from ..transport import profile_environment
from .plumbing.startup import FAILED, READY, STARTUP_QOS, startup_topic

# A node's first start compiles its kernels, which takes up to a minute. This allows for a much
# slower computer.
_DEFAULT_TIMEOUT_S = 600.0
# How often the graph is checked for a node that has disappeared.
_POLL_S = 0.1


class _Waiter(Node):
    """Follows the startup topics of some nodes."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__("wait_for_nodes", start_parameter_services=False)
        self._states = {self.resolve_topic_name(name, only_expand=True): "" for name in names}
        self._discovered: set[str] = set()
        for name in self._states:
            on_state = partial(self._on_state, name)
            self.create_subscription(String, startup_topic(name), on_state, STARTUP_QOS)

    def pending(self) -> list[str]:
        """List the nodes that are not ready yet. Raise if one has failed or disappeared."""
        for name, state in self._states.items():
            if state.startswith(FAILED):
                raise UnavailableError(f"{name} {state}")
            if self.count_publishers(self.resolve_topic_name(startup_topic(name))):
                self._discovered.add(name)
            elif name in self._discovered:
                raise UnavailableError(f"{name} stopped before all nodes were ready")
        return [name for name, state in self._states.items() if state != READY]

    def _on_state(self, name: str, message: String) -> None:
        self._states[name] = message.data
        self.get_logger().info(f"{name}: {message.data}")


def _wait(names: list[str], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    waiter = _Waiter(names)
    executor = SingleThreadedExecutor()
    executor.add_node(waiter)
    try:
        while pending := waiter.pending():
            if time.monotonic() > deadline:
                raise UnavailableError(f"not ready after {timeout_s:g} s: {', '.join(pending)}")
            executor.spin_once(timeout_sec=_POLL_S)
    finally:
        waiter.destroy_node()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("node", nargs="+", help="a node's name, such as /kinect2/unwrap")
    parser.add_argument(
        "--timeout", type=float, default=_DEFAULT_TIMEOUT_S, help="seconds; default %(default)g"
    )
    arguments = parser.parse_args(remove_ros_args(sys.argv)[1:])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(UnavailableError):  # here the profile only speeds up discovery
        os.environ.update(profile_environment())
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        _wait(arguments.node, arguments.timeout)
    except RuntimeError as error:  # ours, or rclpy's for an invalid name or argument
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    finally:
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
