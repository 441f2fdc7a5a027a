"""Measure a recording's sensor, and report whether the default settings suit it."""

import itertools
import json
import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..decoder import Decoder
from ..errors import InputError
from ..evaluation.sensor_check import FrameCheck, findings, look_at, summary
from ..outputs.files import check_free
from ..outputs.pictures import DEPTH_KEY, colour_depth, grey, save_png, side_by_side
from ..sensor.packet import IR_MAX
from ..settings import Settings
from . import arguments as shared
from .streaming import progress

# At most this many frames are checked, evenly spaced over the recording.
_MAX_FRAMES = 20
# The IR picture is linear below about this value, and logarithmic above it.
_IR_LOG_KNEE = 30
# The sample-sum residual that is drawn as white.
_WHITE_RESIDUAL = 16
# The sensor is reported to saturate if more than this share of the pixels does.
_MIN_SATURATED_SHARE = 1e-4
_PRESETS = ("default", "paper")
# Figures with one value for each modulation frequency: their title and number format.
_BY_FREQUENCY = {
    "black_level": ("black level, counts", "9.1f"),
    "third_harmonics": ("third harmonic", "9.1%"),
    "leak": ("leak of the amplitude", "9.1%"),
}


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(parser, "the picture; default: a new check.png", required=False)
    shared.add_backend(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def _picture_path(arguments: Namespace) -> Path:
    """Return `--output`, or else the first free name of check.png, check_2.png and so on."""
    path = arguments.output
    if path is None:
        numbered = (Path(f"check_{number}.png") for number in itertools.count(2))
        candidates = itertools.chain([Path("check.png")], numbered)
        path = next(each for each in candidates if arguments.overwrite or not each.exists())
    if path.suffix != ".png":
        raise InputError("the output's name must end in .png")
    check_free(path, arguments.overwrite, shared.inputs_of(arguments))
    return path


def _picture(look: FrameCheck) -> NDArray:
    depths = {f"{name}: {DEPTH_KEY}": colour_depth(getattr(look, name)) for name in _PRESETS}
    others = {
        "infrared, logarithmic": grey(
            np.log1p(look.ir / _IR_LOG_KNEE) / np.log1p(IR_MAX / _IR_LOG_KNEE)
        ),
        "what the sums leave unexplained: dark is noise alone": grey(
            look.unexplained / _WHITE_RESIDUAL
        ),
    }
    return np.vstack([side_by_side(depths), side_by_side(others)])


def _table_lines(found: dict[str, NDArray]) -> list[str]:
    lines = [f"{'':24}{'80 MHz':>9}{'16 MHz':>9}{'120 MHz':>9}"]
    for name, (title, form) in _BY_FREQUENCY.items():
        cells = [format(each, form) for each in found.get(name, ())] or ["  unknown"]
        lines.append(f"{title:24}{''.join(cells)}")
    saturates = found["saturated"] > _MIN_SATURATED_SHARE
    limit = "from an amplitude of" if saturates else "not up to an amplitude of"
    return [
        *lines,
        f"{'noise, counts':24}{found['read_noise']:9.1f}, and {found['row_noise']:.1f} a row",
        f"{'pixel offsets, counts':24}{found['pixel_offset']:9.1f}",
        f"{'saturation':24}{found['saturated']:9.2%}, {limit} {found['brightest']:.0f}",
        "",
        f"{'':24}{'default':>9}{'paper':>9}",
        f"{'pixels with depth':24}{found['default_valid']:9.1%}{found['paper_valid']:9.1%}",
        f"{'reach, metres':24}{found['default_reach_m']:9.1f}{found['paper_reach_m']:9.1f}",
        f"{'over 30 cm apart':24}{found['disagreeing']:9.2%}",
        f"{'lost to motion':24}{found['motion']:9.2%}",
        f"{'lost to foreign light':24}{found['foreign_light']:9.2%}",
        "",
    ]


def run(arguments: Namespace) -> None:
    recording, frames = shared.recording_of(arguments)
    path = _picture_path(arguments)
    frames = frames[:: math.ceil(len(frames) / _MAX_FRAMES)]
    decoders = [
        Decoder(recording.calibration, Settings.preset(name), arguments.backend)
        for name in _PRESETS
    ]
    figures = []
    with progress(recording.packets(frames), len(frames), "checking") as packets:
        for packet in packets:
            look = look_at(packet, *decoders)
            figures.append(look.figures)
    save_png(path, _picture(look))
    found = summary(figures)
    suited, notes = findings(found)
    if arguments.json:
        values = {name: value.tolist() for name, value in found.items()}
        print(json.dumps(values | {"defaults_suit": suited, "notes": notes, "picture": str(path)}))
        return
    print(f"sensor {recording.calibration.serial or 'of unknown serial'}, {len(frames)} frames\n")
    verdict = "The defaults suit this sensor." if suited else "The defaults do not do well here."
    print("\n".join([*_table_lines(found), verdict, *notes, f"The last frame is shown in {path}."]))
