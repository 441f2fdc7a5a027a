"""The simulated colour camera: textured surfaces under even light, which odometry can track."""

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera
from ..color.calibration import pinhole_rays
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH
from .render import Surfaces
from .scenes import Pose

_CELLS_M = (0.9, 0.31, 0.11, 0.04)
_SKY = (150, 190, 235)
_TO_THE_LAMP = np.array([0.35, -0.8, -0.5], np.float32)


def color_rays(camera: ColorCamera) -> NDArray[np.float32]:
    """At half size, which is all the detail that the textures have."""
    rays = pinhole_rays(camera.lens.halved(), COLOR_HEIGHT // 2, COLOR_WIDTH // 2)
    return np.ascontiguousarray(np.moveaxis(rays, 0, -1), np.float32)


def _hashed(cells: NDArray) -> NDArray[np.float32]:
    """Three numbers from -0.5 to 0.5 for each cell of a lattice."""
    words = cells.astype(np.int32).view(np.uint32) @ np.array([73856093, 19349663, 83492791], "u4")
    words = (words ^ (words >> 15)) * np.uint32(2246822519)
    return words[..., None].view(np.uint8)[..., 1:] / np.float32(255) - np.float32(0.5)


def paint(hit: Surfaces, rays: NDArray, camera: Pose) -> NDArray[np.uint8]:
    """Cubes of random colour at several scales, fixed in the scene."""
    depth, turn = np.nan_to_num(hit.depth, posinf=0), camera.rotation.T.astype(np.float32)
    normals = hit.normal @ turn
    # A little below the surface, or one that lies between two cells would flicker.
    points = (rays * (depth + np.float32(0.003))[..., None]) @ turn + np.array(
        camera.position, np.float32
    )
    facing = np.maximum(np.abs((hit.normal * rays).sum(axis=-1)), 0.05)
    pixel_m = depth * np.float32(rays[0, 1, 0] - rays[0, 0, 0]) / facing
    tone = np.ones_like(rays)
    for cell_m in _CELLS_M:
        resolved = np.clip(cell_m / np.maximum(pixel_m, 1e-6) / 3 - 1, 0, 1)[..., None]
        colour = _hashed(np.floor(points / np.float32(cell_m) + np.float32(0.37)))
        tone += resolved * (0.45 * colour[..., :1] + 0.25 * colour)
    light = (0.6 + 0.4 * np.abs(normals @ _TO_THE_LAMP)) * np.sqrt(np.minimum(hit.albedo, 1))
    rgb = np.clip(230 * tone * light[..., None], 0, 255)
    return np.where(np.isinf(hit.depth)[..., None], _SKY, rgb).astype(np.uint8)
