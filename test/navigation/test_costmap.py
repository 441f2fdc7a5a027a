"""The floor, the two clouds for a costmap, and the scan."""

from functools import cache

import numpy as np
import pytest
from PIL import Image

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.evaluation.hazards import in_world, score_course
from kinect2_kde_unwrap.navigation.layout import SCAN_BEAMS, SCAN_START, SCAN_STEP
from kinect2_kde_unwrap.simulation import SensorModel, Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import HAZARDS, Mount, make_course, standing
from support import scenes

LOW, HIGH = Mount(0.45, 0.2), Mount(1.3, 0.45, -0.1)
ANGLES = SCAN_START + SCAN_STEP * np.arange(SCAN_BEAMS)
GROUND = standing(0, -2, (60, 0.2, 60), 0.4, -0.2)


def view(scene, mount):
    return Simulator(tuple(scene), 1, SensorModel().flawed(), lambda frame: mount.pose())


@cache
def room_packet(mount):
    return view(make_course("pallet", mount, 21).scene, mount).packet()


def decoder_with(**settings):
    return Decoder(scenes.CALIBRATION, Settings(**settings), "cpu")


def made(scene, mount, name, **settings):
    return decoder_with(**settings).decode_products(view(scene, mount).packet(), [name])[name]


def assert_is_at(floor, mount, metres=0.03):
    assert floor.height_m == pytest.approx(mount.height, abs=metres)
    turns = np.subtract((floor.pitch, floor.roll), (mount.pitch, mount.roll))
    assert np.abs(np.sin(turns / 2)).max() < 0.008


@pytest.mark.parametrize("mount", [LOW, HIGH], ids=["low", "high"])
@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_hazard_is_marked_and_nothing_else_and_never_cleared_through(hazard, mount):
    course = make_course(hazard, mount, 21)
    outcome = score_course(course, view(course.scene, mount), decoder_with(cloud_row_stride=3))
    assert outcome.false_cells <= (20 if hazard in ("ramp", "reflector") else 5)
    if course.hazard:
        # From low down, the floor around the bin is itself too dim to show a hole.
        if (hazard, mount) != ("black_bin", LOW):
            assert outcome.marked >= (0.9 if course.is_drop else 0.7)
        assert course.is_drop or outcome.cleared_through < 0.005


@pytest.mark.parametrize(
    ("mount", "told"),
    [
        (Mount(0.2), {}),
        (Mount(1.8, 0.78, 0.4), {}),
        (Mount(0.8, 0.3, np.pi), {"mount_roll": 3.14}),
        (Mount(0.8, 0.3, -np.pi / 2), {"mount_roll": -1.57}),
    ],
)
def test_the_floor_is_found_in_one_frame_for_any_mount(mount, told):
    decoder = decoder_with(**told)
    decoder.decode_products(room_packet(mount), ["scan"])
    assert_is_at(decoder.floor, mount)


def test_a_table_does_not_replace_a_known_floor_until_a_reset():
    decoder, table = decoder_with(), standing(0, 0.3, (4, 0.05, 3), 0.5, 0.7)
    at_table = view([GROUND, table], HIGH).packet()
    for packet in [room_packet(HIGH)] * 10 + [at_table] * 20:
        marks = decoder.decode_products(packet, ["obstacle_points"])["obstacle_points"]
    assert_is_at(decoder.floor, HIGH)
    assert decoder.floor_source == "remembered" and np.isfinite(marks[300:, :, 2]).mean() > 0.95
    decoder.reset()
    decoder.decode_products(at_table, ["scan"])
    assert decoder.floor.height_m == pytest.approx(0.55, abs=0.03)
    decoder.decode_products(room_packet(HIGH), ["scan"])
    assert_is_at(decoder.floor, HIGH)


def test_without_a_floor_all_is_marked_or_the_hints_stand_in():
    packet = Simulator(wall(1.5)).packet()
    for settings, source in (({}, "none"), ({"mount_height": 1.0}, "hints")):
        decoder = decoder_with(**settings)
        marks = decoder.decode_products(packet, ["obstacle_points"])["obstacle_points"]
        assert decoder.floor_source == source and np.isfinite(marks[..., 2]).mean() > 0.97


@pytest.mark.parametrize(("frame", "down"), [("0009", 0.22), ("0036", 0.21), ("0072", 0.18)])
def test_real_floors_are_found_under_a_chair(shared, frame, down):
    depth, ir = (
        np.array(Image.open(shared / f"reference/floors/{frame}_{kind}.png"), float)
        for kind in ("depth", "ir")
    )
    decoder = decoder_with()
    decoder.decode_products(scenes.packet_of_images(depth / 1000, ir), ["scan"])
    assert (decoder.floor.height_m, decoder.floor.down[2]) == pytest.approx((0.75, down), abs=0.04)


@pytest.mark.parametrize("walls", [(), (standing(0, 8, (30, 4, 0.2), 0.6),)], ids=["open", "wall"])
def test_where_a_person_stood_is_cleared_in_the_open_and_before_a_wall_out_of_range(walls):
    ends = made([GROUND, *walls], LOW, "free_points", max_depth=5)
    assert np.mean(ends[40:150, 200:300, 2] > 4.9) > 0.95 and np.nanmax(ends[..., 2]) <= 5


def test_a_saturated_thing_clears_nothing_and_is_in_the_scan_at_its_range():
    scene = [GROUND, standing(0, 0.45, (0.3, 1.5, 0.2), 0.9)]
    assert np.isnan(made(scene, LOW, "free_points")[100:300, 220:290]).all()
    ranges = made(scene, LOW, "scan")[np.abs(ANGLES) < 0.2]
    assert ranges.min() > 0.3 and ranges.max() < 0.47  # its glare reads a little too near


def test_low_things_and_edges_reach_an_older_layer_and_the_lowest_voxel():
    for hazard in ("duct", "stairs"):
        course = make_course(hazard, LOW, 21)
        x, y, z = in_world(made(course.scene, LOW, "obstacle_points"), LOW.pose()).reshape(-1, 3).T
        heights = -y[(np.abs(x) < 0.5) & (z < 3.3)]
        assert np.mean(heights > 0.22) > 0.4 and np.mean(np.abs(heights) < 0.025) > 0.4


def test_the_scan_is_level_has_no_floor_and_keeps_to_its_band():
    scene = [GROUND, standing(0, 5, (30, 3, 0.2), 0.6), standing(-0.8, 2.5, (0.6, 0.3, 0.3), 0.5)]
    on_box, ahead = np.abs(ANGLES - 0.31) < 0.07, np.abs(ANGLES + 0.2) < 0.3
    scan = made(scene, HIGH, "scan")
    np.testing.assert_allclose(scan[on_box], 2.5 / np.cos(ANGLES[on_box]), atol=0.08)
    np.testing.assert_allclose(scan[ahead], 5 / np.cos(ANGLES[ahead]), atol=0.12)
    assert np.isnan(scan[[0, -1]]).all()
    above = made(scene, HIGH, "scan", scan_min_height=0.5, max_depth=4)
    assert np.isposinf(above[on_box | ahead]).all()


def test_the_clouds_are_thinned_and_compacted_and_each_is_the_same_alone():
    decoder = decoder_with(cloud_stride=2, cloud_row_stride=3, cloud_organized=False)
    together = decoder.decode_products(room_packet(LOW), ("obstacle_points", "free_points", "scan"))
    for name, array in together.items():
        decoder.reset()
        np.testing.assert_array_equal(
            decoder.decode_products(room_packet(LOW), [name])[name], array
        )
    marks, free = together["obstacle_points"], together["free_points"]
    assert 0 < marks.shape[1] < free.shape[1] <= 142 * 256 and np.isfinite(free).all()


def test_evaluate_scores_a_users_own_mount(cli):
    printed = cli("evaluate", "--hazards", "duct", "--mount", 0.5, 10, 0, "--flawed")
    assert printed.split("duct")[1].split()[:3] == ["100%", "100%", "0.0"]


@pytest.mark.parametrize(
    "settings",
    [{"noise_model": name} for name in ("quadratic", "tangent", "inverse")]
    + [{"unwrapping_variance": 1000}],
    ids=str,
)
def test_settings_that_halve_every_confidence_still_mark(settings):
    usual, halved = (
        decoder_with(**each).decode_products(room_packet(HIGH), ["scan"])["scan"]
        for each in ({}, settings)
    )
    near = usual < 4
    assert near.sum() > 20 and (np.abs(halved - usual)[near] < 0.15).mean() > 0.8
