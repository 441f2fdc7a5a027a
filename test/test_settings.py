import codecs

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, InputWarning, Settings
from kinect2_kde_unwrap.evaluation.methods import Method
from kinect2_kde_unwrap.parameter_files import (
    read_sections,
    read_unwrap_parameters,
    values_for_node,
)
from kinect2_kde_unwrap.settings import PRESETS
from support import scenes

PARAMETERS = """\
# für den Flur
/**/unwrap:
  ros__parameters:
    max_depth: 5
    min_weight_sum: 1e-2
    residual_weights: [1, 18, 1.5]
/**/bridge:
  ros__parameters:
    serial: 012345670123
"""


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"radius": 9}, "radius must be from 1 to 8"),
        ({"radius": 2.5}, "whole number"),
        ({"radius": True}, "must be a number"),
        ({"max_depth": float("nan")}, "max_depth"),
        ({"max_depth": "5"}, "must be a number"),
        ({"min_depth": 6, "max_depth": 5}, "must be below max_depth"),
        ({"phase_filter": "bilateral"}, "needs phase_filter 'adaptive'"),
        ({"noise_model": "cubic"}, "one of measured"),
        ({"noise_g0": [1, 2]}, "noise_g0 has 2 values"),
        ({"fusion_weights": [0, 0, 0]}, "all be zero"),
        ({"cloud_organized": 1}, "true or false"),
        ({"raduis": 3}, "did you mean 'radius'"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Settings.preset("default", **changes)


def test_unknown_presets_and_back_ends_are_refused():
    with pytest.raises(InputError, match="default, paper, libfreenect2"):
        Settings.preset("fast")
    with pytest.raises(InputError, match="auto, cuda, cpu"):
        Decoder(scenes.CALIBRATION, backend="opencl")


def test_a_presets_values_turn_any_other_into_it():
    for start in PRESETS:
        for goal, values in PRESETS.items():
            assert Settings.preset(start).replace(**values) == Settings.preset(goal)


def test_numpy_numbers_and_method_texts_become_plain_settings():
    expected = Settings.preset("paper", radius=np.int64(1), fusion_weights=np.array([1, 0, 2]))
    assert Method.parse("paper:fusion_weights=[1,0,2],radius=1").settings == expected
    assert type(expected.radius) is int


@pytest.mark.parametrize(
    "saved",
    [
        PARAMETERS.encode(),
        codecs.BOM_UTF8 + PARAMETERS.replace("\n", "\r\n").encode(),
        PARAMETERS.encode("utf-16"),
        PARAMETERS.encode("cp1252"),
        PARAMETERS.replace("/**/", "").replace("\n", " \t\n").encode(),
    ],
    ids=["plain", "bom-crlf", "utf-16", "cp1252", "bare-names"],
)
def test_parameter_files_are_read_as_saved(tmp_path, saved):
    (path := tmp_path / "p.yaml").write_bytes(saved)
    expected = {"max_depth": 5, "min_weight_sum": 0.01, "residual_weights": [1, 18, 1.5]}
    assert read_unwrap_parameters(path) == expected
    assert values_for_node(read_sections(path), "/a/b/bridge") == {"serial": 12345670123}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("max_depth", "max_dpeth", "did you mean 'max_depth'"),
        ("min_weight_sum", "max_depth", "line 5: 'max_depth' is given twice"),
        ("ros__parameters", "ros_parameters", "two underscores"),
        ("    max_depth", "\tmax_depth", "line 4"),
        ("max_depth: 5", "max_depth:", "max_depth has no value"),
        ("/**/unwrap", "other", "one section for 'unwrap'"),
    ],
)
def test_a_faulty_parameter_file_names_itself_and_the_cause(tmp_path, old, new, cause):
    (path := tmp_path / "p.yaml").write_text(PARAMETERS.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"p.yaml.*{cause}"):
        read_unwrap_parameters(path)


def test_another_nodes_parameter_is_only_reported(tmp_path):
    (path := tmp_path / "p.yaml").write_text("/**: {ros__parameters: {wheel_base: 2, radius: 3}}")
    with pytest.warns(InputWarning, match="wheel_base"):
        assert read_unwrap_parameters(path) == {"radius": 3}
