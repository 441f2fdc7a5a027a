"""Fuse a still recording into true depth for `evaluate`. Further recordings cross-check it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, error_context
from ..evaluation.depth_files import write_truth
from ..evaluation.ground_truth import fuse_ground_truth
from ..evaluation.pose_grid import confirmed, register
from ..extras import require
from ..outputs.files import whole_file
from ..outputs.pictures import DEPTH_KEY, colour_depth, save_png, side_by_side
from ..sensor.geometry import Camera, camera_of
from . import arguments as shared
from .streaming import progress, read_ahead


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, nargs="+")
    shared.add_output(
        parser, "a .npy file, or .bin as in the paper's dataset; and a .png beside it"
    )


def _fuse(arguments: Namespace, path: Path) -> tuple[NDArray, Camera]:
    """Return one recording's fused depth, (424, 512) in metres, and its camera."""
    recording, frames = shared.recording_of(arguments, path)
    with progress(read_ahead(recording.packets(frames)), len(frames), path.name) as packets:
        depth = fuse_ground_truth(packets, len(frames), recording.calibration)
    return depth, camera_of(recording.calibration.intrinsics)


def run(arguments: Namespace) -> None:
    first, *more = arguments.recording
    for path in arguments.recording:
        shared.recording_of(arguments, path)  # find an unreadable one before the slow work
    picture = shared.check_output_and_picture(arguments, ".npy", ".bin")
    if more:
        require("open3d")
    depth, camera = _fuse(arguments, first)
    others = []
    for path in more:
        other, other_camera = _fuse(arguments, path)
        with error_context(path):
            transform = register(camera.points(depth), other_camera.points(other))
        print(f"{path} is {np.linalg.norm(transform[:3, 3]):.2f} m from the first")
        others.append((other, other_camera, transform))
    if others:
        depth = confirmed(depth, camera, others)
    kept = np.isfinite(depth).mean()
    if not kept:
        raise InputError("no pixel is steady; was the camera still?")
    with whole_file(arguments.output) as partial:
        write_truth(partial, depth)
    save_png(picture, side_by_side({f"ground truth: {DEPTH_KEY}": colour_depth(depth)}))
    print(f"{kept:.1%} of the pixels have true depth; wrote {arguments.output} and {picture}")
