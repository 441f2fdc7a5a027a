"""Simulated inputs and the reference's answers, made once for all tests."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Flag, Settings
from kinect2_kde_unwrap.backends.reference import agreement
from kinect2_kde_unwrap.evaluation.methods import Method
from kinect2_kde_unwrap.evaluation.rates import Score, Truth
from kinect2_kde_unwrap.products import table
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.clock import FRAME_NS
from kinect2_kde_unwrap.sensor.geometry import LIGHT_X_M, camera_of
from kinect2_kde_unwrap.sensor.packet import pack, unpack
from kinect2_kde_unwrap.simulation import (
    Conditions,
    SensorModel,
    Simulator,
    make_scene,
    synthetic_calibration,
)
from kinect2_kde_unwrap.simulation.render import delay
from kinect2_kde_unwrap.simulation.sensor import encode

CALIBRATION = synthetic_calibration()
PRODUCTS = [name for name, each in table.PRODUCTS.items() if each.in_bags]
PRODUCTS += ["depth", "confidence", "ir", "flags"]
_stream_answers = []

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
    "residuals": Settings(ranking="residuals", radius=1, cloud_row_stride=2, cloud_fields="xyz"),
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
    """A flawed sensor's hall: saturated and blank patches, some on the border; sun, and motion."""
    flawed = SensorModel(row_noise=1).flawed()
    samples = unpack(Simulator(simulator("hall").scene, model=flawed).packet())
    samples[..., :100, :150] += np.random.default_rng(0).normal(0, 9, (3, 3, 100, 150))
    samples[1:, :, 200:, 300:400] = samples[1:, :, 200:, 303:403]
    samples[0, 2, 200:, 300:400] = samples[0, 2, 200:, 302:402]
    samples[0, 1, 300:310, 100:130] = samples[:, :, :4, 500:] = samples[2, 0, 200, 256] = np.nan
    samples[:, :, 400:, 20:40] = 0
    return pack(samples)


@cache
def reference_products(settings):
    return Decoder(CALIBRATION, settings, "reference").decode_products(awkward_packet(), PRODUCTS)


def assert_agrees(actual, expected, least_border=0.1):
    """At least 99.9% of every product, and as many of the border's depths."""
    tolerances = {"ir": 0.05, "ir_rect": 1, "depth_rect_mm": 2}
    for name, array in actual.items():
        assert (array.shape, array.dtype) == (expected[name].shape, expected[name].dtype)
        close = np.isclose(array, expected[name], 1e-5, tolerances.get(name, 0.002), equal_nan=True)
        assert close.mean() >= 0.999, name
    border = np.pad(np.zeros((424 - 20, 512 - 20), bool), 10, constant_values=True)
    assert np.isfinite(expected["depth"][border]).mean() > least_border
    assert agreement(actual["depth"][border], expected["depth"][border]) >= 0.999
    # A few wrong columns would hide in the totals.
    differs = np.abs(actual["confidence"] - expected["confidence"]) > 0.002
    assert max(differs.mean(axis=0).max(), differs.mean(axis=1).max()) < 0.03


def assert_streams_agree(backend):
    """Through a still scene, a change, another sensor's light, and a change of everything."""
    room = simulator("room")
    packets = [each.data for each in room.packets(2)]
    moved = unpack(room.packet(2))
    moved[..., 190:250, 200:260] = moved[..., 190:250, 240:300]
    packets += [pack(moved), *(each.data for each in _disturbed())]
    settings, names = (
        Settings(history_frames=4, radius=1, adaptive_passes=2),
        ("depth", "confidence", "flags"),
    )
    decoder = Decoder(CALIBRATION, settings, backend)
    if not _stream_answers:
        oracle = Decoder(CALIBRATION, settings, "reference")
        _stream_answers.extend(oracle.decode_products(packet, names) for packet in packets)
    for packet, expected in zip(packets, _stream_answers, strict=True):
        assert_agrees(decoder.decode_products(packet, names), expected, least_border=0.005)
    assert (_stream_answers[3]["flags"] == Flag.FOREIGN_LIGHT).mean() > 0.2


def _disturbed():
    room = simulator("room")
    yield Simulator(room.scene, conditions=Conditions(second_sensor=6)).packet(3)
    yield room.packet(4)


def packet_of_images(depth, ir):
    """A flawed sensor's packet, from libfreenect2's depth in metres and its IR."""
    points = np.nan_to_num(camera_of(CALIBRATION.intrinsics).points(depth))
    path_m = np.linalg.norm(points, axis=2) + np.linalg.norm(points - [LIGHT_X_M, 0, 0], axis=2)
    phasors = np.where(ir >= 65535, 9000, ir / 16 * (depth > 0)) * delay(path_m)
    return encode(phasors, CALIBRATION, SensorModel().flawed(), np.random.default_rng(0))


@cache
def room_color():
    return simulator("room").color()


def write_room(path, frames, colored):
    """A recording of the room, with colour on the frames of these numbers."""
    room = simulator("room")
    colors = (replace(room_color(), stamp_ns=n * FRAME_NS - 10_900_000) for n in colored)
    write_directory(path, CALIBRATION, room.packets(frames), room.color_calibration, colors)
    return path


def score(method, packet, truth, calibration=CALIBRATION, exposure=None):
    method = Method.parse(method)
    result = Score(method.settings.confidence_threshold)
    result.add(Truth(truth, exposure), *method.open(calibration, "cpu")(packet))
    return result.summary() | result.errors()
