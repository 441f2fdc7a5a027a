"""What counts as the twin of a point below the floor, in frames that are made by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from kinect2_kde_unwrap import Flag
from kinect2_kde_unwrap.corrections import mirror_image_kernels, mirror_images
from kinect2_kde_unwrap.corrections.confidence import BLOCK_ROWS
from kinect2_kde_unwrap.floor.plane import Floor
from kinect2_kde_unwrap.sensor.geometry import camera_of, rays_of
from support import scenes

each_implementation = pytest.mark.parametrize(
    "functions", [mirror_images, mirror_image_kernels], ids=["reference", "kernels"]
)


def removed_share(functions, twin_depth_m, brightness):
    """Of a strip that is 3 m ahead and below the floor. `brightness` is relative to its twin's."""
    camera = camera_of(scenes.CALIBRATION.intrinsics)
    ray_x, ray_y, _ = rays_of(camera)
    below = 3 * ray_y - 1
    # Only deep points show that the floor is a mirror.
    beyond_deep = below - mirror_images.DEEP_M
    is_strip = (beyond_deep > 0.02) & (beyond_deep < 0.1) & (np.abs(ray_x) < 0.3)
    depth = np.where(below > 0, 3, twin_depth_m).astype(np.float32)
    frame = SimpleNamespace(
        camera=camera,
        depth=depth.copy(),
        best_depth=depth,
        ir=np.where(below > 0, 1000 * brightness, 1000).astype(np.float32),
        confidence=np.ones_like(depth),
        vote_confidence=is_strip.astype(np.float32),
        pooled_confidence=np.ones_like(depth[::BLOCK_ROWS]),
        flags=np.zeros(depth.shape, np.uint8),
    )
    functions.reject_mirrored(frame, Floor(np.array([0.0, 1.0, 0.0]), 1.0))
    return np.mean(frame.flags[is_strip] == Flag.MULTIPATH)


@each_implementation
def test_a_surface_that_is_too_low_is_no_twin(functions):
    assert removed_share(functions, twin_depth_m=3, brightness=0.1) == 1
    assert removed_share(functions, twin_depth_m=3.37, brightness=0.1) == 0


@each_implementation
def test_a_nearer_twin_must_be_brighter_by_the_square_of_the_depths(functions):
    assert removed_share(functions, twin_depth_m=3, brightness=0.45) == 1
    assert removed_share(functions, twin_depth_m=2.65, brightness=0.45) < 0.1
