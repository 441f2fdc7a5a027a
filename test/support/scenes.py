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
from kinect2_kde_unwrap.method.sums import TERM_BLACK_LEVEL
from kinect2_kde_unwrap.products import table
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.clock import FRAME_NS
from kinect2_kde_unwrap.sensor.geometry import LIGHT_X_M, camera_of
from kinect2_kde_unwrap.sensor.packet import HEIGHT, WIDTH, pack, unpack
from kinect2_kde_unwrap.simulation import (
    Conditions,
    Pose,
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
# The images that come straight from the back end and the corrections.
IMAGES = ("depth", "confidence", "vote_confidence", "depth_sigma", "ir", "guess", "flags")
# The navigation products have their own comparison with a reference.
_NAVIGATION_PRODUCTS = ("obstacle_points", "free_points", "scan")
COMPARED_PRODUCTS = [name for name in table.PRODUCTS if name not in _NAVIGATION_PRODUCTS]

# Together these cover every filter, noise model, ranking and hypothesis count, and radii from 1
# to 8. Each is decoded from `agreement_packet`.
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
    "limits": Settings(
        radius=1,
        hypotheses=1,
        ranking="table",
        adaptive_passes=1,
        far_hypotheses_vote=False,
        min_depth=2,
        max_depth=9,
        saturation_amplitude=400,
        fusion_weights=(0.3, 0.2, 0.5),
        min_weight_sum=3,
    ),
    "turn": Settings(radius=1, adaptive_passes=2, cloud_fields="sigma"),
    "sweep-table": Settings(radius=1, min_depth=0.1, max_depth=17, max_albedo=30),
    "sweep-paper": Settings.preset(
        "paper", radius=1, min_depth=0.1, wrap_around=True, min_phase_noise=0.3
    ),
}
# With this depth shift, even ranges that are too short to use give a depth above `min_depth`.
_SHIFTED_CALIBRATION = replace(CALIBRATION, depth_shift_m=0.2)

# How far a product may differ from the reference's, in its own unit. The rest must be equal, apart
# from the rounding of float32.
_TOLERANCES = {
    **dict.fromkeys(("depth", "depth_rect", "guess"), 1e-4),
    **dict.fromkeys(("vote_confidence", "depth_sigma", "depth_sigma_rect"), 1e-3),  # the CPU's exp
    # The calibration magnifies a difference in the vote's confidence, most of all just above 0.5.
    **dict.fromkeys(("confidence", "confidence_rect", "points"), 0.01),
    **dict.fromkeys(("depth_mm", "depth_rect_mm", "ir_counts", "ir_rect"), 1),
    **dict.fromkeys(("ir_mono", "ir_rect_mono"), 1),
    "ir": 0.01,
}
_CUDA_TOLERANCES = _TOLERANCES | {"vote_confidence": 1e-4}
# Rounding can move a pixel across a threshold or into the next cell of the ranking table, and that
# changes its neighbours' votes. So this share of a product may be out of tolerance...
_MAX_DIFFERING_SHARE = 5e-4
# ...and this share of any one row or column, so that an error at a border is not lost in the total.
_MAX_DIFFERING_SHARE_OF_LINE = 0.03
# A pixel with almost no confidence, such as a saturated one, has an arbitrary guess.
_MIN_CONFIDENCE_OF_GUESS = 1e-3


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
def _turning_packet():
    """A flawed sensor that looks down and turns fast, with a saturated patch."""
    conditions, looking_down = Conditions(turn_rate=-2.3), lambda frame: Pose(pitch=0.45)
    turning = Simulator(
        simulator("room").scene, 0, SensorModel().flawed(), looking_down, conditions=conditions
    )
    samples = unpack(turning.packet())
    samples[1, 1, 300:310, 100:130] = np.nan
    return pack(samples)


@cache
def _sweep_packet():
    """Every range from 0 to past the common wrap across the image, and every amplitude down it."""
    range_m = np.linspace(-0.3, 19.2, WIDTH).clip(0.05) * np.ones((HEIGHT, 1))
    amplitude = np.geomspace(1, 3000, HEIGHT)[:, None]
    phasors = amplitude * delay(2 * range_m)
    return encode(phasors, CALIBRATION, SensorModel(), np.random.default_rng(0))


def agreement_packet(case):
    if case.startswith("sweep"):
        return _sweep_packet()
    return _turning_packet() if case == "turn" else awkward_packet()


@cache
def _reference_frame(settings, packet, calibration):
    decoder = Decoder(calibration, settings, "reference")
    return decoder.decode_products(packet, COMPARED_PRODUCTS), decoder.survey


def reference_products(settings):
    """The reference's products for the awkward packet."""
    return _reference_frame(settings, awkward_packet(), CALIBRATION)[0]


def assert_agrees(actual, expected, least_border=0.1, backend="cpu"):
    """Compare each product of `actual` with the reference's.

    `least_border` is the share of the border that must have depth, for the comparison to cover it.
    """
    border = np.pad(np.zeros((HEIGHT - 20, WIDTH - 20), bool), 10, constant_values=True)
    assert np.isfinite(expected["depth"][border]).mean() > least_border
    assert agreement(actual["depth"][border], expected["depth"][border]) >= 0.999
    tolerances = _CUDA_TOLERANCES if backend == "cuda" else _TOLERANCES
    for name, array in actual.items():
        assert (array.shape, array.dtype) == (expected[name].shape, expected[name].dtype), name
        differs = ~np.isclose(array, expected[name], 1e-5, tolerances.get(name, 0), equal_nan=True)
        if name == "guess":
            differs &= expected["vote_confidence"] > _MIN_CONFIDENCE_OF_GUESS
        assert differs.mean() <= _MAX_DIFFERING_SHARE, name
        if differs.shape == (HEIGHT, WIDTH):
            worst_line = max(differs.mean(axis=0).max(), differs.mean(axis=1).max())
            assert worst_line < _MAX_DIFFERING_SHARE_OF_LINE, name
    if "flags" in actual:
        for flag in Flag:  # a rare flag would be lost in the total
            has_flag = expected["flags"] == flag
            wrong = np.count_nonzero((actual["flags"] == flag) != has_flag)
            assert wrong <= 30 + _MAX_DIFFERING_SHARE * has_flag.sum(), flag


def _survey_values(survey):
    values = vars(survey) | vars(survey.turn)
    del values["turn"]
    # A black level that is common to all frequencies has no effect, so the fit leaves it open.
    model = values.pop("sum_model").copy()
    model[:, TERM_BLACK_LEVEL] -= model[:, TERM_BLACK_LEVEL].mean()
    return values | {"sum_model": model}


def assert_surveys_agree(actual, expected):
    expected_values = _survey_values(expected)
    for name, value in _survey_values(actual).items():
        values = np.float64(value), np.float64(expected_values[name])
        np.testing.assert_allclose(*values, rtol=1e-4, atol=1e-4, err_msg=name)


def _calibration_of(case):
    return _SHIFTED_CALIBRATION if case == "sweep-table" else CALIBRATION


def reference_of_case(case, settings=None):
    """The reference's products and survey for one of `AGREEMENT_CASES`, or for other settings."""
    settings = settings or AGREEMENT_CASES[case]
    return _reference_frame(settings, agreement_packet(case), _calibration_of(case))


def assert_case_agrees(decoder, case, settings=None):
    decoder.configure(settings or AGREEMENT_CASES[case], _calibration_of(case))
    products = decoder.decode_products(agreement_packet(case), COMPARED_PRODUCTS)
    expected, expected_survey = reference_of_case(case, settings)
    assert_surveys_agree(decoder.survey, expected_survey)
    assert_agrees(products, expected, backend=decoder.backend)


_STREAM_SETTINGS = Settings(history_frames=3, radius=1, adaptive_passes=2)


@cache
def reference_of_stream():
    """Each frame's packet, and the reference's products and survey.

    The frames show a still room; the same with a saturated patch; a moved patch and a faint change
    that only the pooled tests find; another sensor's light, which changes everything; and the room.
    """
    room = simulator("room")
    saturated, changed = unpack(room.packet(1)), unpack(room.packet(2))
    saturated[0, 0, 100:110, 300:330] = np.nan
    saturated[2, 1, :, 400] = np.nan  # if this counted as a change, the camera would seem to move
    changed[..., 190:250, 200:260] = changed[..., 190:250, 240:300]
    changed[1, 0, 33:48] += np.linspace(0, 12, WIDTH)
    disturbed = Simulator(room.scene, conditions=Conditions(second_sensor=6)).packet(3)
    packets = (
        room.packet(0).data,
        pack(saturated),
        pack(changed),
        disturbed.data,
        room.packet(4).data,
    )
    decoder = Decoder(CALIBRATION, _STREAM_SETTINGS, "reference")
    return [
        (packet, decoder.decode_products(packet, COMPARED_PRODUCTS), decoder.survey)
        for packet in packets
    ]


def assert_streams_agree(backend):
    decoder = Decoder(CALIBRATION, _STREAM_SETTINGS, backend)
    for packet, expected, expected_survey in reference_of_stream():
        products = decoder.decode_products(packet, COMPARED_PRODUCTS)
        assert_surveys_agree(decoder.survey, expected_survey)
        assert_agrees(products, expected, 0.005, backend)
    decoder.reset()
    packet, expected, _ = reference_of_stream()[0]
    assert_agrees(decoder.decode_products(packet, COMPARED_PRODUCTS), expected, 0.005, backend)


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
