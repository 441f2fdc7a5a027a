import math
from itertools import product

import numpy as np
import pytest

from kinect2_kde_unwrap import InputError, Settings, unwrap
from kinect2_kde_unwrap.method.adaptive import adaptive_filter, measure_noise
from kinect2_kde_unwrap.method.hypotheses import KINECT, rank
from kinect2_kde_unwrap.method.likelihood import NoiseCurve
from kinect2_kde_unwrap.method.vote import vote

PAPER = Settings.preset("paper")


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_the_kinect_has_the_papers_thirty_hypotheses():
    assert (KINECT.wraps, KINECT.unit_m, KINECT.max_range_m) == ((3, 15, 2), 0.625, 18.75)
    k = np.array(KINECT.wraps)
    touching = {n for n in product(range(10), range(2), range(15)) if max(k * n) <= min(k * n + k)}
    assert sorted(map(tuple, KINECT.hypotheses())) == sorted(touching)
    assert len(touching) == 30


def test_a_range_just_short_of_the_common_wrap_needs_the_wrap_around():
    measured_m = np.reshape([18.70, 18.80, 18.70], (3, 1, 1))  # noise has wrapped 16 MHz alone
    turns = measured_m / np.reshape([1.875, 9.375, 1.25], (3, 1, 1)) % 1
    assert rank(turns, KINECT, Settings())[0][0, 0, 0] == pytest.approx(18.70, abs=0.01)
    assert abs(rank(turns, KINECT, Settings(wrap_around=False))[0][0, 0, 0] - 18.70) > 1


@pytest.mark.parametrize(
    ("model", "amplitude", "expected"),
    [
        ("inverse", 27, 0.1),
        ("tangent", 5.4, math.atan(math.sqrt(1 / 3))),
        ("tangent", 1.35, math.pi),
        ("quadratic", 10, math.atan(math.sqrt(1 / (7.712743842**2 - 1)))),
        ("quadratic", 4, math.pi / 2),
    ],
)
def test_phase_noise_at_16_mhz(model, amplitude, expected):
    curve = NoiseCurve.of(PAPER.replace(noise_model=model))
    assert curve.sigma(np.full(3, amplitude))[1] == pytest.approx(expected)


def test_the_vote_is_equation_25():
    rng = np.random.default_rng(1)
    ranges, weights = rng.uniform(2, 3, (2, 6, 7)), rng.uniform(0, 1, (2, 6, 7)) ** 8
    winner, confidence = vote(ranges, weights, PAPER.replace(radius=2))
    for y, x in np.ndindex(6, 7):
        near = [
            (weights[j, v, u] * math.exp(-((v - y) ** 2 + (u - x) ** 2) / 2), ranges[j, v, u])
            for j, v, u in np.ndindex(2, 6, 7)
            if max(abs(v - y), abs(u - x)) <= 2
        ]
        densities = [
            sum(w * math.exp(-((own - r) ** 2) / (2 * PAPER.kernel_scale**2)) for w, r in near)
            for own in ranges[:, y, x]
        ]
        assert winner[y, x] == ranges[np.argmax(densities), y, x]
        assert confidence[y, x] == pytest.approx(max(densities) / max(0.5, sum(w for w, _ in near)))


@pytest.mark.parametrize("sigma", [0.5, 7])
def test_noise_is_measured_through_texture(sigma):
    texture = np.random.default_rng(2).uniform(100, 300, (424, 512))
    assert measure_noise(texture + sigma * noise((424, 512))) == pytest.approx(sigma, rel=0.05)


def test_the_adaptive_filter_widens_only_where_it_is_dim_and_does_not_bleed():
    signal = np.where(np.arange(120) < 60, 0.5, 50) * np.ones((3, 80, 1))
    filtered, variance = adaptive_filter(
        signal + noise(signal.shape), np.ones((80, 120), bool), Settings()
    )
    assert np.median(variance[:, :50]) < 1 / 50
    assert np.median(variance[:, 70:]) == pytest.approx(1 / 9, rel=0.05)
    assert filtered[:, :, 59].real.mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("megahertz", [(20, 24), (15, 20, 25, 60)])
def test_other_sensors_are_unwrapped(megahertz, preset):
    frequencies = np.multiply(megahertz, 1e6)
    truth = np.linspace(1, 28, 150) * np.ones((40, 1))
    phases = 4 * np.pi * frequencies[:, None, None] * truth / 299_792_458
    phasors = 1e-3 * (np.exp(1j * phases) + 0.1 * noise(phases.shape))
    phasors[0, 5, 5] = np.nan
    range_m, confidence = unwrap(
        np.angle(phasors), np.abs(phasors), frequencies, Settings.preset(preset)
    )
    assert np.mean(np.abs(range_m - truth) < 0.3) > 0.99
    assert np.median(confidence) > 0.3
    assert np.isnan(range_m[5, 5]) and confidence[5, 5] == 0


@pytest.mark.parametrize(
    ("frequencies", "cause"),
    [([2e7], "two"), ([2e7, -1], "positive"), ([2e7, 2.0000001e7], "common frequency")],
)
def test_unusable_frequencies_are_refused(frequencies, cause):
    with pytest.raises(InputError, match=cause):
        unwrap(np.zeros((len(frequencies), 4, 4)), np.ones((len(frequencies), 4, 4)), frequencies)


@pytest.mark.parametrize("unit_hz", [1, 1e6])
def test_frequencies_that_are_not_whole_numbers_are_not_rounded(unit_hz):
    frequencies, speed = 1900e6 / unit_hz / np.array([27, 24, 21]), 299_792_458 / unit_hz
    truth = np.linspace(0.5, 12, 150) * np.ones((20, 1))
    phases = 4 * np.pi * frequencies[:, None, None] * truth / speed % (2 * np.pi)
    range_m, _ = unwrap(phases, np.ones_like(phases), frequencies, noise=0.01, wave_speed=speed)
    assert np.mean(np.abs(range_m - truth) < 0.02) > 0.99
