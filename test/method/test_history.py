"""Evidence across frames, and the measurements themselves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, Packet, Settings
from kinect2_kde_unwrap.evaluation.rates import Truth
from kinect2_kde_unwrap.sensor.clock import FRAME_NS, Continuity, RateLimit
from kinect2_kde_unwrap.sensor.packet import SUB_IMAGE_BYTES, USED_BYTES, unpack
from kinect2_kde_unwrap.simulation import Box, Conditions, Pose, SensorModel, Simulator
from support import scenes

HISTORY = Settings(history_frames=16)


def hall():
    return scenes.simulator("long_hall", 7)


@cache
def still():
    return [each.data for each in hall().packets(17)]


def depths(packets, settings=HISTORY):
    decoder = Decoder(scenes.CALIBRATION, settings, "cpu")
    return [decoder.decode(packet).depth for packet in packets]


def rates(depth, truth):
    error = np.abs(depth - truth)[np.isfinite(truth)]
    return np.mean(error < 0.3), np.mean(error >= 0.3)


def test_a_still_camera_sees_further_and_with_less_noise():
    truth, alone, last = hall().truth(), depths(still()[-2:], Settings()), depths(still())[-1]
    assert (
        rates(last, truth)[0] > rates(alone[1], truth)[0] + 0.04 and rates(last, truth)[1] < 0.002
    )
    (clean,) = depths([Simulator(hall().scene, model=SensorModel(0.5, 0)).packet()], Settings())
    dim = (truth > 10) & np.isfinite(alone[1] + clean)
    noises = [np.nanmedian(np.abs(each - clean)[dim]) for each in (alone[1], last)]
    assert noises[1] < 0.5 * noises[0]


def test_a_box_appears_at_once_and_leaves_no_ghost():
    with_box = Simulator((*hall().scene, Box(Pose((0, 0, 8)), (1, 1, 0.3), 0.4)), 7)
    box = hall().truth() - with_box.truth() > 0.5
    frames = depths([*still()[:10], *(with_box.packet(n).data for n in range(20, 23)), still()[10]])
    assert box.sum() > 1000 and np.mean(np.abs(frames[10] - with_box.truth())[box] < 0.3) > 0.95
    assert np.mean(np.abs(frames[-1] - hall().truth())[box] > 0.3) < 0.005


@pytest.mark.parametrize("motion", [Conditions(speed=1, turn_rate=0.5), Conditions(walker=5)])
def test_motion_leaves_no_trail(motion):
    views = [
        Simulator(
            (*hall().scene, *motion.figure(1, n / 30)),
            n,
            None,
            lambda _, n=n: motion.driven(Pose(), n / 30),
        )
        for n in range(1, 4)
    ]
    packets, truth = [view.packet().data for view in views], views[-1].truth()
    alone, last = depths(packets[-1:], Settings())[0], depths([*still()[:8], *packets])[-1]
    assert rates(last, truth)[0] > rates(alone, truth)[0] - 0.01
    assert Truth(truth).phantoms(last) <= Truth(truth).phantoms(alone) + 50


def test_history_is_dropped_on_a_gap_a_jump_a_calibration_or_a_reset():
    first, second = still()[:2]
    alone = depths([second], Settings())[0]

    def is_fresh(between=lambda decoder: None, frames=1):
        decoder = Decoder(scenes.CALIBRATION, HISTORY, "cpu")
        decoder.decode(Packet(first, 10**9))
        between(decoder)
        depth = decoder.decode(Packet(second, 10**9 + frames * FRAME_NS)).depth
        return np.isclose(depth, alone, atol=1e-4, equal_nan=True).mean() > 0.999

    assert not is_fresh() and not is_fresh(lambda d: d.configure(HISTORY.replace(history_frames=4)))
    assert is_fresh(frames=10) and is_fresh(frames=-1) and is_fresh(Decoder.reset)
    assert is_fresh(lambda decoder: decoder.configure(calibration=replace(scenes.CALIBRATION)))
    assert is_fresh(lambda decoder: [decoder.configure(each) for each in (Settings(), HISTORY)])


def test_history_does_not_depend_on_the_number_of_threads():
    whole, banded = (depths(still()[:3], HISTORY.replace(threads=n))[-1] for n in (1, 7))
    np.testing.assert_array_equal(whole, banded)


def test_a_steady_slow_rate_is_no_gap():
    continuity = Continuity()
    seconds = (1, 1.2, 1.4, 1.6, 2.4, 2.6, 9)
    assert [continuity.follows(round(s * 1e9)) for s in seconds] == [0, 0, 1, 1, 0, 1, 0]


@pytest.mark.parametrize(("rate", "passing"), [(0, 300), (30, 300), (15, 150), (7, 70), (100, 300)])
def test_a_rate_limit_holds_through_jitter_and_a_jump_back(rate, passing):
    limit, jitter = RateLimit(), np.random.default_rng(0).integers(-3e6, 3e6, 300)
    for _ in range(2):
        stamps = 10**9 + np.arange(300) * FRAME_NS + jitter
        assert sum(limit.admits(int(each), rate) for each in stamps) == pytest.approx(
            passing, abs=1
        )


def test_a_late_frame_is_not_followed_at_once():
    limit = RateLimit()
    passed = [ms for ms in (1000, 1250, 2000, 3900, 4000, 4900) if limit.admits(ms * 10**6, 1)]
    assert passed == [1000, 2000, 3900, 4900]


def test_the_measurements_are_the_simulated_light():
    room = scenes.simulator("room")
    packet = room.packet().data
    packet = packet[:USED_BYTES] + packet[:SUB_IMAGE_BYTES]
    decoder = Decoder(scenes.CALIBRATION, backend="cpu")
    made = decoder.decode_products(packet, ["samples", "phases", "amplitudes", "ambient"])
    error = made["amplitudes"] * np.exp(1j * made["phases"]) - room.exposure().phasors[:, 0]
    assert np.median(np.abs(error)) < 7 < np.median(made["amplitudes"]) / 3
    np.testing.assert_array_equal(made["ambient"], made["samples"][0])
    assert np.isnan(decoder.decode_products(packet[:USED_BYTES], ["ambient"])["ambient"]).all()


def test_nine_sample_images_are_accepted_as_a_packet():
    decoder, samples = Decoder(scenes.CALIBRATION, backend="cpu"), unpack(scenes.awkward_packet())
    expected = decoder.decode(scenes.awkward_packet()).depth
    for given in (samples, np.nan_to_num(samples, nan=32767).reshape(9, 424, 512).astype(np.int16)):
        np.testing.assert_array_equal(decoder.decode(given).depth, expected)
    with pytest.raises(InputError, match="nine images"):
        decoder.decode(samples[0])


def test_the_mono_image_shows_a_hall():
    made = Decoder(scenes.CALIBRATION, backend="cpu").decode_products(
        still()[0], ["ir_mono", "ir_counts"]
    )
    assert np.median(made["ir_counts"] >> 8) < 2 and 40 < np.median(made["ir_mono"]) < 160
    order = np.argsort(made["ir_counts"].ravel())
    assert (np.diff(made["ir_mono"].ravel()[order].astype(int)) >= 0).all()
