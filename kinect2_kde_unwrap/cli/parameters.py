"""The decoder's parameters on the command line: a `--params` file, and flags that override it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..bridge_options import ColorOptions
from ..color import ColorFrame
from ..color.pairing import PairedRateLimit
from ..decoder import Decoder
from ..errors import error_context
from ..parameter_files import UnwrapOptions, read_node_parameters, split_parameters
from ..recordings import Recording
from ..sensor.calibration_files import calibration_path, load_user_calibration
from ..sensor.packet import Packet
from ..settings import GROUPS, PRESETS, Settings
from . import arguments as shared

Pair = tuple[Packet, ColorFrame | None]


@dataclass(frozen=True)
class Parameters:
    """The result of reading the file and the flags. A command reads it once and passes it on."""

    options: UnwrapOptions
    settings: Settings
    color_values: dict[str, Any]  # the file's values for the colour node, not yet validated

    def input_paths(self) -> list[Path]:
        """Return the paths that the parameters refer to, which no output may overwrite."""
        return [calibration_path(self.options.calibration)] if self.options.calibration else []


def add_parameters(parser: ArgumentParser) -> None:
    """Add `--params`, `--preset`, `--backend` and one flag for each setting."""
    parser.add_argument(
        "--params",
        type=shared.user_path,
        help="the unwrap node's parameter file; flags override it",
    )
    parser.add_argument("--preset", choices=PRESETS)
    shared.add_backend(parser, default=None)
    for title, names in GROUPS.items():
        group = parser.add_argument_group(f"settings: {title.lower()}")
        shared.add_option_flags(group, {name: Settings.specs()[name] for name in names})


def read_parameters(arguments: Namespace, **command_defaults: Any) -> Parameters:
    """Read the `--params` file and apply the flags to it.

    `command_defaults` are settings for which this command has its own default. They apply only
    with the preset `default`.
    """
    by_node: dict[str, dict[str, Any]] = {"unwrap": {}, "color": {}}
    if arguments.params:
        by_node = read_node_parameters(arguments.params, color=ColorOptions.specs())
    flags = shared.given_values(arguments, ("preset", "backend", *Settings.specs()))
    values = by_node["unwrap"] | flags
    if values.get("preset", "default") == "default":
        values = command_defaults | values
    # An error names the file only if no flag can be its cause.
    with error_context(arguments.params) if arguments.params and not flags else nullcontext():
        options, settings = split_parameters(values)
    return Parameters(options, settings, by_node["color"])


def make_decoder(
    arguments: Namespace, parameters: Parameters, recording: Recording, products: Iterable[str]
) -> Decoder:
    """Create the recording's decoder, and warn of parameters that do not affect `products`."""
    options, settings = parameters.options, parameters.settings
    changed = [*options.changed(), *settings.changed()]
    unused = ["input_reliability", "lazy", *GROUPS["Navigation"]]
    if "points" not in products:
        unused += GROUPS["The cloud"]
    shared.warn_unused((name for name in unused if name in changed), "on what this command writes")
    if options.serial and not (options.calibration or arguments.calibration):
        shared.warn_unused(["serial"], "without a calibration")
    calibration = recording.calibration
    # `--calibration` overrides the file, and was applied when the recording was opened.
    if options.calibration and not arguments.calibration:
        user = load_user_calibration(options.calibration, options.serial or calibration.serial)
        calibration = user.apply(calibration)
    return Decoder(calibration, settings, options.backend)


def limit_rate(pairs: Iterable[Pair], max_rate_hz: float) -> Iterator[Pair | None]:
    """Yield each pair, or None for one that the node would skip at this `max_rate`."""
    limit = PairedRateLimit()
    for packet, color in pairs:
        if color:
            limit.note_color(color.stamp_ns)
        yield (packet, color) if limit.admits(packet.stamp_ns, max_rate_hz) else None
