"""The registration's loops. An image is a word a pixel, with red in its lowest byte."""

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

# A pixel is hidden by one this much nearer, within this many full-size colour pixels to its side.
_HIDDEN_SHARE, _HIDING_REACH = np.float32(0.01), 2
# Neighbours whose depths differ by less than this share are one surface.
_SURFACE_SHARE = np.float32(0.04)
# Footprints overlap by this many pixels, since the cameras' rows are not quite parallel.
_OVERLAP = np.float32(0.08)
_HALF, _ONE, _FAR = np.float32(0.5), np.float32(1), np.float32(np.inf)
_EVEN_BYTES = np.uint32(0x00FF00FF)
_PLANE = HEIGHT * WIDTH
# The planes of a work row. A footprint has a first and last pixel and two slopes along each axis.
_X, _Z, _ACROSS, _DOWN, _WORK_PLANES = 0, 1, 2, 6, 10


def new_work_row() -> NDArray:
    return aligned(_WORK_PLANES)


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
def find_visible(placed: NDArray, size: tuple[int, int], line: NDArray, visible: NDArray) -> None:
    """The cameras sit side by side, so only a pixel of the same row can hide another.

    `line` is a vector wider than the colour image.
    """
    bottom, right = np.float32(size[0]) - _HALF, np.float32(size[1]) - _HALF
    for row in range(HEIGHT):
        xs, ys, zs, shown = placed[0, row], placed[1, row], placed[2, row], visible[row]
        for x in range(line.size):
            line[x] = _FAR
        for i in range(WIDTH):
            shown[i] = (xs[i] > -_HALF) & (xs[i] < right) & (ys[i] > -_HALF) & (ys[i] < bottom)
        for i in range(WIDTH):
            if shown[i]:
                at = np.uint32(np.int32(xs[i] + _HALF) + _HIDING_REACH)
                line[at] = line[at] if line[at] < zs[i] else zs[i]
        for x in range(0, size[1], LANES):
            nearest = load(line, x)
            for step in range(1, 2 * _HIDING_REACH + 1):
                nearest = minimum(nearest, load(line, x + step))
            store(line, x, nearest)
        for i in range(WIDTH):
            if shown[i]:
                nearer = zs[i] - line[np.uint32(np.int32(xs[i] + _HALF))]
                shown[i] = nearer <= _HIDDEN_SHARE * zs[i]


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


@inline
def _look_up_bytes(image: NDArray, index: Vec) -> Any:
    return bytes_of(look_up_words(image, index))


@inline
def _between(first: Any, second: Any, share: Vec) -> tuple[Vec, Vec, Vec]:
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
    nudge: NDArray,
    scale: float,
    work: NDArray,
    out: NDArray,
) -> None:
    """The colour of each visible depth pixel, from an image of `scale` times the full size."""
    last_y, last_x = splat(mirrored.shape[0] - 1.0), splat(mirrored.shape[1] - 1.0)
    factor, shift, width = splat(scale), splat(scale / 2 - 0.5), last_x + 1.0
    for row in range(HEIGHT):
        for i in range(0, WIDTH, LANES):
            at = row * WIDTH + i
            x = last_x - ((load(placed, at) + load(nudge, at)) * factor + shift)
            y = (load(placed, _PLANE + at) + load(nudge, _PLANE + at)) * factor + shift
            # This also turns NaN into a place that may be read.
            x, y = minimum(maximum(x, 0.0), last_x - 0.01), minimum(maximum(y, 0.0), last_y - 0.01)
            corner, across = floor(y) * width + floor(x), x - floor(x)
            upper = _between(
                _look_up_bytes(mirrored, corner), _look_up_bytes(mirrored, corner + 1.0), across
            )
            corner += width
            lower = _between(
                _look_up_bytes(mirrored, corner), _look_up_bytes(mirrored, corner + 1.0), across
            )
            red, green, blue = _between(upper, lower, y - floor(y))
            put(
                work,
                _DOWN,
                i,
                floor(red + 0.5) + 256.0 * floor(green + 0.5) + 65536.0 * floor(blue + 0.5),
            )
        words, shown, line = work[_DOWN], visible[row], out[row]
        for i in range(WIDTH):
            _put(line, i, np.uint32(np.int32(words[PAD + i]) * shown[i]))


@inline
def _side(own: Vec, z: Vec, other: Vec, other_z: Vec, pitch: Vec) -> tuple[Vec, Vec]:
    """Where a footprint ends towards a neighbour, and the depth's slope on the way."""
    joined = (absolute(other_z - z) < _SURFACE_SHARE * z) & ((other - own) * pitch > 0.0)
    slope = where(joined, (other_z - z) / (other - own), 0.0)
    return own + 0.5 * where(joined, other - own, pitch), slope


@inline
def _put_span(
    work: NDArray, plane: int, i: int, low: Any, high: Any, scale: float, size: int
) -> None:
    """The pixels between two sides, within the image. There are none where a side is NaN."""
    factor, shift = splat(scale), splat(scale / 2 - 0.5)
    first = 0.0 - floor(_OVERLAP - (low[0] * factor + shift))
    last = floor(high[0] * factor + shift + _OVERLAP)
    put(work, plane, i, minimum(maximum(first, 0.0), splat(size)))
    put(work, plane + 1, i, minimum(maximum(last, -1.0), splat(size - 1)))
    put(work, plane + 2, i, low[1])
    put(work, plane + 3, i, high[1])


@inline
def _find_footprints(
    placed: NDArray, row: int, pitch: NDArray, scale: float, size: Any, work: NDArray
) -> None:
    at, above, below = row * WIDTH, max(row - 1, 0) * WIDTH, min(row + 1, HEIGHT - 1) * WIDTH
    across, down = splat(pitch[0]), splat(pitch[1])
    for i in range(0, WIDTH, LANES):
        put(work, _X, i, load(placed, at + i))
        put(work, _Z, i, load(placed, 2 * _PLANE + at + i))
    for i in range(0, WIDTH, LANES):
        x, y, z = get(work, _X, i), load(placed, _PLANE + at + i), get(work, _Z, i)
        left = _side(x, z, get(work, _X, i - 1), get(work, _Z, i - 1), 0.0 - across)
        right = _side(x, z, get(work, _X, i + 1), get(work, _Z, i + 1), across)
        _put_span(work, _ACROSS, i, left, right, scale, size[1])
        up, on = _PLANE + above + i, _PLANE + below + i
        top = _side(y, z, load(placed, up), load(placed, _PLANE + up), 0.0 - down)
        bottom = _side(y, z, load(placed, on), load(placed, _PLANE + on), down)
        _put_span(work, _DOWN, i, top, bottom, scale, size[0])


@inline
def _rise(work: NDArray, plane: int, i: int, away: float) -> Any:
    return away * work[np.uint64(plane + 2 + (away >= 0)), np.uint64(PAD + i)]


@inline
def _keep_nearer(line: NDArray, u: Any, z: float) -> None:
    old = line[np.uint64(u)]
    line[np.uint64(u)] = old if old < z else z


@kernel
def draw_depth(placed: NDArray, pitch: NDArray, scale: float, work: NDArray, out: NDArray) -> None:
    """Fills each depth pixel's footprint, nearest in front. `out` must be all NaN.

    Along a surface, footprints meet halfway and follow its slope. At an edge they keep their own
    width and depth, so that nothing is drawn between two surfaces.
    """
    shift, inverse = np.float32(scale / 2 - 0.5), np.float32(1 / scale)
    for row in range(HEIGHT):
        _find_footprints(placed, row, pitch, scale, out.shape, work)
        xs, ys, zs = placed[0, row], placed[1, row], placed[2, row]
        for i in range(WIDTH):
            first, last = work[_ACROSS, PAD + i], work[_ACROSS + 1, PAD + i]
            if last < first or not zs[i] > 0:
                continue
            # Most footprints are one or two pixels wide, so both ends are drawn without a branch.
            x, first_u, last_u = xs[i], np.int32(first), np.int32(last)
            left = _rise(work, _ACROSS, i, (first - shift) * inverse - x)
            right = _rise(work, _ACROSS, i, (last - shift) * inverse - x)
            v = work[_DOWN, PAD + i]
            while v <= work[_DOWN + 1, PAD + i]:
                level = zs[i] + _rise(work, _DOWN, i, (v - shift) * inverse - ys[i])
                line, u = out[np.uint64(np.int32(v))], first_u + 1
                _keep_nearer(line, first_u, level + left)
                _keep_nearer(line, last_u, level + right)
                while u < last_u:
                    away = (np.float32(u) - shift) * inverse - x
                    _keep_nearer(line, u, level + _rise(work, _ACROSS, i, away))
                    u += 1
                v += _ONE


@kernel
def color_points(
    depth: NDArray, rgb: NDArray, lens: NDArray, strides: Any, out: NDArray, words: NDArray
) -> None:
    """`words` is `out` as integers: PCL packs blue, green and red into the fourth float."""
    for row in range(out.shape[0]):
        y = np.uint64(row * strides[0])
        down = (np.float32(y) - lens[3]) / lens[1]
        for column in range(out.shape[1]):
            x = np.uint64(column * strides[1])
            z = depth[y, x]
            out[row, column, 0] = (np.float32(x) - lens[2]) / lens[0] * z
            out[row, column, 1] = down * z
            out[row, column, 2] = z
            red, green, blue = rgb[y, x, 0], rgb[y, x, 1], rgb[y, x, 2]
            words[row, column, 3] = np.uint32(red) << 16 | np.uint32(green) << 8 | np.uint32(blue)
