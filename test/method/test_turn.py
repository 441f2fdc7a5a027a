"""A turn within the frame is measured and undone."""

from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.evaluation.rates import Truth
from kinect2_kde_unwrap.method import survey
from kinect2_kde_unwrap.simulation import Box, Conditions, Pose, SensorModel, Simulator, wall
from kinect2_kde_unwrap.simulation.sensor import encode
from support import scenes

# Poles 2 to 5 pixels wide, before a wall.
POLES = [
    Box(Pose((x, 0, 3)), (0.017 + 0.008 * (n % 4), 5, 0.01), 0.5)
    for n, x in enumerate(np.arange(-1.7, 1.8, 0.31))
]
SCENE, FLAWED = (*wall(6), *POLES), SensorModel().flawed()


@cache
def simulator(**conditions):
    return Simulator(SCENE, model=FLAWED, conditions=Conditions(**conditions))


def decode(packet):
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    return decoder.decode(packet).depth, decoder.survey.turn


@pytest.mark.parametrize("rate", [0.5, 1.0, -1.5])
def test_poles_survive_a_turn_without_phantoms(rate):
    exposure = simulator(turn_rate=rate).exposure()
    (depth, turn), (at_rest, none) = (
        decode(simulator(turn_rate=rate).packet()),
        decode(simulator().packet()),
    )
    assert turn.rate == pytest.approx(-365 * 0.0025 * rate, abs=0.13) and not none.rate
    kept, seen = (
        np.sum((np.abs(image - 3) < 0.3) & (np.abs(truth - 3) < 0.3))
        for image, truth in ((depth, exposure.truth), (at_rest, simulator().truth()))
    )
    assert kept > 0.8 * seen > 5000
    assert Truth(exposure.truth, exposure.truths).phantoms(depth) <= 100


def test_a_walker_does_not_shift_a_still_room():
    assert not decode(simulator(walker=2).packet())[1].rate


def test_turn_correction_does_no_harm_with_another_sample_order(monkeypatch):
    """As if a sensor took the first step of each frequency first."""
    moments = simulator(turn_rate=1.0).exposure().phasors
    shuffled = np.roll(moments[::-1], 1, axis=1)[[2, 0, 1]]
    amplitudes = np.abs(shuffled) * np.exp(1j * np.angle(simulator().exposure().phasors))
    packet = encode(amplitudes, scenes.CALIBRATION, FLAWED, np.random.default_rng(0))
    truth, (depth, _) = Truth(simulator().truth()), decode(packet)
    monkeypatch.setattr(survey, "find_turn", lambda *_: (0.0, 0.0))
    unshifted, _ = decode(packet)
    assert np.isfinite(depth).sum() > 0.99 * np.isfinite(unshifted).sum()
    assert truth.phantoms(depth) <= 100


def test_a_turn_does_not_affect_the_next_frame():
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    before, _, after = (
        decoder.decode(each.packet())
        for each in (simulator(), simulator(turn_rate=1.0), simulator())
    )
    np.testing.assert_array_equal(before.confidence, after.confidence)


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_the_back_ends_agree_in_a_turn(backend, request):
    if backend == "cuda":
        request.getfixturevalue("host_cupy")
    packet, settings = simulator(turn_rate=-1.5).packet(), Settings(radius=1)
    actual, expected = (
        Decoder(scenes.CALIBRATION, settings, each).decode_products(
            packet, scenes.COMPARED_PRODUCTS
        )
        for each in (backend, "reference")
    )
    scenes.assert_agrees(actual, expected)
