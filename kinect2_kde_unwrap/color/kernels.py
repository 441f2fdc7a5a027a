"""The registration's loops. An image is a word a pixel, with red in its lowest byte."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.cpu.compiler import inline, kernel

# A pixel is hidden by one this much nearer, within this many full-size colour pixels to its side.
_HIDDEN_SHARE, _HIDING_REACH = np.float32(0.01), 2
# Neighbours whose depths differ by less than this share are one surface.
_SURFACE_SHARE = np.float32(0.04)
# Footprints overlap by this many pixels, since the cameras' rows are not quite parallel.
_OVERLAP = np.float32(0.08)
_HALF, _ONE, _FAR = np.float32(0.5), np.float32(1), np.float32(np.inf)
_EVEN_BYTES = np.uint32(0x00FF00FF)


@kernel
def place(depth: NDArray, slopes: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Each depth pixel's x, y and depth in the rectified colour image; NaN without depth.

    x w, y w, w and the new depth are each `slopes` times the depth, plus `offsets`.
    """
    across, down, scale, ahead = offsets[0], offsets[1], offsets[2], offsets[3]
    for i in range(depth.size):
        z = depth[i] if depth[i] > 0 else np.float32(np.nan)
        w = _ONE / (slopes[2, i] * z + scale)
        out[0, i] = (slopes[0, i] * z + across) * w
        out[1, i] = (slopes[1, i] * z + down) * w
        out[2, i] = slopes[3, i] * z + ahead


@kernel
def find_visible(placed: NDArray, height: int, nearest: NDArray, visible: NDArray) -> None:
    """The cameras sit side by side, so only a pixel of the same row can hide another."""
    right, bottom = np.float32(nearest.size - 2 * _HIDING_REACH) - _HALF, np.float32(height) - _HALF
    for row in range(placed.shape[1]):
        xs, ys, zs, shown = placed[0, row], placed[1, row], placed[2, row], visible[row]
        for x in range(nearest.size):
            nearest[x] = _FAR
        for i in range(xs.size):
            shown[i] = (xs[i] > -_HALF) & (xs[i] < right) & (ys[i] > -_HALF) & (ys[i] < bottom)
        for i in range(xs.size):
            if shown[i]:
                at = np.uint32(np.int32(xs[i] + _HALF) + _HIDING_REACH)
                nearest[at] = min(nearest[at], zs[i])
        for i in range(xs.size):
            if shown[i]:
                at, least = np.uint32(np.int32(xs[i] + _HALF)), zs[i]
                for step in range(2 * _HIDING_REACH + 1):
                    least = min(least, nearest[at + np.uint32(step)])
                shown[i] = zs[i] - least <= _HIDDEN_SHARE * zs[i]


@inline
def _blend(first: Any, second: Any, share: Any) -> Any:
    """Of two bytes at a time; `share` of 256 goes to the second."""
    return (
        np.uint32((first * np.uint32(256 - share) + second * share + 0x800080) >> 8) & _EVEN_BYTES
    )


@inline
def _interpolate(image: NDArray, x: float, y: float) -> Any:
    fine_x: Any = min(max(np.int32(x * np.float32(256)), 0), 256 * (image.shape[1] - 1) - 1)
    fine_y: Any = min(max(np.int32(y * np.float32(256)), 0), 256 * (image.shape[0] - 1) - 1)
    column, row = np.uint64(fine_x >> 8), np.uint64(fine_y >> 8)
    across, down, one = np.uint32(fine_x & 255), np.uint32(fine_y & 255), np.uint64(1)
    a, b, c, d = (
        image[row, column],
        image[row, column + one],
        image[row + one, column],
        image[row + one, column + one],
    )
    word = np.uint32(0)
    for shift in (np.uint32(0), np.uint32(8)):
        upper = _blend((a >> shift) & _EVEN_BYTES, (b >> shift) & _EVEN_BYTES, across)
        lower = _blend((c >> shift) & _EVEN_BYTES, (d >> shift) & _EVEN_BYTES, across)
        word |= np.uint32(_blend(upper, lower, down) << shift)
    return word


@inline
def _put(out: NDArray, i: int, word: Any) -> None:
    for channel in range(3):
        out[3 * i + channel] = np.uint8(word >> np.uint32(8 * channel))


@kernel
def rectify(mirrored: NDArray, sources: NDArray, out: NDArray) -> None:
    """`sources` holds each new pixel's x and y; black where x is NaN."""
    for i in range(out.size):
        x, y = sources[i, 0], sources[i, 1]
        out[i] = _interpolate(mirrored, x, y) if x == x else np.uint32(0)


@kernel
def unmirror(mirrored: NDArray, out: NDArray) -> None:
    """Into three bytes a pixel."""
    for row in range(mirrored.shape[0]):
        words, line = mirrored[row], out[row]
        for x in range(words.size):
            _put(line, x, words[np.uint64(words.size - 1 - x)])


@kernel
def pick(
    mirrored: NDArray, placed: NDArray, visible: NDArray, nudge: NDArray, scale: float, out: NDArray
) -> None:
    """The colour of each visible depth pixel, from an image of `scale` times the full size."""
    factor, last = np.float32(scale), np.float32(mirrored.shape[1] - 1)
    shift = _HALF * factor - _HALF
    for i in range(visible.size):
        word = np.uint32(0)
        if visible[i]:
            x, y = (
                (placed[0, i] + nudge[0, i]) * factor + shift,
                (placed[1, i] + nudge[1, i]) * factor + shift,
            )
            word = _interpolate(mirrored, last - x, y)
        _put(out, i, word)


@inline
def _side(own: float, z: float, other: float, other_z: float, pitch: Any) -> Any:
    """How far a footprint reaches towards a neighbour, and the depth's slope on the way."""
    if abs(other_z - z) < _SURFACE_SHARE * z and (other - own) * pitch > 0:
        return _HALF * (other - own), (other_z - z) / (other - own)
    return _HALF * pitch, np.float32(0)


@kernel
def draw_depth(placed: NDArray, pitch: NDArray, scale: float, out: NDArray) -> None:
    """Fills each depth pixel's footprint, nearest in front. `out` must be all NaN.

    Along a surface, footprints meet halfway and follow its slope. At an edge they keep their own
    width and depth, so that nothing is drawn between two surfaces.
    """
    rows, columns = placed.shape[1], placed.shape[2]
    factor, across, down = np.float32(scale), pitch[0], pitch[1]
    shift, inverse = _HALF * factor - _HALF, _ONE / factor
    for row in range(rows):
        xs, ys, zs = placed[0, row], placed[1, row], placed[2, row]
        above, below = max(row - 1, 0), min(row + 1, rows - 1)
        for i in range(columns):
            x, y, z = xs[i], ys[i], zs[i]
            if not (z > 0 and abs(x) < 1e4 and abs(y) < 1e4):
                continue
            before, after = max(i - 1, 0), min(i + 1, columns - 1)
            left, left_slope = _side(x, z, xs[before], zs[before], -across)
            right, right_slope = _side(x, z, xs[after], zs[after], across)
            top, top_slope = _side(y, z, placed[1, above, i], placed[2, above, i], -down)
            bottom, bottom_slope = _side(y, z, placed[1, below, i], placed[2, below, i], down)
            first_u: Any = max(np.int32(np.ceil((x + left) * factor + shift - _OVERLAP)), 0)
            last_u: Any = min(
                np.int32(np.floor((x + right) * factor + shift + _OVERLAP)), out.shape[1] - 1
            )
            first_v: Any = max(np.int32(np.ceil((y + top) * factor + shift - _OVERLAP)), 0)
            last_v: Any = min(
                np.int32(np.floor((y + bottom) * factor + shift + _OVERLAP)), out.shape[0] - 1
            )
            for v in range(first_v, last_v + 1):
                dy = (np.float32(v) - shift) * inverse - y
                level = z + dy * (top_slope if dy < 0 else bottom_slope)
                for u in range(first_u, last_u + 1):
                    dx = (np.float32(u) - shift) * inverse - x
                    value = level + dx * (left_slope if dx < 0 else right_slope)
                    old = out[np.uint64(v), np.uint64(u)]
                    out[np.uint64(v), np.uint64(u)] = old if old < value else value


@kernel
def color_points(depth: NDArray, rgb: NDArray, lens: NDArray, out: NDArray, words: NDArray) -> None:
    """`words` is `out` as integers: PCL packs blue, green and red into the fourth float."""
    for row in range(depth.shape[0]):
        down = (np.float32(row) - lens[3]) / lens[1]
        for column in range(depth.shape[1]):
            z = depth[row, column]
            out[row, column, 0] = (np.float32(column) - lens[2]) / lens[0] * z
            out[row, column, 1] = down * z
            out[row, column, 2] = z
            red, green, blue = rgb[row, column, 0], rgb[row, column, 1], rgb[row, column, 2]
            words[row, column, 3] = np.uint32(red) << 16 | np.uint32(green) << 8 | np.uint32(blue)
