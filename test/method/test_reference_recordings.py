"""Against libfreenect2's own output, on packets from an independent encoder."""

import json
from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.backends.reference import agreement
from kinect2_kde_unwrap.evaluation.crt import crt_depth
from kinect2_kde_unwrap.evaluation.depth_files import read_exposure
from support import scenes

NAMES = ["hall", "room", "wall", "chair"]
TRACED = ["polished_corridor", "warehouse", "living_room", "corner"]


def expected(recording, name):
    image = np.load(recording.path / "expected.npz")[name][:, ::-1]
    return image if name == "ir" else np.where(image > 0, image, np.nan)


def decode(recording, preset, calibration=None):
    decoder = Decoder(calibration or recording.calibration, Settings.preset(preset), "cpu")
    return decoder.decode(next(iter(recording)))


def score(recording, method):
    truth = expected(recording, "truth")
    return scenes.score(method, next(iter(recording)), truth, recording.calibration)


@pytest.mark.parametrize("name", NAMES)
def test_libfreenect2_is_reproduced(reference, name):
    recording = reference(name)
    frame = decode(recording, "libfreenect2")
    assert agreement(frame.depth, expected(recording, "kde_depth")) >= 0.995
    np.testing.assert_allclose(frame.ir, expected(recording, "ir"), rtol=1e-4, atol=0.1)
    crt = crt_depth(next(iter(recording)), recording.calibration)
    assert agreement(crt, expected(recording, "crt_depth")) >= 0.99


def test_the_papers_method_reaches_the_papers_rate(reference):
    assert score(reference("hall"), "paper")["inliers_within_1_percent"] >= 0.72


def test_a_wall_has_neither_bias_nor_stripes(reference):
    error = decode(reference("wall"), "default").depth[:, 1:-1] - 1.5
    assert abs(error.mean()) < 0.002
    for half in (error[:212], error[212:]):
        assert abs(half[::2].mean() - half[1::2].mean()) < 0.0002


@pytest.mark.parametrize("preset", ["default", "libfreenect2"])
def test_a_depth_shift_cancels_libfreenect2s_bias_once(reference, preset):
    recording = reference("wall")
    fitted = 1.5 - float(np.nanmean(expected(recording, "kde_depth")))
    depth = decode(recording, preset, replace(recording.calibration, depth_shift_m=fitted)).depth
    assert np.nanmean(depth) == pytest.approx(1.5, abs=0.001)


@pytest.mark.parametrize(("name", "least"), [("hall", 0.92), ("room", 0.99), ("chair", 0.99)])
def test_default_beats_libfreenect2(reference, name, least):
    default, peer = (score(reference(name), method) for method in ("default", "libfreenect2"))
    assert default["inliers_within_1_percent"] >= least
    assert default["outliers"] <= 0.0025 and default["flying"] <= 0.012
    assert default["inliers"] >= peer["inliers"]
    assert default["thin_correct"] >= peer["thin_correct"] - 0.01


@pytest.mark.parametrize(
    ("name", "percent"),
    [
        ("hall", [44.5, 1.04, 58.5, 0.13, 73.1, 57.0]),
        ("room", [88.4, 0.11, 96.1, 0.04, 98.5, 97.4]),
    ],
)
def test_evaluate_gives_the_known_rates(reference, cli, tmp_path, name, percent):
    methods = "-m", "crt", "-m", "libfreenect2"
    cli("evaluate", reference(name).path, "--frames", 0, *methods, "-o", tmp_path)
    crt, kde = json.loads((tmp_path / "results.json").read_text())["scenes"][name].values()
    rates = [method[key] for method in (crt, kde) for key in ("inliers", "outliers")]
    rates += [kde["inliers_within_1_percent"], kde["inliers_within_0.1_percent"]]
    assert np.multiply(rates, 100) == pytest.approx(percent, abs=0.25)


def true_score(recording, method="default"):
    exposure = read_exposure(recording.path / "truth.npy", 0)
    truth = np.load(recording.path / "truth.npy")
    return scenes.score(method, next(iter(recording)), truth, recording.calibration, exposure)


def test_traced_rooms(reference):
    rooms = [reference(f"traced/{name}") for name in TRACED]
    default, paper = ([true_score(room, name) for room in rooms] for name in ("default", "paper"))
    best, papers = ([each["inliers_within_1_percent"] for each in s] for s in (default, paper))
    assert np.mean(best) >= 0.89 and (np.subtract(best, papers) > 0).all()
    assert np.mean([each["inliers"] for each in default]) >= 0.87
    assert np.mean([each["outliers"] for each in default]) <= 0.012


def test_a_turning_camera_and_real_materials(reference):
    turning = true_score(reference("turning"))
    assert turning["phantoms"] <= 500 and turning["inliers"] >= 0.85
    assert true_score(reference("materials"))["inliers"] >= 0.999
