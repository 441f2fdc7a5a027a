"""The colour registration in plain NumPy. `kernels.py` has the same functions compiled.

Both take the same arguments and write to `out`. Only the kernels use the argument `work`.

A colour image is (row, column) of 32-bit words, with red in the lowest byte. It is mirrored, as the
sensor sends it. `placed` is the output of `place`, as (plane, row, column) on the depth image's
grid. `scale` is the size of the colour image in use, relative to its full size.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

# The planes of `placed`: x and y in the full-size, unmirrored, rectified colour image, and the
# depth along the colour camera's axis.
PLACED_X, PLACED_Y, PLACED_DEPTH = range(3)
PLACED_PLANES = 3
# The rows of `slopes` and `offsets`: homogeneous pixel coordinates (x w, y w, w), and that depth.
TERM_X, TERM_Y, TERM_W, TERM_DEPTH = range(4)
# The entries of `lens`.
FX, FY, CX, CY = range(4)
CHANNELS = 3

# A depth pixel is hidden by another that is nearer by this share of its depth...
OCCLUSION_DEPTH_SHARE = np.float32(0.01)
# ...and at most this many full-size colour pixels to its side. Both are libfreenect2's values.
OCCLUSION_RADIUS_PX = 2
# Adjacent depth pixels are on one surface if their depths differ by less than this share. Tuned.
SAME_SURFACE_SHARE = np.float32(0.04)
# Footprints overlap by this much, because the rows of the two cameras are not quite parallel.
FOOTPRINT_OVERLAP_PX = np.float32(0.08)
# A position stays this far inside the last pixel, so that interpolation reads within the image.
EDGE_MARGIN_PX = 0.01


def place(depth: NDArray, slopes: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Find each depth pixel in the colour image. Pixels without depth give NaN.

    `depth` is flat, in metres, and `out` is (plane, pixel). Each term is linear in the depth, with
    `slopes` as (term, pixel) and one of `offsets` per term.
    """
    terms = slopes * np.where(depth > 0, depth, np.nan) + offsets[:, None]
    out[PLACED_X] = terms[TERM_X] / terms[TERM_W]
    out[PLACED_Y] = terms[TERM_Y] / terms[TERM_W]
    out[PLACED_DEPTH] = terms[TERM_DEPTH]


def find_visible(placed: NDArray, size: tuple[int, int], work: NDArray, out: NDArray) -> None:
    """Mark the depth pixels that the colour camera sees. `size` is its full (height, width).

    The cameras are side by side, so only a pixel of the same row can hide another.
    """
    (height, width), (x, y, depth) = size, placed
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    rows = np.nonzero(inside)[0]
    columns = (x[inside] + 0.5).astype(int) + OCCLUSION_RADIUS_PX
    nearest = np.full((len(x), width + 2 * OCCLUSION_RADIUS_PX), np.inf, np.float32)
    for step in range(-OCCLUSION_RADIUS_PX, OCCLUSION_RADIUS_PX + 1):
        np.minimum.at(nearest, (rows, columns + step), depth[inside])
    out[...] = False
    out[inside] = depth[inside] - nearest[rows, columns] <= OCCLUSION_DEPTH_SHARE * depth[inside]


def _channels(words: NDArray) -> NDArray[np.uint8]:
    """View words as (..., RGB and a spare byte)."""
    return words[..., None].view(np.uint8)


def _interpolate(image: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Interpolate bilinearly. Positions outside the image, and NaN, are moved to its edge."""
    height, width = image.shape
    x = np.nan_to_num(x).clip(0, width - 1 - EDGE_MARGIN_PX)
    y = np.nan_to_num(y).clip(0, height - 1 - EDGE_MARGIN_PX)
    column, row = x.astype(int), y.astype(int)
    right, down, pixels = (x - column)[..., None], (y - row)[..., None], _channels(image)
    upper = (1 - right) * pixels[row, column] + right * pixels[row, column + 1]
    lower = (1 - right) * pixels[row + 1, column] + right * pixels[row + 1, column + 1]
    return np.floor((1 - down) * upper + down * lower + 0.5)


def rectify(mirrored: NDArray, sources: NDArray, out: NDArray) -> None:
    """Fill the flat image `out` from the (pixel, xy) positions `sources`; black where x is NaN."""
    x, y = sources.T
    _channels(out)[...] = np.where(np.isnan(x)[:, None], 0, _interpolate(mirrored, x, y))


def unmirror(mirrored: NDArray, out: NDArray) -> None:
    """Flip the image, and write it to the rows of `out` with three bytes per pixel."""
    out[...] = _channels(mirrored)[:, ::-1, :CHANNELS].reshape(out.shape)


def _rescaled(position: NDArray, scale: float) -> NDArray:
    """Convert a position in the full-size image to the image in use."""
    return position * scale + (scale / 2 - 0.5)


def pick(
    mirrored: NDArray,
    placed: NDArray,
    visible: NDArray,
    adjustments: NDArray,
    scale: float,
    work: NDArray,
    out: NDArray,
) -> None:
    """Write each visible depth pixel's colour to the rows of `out`, and black for the others.

    `adjustments` are added to the positions, as (xy, pixel), in full-size colour pixels.
    """
    x, y = _rescaled(placed[:PLACED_DEPTH] + adjustments.reshape(-1, *visible.shape), scale)
    colors = _interpolate(mirrored, mirrored.shape[1] - 1 - x, y)[..., :CHANNELS]
    out[...] = (colors * visible[..., None]).reshape(out.shape)


def _footprint_side(
    position: NDArray, depth: NDArray, axis: int, direction: int, spacing: float
) -> tuple[NDArray, NDArray]:
    """Return where each footprint ends towards a neighbour, and the depth's slope on that side."""
    count = depth.shape[axis]
    neighbours = (np.arange(count) + direction).clip(0, count - 1)
    step = position.take(neighbours, axis) - position
    rise = depth.take(neighbours, axis) - depth
    same_surface = (np.abs(rise) < SAME_SURFACE_SHARE * depth) & (step * direction > 0)
    step = np.where(same_surface, step, direction * spacing)
    return position + step / 2, np.where(same_surface, rise / step, 0)


def _footprint_pixels(
    position: NDArray, depth: NDArray, axis: int, spacing: float, scale: float, size: int
) -> list[tuple[NDArray, NDArray]]:
    """List the first, second, ... pixel of each footprint along one axis.

    Each entry has the pixel's index, and how much deeper the surface is there than at the centre.
    The latter is NaN if the footprint has fewer pixels.
    """
    start, slope_before = _footprint_side(position, depth, axis, -1, spacing)
    end, slope_after = _footprint_side(position, depth, axis, 1, spacing)
    first = np.maximum(np.ceil(_rescaled(start, scale) - FOOTPRINT_OVERLAP_PX), 0)
    last = np.minimum(np.floor(_rescaled(end, scale) + FOOTPRINT_OVERLAP_PX), size - 1)
    pixels, index = [], first
    while (index <= last).any():
        from_centre = (index - (scale / 2 - 0.5)) / scale - position
        rise = from_centre * np.where(from_centre < 0, slope_before, slope_after)
        pixels.append((index, np.where(index <= last, rise, np.nan)))
        index = index + 1
    return pixels


def draw_depth(
    placed: NDArray, spacing: NDArray, scale: float, work: NDArray, out: NDArray
) -> None:
    """Draw the depth on the colour image `out`, which must be all NaN. The nearest depth wins.

    A footprint is the rectangle of colour pixels that one depth pixel covers. On a surface,
    footprints meet halfway and follow its slope. At an edge a footprint keeps its own depth and the
    size `spacing` (x, y, in full-size colour pixels), so nothing is drawn between two surfaces.
    """
    (x, y, depth), (height, width), (spacing_x, spacing_y) = placed, out.shape, spacing
    rows = _footprint_pixels(y, depth, 0, spacing_y, scale, height)
    columns = _footprint_pixels(x, depth, 1, spacing_x, scale, width)
    for (row, row_rise), (column, column_rise) in product(rows, columns):
        values = depth + row_rise + column_rise
        drawn = (depth > 0) & ~np.isnan(values)
        np.fmin.at(out, (row[drawn].astype(int), column[drawn].astype(int)), values[drawn])


def color_points(
    depth: NDArray,
    rgb: NDArray,
    lens: NDArray,
    strides: tuple[int, int],
    out: NDArray,
    words: NDArray,
) -> None:
    """Fill `out`, as (row, column, field), with x, y, z in metres and the colour.

    `words` is `out` viewed as integers. As in PCL, the last field's bytes are blue, green, red, 0.
    """
    kept = np.s_[:: strides[0], :: strides[1]]
    rows, columns = np.indices(depth.shape, np.float32)
    x, y = (columns - lens[CX]) / lens[FX] * depth, (rows - lens[CY]) / lens[FY] * depth
    out[..., :-1] = np.stack([x, y, depth], axis=-1)[kept]
    red, green, blue = np.moveaxis(rgb[kept].astype(np.uint32), -1, 0)
    words[..., -1] = red << 16 | green << 8 | blue
