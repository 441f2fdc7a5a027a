"""Runs nodes as a process: the command line, signals, memory settings and the executor."""

import ctypes
import gc
import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import rclpy
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from ...bridge_options import BridgeOptions
from ...errors import IdleSettingWarning, InputError, Kinect2Error, UnavailableError
from ...extras import blocked_import
from ...parameter_files import Sections, UnwrapOptions, format_sections, read_sections, unused_file
from ...settings import Settings
from ...transport import profile_environment, remove_abandoned_segments

# Parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
# Blocks up to this size come from the heap, which also grows in steps of this size.
_HEAP_BLOCK_BYTES = 16 * 2**20
# This much free memory stays with the process.
_KEPT_FREE_BYTES = 64 * 2**20
# The longest that a thread waits for the GIL. The decoder takes it several times per frame.
_GIL_SWITCH_S = 0.0005
# The longest time until a signal is noticed.
_SPIN_TIMEOUT_S = 0.25
_ERROR_THROTTLE_S = 5
# Long enough for a callback of the compiler to return.
_INTERRUPT_RETRY_S = 0.01
_TEXT_PARAMETERS = {
    name
    for name, spec in (UnwrapOptions.specs() | BridgeOptions.specs()).items()
    if isinstance(spec.default, str)
}
_LIST_PARAMETERS = {
    name for name, spec in Settings.specs().items() if isinstance(spec.default, tuple)
}


def keep_freed_memory() -> None:
    """Make malloc reuse large blocks.

    rclpy allocates new memory for each large message, and the page faults cost more than the copy.
    """
    with suppress(OSError, AttributeError):  # not glibc
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, _HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
        mallopt(_M_TOP_PAD, _HEAP_BLOCK_BYTES)


def release_freed_memory() -> None:
    """Return free memory to the system, after work that is done only once."""
    gc.collect()
    with suppress(OSError, AttributeError):  # not glibc
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _rewrite_assignment(text: str, file: Path) -> list[str]:
    """Return the arguments that replace `-p text`. They may refer to `file`, which is written.

    ROS would read a serial number with a leading 0 as octal, would refuse a list such as
    [0, 0.5], and would apply `node:name:=value` only in the root namespace.
    """
    match = re.fullmatch(r"(?:(\w+):)?([\w./]+):=(.+)", text)
    if not match:
        return ["-p", text]
    node, name, value = match.groups()
    is_number_list = name in _LIST_PARAMETERS and re.fullmatch(r"\[[-+.,\deE ]*\]", value)
    if is_number_list or (name in _TEXT_PARAMETERS and value.isdigit()):
        value = f"'{value}'"
    if not node and "/" not in name:
        return ["-p", f"{name}:={value}"]
    pattern = f"/**/{node}" if node else "/**"
    file.write_text(f"{pattern}:\n  ros__parameters:\n    {name}: {value}\n", "utf-8")
    return ["--params-file", str(file)]


def _rewrite_arguments(arguments: list[str], folder: str, files: dict[str, Sections]) -> list[str]:
    """Rewrite `-p` and `--params-file` into forms that ROS's parser reads as intended.

    The rewritten files go into `folder`. The content of each parameter file is added to `files`.
    """
    rewritten: list[str] = []
    for argument in arguments:
        flag = rewritten[-1] if rewritten else ""
        copy = Path(folder, f"{len(rewritten)}.yaml")
        if flag in ("-p", "--param"):
            rewritten[-1:] = _rewrite_assignment(argument, copy)
        elif flag == "--params-file":
            sections = files[argument] = read_sections(Path(argument).expanduser())
            copy.write_text(format_sections(sections), "utf-8")
            rewritten[-1:] = [flag, str(copy)] if any(sections.values()) else []
        else:
            rewritten.append(argument)
    return rewritten


def _init(arguments: list[str]) -> dict[str, Sections]:
    """Initialise rclpy. Return the content of each parameter file, by its path."""
    remove_abandoned_segments()
    try:
        os.environ.update(profile_environment())
    except UnavailableError as error:
        print(f"warning: {error}; large messages may be lost", file=sys.stderr)
    files: dict[str, Sections] = {}
    with tempfile.TemporaryDirectory() as folder:
        rewritten = _rewrite_arguments(arguments, folder, files)
        try:
            # rclpy's own handler would shut down while a worker thread is publishing.
            rclpy.init(args=rewritten, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS refuses the arguments: {error}") from error
    return files


def _spin_once(executor: Executor, node: Node) -> None:
    try:
        executor.spin_once(timeout_sec=_SPIN_TIMEOUT_S)
    except Exception as error:  # rclpy itself can raise on a message or a request
        if not node.context.ok():
            raise
        node.get_logger().error(
            f"carrying on after {error!r}", throttle_duration_sec=_ERROR_THROTTLE_S
        )


def run(make_node: Callable[[Executor], Node]) -> int:
    return run_all(lambda executor: [make_node(executor)])


def run_all(make_nodes: Callable[[Executor], Iterable[Node]]) -> int:
    """Create the nodes, spin until SIGINT or SIGTERM, and return the exit status."""
    nodes: list[Node] = []
    started = stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        is_first_signal = not stopping
        stopping = True
        if is_first_signal and not started:
            # Interrupt the kernels' compilation. If the exception is raised in one of LLVM's
            # callbacks, Python discards it, so it is raised again a moment later.
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            sys.unraisablehook = lambda _: signal.setitimer(signal.ITIMER_REAL, _INTERRUPT_RETRY_S)
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    warnings.simplefilter("ignore", IdleSettingWarning)  # the nodes log these themselves
    keep_freed_memory()
    sys.setswitchinterval(_GIL_SWITCH_S)
    try:
        files = _init(sys.argv)
        executor = SingleThreadedExecutor()
        with blocked_import("scipy"):  # Numba would spend most of a second on importing it
            for node in make_nodes(executor):
                nodes.append(node)
                executor.add_node(node)
        release_freed_memory()
        # A full garbage collection would visit all of Numba's objects, and delay two frames.
        gc.freeze()
        started = True
        names = [node.get_fully_qualified_name() for node in nodes]
        for path, sections in files.items():
            if warning := unused_file(path, sections, names):
                nodes[0].get_logger().warning(warning)
        while not stopping:
            _spin_once(executor, nodes[0])
    except (Kinect2Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except BaseException:
        if not stopping:
            raise
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, signal.SIG_IGN)
        for node in nodes:
            node.destroy_node()
        rclpy.try_shutdown()
    return 0
