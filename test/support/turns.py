"""Depth of a room of boxes, cast directly, since a full turn of packets would take minutes."""

import numpy as np

from kinect2_kde_unwrap.color.calibration import pinhole_rays
from kinect2_kde_unwrap.sensor.calibration import PAPER_INTRINSICS
from kinect2_kde_unwrap.simulation import Pose

LENS = PAPER_INTRINSICS.to_ros()
RAYS = pinhole_rays(LENS, 424, 512).astype(np.float32)
# Each box is its lowest and its highest corner. The camera is inside the first.
BARE = [((-2.2, -1.3, -2.3), (2.3, 1.2, 2.2))]
FURNISHED = BARE + [
    ((x - 0.3, top, z - 0.25), (x + 0.3, 1.2, z + 0.25))
    for n, top in enumerate((0.3, -0.4, 0.5, 0.1, -0.2, 0.4, 0.0, 0.6, -0.5))
    for x, z in [(1.8 * np.sin(0.7 * n), 1.8 * np.cos(0.7 * n))]
]


def hand_held(degrees):
    yaw, pose = np.radians(degrees), np.eye(4)
    pose[:3, :3] = Pose(yaw=yaw, pitch=0.08 * np.sin(3 * yaw)).rotation
    pose[:3, 3] = 0.3 * np.sin(yaw), 0.03 * np.sin(5 * yaw), 0.3 * (np.cos(yaw) - 1)
    return pose


def depth(boxes, pose, noise_m=0.004):
    rays = np.tensordot(pose[:3, :3].astype(np.float32), RAYS, 1)
    nearest = np.inf
    for n, box in enumerate(boxes):
        a, b = (np.float32(box) - np.float32(pose[:3, 3]))[..., None, None] / rays
        enter, leave = np.minimum(a, b).max(axis=0), np.maximum(a, b).min(axis=0)
        hit = np.where((enter > 0) & (enter < leave), enter, np.inf) if n else leave
        nearest = np.minimum(nearest, hit)
    return nearest + noise_m * np.random.default_rng(int(1e6 * np.abs(pose).sum())).standard_normal(
        nearest.shape, np.float32
    )


def distances(boxes, points):
    """From each point to the nearest face."""
    outside = (np.maximum(np.subtract(low, points), points - high) for low, high in boxes)
    return np.min([np.abs(each.max(axis=1)) for each in outside], axis=0)
