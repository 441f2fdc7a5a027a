"""The confidence is a probability, dim halls pass the alias guard, and mirror images go."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Flag, Settings, pipeline
from kinect2_kde_unwrap.corrections import CORRECTIONS, confidence, mirror_images
from kinect2_kde_unwrap.evaluation.rates import Score, Truth
from kinect2_kde_unwrap.simulation import SensorModel, Simulator, make_scene
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course, standing
from support import courses, scenes


def decode(packet, backend="cpu", **settings):
    decoder = Decoder(scenes.CALIBRATION, Settings(**settings), backend)
    return decoder.decode_products(packet, scenes.IMAGES)


def without(monkeypatch, stage):
    monkeypatch.setattr(
        pipeline, "CORRECTIONS", [each for each in CORRECTIONS if each.apply is not stage]
    )


def traced(name, seed):
    pytest.importorskip("mitsuba", reason="needs the extra 'trace'")
    return courses.scene(f"traced_{name}", seed)


def rates(view):
    score = Score()
    score.add(Truth(view.truth), decode(view.packet)["depth"])
    return score.summary()


def calibration_error(view):
    images = decode(view.packet)
    is_scored = np.isfinite(view.truth + images["guess"]) & (images["flags"] != Flag.ALIAS)
    reported = images["confidence"][is_scored]
    is_right = np.abs(images["guess"] - view.truth)[is_scored] < 0.3
    return (
        np.abs(np.bincount((reported * 10).astype(int), reported - is_right)).sum() / reported.size
    )


@pytest.mark.parametrize("seed", [301, 302])
def test_a_long_hall_is_kept_and_its_confidence_is_a_probability(seed, monkeypatch):
    view = courses.View(Simulator(make_scene("long_hall", seed), seed, SensorModel().imperfect()))
    calibrated = rates(view)
    assert calibrated["outliers"] < 0.002 and calibration_error(view) < 0.03
    without(monkeypatch, confidence.calibrate_confidence)
    plain = rates(view)
    assert calibrated["inliers"] > plain["inliers"] + 0.05 and calibration_error(view) > 0.05
    assert calibrated["thin_correct"] > plain["thin_correct"] - 0.015


@pytest.mark.parametrize(("name", "seed"), [("corridor", 308), ("aisle", 305)])
def test_polished_rooms_lose_outliers_and_flying_pixels_but_no_inliers(name, seed, monkeypatch):
    view = traced(name, seed)
    corrected = rates(view)
    monkeypatch.setattr(pipeline, "CORRECTIONS", [])
    plain = rates(view)
    assert (
        corrected["outliers"] < 0.92 * plain["outliers"] and corrected["flying"] < plain["flying"]
    )
    assert corrected["inliers"] > plain["inliers"]


def test_the_confidence_does_not_depend_on_the_threshold_that_it_is_compared_with():
    usual = decode(scenes.awkward_packet())
    for threshold in (0, 0.3, 0.95):
        images = decode(scenes.awkward_packet(), confidence_threshold=threshold)
        np.testing.assert_array_equal(images["confidence"], usual["confidence"])
        is_accepted = (images["confidence"] >= max(threshold, 1e-30)) & (
            images["flags"] != Flag.OUT_OF_RANGE
        )
        np.testing.assert_array_equal(np.isfinite(images["depth"]), is_accepted)
        np.testing.assert_array_equal(images["flags"] == 0, is_accepted)


MOUNT = Mount(1.2, 0.35)
DESK = standing(-0.6, 0.2, (2, 0.04, 2.4), 0.5, 0.7)
DARK_LOWER_WALL = standing(0, 4.9, (7, 0.7, 0.1), 0.15)
BELOW_A_SURFACE = {
    "beside a desk": (courses.ground(), *courses.walls(5), DESK, DARK_LOWER_WALL),
    "stairs": make_course("stairs", MOUNT, 4).scene,
    "under a lintel": (
        courses.ground(end=2.2),
        courses.ground(0.2, level=-0.6),
        *courses.walls(9),
        standing(0, 2.6, (7, 3, 0.2), 0.6, 0.6),
    ),
}


@pytest.mark.parametrize("name", BELOW_A_SURFACE)
def test_what_truly_lies_below_a_surface_stays(name, monkeypatch):
    view = courses.View.of(BELOW_A_SURFACE[name], MOUNT)
    is_below = view.surfaces[:, 1].reshape(view.truth.shape) > (-0.5 if "desk" in name else 0.1)

    def kept():
        return np.mean(np.abs(decode(view.packet)["depth"] - view.truth)[is_below] < 0.3)

    corrected = kept()
    monkeypatch.setattr(pipeline, "CORRECTIONS", [])
    assert is_below.mean() > 0.03 and corrected > kept() - 0.01


@pytest.mark.parametrize(
    "settings", [{}, {"correct_multipath": True, "smooth_depth": True}], ids=str
)
def test_the_kernels_agree_with_the_references_on_a_polished_floor(settings, monkeypatch):
    view = traced("aisle", 305)
    actual, job = decode(view.packet, **settings), pipeline.PacketJob.__init__
    # The same unwrapping, followed by the NumPy corrections.
    monkeypatch.setattr(pipeline.PacketJob, "__init__", lambda *given: job(*given[:-1], False))
    expected = decode(view.packet, **settings)
    for name, array in actual.items():
        assert np.count_nonzero(~np.isclose(array, expected[name], 0, 3e-4, True)) < 200, name
    without(monkeypatch, mirror_images.remove_mirror_images)
    assert np.count_nonzero(decode(view.packet, **settings)["flags"] != actual["flags"]) > 2000
