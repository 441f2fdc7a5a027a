from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, Intrinsics, Settings
from kinect2_kde_unwrap.color import ColorLens
from kinect2_kde_unwrap.outputs.calibration_files import store_lens
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from kinect2_kde_unwrap.sensor.geometry import camera_of, distort
from support import scenes
from support.calibrations import IAI_IR, ROS_CAMERA, write_iai_folder

UNMIRRORED = Intrinsics(370, 371, 250, 210, k1=0.1, k2=-0.2, k3=0.05, p1=0.001, p2=0.002)


def test_rays_are_the_mirror_of_the_factory_model():
    factory = Intrinsics(365, 366, 250, 205, 0.09, -0.26, 0.09, 0.002, -0.003)
    camera = camera_of(factory)
    x, y = distort(factory, -camera.ray_x[:, ::-1], camera.ray_y[:, ::-1])
    rows, columns = np.mgrid[:424, 1:511]
    np.testing.assert_allclose(x[:, 1:-1] * 365 + 250, columns + 0.5, atol=1e-4)
    np.testing.assert_allclose(y[:, 1:-1] * 366 + 205, rows + 0.5, atol=1e-4)


def test_pixels_where_a_lens_model_folds_back_have_no_depth():
    folding = replace(scenes.CALIBRATION, intrinsics=replace(UNMIRRORED, k3=-0.25))
    frame = Decoder(folding, backend="cpu").decode(scenes.simulator("room").packet())
    assert np.isnan(frame.depth[-3:, 1:4]).all() and not frame.confidence[-3:, 1:4].any()
    assert np.isfinite(frame.depth).mean() > 0.85


@pytest.mark.parametrize("text", [IAI_IR, IAI_IR.replace("1.0\n", "1.0\n---\n", 1), ROS_CAMERA])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_both_formats_describe_the_unmirrored_image(tmp_path, text, encoding, newline):
    (path := tmp_path / "c.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert camera_of(load_user_calibration(path).intrinsics).lens == UNMIRRORED


def test_a_sensors_folder_is_found_by_serial(tmp_path):
    write_iai_folder(tmp_path / "011111111111", shift_mm=-5)
    assert load_user_calibration(tmp_path).depth_shift_m == -0.005
    write_iai_folder(tmp_path / "222222222222", shift_mm=7)
    assert load_user_calibration(tmp_path, "11111111111").depth_shift_m == -0.005
    for serial, cause in (("", "several sensors"), ("3", "no folder for sensor 3")):
        with pytest.raises(InputError, match=cause):
            load_user_calibration(tmp_path, serial)


def test_a_depth_shift_moves_valid_pixels_only():
    settings, packet = Settings.preset("libfreenect2"), scenes.simulator("hall").packet()
    plain, shifted = (
        Decoder(replace(scenes.CALIBRATION, depth_shift_m=shift), settings, "cpu").decode_products(
            packet, ["depth", "depth_rect_mm"]
        )
        for shift in (0.0, 0.02)
    )
    assert np.nanmedian(shifted["depth"] - plain["depth"]) == pytest.approx(0.02, abs=1e-5)
    assert np.mean((shifted["depth_rect_mm"] == 0) == (plain["depth_rect_mm"] == 0)) > 0.9999


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("512", "1920", "1920x424"),
        ("[370", "[.nan", "fx is nan"),
        ("[370", "[1081", "not those of the IR camera"),
        ("0.1, -0.2", "0,1, -0,2", "7 numbers"),
        ("0.1,", "-9,", "cannot be inverted"),
        ("plumb_bob", "equidistant", "plumb_bob"),
        ("camera_matrix", "matrix", "camera_matrix is missing"),
    ],
)
def test_an_unusable_file_names_itself_and_the_cause(tmp_path, old, new, cause):
    (path := tmp_path / "c.yaml").write_text(ROS_CAMERA.replace(old, new))
    with pytest.raises(InputError, match=f"c.yaml.*{cause}"):
        load_user_calibration(path)


def test_a_stored_lens_keeps_its_files_form_and_never_replaces_the_other_cameras(tmp_path):
    (file := tmp_path / "ir.yaml").write_text(ROS_CAMERA)
    lens = replace(load_user_calibration(file).intrinsics, fx=372)
    store_lens(file, lens.to_ros())
    assert load_user_calibration(file).intrinsics == lens and "camera_matrix" in file.read_text()
    assert (tmp_path / "ir.yaml.1.old").read_text() == ROS_CAMERA
    with pytest.raises(InputError, match="other camera"):
        store_lens(file, ColorLens(1060, 1060, 960, 540))
