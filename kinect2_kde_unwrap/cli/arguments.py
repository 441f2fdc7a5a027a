"""Arguments that several commands share."""

import os
import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..bridge_options import ColorOptions
from ..color import ColorFrame
from ..color.pairing import PairedRateLimit
from ..decoder import BACKENDS, Decoder
from ..errors import IdleSettingWarning, InputError, blaming
from ..options import Spec
from ..outputs.files import check_free
from ..parameter_files import UnwrapOptions, read_node_parameters, split_parameters
from ..recordings import Recording, open_recording
from ..recordings.bag_writer import STORAGES
from ..sensor.calibration_files import load_user_calibration
from ..sensor.packet import Packet
from ..settings import GROUPS, PRESETS, Settings
from ..simulation import Conditions, Pose, Scene, SensorModel, Simulator, scene_named

Pair = tuple[Packet, ColorFrame | None]
_FLAWS = (
    "black_level third_harmonics fifth_harmonics leak pixel_offset row_noise saturation".split()
)


def user_path(text: str) -> Path:
    """The shell leaves `~` alone in quotes and after `=`."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises on an unknown user)


def bounded(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not low <= kind(text) <= high:
            raise ArgumentTypeError(f"must be from {low:g} to {high:g}")
        return kind(text)

    return number


def _frame_slice(text: str) -> slice:
    match = re.fullmatch(r"(\d*)(?:(:)(\d*)(?::([1-9]\d*))?)?", text)
    if not text or not match:
        raise ArgumentTypeError("expected N, or START:STOP[:STEP] counting from 0")
    start = int(match[1] or 0)
    stop = (int(match[3]) if match[3] else None) if match[2] else start + 1
    return slice(start, stop, int(match[4] or 1))


def add_recording(parser: ArgumentParser, nargs: Any = None, help: str = "in any format") -> None:
    parser.add_argument("recording", type=user_path, nargs=nargs, help=help)
    parser.add_argument(
        "--frames", type=_frame_slice, default=slice(None), help="N or START:STOP[:STEP], from 0"
    )
    parser.add_argument(
        "--calibration",
        type=user_path,
        help="iai_kinect2 folder or ROS camera YAML, or that of loose packets",
    )
    parser.add_argument("--namespace", help="which sensor of a bag that holds several")


def recording_of(arguments: Namespace, path: Path | None = None) -> tuple[Recording, range]:
    serial = parameters_of(arguments)[0].serial if getattr(arguments, "params", None) else ""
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


def picture_beside(arguments: Namespace, *suffixes: str) -> Path:
    """Checks that an output file and its picture may be written, and names the picture."""
    if arguments.output.suffix not in suffixes:
        raise InputError(f"the output's name must end in {' or '.join(suffixes)}")
    picture = arguments.output.with_suffix(".png")
    for path in (arguments.output, picture):
        check_free(path, arguments.overwrite, inputs_of(arguments))
    return picture


def inputs_of(arguments: Namespace) -> list[Path]:
    """Every path that the command reads, also those that its parameter file names."""
    given = [
        getattr(arguments, name, None) for name in ("recording", "calibration", "params", "truth")
    ]
    paths = [
        path for each in given if each for path in (each if isinstance(each, list) else [each])
    ]
    named = parameters_of(arguments)[0].calibration if getattr(arguments, "params", None) else ""
    return [*paths, user_path(named)] if named else paths


def warn_of_recording_options(arguments: Namespace) -> None:
    """For a command that was given no recording."""
    warn_unused(flags_given(arguments, "frames", "calibration", "namespace"), "without a recording")


def warn_of_bag_options(arguments: Namespace, *more: str) -> None:
    if arguments.format != "bag":
        warn_unused(flags_given(arguments, "storage", *more), "unless --format is bag")


def add_bag_options(parser: ArgumentParser) -> None:
    parser.add_argument("--storage", choices=STORAGES, default="mcap", help="of a bag")


def add_backend(parser: ArgumentParser, default: str | None = "auto") -> None:
    parser.add_argument("--backend", choices=BACKENDS, default=default, help="default: auto")


def add_decoder(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--params", type=user_path, help="the unwrap node's parameter file; flags override it"
    )
    parser.add_argument("--preset", choices=PRESETS)
    add_backend(parser, default=None)
    for title, names in GROUPS.items():
        group = parser.add_argument_group(f"settings: {title.lower()}")
        _add_options(group, {name: Settings.specs()[name] for name in names})


def _add_options(group: Any, specs: dict[str, Spec]) -> None:
    for name, spec in specs.items():
        kind = type(spec.default)
        how: dict[str, Any] = {"type": kind, "metavar": "NAME" if kind is str else "N"}
        if kind is tuple:
            how |= {"type": float, "nargs": len(spec.default)}
        if kind is bool:
            how = {"action": BooleanOptionalAction}
        help = spec.help + (f" ({spec.allowed})" if spec.allowed else "")
        group.add_argument(f"--{name.replace('_', '-')}", help=help, **how)


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def file_parameters(arguments: Namespace, node: str) -> dict[str, Any]:
    file = arguments.params
    return read_node_parameters(file, color=ColorOptions.specs())[node] if file else {}


def warn_unused(names: Iterable[str], cause: str) -> None:
    for name in names:
        warnings.warn(f"{name} has no effect {cause}", IdleSettingWarning, stacklevel=2)


def flags_given(arguments: Namespace, *names: str) -> list[str]:
    """Those of these that are not at their default."""
    given = (name for name in names if getattr(arguments, name) != arguments.default_of(name))
    return [f"--{name.replace('_', '-')}" for name in given]


def parameters_of(arguments: Namespace, **usual: Any) -> tuple[UnwrapOptions, Settings]:
    values = file_parameters(arguments, "unwrap")
    flags = _given(arguments, ("preset", "backend", *Settings.specs()))
    if (values | flags).get("preset", "default") == "default":
        values = usual | values
    if flags or not arguments.params:
        return split_parameters(values | flags)
    with blaming(arguments.params):
        return split_parameters(values)


def decoder_of(
    arguments: Namespace, recording: Recording, products: Iterable[str], **usual: Any
) -> Decoder:
    """For a command that makes these products, and has some `usual` settings of its own."""
    options, settings = parameters_of(arguments, **usual)
    changed = [*options.changed(), *settings.changed()]
    unread = ["input_reliability", "lazy", *GROUPS["Navigation"]]
    unread += [] if "points" in products else GROUPS["The cloud"]
    warn_unused((name for name in unread if name in changed), "on what this command writes")
    if options.serial and not (options.calibration or arguments.calibration):
        warn_unused(["serial"], "without a calibration")
    calibration = recording.calibration
    if options.calibration and not arguments.calibration:
        user = load_user_calibration(options.calibration, options.serial or calibration.serial)
        calibration = user.apply(calibration)
    return Decoder(calibration, settings, options.backend)


def frames_within_rate(arguments: Namespace, pairs: Iterable[Pair]) -> Iterator[Pair | None]:
    """None in place of the frames that the parameters' `max_rate` skips."""
    limit, rate_hz = PairedRateLimit(), parameters_of(arguments)[0].max_rate
    for packet, color in pairs:
        if color:
            limit.note_color(color.stamp_ns)
        yield (packet, color) if limit.admits(packet.stamp_ns, rate_hz) else None


def simulation_flags(arguments: Namespace) -> list[str]:
    general = "scene_depth", "noise", "multipath", "imperfect", "flawed"
    return flags_given(arguments, *general, *_FLAWS, *Conditions.specs())


def add_sensor_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("simulation")
    group.add_argument("--scene-depth", type=float, metavar="M", help="distance of the far wall")
    group.add_argument(
        "--noise", type=bounded(float, 0, 100), default=1.0, help="factor; default 1"
    )
    group.add_argument(
        "--multipath", type=bounded(float, 0, 10), default=1.0, help="factor; default 1"
    )
    group.add_argument(
        "--imperfect",
        type=bounded(float, 0, 10),
        nargs="?",
        const=1.0,
        default=0.0,
        metavar="FACTOR",
        help="give the sensor the likeliest waveform, small offsets, and mismatches",
    )
    group.add_argument(
        "--flawed", action="store_true", help="and large amounts of all that cancels in a phasor"
    )
    _add_options(group, {name: SensorModel.specs()[name] for name in _FLAWS})
    _add_options(group, Conditions.specs())


def simulator_of(
    arguments: Namespace,
    scene: str | Scene,
    seed: int,
    motion: bool | Callable[[int], Pose] = False,
) -> Simulator:
    usual, noise = SensorModel(), arguments.noise
    model = SensorModel(usual.read_noise * noise, usual.shot_noise * noise**2, arguments.multipath)
    model = model.flawed() if arguments.flawed else model.imperfect(arguments.imperfect)
    conditions = Conditions(**_given(arguments, Conditions.specs()))
    conditions.warn_of_idle()
    if arguments.flawed:
        warn_unused(flags_given(arguments, "imperfect"), "with --flawed")
    return Simulator(
        scene_named(scene, seed, arguments.scene_depth) if isinstance(scene, str) else scene,
        seed,
        model.replace(**_given(arguments, _FLAWS)),
        motion,
        conditions=conditions,
    )
