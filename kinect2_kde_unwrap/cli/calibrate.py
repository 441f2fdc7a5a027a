"""Calibrate both cameras and the depth from views of a chessboard, into iai_kinect2's files."""

import math
import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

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

# At most this many pairs of successive frames are searched, to limit the time on a long recording.
_MAX_FRAME_PAIRS = 250
# Every n-th view is left out of a trial fit, and is used to measure that fit's error.
_HELD_OUT_EVERY = 4
# The board may be held nearer than the decoder's default minimum depth.
_MIN_DEPTH_M = 0.3
# A larger fitted depth shift points to a wrong `--square`.
_MAX_DEPTH_SHIFT_M = 0.1
# libfreenect2's bias is only applied together with a depth shift. Any shift but zero reveals it.
_PROBE_SHIFT_M = 0.1
_UNCOVERED_RGB = (150, 40, 40)
_COVERED_RGB = (60, 160, 90)


class _Observations(NamedTuple):
    views: list[View]
    initial: Rig  # where the fit starts
    # How much farther libfreenect2 would measure. A depthShift is relative to its depth.
    libfreenect2_bias_m: float


class _Coverage(NamedTuple):
    picture: NDArray  # (height, width, 3) RGB; green where the board was seen
    share: float  # of the image's area


def _board_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,2})\s*[xX*,]\s*(\d{1,2})\s*", text)
    if not match or min(int(match[1]), int(match[2])) < 3:
        raise ArgumentTypeError("expected the inner corners, at least 3 each way, as in 5x7")
    return int(match[1]), int(match[2])


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, help="in any format, or a folder of iai_kinect2's captures")
    shared.add_output(parser, "the folder to create")
    parser.add_argument("--board", type=_board_size, required=True, help="inner corners, as in 5x7")
    parser.add_argument(
        "--square",
        type=shared.bounded(float, 0.005, 0.5),
        required=True,
        help="a square's side in metres",
    )
    shared.add_backend(parser)


def _from_captures(arguments: Namespace, board: Board) -> _Observations:
    """Find the board in a folder of iai_kinect2's captures."""
    files = viewing.capture_files(arguments.recording)[arguments.frames]
    shared.warn_unused(shared.flags_given(arguments, "namespace", "backend"), "on captures")
    lens, color_camera = PAPER_INTRINSICS, USUAL_COLOR
    if arguments.calibration:
        lens = load_user_calibration(arguments.calibration).intrinsics or lens
        color_camera = load_color_camera(arguments.calibration) or color_camera
    start = Rig(lens.to_ros(), color_camera)
    with progress(files, len(files), "finding the board") as counted:
        found = (viewing.capture_view(board, file, start.ir, start.color) for file in counted)
        views = [view for view in found if view]
    viewing.check_enough(board, views, len(views), len(files))
    print(f"the board shows in {len(views)} of {len(files)} captures")
    return _Observations(views, start, 0.0)


def _from_recording(arguments: Namespace, board: Board) -> _Observations:
    """Find the board in those frames of a recording in which it does not move."""
    recording, frames = shared.recording_of(arguments)
    calibration = replace(recording.calibration, depth_shift_m=0)
    factory = recording.color_calibration
    decoder = Decoder(calibration, Settings(min_depth=_MIN_DEPTH_M), arguments.backend)
    camera = replace(ColorCamera.fitted(factory), factory=None) if factory else USUAL_COLOR
    # Frames are taken two at a time, because motion is detected between successive frames.
    step = max(2, math.ceil(len(frames) / _MAX_FRAME_PAIRS))
    pairs = (pair for n, pair in enumerate(recording.pairs(frames)) if n % step < 2)
    tried = sum(n % step < 2 for n in range(len(frames)))
    with progress(pairs, tried, "finding the board") as counted:
        views, found = viewing.still_views(board, counted, decoder, camera)
    viewing.check_enough(board, views, found, tried)
    print(f"the board shows in {found} of {tried} frames; {len(views)} are still and distinct")
    shifted = replace(calibration, depth_shift_m=_PROBE_SHIFT_M)
    bias_m = depth_offset_m(shifted, EXACT_P0_SCALE) - _PROBE_SHIFT_M
    return _Observations(views, Rig(decoder.camera.lens, camera, 0.0, decoder.camera.lens), bias_m)


def _coverage(board: Board, views: list[NDArray], width: int, height: int) -> _Coverage:
    """Draw where the board was seen. Each view is (corners, 2), in pixels of the full image."""
    scale = HEIGHT / height
    picture = Image.new("RGB", (round(width * scale), HEIGHT), _UNCOVERED_RGB)
    draw = ImageDraw.Draw(picture)
    outer_corners = [0, board.columns - 1, -1, -board.columns]
    for corners in views:
        draw.polygon((corners[outer_corners] * scale).ravel().tolist(), fill=_COVERED_RGB)
    share = float(np.mean((np.asarray(picture) == _COVERED_RGB).all(axis=-1)))
    for x, y in chain(*views):
        draw.point((x * scale, y * scale), fill="white")
    return _Coverage(np.asarray(picture), share)


def _print_errors(board: Board, views: list[View], start: Rig) -> None:
    """Print the errors before and after a trial fit, on views that the fit did not use."""
    held_out = views[1::_HELD_OUT_EVERY]
    trial = fit(board, [view for view in views if view not in held_out], start)
    color_before, depth_before_m = errors(board, held_out, start)
    color_after, depth_after_m = errors(board, held_out, trial)
    print(f"{f'median error on {len(held_out)} views held out':40}{'before':>8}{'after':>8}")
    if color_before is not None:
        print(f"{'  depth to colour, in colour pixels':40}{color_before:8.2f}{color_after:8.2f}")
    print(f"{'  depth, in millimetres':40}{1000 * depth_before_m:8.1f}{1000 * depth_after_m:8.1f}")


def run(arguments: Namespace) -> None:
    inputs = shared.inputs_of(arguments)
    check_free_folder(arguments.output, arguments.overwrite, inputs)
    require("cv2")
    columns, rows = arguments.board
    board = Board(columns, rows, arguments.square)
    is_captures = arguments.recording.is_dir() and any(arguments.recording.glob("[0-9]*.png"))
    observe = _from_captures if is_captures else _from_recording
    views, start, bias_m = observe(arguments, board)
    check_square(board, views, start.ir)
    colors = [view.color for view in views if view.color is not None]
    if len(colors) < LEAST_VIEWS:
        message = f"only {len(colors)} views show the board in colour, so colour is not calibrated"
        warnings.warn(message, InputWarning, stacklevel=1)
        views, colors = [replace(view, color=None) for view in views], []
    _print_errors(board, views, start)
    rig = fit(board, views, start)
    if abs(rig.shift_m) > _MAX_DEPTH_SHIFT_M:
        raise InputError(f"the depth would shift by {rig.shift_m:.2f} m; check --square")
    seen = {"IR": _coverage(board, [view.ir for view in views], WIDTH, HEIGHT)}
    if colors:
        seen["colour"] = _coverage(board, colors, COLOR_WIDTH, COLOR_HEIGHT)
    with new_folder(arguments.output, arguments.overwrite, inputs, "calibration") as folder:
        write_calibration(folder, rig.ir, rig.shift_m - bias_m, rig.color if colors else None)
        panels = {
            f"{name}: the board has not been where it is red": each.picture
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
