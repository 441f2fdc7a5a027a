"""Arguments that several commands share."""

import os
import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..decoder import BACKENDS
from ..errors import IdleSettingWarning, InputError
from ..options import Spec
from ..outputs.files import check_free
from ..recordings import Recording, open_recording
from ..recordings.bag_writer import STORAGES
from ..sensor.calibration_files import calibration_path


def user_path(text: str) -> Path:
    """Expand `~`, which the shell does not do inside quotes or after `=`."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises on an unknown user)


def _calibration(text: str) -> Path:
    try:
        return calibration_path(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from error


def bounded(kind: type, low: float, high: float) -> Callable[[str], Any]:
    """Return an argparse type that accepts a number of type `kind` from `low` to `high`."""

    def number(text: str) -> Any:
        if not low <= kind(text) <= high:
            raise ArgumentTypeError(f"must be from {low:g} to {high:g}")
        return kind(text)

    return number


def _frame_slice(text: str) -> slice:
    match = re.fullmatch(r"(\d*)(?:(:)(\d*)(?::([1-9]\d*))?)?", text)
    if not text or not match:
        raise ArgumentTypeError("expected N, or START:STOP[:STEP] counting from 0")
    start, colon, stop, step = match.groups()
    if not colon:
        return slice(int(start), int(start) + 1, 1)
    return slice(int(start or 0), int(stop) if stop else None, int(step or 1))


def add_recording(parser: ArgumentParser, nargs: Any = None, help: str = "in any format") -> None:
    parser.add_argument("recording", type=user_path, nargs=nargs, help=help)
    parser.add_argument(
        "--frames", type=_frame_slice, default=slice(None), help="N or START:STOP[:STEP], from 0"
    )
    parser.add_argument(
        "--calibration",
        type=_calibration,
        help="iai_kinect2 folder or ROS camera YAML, or the calibration of loose packets",
    )
    parser.add_argument("--namespace", help="which sensor of a bag that holds several")


def recording_of(
    arguments: Namespace, path: Path | None = None, serial: str = ""
) -> tuple[Recording, range]:
    """Open the recording, and return it with the frame indices that `--frames` selects.

    `serial` selects the sensor in a calibration folder that holds several.
    """
    recording = open_recording(
        path or arguments.recording, arguments.calibration, arguments.namespace, serial
    )
    frames = range(len(recording))[arguments.frames]
    if not frames:
        raise InputError(
            f"--frames selects none of the {len(recording)} frames of {recording.path}"
        )
    return recording, frames


def add_output(parser: ArgumentParser, help: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=user_path, required=required, help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def check_output_and_picture(
    arguments: Namespace, *suffixes: str, more_inputs: Iterable[Path] = ()
) -> Path:
    """Check that the output file and a .png beside it can be written. Return the .png's path."""
    if arguments.output.suffix not in suffixes:
        raise InputError(f"the output's name must end in {' or '.join(suffixes)}")
    picture = arguments.output.with_suffix(".png")
    inputs = [*inputs_of(arguments), *more_inputs]
    for path in (arguments.output, picture):
        check_free(path, arguments.overwrite, inputs)
    return picture


def inputs_of(arguments: Namespace) -> list[Path]:
    """Return the input paths on the command line, which no output may overwrite."""
    paths = []
    for name in ("recording", "calibration", "params", "truth"):
        value = getattr(arguments, name, None)
        if isinstance(value, list):
            paths += value
        elif value:
            paths.append(value)
    return paths


def warn_of_recording_options(arguments: Namespace) -> None:
    """Warn of flags that need a recording. Call this when none was given."""
    warn_unused(flags_given(arguments, "frames", "calibration", "namespace"), "without a recording")


def warn_of_bag_options(arguments: Namespace, *more: str) -> None:
    if arguments.format != "bag":
        warn_unused(flags_given(arguments, "storage", *more), "unless --format is bag")


def add_bag_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--storage", choices=STORAGES, default="mcap", help="a bag's storage format"
    )


def add_backend(parser: ArgumentParser, default: str | None = "auto") -> None:
    parser.add_argument("--backend", choices=BACKENDS, default=default, help="default: auto")


def add_option_flags(group: Any, specs: dict[str, Spec]) -> None:
    """Add one flag for each option to a parser or an argument group. Its default is None."""
    for name, spec in specs.items():
        kind = type(spec.default)
        keywords: dict[str, Any] = {"type": kind, "metavar": "NAME" if kind is str else "N"}
        if kind is tuple:
            keywords |= {"type": float, "nargs": len(spec.default) or "*"}
        if kind is bool:
            keywords = {"action": BooleanOptionalAction}
        help = spec.help + (f" ({spec.allowed})" if spec.allowed else "")
        group.add_argument(f"--{name.replace('_', '-')}", help=help, **keywords)


def given_values(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of those option flags that are on the command line."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def warn_unused(names: Iterable[str], cause: str) -> None:
    for name in names:
        warnings.warn(f"{name} has no effect {cause}", IdleSettingWarning, stacklevel=2)


def flags_given(arguments: Namespace, *names: str) -> list[str]:
    """Return `--flag-name` for each of these arguments that differs from its default."""
    given = (name for name in names if getattr(arguments, name) != arguments.default_of(name))
    return [f"--{name.replace('_', '-')}" for name in given]
