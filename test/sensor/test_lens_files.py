"""Implausible lenses are refused, and a calibration may be named by a URL."""

import pytest

from kinect2_kde_unwrap import InputError
from kinect2_kde_unwrap.color import load_color_camera
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from support.calibrations import write_iai_color


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("ir", "1.0e-01", "4", "distortion"),
        ("ir", "2e-3", "0.2", "distortion"),
        ("color", "[0.0,", "[1e30,", "distortion"),
        ("color", "959.5", "2", "centre"),
    ],
)
def test_an_implausible_lens_is_refused(tmp_path, name, old, new, cause):
    file = write_iai_color(tmp_path) / f"calib_{name}.yaml"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{file.name}: the {cause}"):
        (load_user_calibration if name == "ir" else load_color_camera)(tmp_path)


def test_urls_are_loaded(tmp_path, monkeypatch):
    folder = write_iai_color(tmp_path / "share/robot/eye")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    monkeypatch.setenv("ROS_HOME", str(folder.parent))
    for url in (f"file://{folder}", "package://robot/eye", "file://${ROS_HOME}/eye"):
        assert load_user_calibration(url).intrinsics.fx == 370
        assert load_color_camera(url).lens.fx == 1081.37
    with pytest.raises(InputError, match="no package other"):
        load_user_calibration("package://other/eye")
