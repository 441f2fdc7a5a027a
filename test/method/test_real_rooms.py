"""Gloss, motion, sun and another sensor, on seeds that nothing was fitted or tuned on."""

from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Flag, Settings, UnavailableError
from kinect2_kde_unwrap.evaluation import table_fit
from kinect2_kde_unwrap.evaluation.rates import Truth
from kinect2_kde_unwrap.method import table
from kinect2_kde_unwrap.method.hypotheses import KINECT
from kinect2_kde_unwrap.sensor.packet import unpack
from kinect2_kde_unwrap.simulation import (
    Box,
    Conditions,
    Pose,
    Room,
    SensorModel,
    Simulator,
    make_room,
    make_scene,
    tracer,
    wall,
)
from kinect2_kde_unwrap.simulation.rooms import Material, Shape
from support import scenes

IMPERFECT = SensorModel().imperfect()
WITHIN_1 = "inliers_within_1_percent"


@pytest.fixture
def mitsuba(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    try:
        tracer.check_available()
    except UnavailableError as error:
        pytest.skip(f"needs Mitsuba: {error}")


def decode(packet, settings=None):
    decoder = Decoder(scenes.CALIBRATION, settings, "cpu")
    return decoder.decode_products(packet, ["depth", "flags"]).values()


def test_a_polished_floor_stays_where_it_is_and_is_traced_once(mitsuba, monkeypatch):
    room = Simulator(make_room("corridor", 8), 8, IMPERFECT)
    packet, truth = room.packet(), room.truth()
    default, paper = (scenes.score(name, packet, truth) for name in ("default", "paper"))
    without = scenes.score("default:ranking=residuals", packet, truth)
    assert default[WITHIN_1] > max(paper[WITHIN_1], without[WITHIN_1]) + 0.01
    assert default["outliers"] < 0.012 < without["outliers"]
    assert (tuple(decode(packet))[1] == Flag.MULTIPATH).mean() > 0.005
    monkeypatch.setattr(tracer.Tracer, "indirect", None)
    assert Simulator(room.scene, 8, IMPERFECT).packet().data == packet.data


def test_both_renderers_see_a_matte_wall_alike(mitsuba):
    (box,) = wall(3)
    room = Room((Shape("box", box.pose, box.size, Material(box.albedo)),), Pose(), 1.0)
    traced, boxed = (Simulator(each, model=SensorModel(multipath=0)) for each in (room, (box,)))
    np.testing.assert_allclose(traced.truth(), boxed.truth(), atol=1e-4)
    np.testing.assert_allclose(traced.exposure().phasors, boxed.exposure().phasors, rtol=0.02)


def test_a_table_from_few_examples_agrees_with_ours_on_a_clean_signal(mitsuba, cli, tmp_path):
    cli("fit-table", "-o", tmp_path / "t.npz", "--seeds", 1, "--batches", 1)
    fitted = np.load(tmp_path / "t.npz")["planes"].reshape(4, -1).T.astype(int)
    cell, _ = table.locate(np.ones((3, 1)), np.array([2000.0]))
    ours = table.load_table()[cell[0]].astype(int)
    assert (fitted[cell[0], 0] - ours[0] + 1) % table.OFFSET_STEPS <= 2
    assert min(fitted[cell[0], 1], ours[1]) > 0.97 * 255
    assert table.TABLE_FILE.stat().st_size < 10**6 and table_fit.FIRST_SEED > 500


def test_the_table_favours_no_range():
    rng, wraps_m = np.random.default_rng(0), np.multiply(KINECT.wraps, KINECT.unit_m)[:, None]
    phasors, snr = rng.normal(size=(3, 500)) + 1j * rng.normal(size=(3, 500)), np.full(500, 300)
    shifts = rng.uniform(0, 18.75, 500)
    ranges, chances = table.look_up(phasors, snr, Settings())
    moved = table.look_up(7 * phasors * np.exp(2j * np.pi * shifts / wraps_m), snr, Settings())
    np.testing.assert_allclose((moved[0] - ranges - shifts + 1) % 18.75, 1, atol=1e-6)
    np.testing.assert_array_equal(moved[1], chances)


def test_a_turning_camera_gives_few_phantoms():
    turning = Simulator(make_scene("room", 7), 7, IMPERFECT, conditions=Conditions(turn_rate=1))
    packet, exposure = turning.packet(), turning.exposure()
    default, paper = (
        scenes.score(name, packet, exposure.truth, exposure=exposure.truths)
        for name in ("default", "paper")
    )
    assert default["phantoms"] <= 100 < 500 < paper["phantoms"] and default["inliers"] > 0.9


def test_motion_that_no_shift_undoes_is_flagged_as_motion():
    passing = Simulator(make_scene("room", 7), 7, IMPERFECT, conditions=Conditions(walker=1.2))
    blamed, truths = tuple(decode(passing.packet()))[1] == Flag.MOTION, passing.exposure().truths
    swept = np.abs(truths[0] - truths[2]) > 0.3
    assert blamed[swept].mean() > 0.25 and blamed[~swept].mean() < 0.02


def test_a_markers_halo_is_flagged_but_not_the_wall_behind_it():
    for distance, least in ((1.5, 0.95), (2.98, 0.99)):
        marker = Box(Pose((0.2, 0, distance)), (0.04 * distance, 0.04, 0.01), 300)
        depth, flags = decode(Simulator((*wall(3), marker), model=IMPERFECT).packet())
        assert np.sum(depth < 2.85) < 50 and np.isfinite(depth).mean() > least
        assert (np.sum(flags == Flag.MULTIPATH) > 1000) == (distance < 2)


def test_noise_from_sunlight_is_handled_locally():
    sun = Conditions(sun=3)
    hall = Simulator(make_scene("hall", 7), 7, IMPERFECT, conditions=sun)
    assert sun.sunlit(7).mean() == pytest.approx(1 / 3, abs=0.01)
    truth = np.where(sun.sunlit(7), hall.truth(), np.nan)
    default, paper = (scenes.score(name, hall.packet(), truth) for name in ("default", "paper"))
    assert default["inliers"] > 1.2 * paper["inliers"] and default["outliers"] <= 0.0025


def test_another_sensor_costs_pixels_but_gives_no_wrong_ones():
    room = Simulator(make_scene("room", 7), 7, IMPERFECT, conditions=Conditions(second_sensor=10))
    for packet in room.packets(4):
        depth, flags = decode(packet)
        assert np.mean(np.abs(depth - room.truth()) > 0.3) < 0.02
        assert (flags == Flag.FOREIGN_LIGHT).mean() > 0.2
    assert scenes.score("paper", packet, room.truth())["outliers"] > 0.02


def test_imperfections_are_neither_motion_nor_foreign_light():
    hall = scenes.simulator("hall", 7)
    packet = Simulator(hall.scene, 7, IMPERFECT).packet()
    depth, flags = decode(packet)
    assert np.mean(flags & (Flag.MOTION | Flag.FOREIGN_LIGHT) > 0) < 0.005
    assert np.isfinite(depth).mean() > np.isfinite(next(iter(decode(hall.packet())))).mean() - 0.015
    ideal, real = (np.nanstd(unpack(each).mean(axis=(0, 1))) for each in (hall.packet(), packet))
    assert real > ideal + 1


def test_a_retroreflector_keeps_its_depth():
    bright = Simulator(wall(8, albedo=30), model=IMPERFECT)
    assert scenes.score("default", bright.packet(), bright.truth())["inliers"] > 0.999


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_exactly_the_pixels_without_depth_are_flagged(preset):
    depth, flags = decode(scenes.awkward_packet(), Settings.preset(preset, max_depth=8))
    np.testing.assert_array_equal(flags == 0, np.isfinite(depth))
    assert set(flags[302:308, 102:128].flat) - {0} == {Flag.SATURATED}
    assert (flags[:, [0, -1]] == Flag.NO_MEASUREMENT).all()
    assert {Flag.WEAK, Flag.OUT_OF_RANGE} <= set(flags.flat)


@pytest.mark.parametrize(
    ("depth_m", "limit", "flag"), [(10, 8, Flag.OUT_OF_RANGE), (21, 18, Flag.ALIAS)]
)
def test_a_far_wall_gets_the_flag_for_its_distance(depth_m, limit, flag):
    _, flags = decode(scenes.simulator("wall", 7, depth_m).packet(), Settings(max_depth=limit))
    assert np.mean(flags[150:250, 200:300] == flag) > 0.9


def test_a_phantom_is_far_from_every_truth_near_it_at_any_moment():
    before = np.full((10, 20), 5.0)
    after = before.copy()
    after[:, 10:] = 2
    depth = before.copy()
    depth[0, [7, 8]], depth[5, 15], depth[9, 0] = 2, 3.5, np.nan
    assert Truth(before, np.array([before, after])).phantoms(depth) == 2
    assert Truth(before).phantoms(depth) == 3


def test_driving_follows_an_arc_and_the_figure_walks():
    conditions = Conditions(speed=1, turn_rate=np.pi / 2, walker=3)
    end = conditions.driven(Pose(), 1)
    assert (*end.position, end.yaw) == pytest.approx((2 / np.pi, 0, 2 / np.pi, np.pi / 2))
    first, later = (replace(conditions, speed=0).figure(1, t)[0].pose.position for t in (0, 0.1))
    assert np.abs(np.subtract(later, first)) == pytest.approx([0.14, 0, 0])
