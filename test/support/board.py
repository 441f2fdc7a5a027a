"""The real capture of a chessboard as a recording, and a finder of its corners."""

import numpy as np
from PIL import Image

from kinect2_kde_unwrap import Packet
from kinect2_kde_unwrap.color import ColorFrame
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from kinect2_kde_unwrap.sensor.geometry import LIGHT_X_M, camera_of, depth_offset_m
from kinect2_kde_unwrap.settings import Settings
from kinect2_kde_unwrap.simulation import SensorModel
from kinect2_kde_unwrap.simulation.render import delay
from kinect2_kde_unwrap.simulation.simulator import encode
from support.scenes import CALIBRATION


def write_recording(board, path):
    """Returns its calibration folder, and roughly where the corners are in the rectified IR."""
    folder = board / "504476242542"
    calibration = load_user_calibration(folder).apply(CALIBRATION)
    camera = camera_of(calibration.intrinsics)
    depth, ir = (np.asarray(Image.open(board / f"{n}.png"), float) for n in ("depth", "ir"))
    true_depth = depth / 1000 + calibration.depth_shift_m
    points = np.nan_to_num(
        camera.points(true_depth - depth_offset_m(calibration, Settings().p0_scale))
    )
    path_m = np.linalg.norm(points, axis=2) + np.linalg.norm(points - [LIGHT_X_M, 0, 0], axis=2)
    phasors = ir / 16 * delay(np.where(depth > 0, path_m, 0.2))
    packet = encode(phasors, calibration, SensorModel(), np.random.default_rng(0))
    color = ColorFrame((board / "color_mirrored.jpg").read_bytes(), 10**9 + 22_400_000)
    write_directory(path, CALIBRATION, [Packet(packet, 10**9)], None, [color])
    column, row = np.rint(np.load(board / "corners.npz")["ir"].reshape(-1, 2)).astype(int).T
    rays = np.array([camera.ray_x[row, column], camera.ray_y[row, column], np.ones(len(row))])
    return folder, (camera.lens.matrix[:2] @ rays).T


def corners(image, rough):
    """Each is the point that every gradient around it is at right angles to."""
    down, across = np.gradient(np.asarray(image, float))
    found = []
    for point in rough:
        for _ in range(4):
            column, row = np.rint(point).astype(int)
            y, x = np.mgrid[row - 4 : row + 5, column - 4 : column + 5].reshape(2, -1)
            weight = np.exp(-((x - point[0]) ** 2 + (y - point[1]) ** 2) / 16)
            slopes = np.stack([across[y, x], down[y, x]], axis=1) * weight[:, None]
            point = np.linalg.lstsq(slopes, slopes[:, 0] * x + slopes[:, 1] * y, rcond=None)[0]
        found.append(point)
    return np.array(found)


def miss_pixels(color_in_depth, ir_rect, rough):
    misses = corners(color_in_depth.mean(axis=2), rough) - corners(ir_rect, rough)
    return np.sqrt((misses**2).sum(axis=1).mean())
