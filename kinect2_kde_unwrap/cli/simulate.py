"""Simulate a recording or a raw rosbag2, with its true depth."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..evaluation.depth_files import (
    EXPOSURE_FOLDER,
    TRUTH_FILE,
    TRUTH_FOLDER,
    write_exposure,
    write_truth,
)
from ..messages import DEFAULT_NAMESPACE
from ..outputs.files import new_folder, whole_file
from ..outputs.pictures import DEPTH_KEY, colour_depth, save_png, side_by_side
from ..recordings.bag_writer import typestore, write_raw_bag
from ..recordings.directory import write_directory
from ..sensor.packet import Packet
from ..simulation import ALL_SCENES, Pose, Simulator
from ..simulation.scenes import wander
from . import arguments as shared
from .simulator_flags import add_simulator_flags, make_simulator
from .streaming import progress

# Stamps start at one second, because TF and message filters read zero as "the latest".
_FIRST_STAMP_NS = 10**9


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_output(parser, "the folder to create")
    parser.add_argument("--format", choices=("directory", "bag"), default="directory")
    shared.add_bag_options(parser)
    parser.add_argument(
        "--namespace", default=DEFAULT_NAMESPACE, help="namespace of a bag's topics"
    )
    parser.add_argument("--scene", choices=ALL_SCENES, default="hall")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--frames", type=shared.bounded(int, 1, 1e6), default=10, help="default 10")
    parser.add_argument("--moving", action="store_true", help="sweep the camera")
    parser.add_argument(
        "--position",
        type=shared.bounded(float, -2, 2),
        nargs=2,
        default=(0, 0),
        metavar=("RIGHT", "DOWN"),
        help="shift the camera by this distance, in metres",
    )
    parser.add_argument("--color", action="store_true", help="also simulate colour frames")
    add_simulator_flags(parser)


def _pose(arguments: Namespace, frame: int) -> Pose:
    pose = wander(frame) if arguments.moving else Pose()
    x, y, z = pose.position
    right, down = arguments.position
    return replace(pose, position=(x + right, y + down, z))


def _packets(simulator: Simulator, arguments: Namespace, folder: Path) -> Iterator[Packet]:
    """Yield the simulated packets, and write their true depth into `folder`."""
    changing = arguments.moving or simulator.conditions.moving
    for frame, packet in enumerate(simulator.packets(arguments.frames)):
        if frame == 0:
            panels = {f"simulated true depth: {DEPTH_KEY}": colour_depth(simulator.truth())}
            save_png(folder / "truth.png", side_by_side(panels))
        if frame == 0 or changing:
            name = f"{TRUTH_FOLDER}/{frame:06d}.npy" if changing else TRUTH_FILE
            with whole_file(folder / name) as file:
                write_truth(file, simulator.truth(frame))
        if simulator.conditions.moving:
            with whole_file(folder / f"{EXPOSURE_FOLDER}/{frame:06d}.npz") as file:
                write_exposure(file, simulator.exposure(frame).truths)
        yield replace(packet, stamp_ns=packet.stamp_ns + _FIRST_STAMP_NS)


def run(arguments: Namespace) -> None:
    shared.warn_of_bag_options(arguments, "namespace")
    simulator = make_simulator(
        arguments, arguments.scene, arguments.seed, partial(_pose, arguments)
    )
    if arguments.format == "bag":
        typestore()  # fails now if rosbags is missing
    rendered = map(simulator.color, range(arguments.frames if arguments.color else 0))
    colors = (replace(each, stamp_ns=each.stamp_ns + _FIRST_STAMP_NS) for each in rendered)
    factory = simulator.color_calibration if arguments.color else None
    with (
        new_folder(arguments.output, arguments.overwrite, layout=arguments.format) as folder,
        progress(_packets(simulator, arguments, folder), arguments.frames, "simulating") as packets,
    ):
        if arguments.format == "bag":
            write_raw_bag(
                folder,
                simulator.calibration,
                packets,
                arguments.namespace,
                arguments.storage,
                factory,
                colors,
            )
        else:
            write_directory(folder, simulator.calibration, packets, factory, colors)
    print(f"{arguments.frames} simulated frames are in {arguments.output}")
