"""Kinect v2 depth from raw packets, without a running ROS graph."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..errors import InputWarning, Kinect2Error
from . import (
    bench,
    build_shim,
    check,
    decode,
    doctor,
    evaluate,
    fit_noise,
    fit_table,
    ground_truth,
    info,
    install,
    mesh,
    record,
    simulate,
)

COMMANDS = (
    record,
    check,
    info,
    decode,
    simulate,
    evaluate,
    ground_truth,
    fit_noise,
    fit_table,
    mesh,
    bench,
    doctor,
    install,
    build_shim,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kinect2-kde", description=__doc__)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in COMMANDS:
        name = module.__name__.rpartition(".")[2].replace("_", "-")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            return arguments.run(arguments) or 0
    except BrokenPipeError:
        return 1
    except (Kinect2Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted; what was finished is kept", file=sys.stderr)
        return 130
