"""Collects views of the board, from iai_kinect2's captures or the still moments of a recording."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..color import ColorCamera, ColorFrame
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH, decode_jpeg
from ..decoder import Decoder
from ..errors import InputError, InputWarning, error_context
from ..sensor.calibration import Intrinsics
from ..sensor.packet import HEIGHT, WIDTH, Packet
from .corners import Board, to_8_bits

# A calibration needs at least this many distinct views.
LEAST_VIEWS = 8
# Slowly moving views are used only to reach this many.
_AMPLE_VIEWS = 16
# No more than this many are used, which bounds the time of the fit.
_MAX_VIEWS = 60

# These distances are the mean movement of the corners, in IR pixels.
# Two views are distinct if they are this far apart.
_DISTINCT_PX = 6.0
# Some view must be this far from the first, or the board has hardly been moved.
_MIN_SPREAD_PX = 4 * _DISTINCT_PX
# From one frame to the next, a board is still up to this distance...
_STILL_PX = 0.4
# ...and slow enough to use up to this one.
_SLOW_PX = 1.5
# A jump this large means that the adjacent frame shows another view.
_OTHER_VIEW_PX = 15.0

# The IR image is enlarged by this factor, because its squares can be only a few pixels wide.
_IR_ZOOM = 2
# A corner's depth is the median over a square window of this size.
_DEPTH_WINDOW_PX = 5
# A view is used only if a larger share of its corners has depth.
_MIN_DEPTH_SHARE = 0.8
# The colour image is searched this far, plus this share of the board's size, around where the board
# is expected.
_COLOR_MARGIN_PX = 160
_COLOR_MARGIN_SHARE = 0.2
# A search window no larger than this is outside the colour image, or almost so.
_MIN_WINDOW_PX = 32
# The green channel serves as the grey image.
_GREEN = 1


@dataclass(frozen=True, eq=False)
class View:
    """The corners as (corner, xy) in the unmirrored, unrectified images, and their depth.

    The depth is in metres, and may be NaN.
    """

    ir: NDArray
    depth: NDArray
    color: NDArray | None = None


def _view(board: Board, ir: NDArray, depth: NDArray) -> View | None:
    """Find the board in an IR image. Return None if it is not found or has too little depth."""
    corners = board.find(image := to_8_bits(ir), zoom=_IR_ZOOM)
    if corners is None:
        board.samples.append(image)
        return None
    column, row = np.rint(corners).astype(int).T
    side = _DEPTH_WINDOW_PX
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(depth, side // 2), (side, side))
    around = np.ma.masked_equal(np.nan_to_num(windows[row, column]).reshape(-1, side * side), 0)
    depths = np.ma.median(around, axis=1).filled(np.nan)
    return View(corners, depths) if np.isfinite(depths).mean() > _MIN_DEPTH_SHARE else None


def _with_color(
    board: Board, view: View, grey: NDArray, lens: Intrinsics, camera: ColorCamera
) -> View:
    """Add the colour corners to a view, if they are found.

    The initial calibration predicts where they are, and so also gives their order.
    """
    rays = np.column_stack([view.ir, np.ones(len(view.ir))]) @ np.linalg.inv(lens.matrix).T
    seen = (rays * np.nanmedian(view.depth)) @ camera.rotation.T + camera.translation_m
    expected = (seen / seen[:, 2:]) @ camera.lens.matrix[:2].T
    margin = _COLOR_MARGIN_PX + _COLOR_MARGIN_SHARE * np.ptp(expected, axis=0).max()
    (left, top), (right, bottom) = (
        each.clip(0).astype(int) for each in (expected.min(0) - margin, expected.max(0) + margin)
    )
    window = np.ascontiguousarray(grey[top:bottom, left:right])
    corners = board.find(window) if min(window.shape) > _MIN_WINDOW_PX else None
    if corners is None:
        return view
    return replace(view, color=board.ordered_like(corners + np.array([left, top]), expected))


def distance_px(board: Board, view: View, other: View) -> float:
    """Return the mean distance between the IR corners of two views."""
    return float(np.linalg.norm(board.ordered_like(view.ir, other.ir) - other.ir, axis=1).mean())


def distinct(board: Board, views: Iterable[View]) -> list[View]:
    """Drop each view that is close to an earlier one."""
    kept: list[View] = []
    for view in views:
        if all(distance_px(board, view, other) > _DISTINCT_PX for other in kept):
            kept.append(view)
    return kept


def capture_files(folder: Path) -> list[Path]:
    """List the IR images of a folder, and warn of the captures that cannot be used."""
    files = sorted(each for each in folder.glob("*_ir.png") if "_grey_" not in each.name)
    if hidden := [each for each in files if each.name.startswith(".")]:
        _warn(f"skipping {len(hidden)} hidden files, such as {hidden[0]}")
    files = [each for each in files if each not in hidden]
    colors = folder.glob("[!.]*_color.png")
    if alone := sum(not _sibling(each, "ir").exists() for each in colors):
        problem = (
            f"{alone} colour captures have no IR image, and the fit takes the board's pose from IR "
            "and depth; record with iai_kinect2's 'sync', or use camera_calibration for colour"
        )
        if not files:
            raise InputError(problem)
        _warn(problem)
    return files


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def _sibling(file: Path, kind: str) -> Path:
    """Return another image of the same capture."""
    return file.with_name(f"{file.name.rpartition('_')[0]}_{kind}.png")


def _read(path: Path, shape: tuple[int, int], mode: str | None = None) -> NDArray:
    with error_context(path):
        try:
            with Image.open(path) as image:
                pixels = np.asarray(image.convert(mode) if mode else image)
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise InputError(f"it cannot be read ({error})") from error
        if pixels.shape != shape or (mode is None and pixels.dtype == np.uint8):
            bits = "" if mode else " of 16 bits"
            raise InputError(f"expected {shape[1]}x{shape[0]} pixels{bits}")
    return pixels


def capture_view(board: Board, ir_file: Path, lens: Intrinsics, camera: ColorCamera) -> View | None:
    """Read one of iai_kinect2's captures, given its IR file. A damaged one gives a warning."""
    try:
        ir, depth_mm = (_read(_sibling(ir_file, kind), (HEIGHT, WIDTH)) for kind in ("ir", "depth"))
    except InputError as error:
        _warn(f"skipping a capture: {error}")
        return None
    view = _view(board, ir, depth_mm / 1000)
    if view is None or "_sync_" not in ir_file.name:
        return view
    try:
        grey = _read(_sibling(ir_file, "color"), (COLOR_HEIGHT, COLOR_WIDTH), "L")
    except InputError as error:
        _warn(f"skipping a capture's colour: {error}")
        return view
    return _with_color(board, view, grey, lens, camera)


def still_views(
    board: Board,
    pairs: Iterable[tuple[Packet, ColorFrame | None]],
    decoder: Decoder,
    camera: ColorCamera,
) -> tuple[list[View], int]:
    """Return the stillest view of each board position, and the number of frames with the board."""
    seen: list[tuple[View | None, ColorFrame | None]] = []
    for packet, color in pairs:
        frame = decoder.decode(packet)
        view = _view(board, frame.ir, frame.depth)
        seen.append((view, color if view else None))
    speeds, colors = {}, {view: color for view, color in seen if view}
    for n, (view, _) in enumerate(seen):
        if view:
            adjacent = (
                other for other, _ in seen[max(n - 1, 0) : n + 2] if other not in (None, view)
            )
            speed = min(
                (distance_px(board, view, other) for other in adjacent if other), default=np.inf
            )
            # A view without a similar neighbour counts as slow. A fast board would have no depth.
            speeds[view] = speed if speed < _OTHER_VIEW_PX else _SLOW_PX
    # Prefer still views, then those with colour, then the slowest.
    ranked = sorted(
        speeds, key=lambda view: (speeds[view] > _STILL_PX, not colors[view], speeds[view])
    )
    chosen = distinct(board, (view for view in ranked if speeds[view] <= _SLOW_PX))
    count = max(_AMPLE_VIEWS, sum(not _STILL_PX < speeds[view] < _SLOW_PX for view in chosen))
    views = []
    for view in chosen[: min(count, _MAX_VIEWS)]:
        try:
            if color := colors[view]:
                grey = decode_jpeg(color.data, True)[:, ::-1, _GREEN]
                view = _with_color(board, view, grey, decoder.camera.lens, camera)
        except InputError:
            pass  # a damaged JPEG only costs this view its colour
        views.append(view)
    return views, len(speeds)


def check_enough(board: Board, views: list[View], found: int, tried: int) -> None:
    """Raise `InputError` with advice if the views are too few or too similar.

    `found` of the `tried` images showed the board, and `views` were chosen from those.
    """
    size = f"{board.columns}x{board.rows}"
    seen = board.true_size() if found < max(tried / 2, LEAST_VIEWS) else None
    if seen and sorted(seen) != sorted((board.columns, board.rows)):
        other = "{}x{}".format(*seen)
        raise InputError(f"the board seems to have {other} inner corners; give --board {other}")
    if tried and not found and len(board.samples) == tried:
        raise InputError(
            f"no {size} board shows in any of {tried} IR images. Inkjet ink is blank in infrared, "
            "so use a laser print; and check --board, which counts inner corners"
        )
    if found < LEAST_VIEWS:
        raise InputError(
            f"too few views: a {size} board shows whole in {found} of {tried} images, and "
            f"{LEAST_VIEWS} are needed. Check --board, which counts inner corners, and capture "
            "about 25 views from 0.7 to 2 m"
        )
    unique = distinct(board, views)
    spread = max((distance_px(board, view, unique[0]) for view in unique), default=0)
    if len(unique) < LEAST_VIEWS or spread < _MIN_SPREAD_PX:
        raise InputError(
            f"the views are too alike: of {found}, only {len(unique)} are still and distinct. "
            "Hold the board for a second in each of 25 places: near, far, tilted, in the corners"
        )
