"""`depth_sigma` covers the errors, and `smooth_depth` lowers them at a known price."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings, pipeline
from kinect2_kde_unwrap.corrections import CORRECTIONS, sigma
from kinect2_kde_unwrap.simulation import Box, Pose, Simulator, wall
from support import courses, scenes


def decoder_with(**settings):
    return Decoder(scenes.CALIBRATION, Settings(**settings), "cpu")


@pytest.mark.parametrize(("distance_m", "albedo"), [(0.7, 0.9), (2, 0.7), (4, 0.5), (9, 0.5)])
def test_the_noise_term_matches_the_spread_between_frames(distance_m, albedo, monkeypatch):
    monkeypatch.setattr(sigma, "other_sigmas", lambda settings: (0.0, 0.0))
    decoder, packets = decoder_with(), Simulator(wall(distance_m, albedo)).packets(2)
    first, second = (decoder.decode_products(each, ["depth", "depth_sigma"]) for each in packets)
    errors = (first["depth"] - second["depth"]) / (2**0.5 * first["depth_sigma"])
    assert np.nanstd(errors[150:270, 180:330]) == pytest.approx(1, abs=0.2)
    if distance_m < 1:  # as measured on a real sensor
        assert np.nanmedian(first["depth_sigma"][150:270, 180:330]) == pytest.approx(
            0.0012, rel=0.2
        )


@pytest.mark.parametrize(("name", "seed"), [("corridor", 301), ("aisle", 302)])
def test_it_covers_the_errors_in_traced_rooms_and_smoothing_lowers_them(name, seed):
    pytest.importorskip("mitsuba", reason="needs the extra 'trace'")
    view = courses.scene(f"traced_{name}", seed)
    images = decoder_with(correct_multipath=True).decode_products(view.packet, scenes.IMAGES)
    np.testing.assert_array_equal(np.isnan(images["depth_sigma"]), np.isnan(images["depth"]))
    errors = np.abs(images["depth"] - view.truth)
    ratios = (errors / images["depth_sigma"])[np.isfinite(errors)]
    assert 0.55 < np.mean(ratios < 1) < 0.82 and np.mean(ratios < 2) > 0.87
    smooth = decoder_with(correct_multipath=True, smooth_depth=True).decode(view.packet).depth
    np.testing.assert_array_equal(np.isnan(smooth), np.isnan(images["depth"]))
    assert np.nanmedian(np.abs(smooth - view.truth)) < 0.9 * np.nanmedian(errors)


def test_smoothing_keeps_two_fifths_of_a_small_bump_on_a_dim_wall():
    flat = Simulator(wall(5, 0.3))
    bumped = Simulator((*flat.scene, Box(Pose((0, 0, 5)), (0.15, 0.15, 0.04), 0.3)))
    decoder, is_bump = decoder_with(smooth_depth=True), flat.truth() - bumped.truth() > 0.019
    before, after = (decoder.decode(each.packet()).depth for each in (flat, bumped))
    assert np.nanmean((before - after)[is_bump]) > 0.4 * 0.02


def test_it_is_computed_only_when_read_and_can_be_a_field_of_the_cloud(monkeypatch):
    calls, stage = [], CORRECTIONS[-1]
    counted = stage._replace(apply=lambda frame: calls.append(stage.apply(frame)))
    monkeypatch.setattr(pipeline, "CORRECTIONS", [*CORRECTIONS[:-1], counted])
    plain, with_sigma = (
        decoder_with(cloud_stride=2),
        decoder_with(cloud_stride=2, cloud_fields="sigma"),
    )
    calls.clear()
    points = plain.decode_products(scenes.awkward_packet(), ["points", "scan"])["points"]
    assert not calls
    longer = with_sigma.decode_products(scenes.awkward_packet(), ["points"])["points"]
    expected = plain.decode_products(scenes.awkward_packet(), ["depth_sigma"])["depth_sigma"]
    np.testing.assert_array_equal(longer, np.dstack([points, expected[::2, ::2]]))
