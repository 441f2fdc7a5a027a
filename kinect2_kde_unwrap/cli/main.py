"""Kinect v2 depth from raw packets, without a running ROS graph."""

import argparse
import importlib
import re
import signal
import sys
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from .. import __version__
from ..errors import EXIT_INTERRUPTED, InputWarning, Kinect2Error

# Each is a module of this folder.
COMMANDS = """record check info decode simulate evaluate ground-truth fit-noise fit-table mesh bench
calibrate doctor install build-shim""".split()
# Warnings that differ only in their numbers are of one kind. This many of each kind are printed.
_MAX_WARNINGS_PER_KIND = 3
# Exit statuses, by the conventions of argparse and of the shell.
_EXIT_USAGE = 2


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(_EXIT_USAGE, f"error: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kinect2-kde", description=__doc__)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f".{name.replace('-', '_')}", __package__)
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, default_of=command.get_default)
    return parser


@contextmanager
def _counting_warnings() -> Iterator[None]:
    """Print the first few warnings of each kind, and at the end the number of the others."""
    shown: defaultdict[str, list[str]] = defaultdict(list)
    more: Counter[str] = Counter()

    def show(message: object, *_: object, **__: object) -> None:
        text = str(message)
        kind = re.sub(r"[0-9]+", "", text)
        if text in shown[kind]:
            return
        if len(shown[kind]) == _MAX_WARNINGS_PER_KIND:
            more[kind] += 1
        else:
            shown[kind].append(text)
            print(f"warning: {text}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
    finally:
        for kind, count in more.items():
            print(f"warning: {count} more like: {shown[kind][0]}", file=sys.stderr)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that temporary files are removed."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGHUP) if is_main else ()
    handled = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in handled:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    arguments = make_parser().parse_args(argv)
    try:
        with _counting_warnings(), _signals_as_interrupts():
            return arguments.run(arguments) or 0
    except BrokenPipeError:
        return 1
    except (Kinect2Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
