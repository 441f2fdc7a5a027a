"""The flags that configure the simulated sensor, for `simulate` and `evaluate`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from ..simulation import Conditions, Pose, Scene, SensorModel, Simulator, scene_named
from .arguments import add_option_flags, bounded, flags_given, given_values, warn_unused

# The fields of `SensorModel` that have a flag of their own.
_SENSOR_FLAWS = (
    "black_level third_harmonics fifth_harmonics leak pixel_offset row_noise saturation".split()
)


def add_simulator_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("simulation")
    group.add_argument("--scene-depth", type=float, metavar="M", help="distance of the far wall")
    group.add_argument(
        "--noise", type=bounded(float, 0, 100), default=1.0, help="scale the noise; default 1"
    )
    group.add_argument(
        "--multipath", type=bounded(float, 0, 10), default=1.0, help="scale multipath; default 1"
    )
    group.add_argument(
        "--imperfect",
        type=bounded(float, 0, 10),
        nargs="?",
        const=1.0,
        default=0.0,
        metavar="FACTOR",
        help="give the sensor a realistic waveform, small offsets, and mismatches",
    )
    group.add_argument(
        "--flawed",
        action="store_true",
        help="add large errors of the kinds that cancel in a phasor",
    )
    add_option_flags(group, {name: SensorModel.specs()[name] for name in _SENSOR_FLAWS})
    add_option_flags(group, Conditions.specs())


def simulator_flags_given(arguments: Namespace) -> list[str]:
    general = "scene_depth", "noise", "multipath", "imperfect", "flawed"
    return flags_given(arguments, *general, *_SENSOR_FLAWS, *Conditions.specs())


def make_simulator(
    arguments: Namespace,
    scene: str | Scene,
    seed: int,
    motion: bool | Callable[[int], Pose] = False,
) -> Simulator:
    """Create a simulator of a scene, or of a scene's name, with the sensor that the flags set."""
    default = SensorModel()
    # Read noise is a standard deviation, and shot noise is a variance.
    read_noise = default.read_noise * arguments.noise
    shot_noise = default.shot_noise * arguments.noise**2
    model = SensorModel(read_noise, shot_noise, arguments.multipath)
    model = model.flawed() if arguments.flawed else model.imperfect(arguments.imperfect)
    conditions = Conditions(**given_values(arguments, Conditions.specs()))
    conditions.warn_of_idle()
    if arguments.flawed:
        warn_unused(flags_given(arguments, "imperfect"), "with --flawed")
    built = scene_named(scene, seed, arguments.scene_depth) if isinstance(scene, str) else scene
    model = model.replace(**given_values(arguments, _SENSOR_FLAWS))
    return Simulator(built, seed, model, motion, conditions=conditions)
