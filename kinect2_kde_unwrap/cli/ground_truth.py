"""Fuse the frames of a still recording into true depth for `evaluate`."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..errors import InputError
from ..evaluation.depth_files import write_truth
from ..evaluation.ground_truth import fuse_ground_truth
from ..outputs.files import whole_file
from ..outputs.pictures import DEPTH_KEY, colour_depth, save_png, side_by_side
from . import arguments as shared
from .streaming import progress, read_ahead


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(
        parser, "a .npy file, or .bin as in the paper's dataset; and a .png beside it"
    )


def run(arguments: Namespace) -> None:
    recording, frames = shared.recording_of(arguments)
    picture = shared.picture_beside(arguments, ".npy", ".bin")
    with progress(read_ahead(recording.packets(frames)), len(frames), "fusing") as packets:
        depth = fuse_ground_truth(packets, len(frames), recording.calibration)
    kept = np.isfinite(depth).mean()
    if not kept:
        raise InputError("no pixel is steady; was the camera still?")
    with whole_file(arguments.output) as partial:
        write_truth(partial, depth)
    save_png(picture, side_by_side({f"ground truth: {DEPTH_KEY}": colour_depth(depth)}))
    print(f"{kept:.1%} of the pixels have true depth; wrote {arguments.output} and {picture}")
