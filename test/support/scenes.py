"""Simulated inputs and the reference's answers, made once for all tests."""

import shutil
from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.backends.base import PRODUCTS
from kinect2_kde_unwrap.backends.reference import agreement
from kinect2_kde_unwrap.evaluation.methods import Method
from kinect2_kde_unwrap.evaluation.rates import Score, Truth
from kinect2_kde_unwrap.sensor.packet import pack, unpack
from kinect2_kde_unwrap.simulation import SensorModel, Simulator, make_scene, synthetic_calibration

CALIBRATION = synthetic_calibration()

# Between them: every filter, noise model and hypothesis count, and radii from 1 to 8.
AGREEMENT_CASES = {
    "default": Settings(),
    "r8-h1": Settings.preset("paper", radius=8, hypotheses=1, max_depth=9, cloud_stride=3),
    "r1-h3": Settings(
        radius=1,
        hypotheses=3,
        adaptive_passes=2,
        noise_model="inverse",
        sensor_noise=3,
        confidence_threshold=0.25,
    ),
    "unfiltered": Settings.preset(
        "libfreenect2", radius=1, phase_filter="none", noise_model="tangent"
    ),
}


def need_compiler():
    if not shutil.which("g++"):
        pytest.skip("needs g++")


@cache
def simulator(name, seed=0, depth_m=None, noise=1.0):
    model = SensorModel(3.3 * noise, 0.25 * noise**2)
    return Simulator(make_scene(name, seed, depth_m), seed, model, calibration=CALIBRATION)


@cache
def awkward_packet():
    """The hall, with saturated and blank patches, some of them on the border."""
    samples = unpack(simulator("hall").packet())
    samples[0, 1, 300:310, 100:130] = samples[:, :, :4, 500:] = samples[2, 0, 200, 256] = np.nan
    samples[:, :, 400:, 20:40] = 0
    return pack(samples)


@cache
def reference_products(settings):
    return Decoder(CALIBRATION, settings, "reference").decode_products(awkward_packet(), PRODUCTS)


def assert_agrees(actual, expected):
    """At least 99.9% of every product, and as many of the border's depths."""
    tolerances = {"ir": 0.05, "ir_rect": 1, "depth_rect_mm": 2}
    for name, array in actual.items():
        assert (array.shape, array.dtype) == (expected[name].shape, expected[name].dtype)
        close = np.isclose(array, expected[name], 1e-5, tolerances.get(name, 0.002), equal_nan=True)
        assert close.mean() >= 0.999, name
    border = np.pad(np.zeros((424 - 20, 512 - 20), bool), 10, constant_values=True)
    assert np.isfinite(expected["depth"][border]).mean() > 0.1
    assert agreement(actual["depth"][border], expected["depth"][border]) >= 0.999
    # A few wrong columns would hide in the totals.
    differs = np.abs(actual["confidence"] - expected["confidence"]) > 0.002
    assert max(differs.mean(axis=0).max(), differs.mean(axis=1).max()) < 0.03


def score(method, packet, truth, calibration=CALIBRATION):
    method = Method.parse(method)
    result = Score(method.settings.confidence_threshold)
    result.add(Truth(truth), *method.open(calibration, "cpu")(packet))
    return result.summary()
