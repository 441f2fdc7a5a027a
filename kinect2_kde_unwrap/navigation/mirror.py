"""Takes away what a polished floor shows as a mirror.

A point beneath the floor is a mirror image if the point as far above it is seen too, and is
brighter. Stairs have no such twin, and the walls beside them are no dimmer, so both stay.
"""

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import Camera, rays_of
from ..sensor.packet import HEIGHT, WIDTH
from ..settings import Settings
from ..simd.compiler import LANES, inline, kernel
from ..simd.vector import anywhere, load, splat
from .floor import THINNED, FloorTracker

_PLANE = HEIGHT * WIDTH
# How far a floor may sink by multipath and by the error of its plane: at once, and for each metre.
_SUNK_M, _SUNK_SLOPE = 0.05, 0.008
_MOST_REFLECTED = 0.75
_MULTIPATH = int(Flag.MULTIPATH)


@inline
def _around(image: NDArray, i: int) -> float:
    """A dim pixel alone is too noisy to compare."""
    middle, total = min(max(i, WIDTH + 2), _PLANE - WIDTH - 3), 0.0
    for row in (middle - WIDTH, middle, middle + WIDTH):
        for at in range(row - 2, row + 3):
            total += image[at]
    return total


@kernel
def _remove(planes: tuple, rays: NDArray, sources: NDArray, lens: NDArray, floor: NDArray) -> None:
    depth, guess, ir, flags = planes
    down, height = (splat(floor[0]), splat(floor[1]), splat(floor[2])), splat(floor[3])
    for start in range(0, _PLANE, LANES):
        descent = down[0] * load(rays, start) + down[1] * load(rays, _PLANE + start) + down[2]
        if not anywhere(load(depth, start) * (descent - _SUNK_SLOPE) > height + _SUNK_M):
            continue
        for i in range(start, start + LANES):
            x, y, z = rays[i] * depth[i], rays[_PLANE + i] * depth[i], depth[i]
            beneath = floor[0] * x + floor[1] * y + floor[2] * z - floor[3]
            twin_z = z - 2 * beneath * floor[2]
            if not (beneath > _SUNK_M + _SUNK_SLOPE * z and twin_z > 0.3):
                continue
            column = (x - 2 * beneath * floor[0]) / twin_z * lens[0] + lens[2] + 0.5
            row = (y - 2 * beneath * floor[1]) / twin_z * lens[1] + lens[3] + 0.5
            inside = 0 <= column < WIDTH and 0 <= row < HEIGHT
            j = sources[int(row) * WIDTH + int(column)] if inside else -1
            if j >= 0 and abs(guess[j] - twin_z) < 0.3 + 0.03 * z:
                steepness = floor[0] * rays[j] + floor[1] * rays[_PLANE + j] + floor[2]
                # Light falls with the range's square, and off the axis.
                falloff = (z / guess[j]) ** 2 * (rays[2 * _PLANE + i] / rays[2 * _PLANE + j]) ** 6
                is_dimmer = _around(ir, i) * falloff < _MOST_REFLECTED * _around(ir, j)
                if is_dimmer and floor[3] - steepness * guess[j] > 0.8 * beneath:
                    depth[i], flags[i] = np.nan, _MULTIPATH


def remove_mirror_images(planes: dict[str, NDArray], camera: Camera, settings: Settings) -> None:
    """By this frame's own floor, so that frames stay independent."""
    rays, depth, tracker = rays_of(camera), planes["depth"][THINNED], FloorTracker()
    floor = tracker.update(np.array([*rays[:2][THINNED] * depth, depth]), settings)
    plane = [*floor.down, floor.height_m] if floor and tracker.source == "seen" else [0, 0, 0, 1]
    flat = tuple(planes[name].ravel() for name in ("depth", "guess", "ir", "flags"))
    lens = np.array([camera.lens.fx, camera.lens.fy, camera.lens.cx, camera.lens.cy])
    _remove(flat, rays.ravel(), camera.rectify_source.ravel(), lens, np.array(plane, float))
