import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kinect2_kde_unwrap
from kinect2_kde_unwrap import Decoder, Flag, InputError, Settings
from kinect2_kde_unwrap.backends.cpu import band, segments
from kinect2_kde_unwrap.method.survey import MIN_NOISE
from kinect2_kde_unwrap.products import kernels as project
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES, USED_BYTES
from kinect2_kde_unwrap.settings import PRESETS
from support import scenes
from support.scenes import PRODUCTS

CASES = {**scenes.AGREEMENT_CASES, "paper": Settings.preset("paper")}


@pytest.fixture(scope="module")
def shared_decoder():
    return Decoder(scenes.CALIBRATION, backend="cpu")


@pytest.fixture
def decoder(shared_decoder):
    """Reused, so that anything left over from other settings would show."""
    shared_decoder.configure(Settings(), scenes.CALIBRATION)
    return shared_decoder


@pytest.mark.parametrize("case", CASES)
def test_cpu_agrees_with_the_reference(decoder, case):
    scenes.assert_case_agrees(decoder, case, CASES[case])


def test_the_agreement_cases_reach_every_flag_and_part_of_the_survey():
    frames = [scenes.reference_of_case(case) for case in scenes.AGREEMENT_CASES]
    frames += [(products, survey) for _, products, survey in scenes.reference_of_stream()]
    for flag in Flag:
        assert max(np.count_nonzero(products["flags"] == flag) for products, _ in frames) > 200
    surveys = [survey for _, survey in frames]
    assert any(survey.turn.shear and survey.turn.offset_limit for survey in surveys)
    assert any(survey.foreign for survey in surveys) and any(survey.row_noise for survey in surveys)
    assert max((products["flags"] == Flag.FOREIGN_LIGHT).mean() for products, _ in frames) > 0.2


def test_cpu_agrees_with_the_reference_across_frames():
    scenes.assert_streams_agree("cpu")


@pytest.mark.parametrize("case", ["default", "r8-h1"])
@pytest.mark.parametrize("threads", [3, 64])
def test_the_result_does_not_depend_on_the_number_of_threads(decoder, case, threads):
    decoder.configure(CASES[case].replace(threads=1))
    whole = decoder.decode_products(scenes.awkward_packet(), scenes.IMAGES)
    decoder.configure(CASES[case].replace(threads=threads))
    for name, banded in decoder.decode_products(scenes.awkward_packet(), scenes.IMAGES).items():
        np.testing.assert_array_equal(banded, whole[name])


def test_no_setting_or_kind_of_buffer_compiles_anything(decoder):
    packet = scenes.awkward_packet()
    for settings in CASES.values():
        decoder.configure(settings)
        for data in (packet[:USED_BYTES], bytearray(packet), np.frombuffer(packet, np.uint8)):
            decoder.decode_products(data, PRODUCTS)
    kernels = (
        band.decode_band,
        segments._measure_segments,
        project.rectify_to_counts,
        project.project_points,
    )
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 4


def test_each_product_is_the_same_when_made_alone(decoder):
    together = decoder.decode_products(scenes.awkward_packet(), PRODUCTS)
    for name in PRODUCTS:
        decoder.decode_products(bytes(PACKET_BYTES), ["points"])
        alone = decoder.decode_products(scenes.awkward_packet(), [name])
        np.testing.assert_array_equal(alone[name], together[name])


def test_the_survey_is_that_of_the_last_frame_after_a_change_of_preset(decoder):
    decoder.decode(scenes.awkward_packet())
    assert decoder.survey.noise > MIN_NOISE
    decoder.configure(Settings.preset("paper"))
    decoder.decode(scenes.awkward_packet())
    assert decoder.survey.noise == MIN_NOISE


def test_the_next_decode_does_not_overwrite_a_frame(decoder):
    frame = decoder.decode(scenes.awkward_packet())
    kept = frame.depth.copy()
    decoder.decode(bytes(PACKET_BYTES))
    np.testing.assert_array_equal(frame.depth, kept)


def test_an_unorganised_cloud_is_the_valid_points(decoder):
    points = decoder.decode_products(scenes.awkward_packet(), ["points"])["points"][::2, ::2]
    decoder.configure(Settings(cloud_stride=2, cloud_organized=False))
    packed = decoder.decode_products(scenes.awkward_packet(), ["points"])["points"]
    np.testing.assert_array_equal(packed, points[np.isfinite(points[..., 2])][None])


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("byte", [0, 255])
def test_a_blank_packet_has_no_depth(decoder, preset, byte):
    decoder.configure(Settings.preset(preset))
    frame = decoder.decode(bytes([byte]) * PACKET_BYTES)
    assert np.isnan(frame.depth).all()
    assert ((frame.confidence >= 0) & (frame.confidence <= 1)).all()


def test_random_bytes_and_saturated_pixels_have_no_depth(decoder):
    assert (
        np.isfinite(decoder.decode(np.random.default_rng(0).bytes(PACKET_BYTES)).depth).mean()
        < 5e-4
    )
    frame = decoder.decode(scenes.awkward_packet())
    saturated = frame.ir == 65535
    assert saturated.sum() > 300 and np.isnan(frame.depth[saturated]).all()


def test_extreme_settings_give_finite_confidence_and_depth_within_limits(decoder):
    rng = np.random.default_rng(0)
    specs = {name: spec for name, spec in Settings.specs().items() if type(spec.default) is float}
    del specs["min_depth"], specs["max_depth"], specs["scan_min_height"], specs["scan_max_height"]
    for preset in ["default", "paper"] * 15:
        changes = {name: rng.choice([s.low, s.default, s.high]) for name, s in specs.items()}
        decoder.configure(Settings.preset(preset, min_depth=2, max_depth=7, **changes))
        frame = decoder.decode(scenes.awkward_packet())
        assert ((frame.confidence >= 0) & (frame.confidence <= 1)).all(), changes
        assert not ((frame.depth < 2) | (frame.depth > 7)).any()


def test_a_wrong_output_array_is_refused(decoder):
    with pytest.raises(InputError, match="contiguous float32"):
        decoder.decode_products(bytes(PACKET_BYTES), ["depth"], {"depth": np.zeros((4, 4), "f4")})


def test_kernels_are_cached_when_the_install_folder_is_not_writable(tmp_path):
    package = tmp_path / "kinect2_kde_unwrap"
    source = Path(kinect2_kde_unwrap.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "products/__pycache__").touch()  # unlike permissions, this stops root too
    script = (
        "import numpy as np; from kinect2_kde_unwrap.products.kernels import rectify;"
        "rectify(np.ones(1), np.zeros(1, int), 0.0, np.ones(1));"
        "print(len(rectify.stats.cache_hits))"
    )
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", script]
    hits = [subprocess.check_output(command, cwd=tmp_path, env=environment) for _ in range(2)]
    assert hits == [b"0\n", b"1\n"]
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_every_code_is_unpacked_as_the_reference_does(decoder):
    packet = np.random.default_rng(1).bytes(USED_BYTES)
    expected = Decoder(scenes.CALIBRATION, backend="reference").decode_products(packet, ["ir"])[
        "ir"
    ]
    assert 0.2 < np.mean(expected < 65535) < 0.99
    np.testing.assert_allclose(decoder.decode(packet).ir, expected, rtol=1e-5)


def test_rectified_depth_is_rounded_to_the_nearest_millimetre(decoder):
    products = decoder.decode_products(scenes.awkward_packet(), ["depth_rect", "depth_rect_mm"])
    assert np.nanmax(np.abs(products["depth_rect_mm"] - 1000 * products["depth_rect"])) < 0.502
