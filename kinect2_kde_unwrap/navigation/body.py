"""Where the robot's own body is in the image."""

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import BODY_TOLERANCE_M
from ..floor.plane import Floor
from ..method.flags import Flag
from ..sensor.geometry import Camera, rays_of
from . import rules
from .layout import Images

# The boxes are enlarged by this, for the error of the mount and the pixels on the body's outline.
MARGIN_M = 0.02
# The depths are computed again when the sensor has moved by this, in metres or radians. It is
# about a pixel.
POSE_TOLERANCE = 0.003


def pose_above(floor: Floor) -> NDArray:
    """The sensor's pose (4, 4) in a level frame whose origin is on the floor below the lens."""
    pose = np.eye(4)
    pose[:3, :3], pose[2, 3] = floor.axes, floor.height_m
    return pose


def body_depths(boxes: tuple[float, ...], sensor_pose: NDArray, camera: Camera) -> NDArray:
    """The depth at which each pixel's ray enters a box, as (424, 512); infinite if it hits none.

    A box that contains the lens is ignored, since the sensor would see nothing else.
    """
    ray_x, ray_y, _ = rays_of(camera)
    rotation, origin = sensor_pose[:3, :3].astype(np.float32), sensor_pose[:3, 3:]
    depths = np.full(ray_x.shape, np.inf, np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        depth_per_m = [1 / (x * ray_x + y * ray_y + z) for x, y, z in rotation]
        for box in np.reshape(boxes, (-1, 3, 2)) - origin:
            if _contains_origin(box):
                continue
            enlarged = box + np.array([-MARGIN_M, MARGIN_M])
            limits = (box if _contains_origin(enlarged) else enlarged).astype(np.float32)
            enters, leaves = np.zeros_like(depths), depths.copy()
            for (low, high), scale in zip(limits, depth_per_m, strict=True):
                first, second = low * scale, high * scale
                np.maximum(enters, np.minimum(first, second), out=enters)
                np.minimum(leaves, np.maximum(first, second), out=leaves)
            np.copyto(depths, enters, where=enters < leaves)
    return depths


def _contains_origin(box: NDArray) -> bool:
    """`box` has the shape (axis, 2)."""
    return bool((box[:, 0] <= 0).all() and (box[:, 1] >= 0).all())


def without_body(images: Images, body: NDArray) -> Images:
    """Flag the pixels that show the body as `NO_MEASUREMENT`. `body` is flat, from `body_depths`.

    Only a depth in front of the body proves that a pixel shows something else. A body that is near
    enough to saturate has no rim of its own, so the depth of saturated pixels proves nothing there.
    """
    is_in_front = images.trusted_depth < body - np.float32(BODY_TOLERANCE_M)
    is_in_front &= (images.flags != np.uint8(Flag.SATURATED)) | (body > rules.SATURATING_DEPTH_M)
    is_body = (body < np.inf) & ~is_in_front
    np.copyto(images.trusted_depth, np.nan, where=is_body)
    return images._replace(flags=np.where(is_body, np.uint8(Flag.NO_MEASUREMENT), images.flags))


class BodyMask:
    """Keeps the last result of `body_depths`, since most mounts do not move."""

    def __init__(self) -> None:
        self._key: tuple = ()
        self._pose = np.zeros((4, 4))
        self._depths = np.zeros(0, np.float32)

    def depths(self, boxes: tuple[float, ...], sensor_pose: NDArray, camera: Camera) -> NDArray:
        has_moved = np.abs(sensor_pose - self._pose).max() > POSE_TOLERANCE
        if has_moved or self._key != (boxes, camera):
            self._key, self._pose = (boxes, camera), sensor_pose
            self._depths = body_depths(boxes, sensor_pose, camera)
        return self._depths
