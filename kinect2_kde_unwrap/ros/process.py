"""Runs a node as a process."""

import ctypes
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import rclpy
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from ..errors import InputError, Kinect2Error, UnavailableError
from ..parameter_files import format_sections, read_sections
from ..transport import profile_environment

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def keep_freed_memory() -> None:
    """rclpy allocates each large message afresh; faulting its pages in costs more than the copy."""
    with suppress(OSError, AttributeError):  # not glibc
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_TOP_PAD, 16 << 20)


@contextmanager
def _readable_parameter_files(arguments: list[str]) -> Iterator[list[str]]:
    """The arguments, with each parameter file replaced by a copy that ROS's parser takes."""
    with tempfile.TemporaryDirectory() as folder:
        rewritten: list[str] = []
        for argument in arguments:
            if rewritten[-1:] != ["--params-file"]:
                rewritten.append(argument)
                continue
            sections = read_sections(Path(argument))
            if not any(sections.values()):
                rewritten.pop()
                continue
            copy = Path(folder, f"{len(rewritten)}_{Path(argument).name}")
            copy.write_text(format_sections(sections), "utf-8")
            rewritten.append(str(copy))
        yield rewritten


def _init(arguments: list[str]) -> None:
    with suppress(UnavailableError):
        os.environ.update(profile_environment())
    with _readable_parameter_files(arguments) as rewritten:
        try:
            # rclpy's own handler would end the context under a thread that is publishing.
            rclpy.init(args=rewritten, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS refuses the arguments: {error}") from error


def _spin_once(executor: Executor, node: Node) -> None:
    try:
        executor.spin_once(timeout_sec=0.25)
    except Exception as error:  # rclpy itself can raise on a message or a request
        if not node.context.ok():
            raise
        node.get_logger().error(f"carrying on after {error!r}", throttle_duration_sec=5)


def run(make_node: Callable[[Executor], Node]) -> int:
    """Spin until SIGINT or SIGTERM, and return the exit status."""
    node, stopping = None, False

    def stop(*_: object) -> None:
        nonlocal stopping
        first, stopping = not stopping, True
        if first and node is None:
            # The first start compiles for a while; LLVM's callbacks would print this interrupt.
            sys.unraisablehook = lambda unraisable: None
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    keep_freed_memory()
    try:
        _init(sys.argv)
        executor = SingleThreadedExecutor()
        node = make_node(executor)
        executor.add_node(node)
        while not stopping:
            _spin_once(executor, node)
    except Kinect2Error as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except BaseException:
        if not stopping:
            raise
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        if node is not None:
            node.destroy_node()
        rclpy.try_shutdown()
    return 0
