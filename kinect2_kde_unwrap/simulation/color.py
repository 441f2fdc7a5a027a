"""The simulated colour camera: textured surfaces under even light, which odometry can track."""

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera
from ..color.calibration import pinhole_rays
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH
from .render import Surfaces
from .scenes import Pose

# The texture is a sum of lattices of randomly coloured cubes, with these edge lengths.
_CELLS_M = (0.9, 0.31, 0.11, 0.04)
# The lattices are shifted by this share of a cell, so that round coordinates are not on a boundary.
_LATTICE_SHIFT = 0.37
# How strongly each lattice varies the brightness and the hue.
_BRIGHTNESS_CONTRAST = 0.45
_HUE_CONTRAST = 0.25
# A lattice fades in from this many pixels per cell to twice as many, to avoid aliasing.
_MIN_CELL_PX = 3
# The texture is sampled this far below a surface. One on a cell boundary would otherwise flicker.
_SAMPLE_DEPTH_M = 0.003
# These two guard divisions, at grazing angles and in the sky.
_MIN_COSINE = 0.05
_MIN_PIXEL_M = 1e-6
# Large odd multipliers that mix a cell's coordinates into a hash.
_AXIS_MULTIPLIERS = np.array([73856093, 19349663, 83492791], np.uint32)
_MIX_MULTIPLIER = np.uint32(2246822519)
_MIX_SHIFT = 15

# The lighting: an even part, and a part from one direction.
_AMBIENT_SHARE = 0.6
_DIRECT_SHARE = 0.4
_TO_THE_LAMP = np.array([0.35, -0.8, -0.5], np.float32)
# The 8-bit value of a fully lit white surface, and the colour of the sky.
_WHITE_LEVEL = 230
_SKY_RGB = (150, 190, 235)


def color_rays(camera: ColorCamera) -> NDArray[np.float32]:
    """Return the rays as (row, column, xyz), at half size. The textures have no finer detail."""
    rays = pinhole_rays(camera.lens.halved(), COLOR_HEIGHT // 2, COLOR_WIDTH // 2)
    return np.ascontiguousarray(np.moveaxis(rays, 0, -1), np.float32)


def _hashed(cells: NDArray) -> NDArray[np.float32]:
    """Return three pseudo-random numbers from -0.5 to 0.5 for each cell of a lattice."""
    words: NDArray = cells.astype(np.int32).view(np.uint32) @ _AXIS_MULTIPLIERS
    words = (words ^ (words >> _MIX_SHIFT)) * _MIX_MULTIPLIER
    return words[..., None].view(np.uint8)[..., 1:] / np.float32(255) - np.float32(0.5)


def paint(hit: Surfaces, rays: NDArray, camera: Pose) -> NDArray[np.uint8]:
    """Return the RGB image of the surfaces that the rays hit. The texture is fixed in the scene."""
    depth, to_world = np.nan_to_num(hit.depth, posinf=0), camera.rotation.T.astype(np.float32)
    normals = hit.normal @ to_world
    in_camera = rays * (depth + np.float32(_SAMPLE_DEPTH_M))[..., None]
    points = in_camera @ to_world + np.array(camera.position, np.float32)
    facing = np.maximum(np.abs((hit.normal * rays).sum(axis=-1)), _MIN_COSINE)
    pixel_m = depth * np.float32(rays[0, 1, 0] - rays[0, 0, 0]) / facing
    tone = np.ones_like(rays)
    for cell_m in _CELLS_M:
        resolved = np.clip(cell_m / np.maximum(pixel_m, _MIN_PIXEL_M) / _MIN_CELL_PX - 1, 0, 1)[
            ..., None
        ]
        colour = _hashed(np.floor(points / np.float32(cell_m) + np.float32(_LATTICE_SHIFT)))
        tone += resolved * (_BRIGHTNESS_CONTRAST * colour[..., :1] + _HUE_CONTRAST * colour)
    lighting = _AMBIENT_SHARE + _DIRECT_SHARE * np.abs(normals @ _TO_THE_LAMP)
    light = lighting * np.sqrt(np.minimum(hit.albedo, 1))
    rgb = np.clip(_WHITE_LEVEL * tone * light[..., None], 0, 255)
    return np.where(np.isinf(hit.depth)[..., None], _SKY_RGB, rgb).astype(np.uint8)
