"""`evaluate --hazards`: marks, false marks and clearing, in simulated rooms."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from ..decoder import Decoder
from ..errors import InputError
from ..evaluation.hazards import Outcome, score_course
from ..evaluation.methods import Method
from ..simulation import synthetic_calibration
from ..simulation.hazards import HAZARDS, Mount, make_course
from . import arguments as shared
from .simulator_flags import make_simulator
from .streaming import progress

_COLUMNS = ("marked", "worst", "false cells", "worst", "cleared", "worst")
# The mounts that `--mount` accepts.
_MIN_HEIGHT_M = 0.1
_MAX_HEIGHT_M = 2.5
_MAX_PITCH_RAD = 1.2


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--hazards", nargs="*", choices=HAZARDS, help="score the costmap's clouds; default: on all"
    )
    parser.add_argument(
        "--mount",
        type=shared.bounded(float, -360, 360),
        nargs=3,
        metavar=("METRES", "DOWN", "ROLL"),
        help="with --hazards: height, and two angles in degrees; default: random for each seed",
    )


def _cells(outcomes: list[Outcome]) -> list[str]:
    """Format one hazard's table row: the mean and the worst value of each figure."""

    def mean_and_worst(name: str, worst: Callable[[list[float]], float], form: str) -> list[str]:
        values = [getattr(each, name) for each in outcomes if getattr(each, name) is not None]
        if not values:
            return ["-", "-"]
        return [format(np.mean(values), form), format(worst(values), form)]

    return [
        *mean_and_worst("marked", min, ".0%"),
        *mean_and_worst("false_cells", max, ".1f"),
        *mean_and_worst("cleared_through", max, ".1%"),
    ]


def _given_mount(arguments: Namespace) -> Mount | None:
    if not arguments.mount:
        return None
    height_m, pitch_deg, roll_deg = arguments.mount
    mount = Mount(height_m, math.radians(pitch_deg), math.radians(roll_deg))
    if not (_MIN_HEIGHT_M <= mount.height <= _MAX_HEIGHT_M and abs(mount.pitch) < _MAX_PITCH_RAD):
        raise InputError(
            f"--mount takes a height of {_MIN_HEIGHT_M} to {_MAX_HEIGHT_M} m, and a pitch within "
            f"{int(math.degrees(_MAX_PITCH_RAD))} degrees"
        )
    return mount


def run(arguments: Namespace, methods: list[Method]) -> None:
    if (
        arguments.recording
        or arguments.scene
        or arguments.output
        or any(m.baseline for m in methods)
    ):
        raise InputError("--hazards takes no recording, --scene, --output or baseline")
    given = _given_mount(arguments)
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
            course = make_course(hazard, mount, seed)
            fixed_pose = partial(lambda pose, _frame: pose, mount.pose())
            simulator = make_simulator(arguments, course.scene, seed, fixed_pose)
            for name, decoder in decoders.items():
                decoder.reset()
                outcomes[name].setdefault(hazard, []).append(
                    score_course(course, simulator, decoder)
                )
    for name, by_hazard in outcomes.items():
        rows = {name: _COLUMNS} | {hazard: _cells(found) for hazard, found in by_hazard.items()}
        for title, cells in rows.items():
            print(f"{title:{max(map(len, rows))}}" + "".join(f"{cell:>13}" for cell in cells))
        print()
