"""Removes the mirror images that a polished floor shows below itself.

A point below the floor is a mirror image if its twin, the point equally far above the floor, is
also seen and is brighter. Stairs have no twin, and the walls beside them are as bright as their
twins, so both are kept. Where the twin is hidden, a point is a mirror image if its neighbourhood is
doubtful, as the mixture of a floor's own light and its reflection is.

Nothing is removed unless many of the points below the floor have a twin. A desk that is taken for
the floor therefore costs nothing of the real floor beside it.
"""

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame, implementation
from ..floor.plane import Floor
from ..method.flags import Flag
from ..sensor.geometry import rays_of
from ..sensor.packet import HEIGHT, WIDTH
from .confidence import BLOCK_ROWS

# How far a real floor may appear below its plane: by multipath, and by the plane's error in angle.
FLOOR_SINK_M = 0.05
FLOOR_SINK_M_PER_M = 0.008
# A nearer twin cannot be measured.
MIN_TWIN_DEPTH_M = 0.3
# The twin is seen if its pixel's depth is this close. A mirror image's depth is imprecise.
TWIN_TOLERANCE_M = 0.3
TWIN_TOLERANCE_M_PER_M = 0.03
# The twin's pixel must show a point above the floor, by this share of the image's depth below it.
MIN_TWIN_HEIGHT_SHARE = 0.8
# A floor reflects at most this share of the light, counting both ways.
MAX_REFLECTANCE = 0.75
# A point without a visible twin must be this far below the floor, and have less than this
# confidence around it.
DEEP_M = 0.25
DOUBTFUL_CONFIDENCE = 0.9
# The floor is a mirror if this share of such deep points has a twin. Stairs reach half of it.
# They are counted on every n-th row, from this confidence on.
MIN_TWIN_SHARE = 0.12
COUNTED_ROW_STRIDE = 8
COUNTED_CONFIDENCE = 0.5
# A pixel with less confidence is not tested, since no usual threshold accepts it.
TESTED_CONFIDENCE = 0.25
# One dim pixel is too noisy to compare, so the brightness is summed this far around it.
SUM_ROWS = 1
SUM_COLUMNS = 2
# Light falls with this power of a ray's length: 4 for the illumination and 2 for the range.
RAY_LENGTH_POWER = 6
# The flat indices of the first and last pixel whose sum stays inside the image.
FIRST_SUMMED = SUM_ROWS * WIDTH + SUM_COLUMNS
LAST_SUMMED = HEIGHT * WIDTH - 1 - FIRST_SUMMED


def _summed_around(image: NDArray, pixels: NDArray) -> NDArray:
    rows, columns = np.mgrid[-SUM_ROWS : SUM_ROWS + 1, -SUM_COLUMNS : SUM_COLUMNS + 1]
    middles = pixels.clip(FIRST_SUMMED, LAST_SUMMED)
    return image.ravel()[middles[:, None] + (rows * WIDTH + columns).ravel()].sum(axis=1)


def reject_mirrored(frame: DepthFrame, floor: Floor) -> None:
    """The NumPy reference."""
    ray_x, ray_y, lengths = rays_of(frame.camera).reshape(3, -1)
    directions = np.array([ray_x, ray_y, np.ones_like(ray_x)])
    depth, lens = frame.best_depth.ravel(), frame.camera.lens
    confidence = frame.vote_confidence.ravel()
    below = -floor.heights_of(directions * depth)
    is_below = below > FLOOR_SINK_M + FLOOR_SINK_M_PER_M * depth
    pixels = np.flatnonzero(is_below & (confidence > TESTED_CONFIDENCE))
    z, below = depth[pixels], below[pixels]

    twin_x, twin_y, twin_z = directions[:, pixels] * z - 2 * below * floor.down[:, None]
    column = np.floor(twin_x / twin_z * lens.fx + lens.cx + 0.5)
    row = np.floor(twin_y / twin_z * lens.fy + lens.cy + 0.5)
    is_inside = (column >= 0) & (column < WIDTH) & (row >= 0) & (row < HEIGHT)
    twins = frame.camera.rectify_source.ravel()[
        np.where(is_inside, row * WIDTH + column, 0).astype(int)
    ]
    is_in_view = is_inside & (twin_z > MIN_TWIN_DEPTH_M) & (twins >= 0)

    seen_z = depth[twins]
    tolerance = TWIN_TOLERANCE_M + TWIN_TOLERANCE_M_PER_M * z
    is_seen = np.abs(seen_z - twin_z) < tolerance
    is_above = floor.heights_of(directions[:, twins] * seen_z) > MIN_TWIN_HEIGHT_SHARE * below
    with np.errstate(divide="ignore", invalid="ignore"):
        falloff = (z / seen_z) ** 2 * (lengths[pixels] / lengths[twins]) ** RAY_LENGTH_POWER
        brightness = _summed_around(frame.ir, pixels) * falloff
    is_dimmer = brightness < MAX_REFLECTANCE * _summed_around(frame.ir, twins)
    has_twin = is_in_view & is_seen & is_above & is_dimmer

    rows, columns = np.divmod(pixels, WIDTH)
    is_counted = (rows % COUNTED_ROW_STRIDE == 0) & (confidence[pixels] > COUNTED_CONFIDENCE)
    is_counted &= below > DEEP_M
    if np.count_nonzero(is_counted & has_twin) <= MIN_TWIN_SHARE * np.count_nonzero(is_counted):
        return
    is_hidden = ~is_in_view | (seen_z < twin_z - tolerance)
    is_doubtful = frame.pooled_confidence[rows // BLOCK_ROWS, columns] < DOUBTFUL_CONFIDENCE
    mirrored = pixels[has_twin | (is_hidden & is_doubtful & (below > DEEP_M))]
    frame.depth.ravel()[mirrored], frame.confidence.ravel()[mirrored] = np.nan, 0
    frame.flags.ravel()[mirrored] = Flag.MULTIPATH


def remove_mirror_images(frame: DepthFrame) -> None:
    """Uses this frame's own floor and not the tracked one, so that frames stay independent."""
    found = frame.floor_search.best
    if found:
        modules = "corrections.mirror_images", "corrections.mirror_image_kernels"
        implementation(*modules, frame.compiled).reject_mirrored(frame, found.plane)
