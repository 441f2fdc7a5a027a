"""The decoder learns its sensor from each frame, and `check` reports it."""

import json
from functools import cache

import numpy as np
import pytest
from PIL import Image

from kinect2_kde_unwrap import Decoder, Flag
from kinect2_kde_unwrap.method.sums import raw_phasors
from kinect2_kde_unwrap.sensor.packet import pack, unpack
from kinect2_kde_unwrap.simulation import Conditions, SensorModel, Simulator, wall
from kinect2_kde_unwrap.simulation.sensor import encode
from support import scenes

IDEAL = SensorModel()
ROWS, COLUMNS = np.mgrid[:424, :512]
FLAWS = {
    "black level": IDEAL.replace(black_level=(-5, 2, 9)),
    "harmonics": IDEAL.replace(third_harmonics=(0.25, 0.1, 0.25)),
    "leak": IDEAL.replace(leak=0.15),
    "offsets": IDEAL.replace(pixel_offset=15),
    "all": IDEAL.flawed(),
}


def by_frequency(*values):
    return np.reshape(values, (3, 1, 1, 1))


# What the three samples of a frequency share, by their phasor. No model has these.
UNLISTED = {
    "slope": lambda raw: by_frequency(6, -4, 2) * (COLUMNS / 256 - 1 + (ROWS / 424) ** 2),
    "square": lambda raw: by_frequency(2, 4, -2) * 1e-3 * np.abs(raw) ** 2,
    "sixth harmonic": lambda raw: 0.15 * np.abs(raw) * np.cos(6 * np.angle(raw)),
    "alternating rows": lambda raw: by_frequency(3, -3, 5) * (-1.0) ** ROWS,
}


def packet_of(name, model):
    phasors = scenes.simulator(name, 7).exposure().phasors
    return encode(phasors, scenes.CALIBRATION, model, np.random.default_rng(0), 7)


def inliers(name, packet, method="default"):
    return scenes.score(method, packet, scenes.simulator(name, 7).truth())["inliers"]


@cache
def ideal_inliers(name):
    return inliers(name, packet_of(name, IDEAL))


def decode(packet):
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    return *decoder.decode_products(packet, ["depth", "flags"]).values(), decoder.survey


@pytest.mark.parametrize("name", ["room", "hall"])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_modelled_flaw_is_fitted_and_costs_no_depth(name, flaw):
    packet = packet_of(name, FLAWS[flaw])
    assert inliers(name, packet) > ideal_inliers(name) - 0.015
    assert decode(packet)[2].sums_make_sense


def test_row_noise_costs_little_and_is_not_taken_for_foreign_light():
    packet = packet_of("hall", IDEAL.flawed().replace(row_noise=2))
    least = max(ideal_inliers("hall") - 0.2, inliers("hall", packet, "paper") + 0.1)
    assert inliers("hall", packet) > least and not decode(packet)[2].foreign


@pytest.mark.parametrize("flaw", UNLISTED)
def test_sums_that_contradict_the_phasors_are_ignored(flaw):
    samples = unpack(packet_of("room", IDEAL))
    packet = pack(samples + UNLISTED[flaw](raw_phasors(samples)[:, None]))
    assert inliers("room", packet) > ideal_inliers("room") - 0.015
    assert not decode(packet)[2].sums_make_sense


@pytest.mark.parametrize("flaw", ["flickering pixels", "neighbours share noise"])
def test_default_beats_paper_with_other_kinds_of_noise(flaw):
    noise = np.random.default_rng(1).normal(size=(3, 3, 424, 512))
    if flaw == "flickering pixels":
        packet = unpack(packet_of("hall", IDEAL)) + 200 * noise * ((ROWS * 37 + COLUMNS) % 101 == 0)
    else:
        noise += 0.4 * (np.roll(noise, 1, -1) + np.roll(noise, -1, -1))
        packet = unpack(packet_of("hall", IDEAL.replace(read_noise=0))) + 3.3 * noise / noise.std()
    assert inliers("hall", pack(packet)) > inliers("hall", pack(packet), "paper") + 0.05


def test_foreign_light_is_detected_on_a_flawed_sensor():
    scene, lit = scenes.simulator("room", 7).scene, Conditions(second_sensor=10)
    room = Simulator(scene, 7, IDEAL.flawed(), conditions=lit)
    for packet in room.packets(4):
        depth, flags, survey = decode(packet)
        assert np.mean(np.abs(depth - room.truth()) > 0.3) < 0.02 and survey.sums_make_sense
        assert (flags == Flag.FOREIGN_LIGHT).mean() > 0.2


@pytest.mark.parametrize(("scene", "valid"), [(wall(2), 0.995), (wall(0.2, 0), 0), ((), 0)])
def test_featureless_scenes_do_not_mislead_the_survey(scene, valid):
    depth, flags, survey = decode(Simulator(scene, model=IDEAL.flawed()).packet())
    assert np.isfinite(depth).mean() == pytest.approx(valid, abs=0.003)
    assert survey.sums_make_sense and not (flags & (Flag.MOTION | Flag.FOREIGN_LIGHT)).any()


def test_the_simulated_sensor_saturates_and_is_noisier_when_bright():
    near, bright = (Simulator(wall(distance, 0.9)) for distance in (0.55, 0.8))
    assert np.isnan(unpack(near.packet())[..., 212, 256]).all()
    first, second = (unpack(each)[..., 190:230, 230:280] for each in bright.packets(2))
    amplitude = np.abs(bright.exposure().phasors[..., 212, 256]).mean()
    assert 1.3 < np.std(first - second) / np.sqrt(2 * (3.3**2 + 0.25 * amplitude)) < 1.9


def test_check_recovers_what_the_simulator_put_in(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flaws = "--flawed", "--row-noise", 2, "--saturation", 100
    cli("simulate", "-o", "r", "--scene", "room", "--frames", 8, *flaws)
    found = json.loads(cli("check", "r", "--json").splitlines()[0])
    assert found["black_level"] == pytest.approx([4, -3, 7], abs=1)
    assert found["third_harmonics"] == pytest.approx([0.16, 0.25, 0.1], abs=0.02)
    assert found["leak"] == pytest.approx([0.1] * 3, abs=0.03)
    assert (found["pixel_offset"], found["brightest"]) == pytest.approx((15, 100), rel=0.12)
    assert (found["read_noise"], found["row_noise"]) == pytest.approx((3.6, 2), abs=0.7)
    assert found["defaults_suit"] and found["default_valid"] > found["paper_valid"]
    assert "defaults suit" in cli("check", "r", "--frames", 0)
    assert Image.open("check.png").size == Image.open("check_2.png").size


def test_check_reports_foreign_light(cli, tmp_path):
    cli("simulate", "-o", tmp_path / "r", "--frames", 2, "--second-sensor", 20)
    assert "Another sensor's light" in cli("check", tmp_path / "r", "-o", tmp_path / "c.png")
