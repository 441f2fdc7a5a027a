"""The two clouds for a costmap."""

from types import SimpleNamespace

import numpy as np

from kinect2_kde_unwrap import Decoder, Flag, Settings
from kinect2_kde_unwrap.navigation.costmap import free_points, obstacle_points
from kinect2_kde_unwrap.sensor.geometry import camera_of
from support import scenes

CAMERA = camera_of(scenes.CALIBRATION.intrinsics)
SHAPE = CAMERA.ray_x.shape


def cloud(make, depth, confidence=0.99, flag=Flag.WEAK):
    images = {
        "depth": depth.astype(np.float32),
        "confidence": np.broadcast_to(np.float32(confidence), SHAPE),
        "flags": np.where(np.isnan(depth), flag, 0).astype(np.uint8),
    }
    out = np.empty((*SHAPE, 3), np.float32)
    if make is free_points:
        del images["confidence"]
    make(SimpleNamespace(camera=CAMERA, settings=Settings()), out, *images.values())
    return out


def floor_and_wall(height=1.0, distance=14.0):
    return 1 / np.maximum(CAMERA.ray_y / height, 1 / distance)


def test_a_dim_floor_is_free_as_far_as_it_goes_and_a_disturbed_one_is_not():
    true = floor_and_wall()
    dim = (true > 5) & (true < 14)
    seen = np.where(dim, np.nan, true)
    assert np.allclose(cloud(free_points, seen)[dim, 2], true[dim], rtol=0.1)
    for flag in (Flag.MOTION, Flag.MULTIPATH, Flag.SATURATED, Flag.OUT_OF_RANGE):
        assert np.isnan(cloud(free_points, seen, flag=flag)[dim]).all()
    assert np.isnan(cloud(free_points, np.full(SHAPE, np.nan))).all()


def test_a_dim_hole_in_a_near_thing_clears_nothing_behind_it():
    depth = np.full(SHAPE, 10.0)
    depth[:, 250:260] = 2
    depth[200:220, 250:260] = np.nan
    assert np.allclose(cloud(free_points, depth)[200:220, 250:260, 2], 2)


def test_far_patches_are_marked_only_if_solid_and_near_poles_always():
    depth = np.full(SHAPE, np.nan)
    depth[:, 100:102], depth[:, 200:205], depth[:, 300:340] = 3, 14, 14
    marked = np.isfinite(cloud(obstacle_points, depth)[..., 2])
    assert marked[:, 100:102].all() and marked[:, 305:335].all() and not marked[:, 200:205].any()
    assert np.isnan(cloud(obstacle_points, depth, confidence=0.6)).all()


def test_tops_are_also_marked_a_voxel_lower_and_walls_stay_in_place():
    depth = floor_and_wall(0.6, 3)
    lowered = cloud(obstacle_points, depth)[..., 1] - CAMERA.ray_y * depth
    top, wall = lowered[330:, 100:400], lowered[50:270, 100:400]
    assert np.allclose(top[:, ::2], 0, atol=1e-5) and np.all(top[:, 1::2] > 0.125)
    assert np.allclose(wall, 0, atol=1e-5)


def test_the_decoder_thins_and_compacts_both():
    hall = scenes.simulator("hall")
    settings = Settings(cloud_row_stride=3, cloud_organized=False)
    names = "obstacle_points", "points", "free_points"
    made = Decoder(hall.calibration, settings, "cpu").decode_products(hall.packet(), names)
    marks, plain, free = (made[name].shape[1] for name in names)
    assert 0.8 * plain < marks < plain < free <= 142 * 512
    assert np.isfinite(made["free_points"]).all() and made["free_points"].shape[2] == 3
