"""The floor can always be corrected, but a platform or the bottom of a drop never becomes it."""

from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap.floor import kernels, reference
from kinect2_kde_unwrap.floor.plane import Floor
from kinect2_kde_unwrap.navigation.body import pose_above
from kinect2_kde_unwrap.simulation.hazards import Mount, standing
from support.courses import View, decoder_with, ground, walls

MOUNT = Mount(1.2, 0.3)
BOX = standing(0, 3, (0.5, 0.3, 0.4), 0.5)
ROOM = (ground(), *walls(), BOX)
HINTS = {"mount_height": 1.2, "mount_pitch": 0.3}


@cache
def view(scene=ROOM, mount=MOUNT):
    return View.of(scene, mount)


def pose_of(mount):
    return pose_above(Floor.of_mount(mount.height, mount.pitch, mount.roll))


def assert_is_corrected(decoder, mount):
    """The first frame clears nothing, and the third has the new floor."""
    first = view(mount=mount).seen_by(decoder)
    assert first.status.warning and np.isnan(first.free_depth).all() and np.isnan(first.scan).all()
    assert_is_right(view(mount=mount).seen_by(decoder, frames=3), mount)


def assert_is_right(result, mount):
    floor = result.status.floor
    assert result.status.floor_source == "seen" and result.status.can_clear
    assert (floor.height_m, floor.pitch) == pytest.approx((mount.height, mount.pitch), abs=0.03)
    assert result.marks_on(BOX) > 20 and result.scan[240] == pytest.approx(3, abs=0.05)


def test_a_table_that_was_taken_for_the_floor_is_replaced():
    table = (ground(), standing(0, 0.2, (3, 0.05, 1.5), 0.5, 0.69), *walls(1.7))
    decoder = decoder_with()
    assert view(table).seen_by(decoder, frames=11).status.floor.height_m < 0.5
    assert_is_corrected(decoder, MOUNT)


@pytest.mark.parametrize(
    ("mount", "hints"),
    [(Mount(1.2, pitch), hints) for pitch in (0.056, 0.544) for hints in ({}, HINTS)]
    + [(Mount(1.5, 0.3), {}), (Mount(0.9, 0.3), {})],
    ids=str,
)
def test_a_changed_mount_is_followed(mount, hints):
    decoder = decoder_with(**hints)
    view().seen_by(decoder, frames=11)
    assert_is_corrected(decoder, mount)


@pytest.mark.parametrize("height", [0.9, 1.5])
def test_a_wrong_stated_height_warns_and_clears_nothing(height):
    wrong = view(mount=Mount(height, 0.3))
    for result in (
        wrong.seen_by(decoder_with(**HINTS), frames=12),
        wrong.seen_by(decoder_with(), frames=12, sensor_pose=pose_of(MOUNT)),
    ):
        assert "contradicts" in result.status.warning and np.isnan(result.free_depth).all()


@pytest.mark.parametrize("width", [0.6, 3])
def test_the_robots_load_is_not_the_floor(width):
    loaded = view((*ROOM, standing(0, 0, (width, 0.6, 0.9), 0.4)), Mount(1, 0.35))
    result = loaded.seen_by(decoder_with())
    assert result.status.floor.height_m == pytest.approx(1, abs=0.03) and result.marks_on(BOX) > 20


def test_a_floor_before_a_low_drop_is_not_furniture():
    result = view((ground(end=1.5), ground(level=-0.3), *walls()), Mount(0.5, 0.2)).seen_by(
        decoder_with()
    )
    assert result.status.floor.height_m == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(("level", "source"), [(0.3, "remembered"), (-0.5, "uncertain")])
def test_a_platform_or_a_drop_does_not_become_the_floor_when_it_fills_the_view(level, source):
    decoder = decoder_with()
    view().seen_by(decoder, frames=11)
    for edge in (2.5, 1.6, 0.6):
        scene = ground(end=edge), standing(0, edge, (60, 2, 30), 0.4, level - 2), *walls()
        result = view(scene).seen_by(decoder, frames=8)
    assert result.status.floor.height_m == pytest.approx(1.2, abs=0.03)
    assert result.status.floor_source == source
    assert result.marks_ahead() > 500 if level > 0 else np.isnan(result.free_depth).all()


def test_a_robot_that_stands_nose_up_marks_no_floor():
    decoder = decoder_with()
    view().seen_by(decoder, frames=11)
    result = view(mount=Mount(1.2, 0.195)).seen_by(decoder, frames=2)
    assert result.status.can_clear and not result.false_cells() and result.marks_on(BOX) > 20


def test_a_sensor_that_looks_steeply_down_needs_no_hints():
    result = view(mount=Mount(1.2, np.radians(70))).seen_by(decoder_with())
    assert result.status.floor_source == "seen" and not result.false_cells()


def test_tf_carries_the_floor_along_with_a_moving_head():
    decoder = decoder_with()
    view().seen_by(decoder, frames=11, sensor_pose=pose_of(MOUNT))
    for mount in (Mount(1.5, 0.3), Mount(0.9, 0.3)):
        assert_is_right(view(mount=mount).seen_by(decoder, sensor_pose=pose_of(mount)), mount)
    raised = Mount(1.6, -0.1)
    at_wall = view(walls(1.2), raised).seen_by(decoder, sensor_pose=pose_of(raised))
    floor = at_wall.status.floor
    assert (floor.height_m, floor.pitch) == pytest.approx((1.6, -0.1), abs=0.03)
    assert not at_wall.status.warning


def test_the_measured_floor_refines_tf_and_a_lasting_difference_warns():
    decoder, pose = decoder_with(), pose_of(Mount(1.2, 0.4))
    assert not view().seen_by(decoder, sensor_pose=pose).status.warning
    result = view().seen_by(decoder, frames=10, sensor_pose=pose)
    assert_is_right(result, MOUNT)
    assert "disagrees with TF" in result.status.warning


@pytest.mark.parametrize("seed", range(3))
def test_the_kernels_agree_with_the_reference(seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[-0.5:0.5:53j, -0.7:0.7:32j]
    depth = np.minimum(
        rng.choice([1, 0.6, 1.3], p=[0.8, 0.1, 0.1], size=rows.shape) / (rows + 0.51), 4
    )
    depth = np.where(rng.random(rows.shape) < 0.1, np.nan, depth + rng.normal(0, 0.004, rows.shape))
    grid = np.array([columns * depth, rows * depth, depth], np.float32)
    points = np.ascontiguousarray(grid[:, np.isfinite(depth)][:, ::-1], float)
    results = []
    for functions in (reference, kernels):
        planes = np.empty((4, 2 * depth.size))
        planes = planes[:, : functions.propose_planes(grid, planes)]
        results.append(planes)
    np.testing.assert_allclose(*results, atol=1e-3)
    planes, results = np.ascontiguousarray(planes.T[::40]), []
    for functions in (reference, kernels):
        scores, plane = np.empty(len(planes)), np.array([0.01, 0.99, 0.52])
        functions.score_planes(points, np.ascontiguousarray(planes.T[:3]), planes, scores)
        results.append([*scores, functions.fit_plane(points, plane), *plane])
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(plane, [0, 1, 0.51], atol=0.005)
