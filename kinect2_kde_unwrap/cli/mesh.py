"""Track a moving camera and fuse its depth into a mesh, as KinectFusion does."""

import warnings
from argparse import ArgumentParser, Namespace
from itertools import groupby

import numpy as np

from ..errors import InputError, InputWarning
from ..evaluation.crt import crt_depth
from ..evaluation.mesh import Fusion, surface_area
from ..evaluation.tracking import Problem
from ..extras import require
from ..outputs import plots
from ..outputs.files import check_free, whole_file
from ..outputs.ply import write_ply
from ..recordings.trajectory import Trajectory, format_trajectory
from ..settings import Settings
from . import arguments as shared
from . import coloring
from .parameters import add_parameters, limit_rate, make_decoder, read_parameters
from .streaming import Progress, read_ahead

# A warning names at most this many runs of frames, so that it stays readable.
_MAX_RUNS_NAMED = 20


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(parser, "a .ply file; its picture is the .png beside it")
    parser.add_argument(
        "--voxel", type=shared.bounded(float, 0.005, 0.5), default=0.05, help="metres; default 0.05"
    )
    parser.add_argument("--crt", action="store_true", help="unwrap with the CRT baseline instead")
    parser.add_argument(
        "--crop",
        type=shared.bounded(float, -1e4, 1e4),
        nargs=6,
        metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"),
        help="use only this box, in metres: right, down and ahead of the first camera",
    )
    parser.add_argument(
        "--poses", type=shared.user_path, help="take the camera's path from this TUM file"
    )
    parser.add_argument(
        "--save-poses", type=shared.user_path, help="write the camera's path to this TUM file"
    )
    coloring.add_arguments(parser)
    add_parameters(parser)


def _warn_of_problems(problems: dict[int, Problem | None]) -> None:
    """Name the frames that have each problem. The keys are the frames' numbers."""
    runs: dict[Problem, list[str]] = {}
    for problem, frames in groupby(problems, problems.get):
        first, *rest = frames
        if problem:
            runs.setdefault(problem, []).append(f"{first}-{rest[-1]}" if rest else str(first))
    for problem, names in runs.items():
        more = " and later ones" if len(names) > _MAX_RUNS_NAMED else ""
        message = f"frames {', '.join(names[:_MAX_RUNS_NAMED])}{more} {problem.value}"
        warnings.warn(message, InputWarning, stacklevel=1)


def run(arguments: Namespace) -> None:
    parameters = read_parameters(arguments, correct_multipath=True)
    recording, frames = shared.recording_of(arguments, serial=parameters.options.serial)
    inputs = [*parameters.input_paths(), *filter(None, [arguments.poses])]
    picture = shared.check_output_and_picture(arguments, ".ply", more_inputs=inputs)
    if arguments.save_poses:
        if arguments.save_poses.resolve() in (arguments.output.resolve(), picture.resolve()):
            raise InputError("--save-poses needs another name than the mesh and its picture")
        check_free(arguments.save_poses, arguments.overwrite, inputs + shared.inputs_of(arguments))
    if arguments.crop and not np.less(arguments.crop[:3], arguments.crop[3:]).all():
        raise InputError("--crop takes the box's lowest x y z, and then its highest")
    given = Trajectory(arguments.poses) if arguments.poses else None
    require("open3d")
    plots.check_available()
    decoder = make_decoder(arguments, parameters, recording, ["depth"])
    decoding = decoder.settings
    if arguments.crt:
        unread = {*decoding.changed()} - {"min_depth", "max_depth", "correct_multipath"}
        shared.warn_unused(sorted(unread), "with --crt")
    baseline = Settings.preset(
        "libfreenect2", min_depth=decoding.min_depth, max_depth=decoding.max_depth
    )
    fusion = Fusion(decoder.camera.lens, arguments.voxel, decoding.max_depth, arguments.crop)
    colors = coloring.Coloring(arguments, parameters, recording, decoder, ["color_in_depth"])
    chosen = limit_rate(read_ahead(colors.pairs(frames)), parameters.options.max_rate)
    problems: dict[int, Problem | None] = {}
    stamps_ns: list[int] = []  # of `fusion.poses`
    with Progress(len(frames), "fusing") as shown:
        for index, pair in zip(frames, chosen, strict=True):
            if shown.interrupted:
                break
            shown.bar.update()
            if pair is None:
                continue
            packet, color = pair
            pose = given.at(packet.stamp_ns) if given else None
            if given and pose is None:
                problems[index] = Problem.NO_POSE
                continue
            if arguments.crt:
                depth = crt_depth(packet, decoder.calibration, baseline, upside_down_rays=False)
                depth, sigma = decoder.camera.rectify(depth, np.nan), None
            else:
                products = decoder.decode_products(packet, ["depth_rect", "depth_sigma_rect"])
                depth, sigma = products.values()
            rgb = colors.products(color, depth).get("color_in_depth")
            problems[index] = fusion.add(depth, rgb, sigma, pose)
            if len(fusion.poses) > len(stamps_ns):
                stamps_ns.append(packet.stamp_ns)
    if given and set(problems.values()) == {Problem.NO_POSE}:
        raise InputError(
            f"{arguments.poses} runs from {given.times_s[0]:.3f} to {given.times_s[-1]:.3f} s and "
            f"has no pose for any frame; the last is stamped {packet.stamp_ns / 1e9:.3f} s"
        )
    _warn_of_problems(problems)
    if shown.interrupted and (arguments.output.exists() or not fusion.poses):
        print(f"{arguments.output} is not written; an unfinished mesh replaces no other")
        raise KeyboardInterrupt
    vertices, triangles = fusion.mesh()
    if not len(triangles):
        raise InputError("the frames give no surface; try a larger --voxel")
    write_ply(arguments.output, vertices, "xyz", triangles, fusion.colors(vertices))
    plots.plot_mesh(picture, vertices, fusion.poses)
    if arguments.save_poses:
        with whole_file(arguments.save_poses) as partial:
            partial.write_text(format_trajectory(zip(stamps_ns, fusion.poses, strict=True)))
    verb, skipped = "fused" if given else "tracked", len(problems) - len(stamps_ns)
    unsure = sum(each is Problem.UNSURE for each in problems.values())
    doubt = f"; {unsure} of the poses are unsure" if unsure else ""
    print(f"{verb} {len(stamps_ns)} frames and skipped {skipped}{doubt}")
    print(f"surface: {surface_area(vertices, triangles):.1f} square metres")
    print(f"wrote {arguments.output} and {picture}")
    colors.report()
    if shown.interrupted:
        raise KeyboardInterrupt
