"""Runs nodes as a process."""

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
from ...extras import hiding
from ...parameter_files import Sections, UnwrapOptions, format_sections, read_sections, unused_file
from ...transport import profile_environment, remove_abandoned_segments

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
# The longest that a thread waits for the GIL; the decoder takes it several times a frame.
_SWITCH_S = 0.0005
_TEXT_PARAMETERS = {
    name
    for name, spec in (UnwrapOptions.specs() | BridgeOptions.specs()).items()
    if isinstance(spec.default, str)
}


def keep_freed_memory() -> None:
    """rclpy allocates each large message afresh; faulting its pages in costs more than the copy."""
    with suppress(OSError, AttributeError):  # not glibc
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_TOP_PAD, 16 << 20)


def release_freed_memory() -> None:
    """After work that is done once."""
    gc.collect()
    with suppress(OSError, AttributeError):  # not glibc
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _assignment(text: str, file: Path) -> list[str]:
    """The arguments for one `-p`.

    ROS would read a serial number that begins with 0 as octal, and would apply `node:name:=value`
    only in the root namespace.
    """
    match = re.fullmatch(r"(?:(\w+):)?([\w./]+):=(.+)", text)
    if not match:
        return ["-p", text]
    node, name, value = match.groups()
    value = f"'{value}'" if name in _TEXT_PARAMETERS and value.isdigit() else value
    if not node and "/" not in name:
        return ["-p", f"{name}:={value}"]
    file.write_text(
        f"/**{f'/{node}' if node else ''}:\n  ros__parameters:\n    {name}: {value}\n", "utf-8"
    )
    return ["--params-file", str(file)]


def _rewritten(arguments: list[str], folder: str, files: dict[str, Sections]) -> list[str]:
    """With each parameter file noted in `files`, and replaced by a copy that ROS's parser takes."""
    rewritten: list[str] = []
    for argument in arguments:
        flag, copy = rewritten[-1] if rewritten else "", Path(folder, f"{len(rewritten)}.yaml")
        if flag in ("-p", "--param"):
            rewritten[-1:] = _assignment(argument, copy)
        elif flag == "--params-file":
            sections = files[argument] = read_sections(Path(argument).expanduser())
            copy.write_text(format_sections(sections), "utf-8")
            rewritten[-1:] = [flag, str(copy)] if any(sections.values()) else []
        else:
            rewritten.append(argument)
    return rewritten


def _init(arguments: list[str]) -> dict[str, Sections]:
    """Returns the parameter files."""
    remove_abandoned_segments()
    try:
        os.environ.update(profile_environment())
    except UnavailableError as error:
        print(f"warning: {error}; large messages may be lost", file=sys.stderr)
    files: dict[str, Sections] = {}
    with tempfile.TemporaryDirectory() as folder:
        rewritten = _rewritten(arguments, folder, files)
        try:
            # rclpy's own handler would end the context under a thread that is publishing.
            rclpy.init(args=rewritten, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS refuses the arguments: {error}") from error
    return files


def _spin_once(executor: Executor, node: Node) -> None:
    try:
        executor.spin_once(timeout_sec=0.25)
    except Exception as error:  # rclpy itself can raise on a message or a request
        if not node.context.ok():
            raise
        node.get_logger().error(f"carrying on after {error!r}", throttle_duration_sec=5)


def run(make_node: Callable[[Executor], Node]) -> int:
    return run_all(lambda executor: [make_node(executor)])


def run_all(make_nodes: Callable[[Executor], Iterable[Node]]) -> int:
    """Spin until SIGINT or SIGTERM, and return the exit status."""
    nodes: list[Node] = []
    started = stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        first, stopping = not stopping, True
        if first and not started:
            # The first start compiles for a while; LLVM's callbacks would print this interrupt.
            sys.unraisablehook = lambda unraisable: None
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    warnings.simplefilter("ignore", IdleSettingWarning)  # the nodes log these themselves
    keep_freed_memory()
    sys.setswitchinterval(_SWITCH_S)
    try:
        files, executor = _init(sys.argv), SingleThreadedExecutor()
        with hiding("scipy"):  # Numba would spend most of a second on importing it
            for node in make_nodes(executor):
                nodes.append(node)
                executor.add_node(node)
        release_freed_memory()
        gc.freeze()  # or a full collection, through all of Numba's objects, holds up two frames
        started, names = True, [node.get_fully_qualified_name() for node in nodes]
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
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for node in nodes:
            node.destroy_node()
        rclpy.try_shutdown()
    return 0
