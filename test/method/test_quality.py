"""The default preset against the paper's method, on simulated scenes that it was not tuned on."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.evaluation.rates import Score, Truth
from kinect2_kde_unwrap.simulation import SensorModel, Simulator, make_scene, wall
from support import scenes

WITHIN_1 = "inliers_within_1_percent"


def score(method, name, **how):
    simulator = scenes.simulator(name, seed=7, **how)
    return scenes.score(method, simulator.packet(), simulator.truth())


@pytest.mark.parametrize(("name", "least"), [("long_hall", 0.85), ("hall", 0.92), ("room", 0.99)])
def test_default_sees_further_and_stays_clean(name, least):
    default = score("default", name)
    assert default[WITHIN_1] >= least
    assert default["outliers"] <= 0.0025
    assert default["flying"] <= 0.012
    assert default["thin_correct"] >= score("libfreenect2", name)["thin_correct"] - 0.01


@pytest.mark.parametrize("noise", [0.5, 2])
def test_the_gain_holds_with_other_noise(noise):
    default, paper = (score(name, "hall", noise=noise) for name in ("default", "paper"))
    assert default[WITHIN_1] > paper[WITHIN_1] + 0.02
    assert default["inliers"] > paper["inliers"]
    assert default["outliers"] <= 0.0025


@pytest.mark.parametrize("noise", [0.5, 1, 2])
def test_open_sky_stays_empty(noise):
    assert score("default", "yard", noise=noise)["sky_valid"] <= 0.0005


@pytest.mark.parametrize(
    ("depth_m", "limit"), [(20, ""), (22, ""), (25, ""), (30, ""), (10, ":max_depth=8")]
)
def test_a_wall_out_of_range_is_no_nearer_obstacle_than_with_the_papers_method(depth_m, limit):
    default, paper = (score(name + limit, "wall", depth_m=depth_m) for name in ("default", "paper"))
    # A patch of a few dozen very dim pixels can share one wrong range.
    assert default["outliers"] <= max(paper["outliers"], 0.0003)


def test_bright_pixels_are_as_independent_as_the_papers():
    simulator = Simulator(wall(3), model=SensorModel(multipath=0))

    def correlations(preset):
        decoder = Decoder(simulator.calibration, Settings.preset(preset), "cpu")
        first, second = (
            decoder.decode(packet).depth[100:300, 100:400] for packet in simulator.packets(2)
        )
        error = first - second
        return (
            np.array([np.mean(error[:, lag:] * error[:, :-lag]) for lag in (1, 2, 3, 6)])
            / error.var()
        )

    default, paper = correlations("default"), correlations("paper")
    assert default[:2].sum() <= paper[:2].sum() + 0.05
    assert np.abs(default[2:]).max() < 0.03


def test_the_rates_are_right_on_a_known_image():
    truth = np.full((20, 40), 10.0)
    truth[:, 5:8], truth[:, 20:30], truth[:, 38:] = 2, 2, np.nan
    depth, confidence = truth.copy(), np.ones_like(truth)
    depth[:10, 5], confidence[:10, 5] = 6, 0.6  # between the pole and the wall
    confidence[:, 6] = 0.2
    result = Score(threshold=0.5)
    result.add(Truth(truth), depth, confidence)
    assert result.summary() == pytest.approx(
        {
            "inliers": 730 / 760,
            "outliers": 10 / 760,
            WITHIN_1: 730 / 760,
            "inliers_within_0.1_percent": 730 / 760,
            "thin_correct": 30 / 60,
            "flying": 10 / (20 * 15),
            "sky_valid": None,
        }
    )


def test_the_simulator_is_seeded_and_has_the_stated_signal():
    first, again = (Simulator(make_scene("room", 3), 3, motion=True) for _ in range(2))
    assert first.packet(9).data == again.packet(9).data
    assert np.nanmean(np.abs(first.truth(9) - first.truth(0))) > 0.05
    white = Simulator(wall(1, albedo=1))
    ir = Decoder(white.calibration, backend="cpu").decode(white.packet()).ir
    assert ir[200:210, 250:260].mean() / 16 == pytest.approx(1625, rel=0.02)
