"""Bounced light is taken out of the depth, and nothing else."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Flag, Settings
from kinect2_kde_unwrap.simulation import Box, Pose, SensorModel, Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course, standing
from support import scenes

CORNER = tuple(
    Box(Pose((side * 1.1, 0, 2), side * np.pi / 4), (4, 6, 0.1), 0.85) for side in (-1, 1)
)


def both(packet, calibration=scenes.CALIBRATION, name="depth", **settings):
    return [
        Decoder(calibration, Settings(correct_multipath=on, **settings), "cpu").decode_products(
            packet, [name]
        )[name]
        for on in (False, True)
    ]


def errors(simulator):
    return [np.nanmedian(np.abs(depth - simulator.truth())) for depth in both(simulator.packet())]


def test_a_corner_comes_back_to_its_place():
    before, after = errors(
        Simulator(CORNER, model=SensorModel().flawed().replace(phase_mismatch=0))
    )
    assert before > 0.01 and after < 0.45 * before


@pytest.mark.parametrize("distance_m", [1, 12])
def test_a_lone_wall_is_left_alone(distance_m):
    before, after = both(Simulator(wall(distance_m)).packet())
    assert np.nanpercentile(np.abs(after - before), 99) < 0.001


def test_a_bump_in_the_floor_keeps_its_height():
    mount = Mount(1.0, 0.5)
    room, bump = make_course("bare_floor", mount).scene, standing(0, 1.6, (0.5, 0.02, 0.5), 0.4)
    flat, bumped = (Simulator(s, motion=lambda _: mount.pose()) for s in (room, (*room, bump)))
    true_step = flat.truth() - bumped.truth()
    step = both(flat.packet())[1] - both(bumped.packet())[1]
    assert np.nanmedian((step / np.maximum(true_step, 1e-3))[true_step > 0.02]) == pytest.approx(
        1, abs=0.1
    )


def test_the_depth_stays_within_its_limits_and_the_back_ends_agree():
    settings, names = Settings(correct_multipath=True, min_depth=2, radius=1), ["depth", "flags"]
    packet = Simulator(CORNER).packet()
    actual, expected = (
        Decoder(scenes.CALIBRATION, settings, each).decode_products(packet, names)
        for each in ("cpu", "reference")
    )
    assert np.nanmin(actual["depth"]) >= 2
    assert np.array_equal(np.isnan(actual["depth"]), actual["flags"] > 0)
    assert np.isclose(actual["depth"], expected["depth"], 0, 0.002, True).mean() > 0.999


def test_a_floors_mirror_image_goes_and_stairs_stay():
    mount = Mount(0.8, 0.2)
    floor, post = standing(0, -1, (9, 0.01, 3.5), 0.4, -0.01), standing(0, 4, (1, 0.8, 0.1), 0.7)
    image = standing(0, 4, (1, 0.8, 0.1), 0.4, -0.8)
    decoders = [
        Decoder(scenes.CALIBRATION, Settings(**each), "cpu")
        for each in ({"ranking": "residuals"}, {})
    ]
    mirrored, stairs = (
        [
            decoder.decode_products(
                Simulator(scene, motion=lambda _: mount.pose()).packet(), ["flags"]
            )["flags"]
            for decoder in decoders
        ]
        for scene in ((floor, post, image), make_course("stairs", mount).scene)
    )
    gone = (mirrored[0] == 0) & (mirrored[1] == Flag.MULTIPATH)
    assert gone.sum() > 2500 and np.nonzero(gone)[0].min() > 195
    assert np.mean((stairs[0] == 0) & (stairs[1] != 0)) < 0.01


@pytest.mark.parametrize("name", ["polished_corridor", "warehouse", "living_room", "corner"])
def test_independently_traced_rooms_get_better(reference, name):
    recording = reference(f"traced/{name}")
    truth = np.load(recording.path / "truth.npy")
    misses = (np.abs(d - truth) for d in both(next(iter(recording)), recording.calibration))
    before, after = (np.mean(miss[np.isfinite(miss)] < 0.02) for miss in misses)
    assert after > before


def test_a_depth_that_is_corrected_to_below_the_limit_is_out_of_range():
    packet = Simulator(CORNER).packet()
    before, after = both(packet)
    limit = 2.8  # deep in the corner, where the correction brings the walls nearer
    crosses = (before > limit + 0.001) & (after < limit - 0.001)
    flags = both(packet, name="flags", min_depth=limit)[1]
    assert crosses.sum() > 100 and (flags[crosses] == Flag.OUT_OF_RANGE).all()
