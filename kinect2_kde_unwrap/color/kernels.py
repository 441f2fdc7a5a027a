"""The colour registration as Numba kernels. `reference.py` describes each one and its arguments.

Indices are cast to unsigned types so that Numba does not test them for being negative.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import HEIGHT, WIDTH
from ..simd.compiler import LANES, inline, kernel
from ..simd.rows import PAD, aligned, get, put
from ..simd.vector import (
    Vec,
    absolute,
    bytes_of,
    floor,
    load,
    look_up_words,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from .reference import (
    CHANNELS,
    CX,
    CY,
    EDGE_MARGIN_PX,
    FOOTPRINT_OVERLAP_PX,
    FX,
    FY,
    OCCLUSION_DEPTH_SHARE,
    OCCLUSION_RADIUS_PX,
    PLACED_DEPTH,
    PLACED_X,
    PLACED_Y,
    SAME_SURFACE_SHARE,
    TERM_DEPTH,
    TERM_W,
    TERM_X,
    TERM_Y,
)

# With Python floats, Numba would compute in float64.
_HALF = np.float32(0.5)
_ONE = np.float32(1)
_FAR = np.float32(np.inf)

# `rectify` interpolates in fixed point with this many fractional bits, two bytes of a word at once.
_FRACTION_BITS = 8
_FIXED_ONE = 1 << _FRACTION_BITS
_EVEN_BYTES = np.uint32(0x00FF00FF)
_HALF_IN_EVEN_BYTES = 0x00800080
# The value of one step of green and of blue in a word.
_GREEN_UNIT = 256.0
_BLUE_UNIT = 65536.0

# The flat index at which the planes of y and depth start in `placed`.
_Y_START = PLACED_Y * HEIGHT * WIDTH
_DEPTH_START = PLACED_DEPTH * HEIGHT * WIDTH
# The fields of an output point.
_POINT_X, _POINT_Y, _POINT_Z, _POINT_COLOR = range(4)

# A span is a footprint's extent along one axis, in these planes of the work row.
_FIRST, _LAST, _SLOPE_BEFORE, _SLOPE_AFTER, _SPAN_PLANES = range(5)
# The planes of the work row.
_X = 0  # padded copies of one row of `placed`
_Z = 1
_ACROSS = 2  # the horizontal span
_DOWN = _ACROSS + _SPAN_PLANES  # the vertical span
_WORK_PLANES = _DOWN + _SPAN_PLANES
_COLORS = _DOWN  # `pick` uses this plane for its words


def new_work_row() -> NDArray:
    return aligned(_WORK_PLANES)


@kernel
def place(depth: NDArray, slopes: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Find each depth pixel in the colour image."""
    x_offset, y_offset = offsets[TERM_X], offsets[TERM_Y]
    w_offset, depth_offset = offsets[TERM_W], offsets[TERM_DEPTH]
    for i in range(depth.size):
        z = depth[i] if depth[i] > 0 else np.float32(np.nan)
        inverse_w = _ONE / (slopes[TERM_W, i] * z + w_offset)
        out[PLACED_X, i] = (slopes[TERM_X, i] * z + x_offset) * inverse_w
        out[PLACED_Y, i] = (slopes[TERM_Y, i] * z + y_offset) * inverse_w
        out[PLACED_DEPTH, i] = slopes[TERM_DEPTH, i] * z + depth_offset


@kernel
def find_visible(placed: NDArray, size: tuple[int, int], line: NDArray, visible: NDArray) -> None:
    """Mark the depth pixels that the colour camera sees.

    `line` is work space, one vector wider than the colour image. It holds the nearest depth in each
    colour column.
    """
    height, width = size
    bottom, right = np.float32(height) - _HALF, np.float32(width) - _HALF
    for row in range(HEIGHT):
        shown = visible[row]
        xs, ys, zs = placed[PLACED_X, row], placed[PLACED_Y, row], placed[PLACED_DEPTH, row]
        for x in range(line.size):
            line[x] = _FAR
        for i in range(WIDTH):
            shown[i] = (xs[i] > -_HALF) & (xs[i] < right) & (ys[i] > -_HALF) & (ys[i] < bottom)
        for i in range(WIDTH):
            if shown[i]:
                at = np.uint32(np.int32(xs[i] + _HALF) + OCCLUSION_RADIUS_PX)
                line[at] = line[at] if line[at] < zs[i] else zs[i]
        for x in range(0, width, LANES):
            nearest = load(line, x)
            for step in range(1, 2 * OCCLUSION_RADIUS_PX + 1):
                nearest = minimum(nearest, load(line, x + step))
            store(line, x, nearest)
        for i in range(WIDTH):
            if shown[i]:
                nearer = zs[i] - line[np.uint32(np.int32(xs[i] + _HALF))]
                shown[i] = nearer <= OCCLUSION_DEPTH_SHARE * zs[i]


@inline
def _blend(first: Any, second: Any, share: Any) -> Any:
    """Interpolate the even bytes of two words. `share` is the second's weight, in fixed point."""
    total = first * np.uint32(_FIXED_ONE - share) + second * share + _HALF_IN_EVEN_BYTES
    return np.uint32(total >> _FRACTION_BITS) & _EVEN_BYTES


@inline
def _interpolate(image: NDArray, x: float, y: float) -> Any:
    """Return the word at a position, by bilinear interpolation."""
    height, width = image.shape
    fine_x: Any = min(max(np.int32(x * np.float32(_FIXED_ONE)), 0), _FIXED_ONE * (width - 1) - 1)
    fine_y: Any = min(max(np.int32(y * np.float32(_FIXED_ONE)), 0), _FIXED_ONE * (height - 1) - 1)
    column, row = np.uint64(fine_x >> _FRACTION_BITS), np.uint64(fine_y >> _FRACTION_BITS)
    across, down = np.uint32(fine_x & (_FIXED_ONE - 1)), np.uint32(fine_y & (_FIXED_ONE - 1))
    one = np.uint64(1)
    a, b, c, d = (
        image[row, column],
        image[row, column + one],
        image[row + one, column],
        image[row + one, column + one],
    )
    word = np.uint32(0)
    for shift in (np.uint32(0), np.uint32(8)):  # the even bytes, then the odd ones
        upper = _blend((a >> shift) & _EVEN_BYTES, (b >> shift) & _EVEN_BYTES, across)
        lower = _blend((c >> shift) & _EVEN_BYTES, (d >> shift) & _EVEN_BYTES, across)
        word |= np.uint32(_blend(upper, lower, down) << shift)
    return word


@inline
def _put_rgb(out: NDArray, i: int, word: Any) -> None:
    for channel in range(CHANNELS):
        out[CHANNELS * i + channel] = np.uint8(word >> np.uint32(8 * channel))


@kernel
def rectify(mirrored: NDArray, sources: NDArray, out: NDArray) -> None:
    """Resample the image at the positions `sources`."""
    for i in range(out.size):
        x, y = sources[i, 0], sources[i, 1]
        out[i] = _interpolate(mirrored, x, y) if x == x else np.uint32(0)


@kernel
def unmirror(mirrored: NDArray, out: NDArray) -> None:
    """Flip the image, and write it with three bytes per pixel."""
    for row in range(mirrored.shape[0]):
        words, line = mirrored[row], out[row]
        for x in range(words.size):
            _put_rgb(line, x, words[np.uint64(words.size - 1 - x)])


@inline
def _look_up_bytes(image: NDArray, index: Vec) -> Any:
    return bytes_of(look_up_words(image, index))


@inline
def _mix(first: Any, second: Any, share: Vec) -> tuple[Vec, Vec, Vec]:
    return (
        first[0] + share * (second[0] - first[0]),
        first[1] + share * (second[1] - first[1]),
        first[2] + share * (second[2] - first[2]),
    )


@kernel
def pick(
    mirrored: NDArray,
    placed: NDArray,
    visible: NDArray,
    adjustments: NDArray,
    scale: float,
    work: NDArray,
    out: NDArray,
) -> None:
    """Write each visible depth pixel's colour."""
    last_y, last_x = splat(mirrored.shape[0] - 1.0), splat(mirrored.shape[1] - 1.0)
    factor, shift, width = splat(scale), splat(scale / 2 - 0.5), last_x + 1.0
    for row in range(HEIGHT):
        for i in range(0, WIDTH, LANES):
            at = row * WIDTH + i
            x = last_x - ((load(placed, at) + load(adjustments, at)) * factor + shift)
            y = (load(placed, _Y_START + at) + load(adjustments, _Y_START + at)) * factor + shift
            # This also turns NaN into a position inside the image.
            x = minimum(maximum(x, 0.0), last_x - EDGE_MARGIN_PX)
            y = minimum(maximum(y, 0.0), last_y - EDGE_MARGIN_PX)
            corner, across = floor(y) * width + floor(x), x - floor(x)
            upper = _mix(
                _look_up_bytes(mirrored, corner), _look_up_bytes(mirrored, corner + 1.0), across
            )
            corner += width
            lower = _mix(
                _look_up_bytes(mirrored, corner), _look_up_bytes(mirrored, corner + 1.0), across
            )
            red, green, blue = _mix(upper, lower, y - floor(y))
            red, green, blue = floor(red + 0.5), floor(green + 0.5), floor(blue + 0.5)
            put(work, _COLORS, i, red + _GREEN_UNIT * green + _BLUE_UNIT * blue)
        words, shown, line = work[_COLORS], visible[row], out[row]
        for i in range(WIDTH):
            _put_rgb(line, i, np.uint32(np.int32(words[PAD + i]) * shown[i]))


@inline
def _footprint_side(own: Vec, z: Vec, other: Vec, other_z: Vec, spacing: Vec) -> tuple[Vec, Vec]:
    """Return where a footprint ends towards a neighbour, and the depth's slope on that side."""
    same_surface = (absolute(other_z - z) < SAME_SURFACE_SHARE * z) & (
        (other - own) * spacing > 0.0
    )
    slope = where(same_surface, (other_z - z) / (other - own), 0.0)
    return own + 0.5 * where(same_surface, other - own, spacing), slope


@inline
def _put_span(
    work: NDArray, plane: int, i: int, low: Any, high: Any, scale: float, size: int
) -> None:
    """Store the span between two sides, limited to the image. It is empty if a side is NaN."""
    factor, shift = splat(scale), splat(scale / 2 - 0.5)
    (start, slope_before), (end, slope_after) = low, high
    first = 0.0 - floor(FOOTPRINT_OVERLAP_PX - (start * factor + shift))
    last = floor(end * factor + shift + FOOTPRINT_OVERLAP_PX)
    put(work, plane + _FIRST, i, minimum(maximum(first, 0.0), splat(size)))
    put(work, plane + _LAST, i, minimum(maximum(last, -1.0), splat(size - 1)))
    put(work, plane + _SLOPE_BEFORE, i, slope_before)
    put(work, plane + _SLOPE_AFTER, i, slope_after)


@inline
def _find_footprints(
    placed: NDArray, row: int, spacing: NDArray, scale: float, size: Any, work: NDArray
) -> None:
    """Store both spans of each footprint of one row."""
    at, above, below = row * WIDTH, max(row - 1, 0) * WIDTH, min(row + 1, HEIGHT - 1) * WIDTH
    across, down = splat(spacing[0]), splat(spacing[1])
    for i in range(0, WIDTH, LANES):
        put(work, _X, i, load(placed, at + i))
        put(work, _Z, i, load(placed, _DEPTH_START + at + i))
    for i in range(0, WIDTH, LANES):
        x, y, z = get(work, _X, i), load(placed, _Y_START + at + i), get(work, _Z, i)
        left = _footprint_side(x, z, get(work, _X, i - 1), get(work, _Z, i - 1), 0.0 - across)
        right = _footprint_side(x, z, get(work, _X, i + 1), get(work, _Z, i + 1), across)
        _put_span(work, _ACROSS, i, left, right, scale, size[1])
        y_above, z_above = (
            load(placed, _Y_START + above + i),
            load(placed, _DEPTH_START + above + i),
        )
        y_below, z_below = (
            load(placed, _Y_START + below + i),
            load(placed, _DEPTH_START + below + i),
        )
        top = _footprint_side(y, z, y_above, z_above, 0.0 - down)
        bottom = _footprint_side(y, z, y_below, z_below, down)
        _put_span(work, _DOWN, i, top, bottom, scale, size[0])


@inline
def _rise(work: NDArray, plane: int, i: int, from_centre: float) -> Any:
    """Return how much deeper the surface is at this distance from the footprint's centre."""
    return (
        from_centre
        * work[np.uint64(plane + _SLOPE_BEFORE + (from_centre >= 0)), np.uint64(PAD + i)]
    )


@inline
def _keep_nearer(line: NDArray, u: Any, z: float) -> None:
    old = line[np.uint64(u)]
    line[np.uint64(u)] = old if old < z else z


@kernel
def draw_depth(
    placed: NDArray, spacing: NDArray, scale: float, work: NDArray, out: NDArray
) -> None:
    """Draw the depth on the colour image `out`, which must be all NaN."""
    shift, inverse = np.float32(scale / 2 - 0.5), np.float32(1 / scale)
    for row in range(HEIGHT):
        _find_footprints(placed, row, spacing, scale, out.shape, work)
        xs, ys, zs = placed[PLACED_X, row], placed[PLACED_Y, row], placed[PLACED_DEPTH, row]
        for i in range(WIDTH):
            first, last = work[_ACROSS + _FIRST, PAD + i], work[_ACROSS + _LAST, PAD + i]
            if last < first or not zs[i] > 0:
                continue
            # Most footprints are one or two pixels wide, so both ends are drawn without a branch.
            x, first_u, last_u = xs[i], np.int32(first), np.int32(last)
            left = _rise(work, _ACROSS, i, (first - shift) * inverse - x)
            right = _rise(work, _ACROSS, i, (last - shift) * inverse - x)
            v = work[_DOWN + _FIRST, PAD + i]
            while v <= work[_DOWN + _LAST, PAD + i]:
                level = zs[i] + _rise(work, _DOWN, i, (v - shift) * inverse - ys[i])
                line, u = out[np.uint64(np.int32(v))], first_u + 1
                _keep_nearer(line, first_u, level + left)
                _keep_nearer(line, last_u, level + right)
                while u < last_u:
                    from_centre = (np.float32(u) - shift) * inverse - x
                    _keep_nearer(line, u, level + _rise(work, _ACROSS, i, from_centre))
                    u += 1
                v += _ONE


@kernel
def color_points(
    depth: NDArray, rgb: NDArray, lens: NDArray, strides: Any, out: NDArray, words: NDArray
) -> None:
    """Fill `out` with points and their colours, in PCL's layout."""
    for row in range(out.shape[0]):
        y = np.uint64(row * strides[0])
        down = (np.float32(y) - lens[CY]) / lens[FY]
        for column in range(out.shape[1]):
            x = np.uint64(column * strides[1])
            z = depth[y, x]
            out[row, column, _POINT_X] = (np.float32(x) - lens[CX]) / lens[FX] * z
            out[row, column, _POINT_Y] = down * z
            out[row, column, _POINT_Z] = z
            red, green, blue = rgb[y, x, 0], rgb[y, x, 1], rgb[y, x, 2]
            packed = np.uint32(red) << 16 | np.uint32(green) << 8 | np.uint32(blue)
            words[row, column, _POINT_COLOR] = packed
