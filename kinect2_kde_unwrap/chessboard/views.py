"""The views to calibrate from: iai_kinect2's captures, or the still moments of a recording."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..color import ColorCamera, ColorFrame
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH, decode_jpeg
from ..decoder import Decoder
from ..errors import InputError, blaming
from ..sensor.calibration import Intrinsics
from ..sensor.packet import HEIGHT, WIDTH, Packet
from .corners import Board, toned

LEAST_VIEWS, _AMPLE_VIEWS, _MOST_VIEWS = 8, 16, 60
# In IR pixels: between two distinct views; and from frame to frame, of a board that is still,
# that is slow, and that is no longer the same view.
_DISTINCT, _STILL, _SLOW, _ELSEWHERE = 6.0, 0.4, 1.5, 15.0
_COLOR_MARGIN = 160


@dataclass(frozen=True, eq=False)
class View:
    """Corners in the unmirrored, unrectified images, and the depth there, which may be NaN."""

    ir: NDArray
    depth: NDArray
    color: NDArray | None = None


def _view(board: Board, ir: NDArray, depth: NDArray) -> View | None:
    corners = board.find(image := toned(ir), zoom=2)
    if corners is None:
        board.samples[:] = [*board.samples[:2], *board.samples[2:][-1:], image]
        return None
    column, row = np.rint(corners).astype(int).T
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(depth, 2), (5, 5))
    around = np.ma.masked_equal(np.nan_to_num(windows[row, column]).reshape(-1, 25), 0)
    depths = np.ma.median(around, axis=1).filled(np.nan)
    return View(corners, depths) if np.isfinite(depths).mean() > 0.8 else None


def _with_color(
    board: Board, view: View, grey: NDArray, lens: Intrinsics, camera: ColorCamera
) -> View:
    """The cameras' rough calibration says where to look, and which corner is which."""
    rays = np.column_stack([view.ir, np.ones(len(view.ir))]) @ np.linalg.inv(lens.matrix).T
    seen = (rays * np.nanmedian(view.depth)) @ camera.rotation.T + camera.translation_m
    expected = (seen / seen[:, 2:]) @ camera.lens.matrix[:2].T
    margin = _COLOR_MARGIN + 0.2 * np.ptp(expected, axis=0).max()
    (left, top), (right, bottom) = (
        each.clip(0).astype(int) for each in (expected.min(0) - margin, expected.max(0) + margin)
    )
    window = np.ascontiguousarray(grey[top:bottom, left:right])
    corners = board.find(window) if min(window.shape) > 32 else None
    if corners is None:
        return view
    return replace(view, color=board.like(corners + np.array([left, top]), expected))


def apart(board: Board, view: View, other: View) -> float:
    return float(np.linalg.norm(board.like(view.ir, other.ir) - other.ir, axis=1).mean())


def distinct(board: Board, views: Iterable[View]) -> list[View]:
    kept: list[View] = []
    for view in views:
        if all(apart(board, view, other) > _DISTINCT for other in kept):
            kept.append(view)
    return kept


def capture_files(folder: Path) -> list[Path]:
    """The IR images; those taken together with colour, if there are any."""
    files = sorted(each for each in folder.glob("*_ir.png") if "_grey_" not in each.name)
    return [each for each in files if "_sync_" in each.name] or files


def _read(path: Path, shape: tuple[int, int], mode: str | None = None) -> NDArray:
    with blaming(path):
        try:
            with Image.open(path) as image:
                pixels = np.asarray(image.convert(mode) if mode else image)
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise InputError(f"it cannot be read ({error})") from error
        if pixels.shape != shape or (mode is None and pixels.dtype == np.uint8):
            raise InputError(f"expected {shape[1]}x{shape[0]} pixels" + " of 16 bits" * (not mode))
    return pixels


def capture_view(board: Board, ir_file: Path, lens: Intrinsics, camera: ColorCamera) -> View | None:
    depth_file, color_file = (
        ir_file.with_name(ir_file.name.removesuffix("ir.png") + f"{kind}.png")
        for kind in ("depth", "color")
    )
    ir, depth_mm = (_read(file, (HEIGHT, WIDTH)) for file in (ir_file, depth_file))
    view = _view(board, ir, depth_mm / 1000)
    if view is None or "_sync_" not in ir_file.name:
        return view
    grey = _read(color_file, (COLOR_HEIGHT, COLOR_WIDTH), "L")
    return _with_color(board, view, grey, lens, camera)


def still_views(
    board: Board,
    pairs: Iterable[tuple[Packet, ColorFrame | None]],
    decoder: Decoder,
    camera: ColorCamera,
) -> tuple[list[View], int]:
    """The stillest of each place, and the number of frames that showed the board."""
    seen: list[tuple[View | None, ColorFrame | None]] = []
    for packet, color in pairs:
        frame = decoder.decode(packet)
        view = _view(board, frame.ir, frame.depth)
        seen.append((view, color if view else None))
    speeds, colors = {}, {view: color for view, color in seen if view}
    for n, (view, _) in enumerate(seen):
        if view:
            beside = (
                other for other, _ in seen[max(n - 1, 0) : n + 2] if other not in (None, view)
            )
            speed = min((apart(board, view, other) for other in beside if other), default=np.inf)
            # A view alone in its place counts as slow: moving fast would have cost it its depth.
            speeds[view] = speed if speed < _ELSEWHERE else _SLOW
    ranked = sorted(
        speeds, key=lambda view: (speeds[view] > _STILL, not colors[view], speeds[view])
    )
    chosen = distinct(board, (view for view in ranked if speeds[view] <= _SLOW))
    count = max(_AMPLE_VIEWS, sum(not _STILL < speeds[view] < _SLOW for view in chosen))
    views = []
    for view in chosen[: min(count, _MOST_VIEWS)]:
        try:
            if color := colors[view]:
                grey = decode_jpeg(color.data, True)[:, ::-1, 1]
                view = _with_color(board, view, grey, decoder.camera.lens, camera)
        except InputError:
            pass  # it is counted among the views without colour
        views.append(view)
    return views, len(speeds)


def check_enough(board: Board, views: list[View], found: int, tried: int) -> None:
    """`found` of the `tried` images showed the board, and `views` were chosen from those."""
    size = f"{board.columns}x{board.rows}"
    seen = board.true_size() if found < max(tried / 2, LEAST_VIEWS) else None
    if seen and sorted(seen) != sorted((board.columns, board.rows)):
        other = "{}x{}".format(*seen)
        raise InputError(f"the board seems to have {other} inner corners; give --board {other}")
    if found < LEAST_VIEWS:
        raise InputError(
            f"too few views: a {size} board shows whole in {found} of {tried} images, and "
            f"{LEAST_VIEWS} are needed. Check --board, which counts inner corners, and capture "
            "about 25 views from 0.7 to 2 m"
        )
    unlike = distinct(board, views)
    spread = max((apart(board, view, unlike[0]) for view in unlike), default=0)
    if len(unlike) < LEAST_VIEWS or spread < 4 * _DISTINCT:
        raise InputError(
            f"the views are too alike: of {found}, only {len(unlike)} are still and distinct. "
            "Hold the board for a second in each of 25 places: near, far, tilted, in the corners"
        )
