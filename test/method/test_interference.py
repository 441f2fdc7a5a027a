"""Another Kinect's light costs the dim surfaces, but gives no wrong depth."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder
from kinect2_kde_unwrap.simulation import (
    Box,
    Conditions,
    Pose,
    SensorModel,
    Simulator,
    make_scene,
    wall,
)
from support import scenes

FOREIGN_AMPLITUDE = 30
# At 2 m, this albedo is four times as bright as the foreign light.
PERSON = Box(Pose((0, 0, 2.1)), (0.45, 0.6, 0.2), 0.31)


@pytest.mark.parametrize("clean_frames", [2, 0])
@pytest.mark.parametrize("samples", ["all", "one_sample", "one_frequency"])
def test_no_frame_is_wrong_and_a_bright_person_stays(samples, clean_frames):
    simulator = Simulator((*make_scene("long_hall", 301), PERSON), 301, SensorModel().flawed())
    decoder, truth, clean = (
        Decoder(scenes.CALIBRATION, backend="cpu"),
        simulator.truth(),
        simulator.packet(),
    )
    before = [decoder.decode(clean).depth for _ in range(clean_frames)]
    simulator.conditions = Conditions(
        second_sensor=FOREIGN_AMPLITUDE, second_sensor_samples=samples
    )
    errors = np.array(
        [np.abs(decoder.decode(simulator.packet(n)).depth - truth) for n in range(3, 13)]
    )
    assert np.mean(errors > 0.3, axis=(1, 2)).max() < 0.02
    # The first frames are decoded cautiously, and more of them if none was clean.
    assert np.mean(errors[2:, np.abs(truth - 2) < 0.01] < 0.3) > (0.9 if clean_frames else 0.7)
    for depth in before[:1]:  # nine frames later, no trace is left
        *_, after = (decoder.decode(clean).depth for _ in range(9))
        np.testing.assert_array_equal(after, depth)


def test_a_change_of_sensor_is_not_taken_for_foreign_light():
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    for seed in (1, 2, 3):
        packet = Simulator(make_scene("hall", seed), seed, SensorModel().flawed()).packet()
        alone = Decoder(scenes.CALIBRATION, backend="cpu").decode(packet).depth
        np.testing.assert_array_equal(decoder.decode(packet).depth, alone)


def test_a_change_of_sensor_before_a_plain_wall_is_learnt_within_half_a_second():
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    first, second = (Simulator(wall(6), seed, SensorModel().flawed()) for seed in (1, 2))
    decoder.decode(first.packet())
    *_, last = (decoder.decode(packet) for packet in second.packets(13))
    assert not last.survey.foreign and np.mean(np.abs(last.depth - 6) < 0.3) > 0.9
