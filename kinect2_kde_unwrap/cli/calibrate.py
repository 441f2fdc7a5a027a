"""Calibrate both cameras and the depth from views of a chessboard, into iai_kinect2's files."""

import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ..chessboard import views as viewing
from ..chessboard.corners import Board
from ..chessboard.fit import USUAL_COLOR, Rig, check_square, errors, fit
from ..chessboard.views import LEAST_VIEWS, View
from ..color import ColorCamera, load_color_camera
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH
from ..decoder import Decoder
from ..errors import InputError, InputWarning
from ..extras import require
from ..outputs.calibration_files import write_calibration
from ..outputs.files import check_free_folder, new_folder
from ..outputs.pictures import save_png, side_by_side
from ..sensor.calibration import EXACT_P0_SCALE, PAPER_INTRINSICS
from ..sensor.calibration_files import load_user_calibration
from ..sensor.geometry import depth_offset_m
from ..sensor.packet import HEIGHT, WIDTH
from ..settings import Settings
from . import arguments as shared
from .streaming import progress

# Of a longer recording, this many pairs of successive frames are looked at.
_MOST_PAIRS, _HELD_OUT_EVERY = 250, 4


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,2})\s*[xX*,]\s*(\d{1,2})\s*", text)
    if not match or min(int(match[1]), int(match[2])) < 3:
        raise ArgumentTypeError("expected the inner corners, at least 3 each way, as in 5x7")
    return int(match[1]), int(match[2])


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, help="in any format, or a folder of iai_kinect2's captures")
    shared.add_output(parser, "the folder to create")
    parser.add_argument("--board", type=_size, required=True, help="inner corners, as in 5x7")
    parser.add_argument(
        "--square", type=shared.bounded(float, 0.005, 0.5), required=True, help="its side in metres"
    )
    shared.add_backend(parser)


def _from_captures(arguments: Namespace, board: Board) -> tuple[list[View], Rig, float]:
    files, given = (
        viewing.capture_files(arguments.recording)[arguments.frames],
        arguments.calibration,
    )
    shared.warn_unused(shared.flags_given(arguments, "namespace", "backend"), "on captures")
    lens = (given and load_user_calibration(given).intrinsics) or PAPER_INTRINSICS
    start = Rig(lens.to_ros(), (given and load_color_camera(given)) or USUAL_COLOR)
    with progress(files, len(files), "finding the board") as counted:
        found = (viewing.capture_view(board, file, start.ir, start.color) for file in counted)
        views = [view for view in found if view]
    viewing.check_enough(board, views, len(views), len(files))
    print(f"the board shows in {len(views)} of {len(files)} captures")
    return views, start, 0.0


def _from_recording(arguments: Namespace, board: Board) -> tuple[list[View], Rig, float]:
    """Also by how much libfreenect2, which a depthShift counts from, would read farther."""
    recording, frames = shared.recording_of(arguments)
    calibration, factory = (
        replace(recording.calibration, depth_shift_m=0),
        recording.color_calibration,
    )
    decoder = Decoder(calibration, Settings(min_depth=0.3), arguments.backend)
    camera = replace(ColorCamera.fitted(factory), factory=None) if factory else USUAL_COLOR
    step = max(2, -(-len(frames) // _MOST_PAIRS))
    pairs = (pair for n, pair in enumerate(recording.pairs(frames)) if n % step < 2)
    tried = sum(n % step < 2 for n in range(len(frames)))
    with progress(pairs, tried, "finding the board") as counted:
        views, found = viewing.still_views(board, counted, decoder, camera)
    viewing.check_enough(board, views, found, tried)
    print(f"the board shows in {found} of {tried} frames; {len(views)} are still and distinct")
    bias_m = depth_offset_m(replace(calibration, depth_shift_m=0.1), EXACT_P0_SCALE) - 0.1
    return views, Rig(decoder.camera.lens, camera, 0.0, decoder.camera.lens), bias_m


def _coverage(board: Board, views: list[NDArray], size: tuple[int, int]) -> tuple[NDArray, float]:
    """A picture of where the board has been, and the share of the image that this is."""
    scale = HEIGHT / size[1]
    picture = Image.new("RGB", (round(size[0] * scale), HEIGHT), (150, 40, 40))
    draw, outer = ImageDraw.Draw(picture), [0, board.columns - 1, -1, -board.columns]
    for corners in views:
        draw.polygon((corners[outer] * scale).ravel().tolist(), fill=(60, 160, 90))
    share = float(np.mean(np.asarray(picture)[..., 1] > 100))
    for x, y in chain(*views):
        draw.point((x * scale, y * scale), fill="white")
    return np.asarray(picture), share


def _print_errors(board: Board, views: list[View], start: Rig) -> None:
    held_out = views[1::_HELD_OUT_EVERY]
    trial = fit(board, [view for view in views if view not in held_out], start)
    before, after = (errors(board, held_out, rig) for rig in (start, trial))
    print(f"{f'median error on {len(held_out)} views held out':40}{'before':>8}{'after':>8}")
    if before[0] is not None:
        print(f"{'  depth to colour, in colour pixels':40}{before[0]:8.2f}{after[0]:8.2f}")
    print(f"{'  depth, in millimetres':40}{1000 * before[1]:8.1f}{1000 * after[1]:8.1f}")


def run(arguments: Namespace) -> None:
    place = arguments.output, arguments.overwrite, shared.inputs_of(arguments)
    check_free_folder(*place)
    require("cv2")
    board = Board(arguments.board[0], arguments.board[1], arguments.square)
    is_captures = arguments.recording.is_dir() and any(arguments.recording.glob("[0-9]*.png"))
    views, start, bias_m = (_from_captures if is_captures else _from_recording)(arguments, board)
    check_square(board, views, start.ir)
    colors = [view.color for view in views if view.color is not None]
    if len(colors) < LEAST_VIEWS:
        message = f"only {len(colors)} views show the board in colour, so colour is not calibrated"
        warnings.warn(message, InputWarning, stacklevel=1)
        views, colors = [replace(view, color=None) for view in views], []
    _print_errors(board, views, start)
    rig = fit(board, views, start)
    if abs(rig.shift_m) > 0.1:
        raise InputError(f"the depth would shift by {rig.shift_m:.2f} m; check --square")
    seen = {"IR": _coverage(board, [view.ir for view in views], (WIDTH, HEIGHT))}
    seen |= {"colour": _coverage(board, colors, (COLOR_WIDTH, COLOR_HEIGHT))} if colors else {}
    with new_folder(*place, "calibration") as folder:
        write_calibration(folder, rig.ir, rig.shift_m - bias_m, rig.color if colors else None)
        panels = {
            f"{name}: the board has not been where it is red": each[0]
            for name, each in seen.items()
        }
        save_png(folder / "coverage.png", side_by_side(panels))
    for name, (_, share) in seen.items():
        lens = rig.ir if name == "IR" else rig.color.lens
        print(
            f"{name}: focal length {lens.fx:.1f} {lens.fy:.1f}, centre {lens.cx:.1f} {lens.cy:.1f};"
            f" the board covered {share:.0%} of the image"
        )
    print(f"depthShift: {1000 * (rig.shift_m - bias_m):.1f} mm, against libfreenect2's depth")
    print(f"the fit to all {len(views)} views and coverage.png are in {arguments.output}")
