"""Every product of the CUDA back end, against the NumPy reference."""

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Flag, Settings
from kinect2_kde_unwrap.products.table import NAVIGATION_PRODUCTS
from kinect2_kde_unwrap.simulation import Box, Pose, Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course, standing
from support import scenes

MOUNT = Mount(0.8, 0.2)
QUICK = Settings(radius=1, adaptive_passes=1)


def both(packet, settings, calibration=scenes.CALIBRATION, names=scenes.COMPARED_PRODUCTS):
    """The products of the CUDA back end and of the reference, which must agree."""
    actual, expected = (
        Decoder(calibration, settings, backend).decode_products(packet, names)
        for backend in ("cuda", "reference")
    )
    images = {name: actual[name] for name in actual.keys() - NAVIGATION_PRODUCTS}
    scenes.assert_agrees(images, expected, least_border=0.005, backend="cuda")
    return actual, expected


def removed_pixels(products):
    """How many a correction has rejected."""
    return np.count_nonzero((products["confidence"] == 0) & (products["flags"] == Flag.MULTIPATH))


def packet_of(scene):
    return Simulator(scene, motion=lambda frame: MOUNT.pose()).packet()


@pytest.mark.parametrize("case", scenes.AGREEMENT_CASES)
def test_cuda_agrees_with_the_reference(cuda, case):
    scenes.assert_case_agrees(Decoder(scenes.CALIBRATION, backend="cuda"), case)


def test_cuda_agrees_with_the_reference_across_frames(cuda):
    scenes.assert_streams_agree("cuda")


def test_cuda_agrees_on_a_reference_recording(cuda, reference):
    hall = reference("hall")
    both(next(iter(hall)), Settings.preset("libfreenect2"), hall.calibration)


def test_cuda_agrees_on_a_polished_floor_with_every_correction(cuda, reference):
    corridor = reference("traced/polished_corridor")
    settings = Settings(correct_multipath=True, smooth_depth=True, cloud_fields="sigma")
    both(next(iter(corridor)), settings, corridor.calibration)


@pytest.mark.parametrize("settings", [{}, {"correct_multipath": True, "ranking": "residuals"}])
def test_cuda_removes_the_same_mirror_images(cuda, settings):
    floor = standing(0, -1, (9, 0.01, 3.5), 0.4, -0.01)
    post, image = standing(0, 4, (1, 0.8, 0.1), 0.7), standing(0, 4, (1, 0.8, 0.1), 0.4, -0.8)
    actual, _ = both(packet_of((floor, post, image)), QUICK.replace(smooth_depth=True, **settings))
    assert removed_pixels(actual) > 2500


@pytest.mark.parametrize(
    "settings",
    [QUICK.replace(history_frames=2), Settings(radius=1, noise_model="tangent")],
    ids=["history", "scaled confidence"],
)
def test_cuda_keeps_stairs_and_navigates_as_the_reference_does(cuda, settings):
    names = [*scenes.IMAGES, *NAVIGATION_PRODUCTS]
    actual, expected = both(packet_of(make_course("stairs", MOUNT).scene), settings, names=names)
    assert actual.floor.is_near(expected.floor, metres=1e-3, angle=1e-3)
    for name in NAVIGATION_PRODUCTS:
        assert np.isfinite(expected[name]).any(), name
        is_close = np.isclose(actual[name], expected[name], atol=0.01, equal_nan=True)
        assert is_close.mean() > 0.99, name


def test_cuda_has_glare_removed_on_the_host(cuda):
    reflector = Box(Pose((0, 0, 1)), (0.1, 0.1, 0.01), 30)
    actual, _ = both(Simulator((*wall(5, 0.3), reflector)).packet(), QUICK)
    assert removed_pixels(actual) > 1000


def test_cuda_smooths_within_the_limits_and_rounds_to_the_nearest_millimetre(cuda):
    settings = QUICK.replace(smooth_depth=True, max_depth=5)
    decoder = Decoder(scenes.CALIBRATION, settings, "cuda")
    products = decoder.decode_products(Simulator(wall(5, 0.1)).packet(), ["depth", "depth_mm"])
    assert np.nanmax(products["depth"]) <= 5
    assert np.nanmax(np.abs(products["depth_mm"] - 1000 * products["depth"])) < 0.501
