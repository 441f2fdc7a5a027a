"""Track a moving camera and fuse its depth into a mesh, as KinectFusion does."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..errors import InputError
from ..evaluation.crt import crt_depth
from ..evaluation.mesh import Fusion, surface_area
from ..extras import require
from ..outputs import plots
from ..outputs.ply import write_ply
from ..settings import Settings
from . import arguments as shared
from . import coloring
from .parameters import add_parameters, limit_rate, make_decoder, read_parameters
from .streaming import progress, read_ahead


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(parser, "a .ply file; its picture is the .png beside it")
    parser.add_argument(
        "--voxel", type=shared.bounded(float, 0.005, 0.5), default=0.05, help="metres; default 0.05"
    )
    parser.add_argument("--crt", action="store_true", help="unwrap with the CRT baseline instead")
    coloring.add_arguments(parser)
    add_parameters(parser)


def run(arguments: Namespace) -> None:
    parameters = read_parameters(arguments, correct_multipath=True)
    recording, frames = shared.recording_of(arguments, serial=parameters.options.serial)
    picture = shared.check_output_and_picture(
        arguments, ".ply", more_inputs=parameters.input_paths()
    )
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
    fusion = Fusion(decoder.camera.lens, arguments.voxel, decoding.max_depth)
    colors = coloring.Coloring(arguments, parameters, recording, decoder, ["color_in_depth"])
    chosen = limit_rate(read_ahead(colors.pairs(frames)), parameters.options.max_rate)
    with progress(chosen, len(frames), "fusing") as pairs:
        for packet, color in filter(None, pairs):
            if arguments.crt:
                depth = crt_depth(packet, decoder.calibration, baseline, upside_down_rays=False)
                depth, sigma = decoder.camera.rectify(depth, np.nan), None
            else:
                products = decoder.decode_products(packet, ["depth_rect", "depth_sigma_rect"])
                depth, sigma = products.values()
            fusion.add(depth, colors.products(color, depth).get("color_in_depth"), sigma)
    vertices, triangles = fusion.mesh()
    if not len(triangles):
        raise InputError("the frames give no surface; try a larger --voxel")
    write_ply(arguments.output, vertices, "xyz", triangles, fusion.colors(vertices))
    plots.plot_mesh(picture, vertices, fusion.poses)
    print(f"tracked {len(fusion.poses)} frames and skipped {fusion.skipped}")
    print(f"surface: {surface_area(vertices, triangles):.1f} square metres")
    print(f"wrote {arguments.output} and {picture}")
    colors.report()
