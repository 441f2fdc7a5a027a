"""`evaluate --hazards`: marks, false marks and clearing, in simulated rooms."""

import math
from argparse import ArgumentParser, Namespace
from functools import partial
from itertools import product

import numpy as np

from ..decoder import Decoder
from ..errors import InputError
from ..evaluation.hazards import Outcome, judge
from ..evaluation.methods import Method
from ..simulation import synthetic_calibration
from ..simulation.hazards import HAZARDS, Mount, make_course
from . import arguments as shared
from .streaming import progress

_COLUMNS = ("marked", "worst", "false cells", "worst", "cleared", "worst")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--hazards", nargs="*", choices=HAZARDS, help="score the costmap's clouds; default: on all"
    )
    parser.add_argument(
        "--mount",
        type=shared.bounded(float, -360, 360),
        nargs=3,
        metavar=("METRES", "DOWN", "ROLL"),
        help="with --hazards: height, and two angles in degrees; default: another for each seed",
    )


def _cells(outcomes: list[Outcome]) -> list[str]:
    cells = []
    for name, worst, form in (
        ("marked", min, ".0%"),
        ("false_cells", max, ".1f"),
        ("cleared_through", max, ".1%"),
    ):
        values = [value for each in outcomes if (value := getattr(each, name)) is not None]
        cells += [format(how(values), form) if values else "-" for how in (np.mean, worst)]  # type: ignore[operator]
    return cells


def run(arguments: Namespace, methods: list[Method]) -> None:
    if (
        arguments.recording
        or arguments.scene
        or arguments.output
        or any(m.baseline for m in methods)
    ):
        raise InputError("--hazards takes no recording, --scene, --output or baseline")
    given = arguments.mount and Mount(arguments.mount[0], *map(math.radians, arguments.mount[1:]))
    if given and not (0.1 <= given.height <= 2.5 and abs(given.pitch) < 1.2):
        raise InputError("--mount takes a height of 0.1 to 2.5 m, and a pitch within 68 degrees")
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    cases = list(product(arguments.hazards or HAZARDS, seeds))
    decoders = {
        each.name: Decoder(
            synthetic_calibration(), each.settings.replace(cloud_organized=True), arguments.backend
        )
        for each in methods
    }
    outcomes: dict[str, dict[str, list[Outcome]]] = {name: {} for name in decoders}
    with progress(cases, len(cases), "hazards") as counted:
        for hazard, seed in counted:
            mount = given or Mount.random(seed)
            course, pose = make_course(hazard, mount, seed), partial(lambda at, _: at, mount.pose())
            simulator = shared.simulator_of(arguments, course.scene, seed, pose)
            for name, decoder in decoders.items():
                decoder.reset()
                outcomes[name].setdefault(hazard, []).append(judge(course, simulator, decoder))
    for name, by_hazard in outcomes.items():
        rows = {name: _COLUMNS} | {hazard: _cells(found) for hazard, found in by_hazard.items()}
        for title, cells in rows.items():
            print(f"{title:{max(map(len, rows))}}" + "".join(f"{cell:>13}" for cell in cells))
        print()
