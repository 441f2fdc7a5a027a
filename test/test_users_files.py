"""Files as users save them: valid ones are read, and others are refused in one line."""

import json
import os
import random
import shutil
import warnings
from contextlib import suppress

import numpy as np
import pytest

from kinect2_kde_unwrap import InputError, InputWarning, Intrinsics, open_recording, textfiles
from kinect2_kde_unwrap.color import ColorLens, load_color_camera
from kinect2_kde_unwrap.outputs.calibration_files import store_lens
from kinect2_kde_unwrap.parameter_files import (
    read_sections,
    read_unwrap_parameters,
    split_parameters,
    unused_file,
)
from kinect2_kde_unwrap.sensor.calibration import p0_to_reply
from kinect2_kde_unwrap.sensor.calibration_files import is_ir_camera_file, load_user_calibration
from kinect2_kde_unwrap.sensor.geometry import camera_of
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES
from support import scenes
from support.calibrations import IAI_IR, ROS_CAMERA, write_iai_color

LAUGHS = "a0: &a0 [1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)
)
STAIRS = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))


def parameters(path):
    return split_parameters(read_unwrap_parameters(path))


@pytest.mark.parametrize("read", [parameters, load_user_calibration])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAUGHS, "expands to more than"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 1000}]", "expands to more than"),
        (STAIRS, "nested more than 32"),
        ("a: " + "[" * 10**5, "nested more than 32"),
        ("a: &r {b: *r}", "contains itself"),
        ("max_depth: 1" + "0" * 5000, "100 digits"),
        ("#" * 2**21 + "\n", "limit of 2 MiB"),
        ("a: 1\nmax_depth:8.0\n", "line 2: a space is missing after 'max_depth:'"),
    ],
    ids=["aliases", "long text", "stairs", "deep", "loop", "number", "size", "space"],
)
def test_yaml_past_a_limit_is_refused_in_one_line(tmp_path, read, text, cause):
    (path := tmp_path / "f.yaml").write_text(text)
    with pytest.raises(InputError, match=f"f.yaml.*{cause}") as caught:
        read(path)
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 300


def test_endless_and_blocking_files_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in (("/dev/zero", "larger than"), (tmp_path / "pipe", "holds no")):
        with pytest.raises(InputError, match=cause):
            load_user_calibration(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("[" * 10**4, "nested"), ("[" + "0," * 10**5 + "0]", "values"), ("1" * 5000, "digits")],
    ids=["deep", "many", "number"],
)
def test_json_past_a_limit_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        textfiles.parse_json(text)
    assert textfiles.parse_json(json.dumps({"a": text + '"'})) == {"a": text + '"'}


def mutations(text, count):
    rng = random.Random(0)
    pieces = [
        *"[]{}:,-'\"&*!|>#\n\t\0 ",
        "!!set ",
        "!!int ",
        "<<: ",
        "null",
        "1e999",
        ".nan",
        "9" * 30,
        "\\ud800",
    ]
    for _ in range(count):
        at = rng.randrange(len(text))
        yield text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 3, 8]) :]


@pytest.mark.parametrize("kind", ["parameters", "iai", "ros", "pose", "manifest", "index"])
def test_any_damage_is_read_or_is_an_input_error(tmp_path, hall_path, kind, monkeypatch):
    # Inverting each damaged lens would take a minute.
    usual = camera_of(scenes.CALIBRATION.intrinsics)
    monkeypatch.setattr("kinect2_kde_unwrap.sensor.calibration_files.camera_of", lambda lens: usual)
    folder = write_iai_color(shutil.copytree(hall_path, tmp_path / "r"))
    (folder / "p.yaml").write_text(
        "/**:\n  ros__parameters: {radius: 3, fusion_weights: [1, 2, 3]}\n"
    )
    (folder / "ros.yaml").write_text(ROS_CAMERA)
    name, read = {
        "parameters": ("p.yaml", parameters),
        "iai": ("calib_ir.yaml", load_user_calibration),
        "ros": ("ros.yaml", load_user_calibration),
        "pose": ("calib_pose.yaml", lambda _: load_color_camera(folder)),
        "manifest": ("manifest.json", open_recording),
        "index": ("frames.ndjson", lambda _: open_recording(folder)),
    }[kind]
    read(folder / name)
    refused = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for text in mutations((folder / name).read_text(), 150):
            (folder / name).write_text(text)
            refused += 1
            with suppress(InputError):
                read(folder / name)
                refused -= 1
    assert 20 < refused < 150


def test_another_cameras_calibration_is_refused(tmp_path):
    (path := tmp_path / "c.yaml").write_text(ROS_CAMERA.replace("370", "525").replace("371", "525"))
    with pytest.raises(InputError, match=r"c\.yaml: .*far from the factory lens"):
        load_user_calibration(path)


HALF_SIZE_COLOR = (
    ROS_CAMERA.replace("512", "960")
    .replace("424", "540")
    .replace("370", "530")
    .replace("371", "530")
    .replace("250", "480")
    .replace("210", "270")
)


def test_ir_and_colour_camera_files_are_told_apart_under_any_name(tmp_path):
    iai_color = (write_iai_color(tmp_path / "iai") / "calib_color.yaml").read_text()
    path = tmp_path / "camera.yaml"
    for text in (IAI_IR, ROS_CAMERA):
        path.write_text(text)
        assert is_ir_camera_file(path)
        with pytest.warns(InputWarning, match="no lens for the colour camera"):
            assert load_color_camera(path) is None
        with pytest.raises(InputError, match="other camera"):
            store_lens(path, ColorLens(1060, 1060, 960, 540))
    for text in (iai_color, HALF_SIZE_COLOR, HALF_SIZE_COLOR.replace("960", '"960"')):
        path.write_text(text)
        assert not is_ir_camera_file(path)
        with pytest.warns(InputWarning, match="factory's pose"):
            assert load_color_camera(path).lens.fx > 1000
        with pytest.raises(InputError, match="other camera"):
            store_lens(path, scenes.CALIBRATION.intrinsics.to_ros())


def test_a_stated_image_size_identifies_the_camera_before_the_focal_length(tmp_path):
    (path := tmp_path / "camera.yaml").write_text(ROS_CAMERA.replace("370", "525"))
    assert is_ir_camera_file(path)
    with pytest.raises(InputError, match="other camera"):
        store_lens(path, ColorLens(1060, 1060, 960, 540))


def test_a_lens_that_loses_its_corners_is_warned_of(tmp_path):
    (path := tmp_path / "c.yaml").write_text(ROS_CAMERA.replace("0.05]", "-0.2]"))
    with pytest.warns(InputWarning, match="pixels at the edges get no depth"):
        load_user_calibration(path)


def test_the_rational_model_and_quoted_numbers_are_read(tmp_path):
    text = IAI_IR.replace("cols: 5", 'cols: "8"').replace("5.0e-02", "'5.0e-02', 0.11, -0.02, 0.03")
    (path := tmp_path / "c.yaml").write_text(text + 'image_width: "512"\n')
    lens = load_user_calibration(path).intrinsics
    assert isinstance(lens, Intrinsics) and lens.distortion[4:] == [0.05, 0.11, -0.02, 0.03]
    x, y = (ray[30, 40] for ray in (camera_of(lens).ray_x, camera_of(lens).ray_y))
    r2 = x * x + y * y
    radial = np.polyval([0.05, -0.2, 0.1, 1], r2) / np.polyval([0.03, -0.02, 0.11, 1], r2)
    assert 370 * (x * radial + 0.002 * x * y + 0.002 * (r2 + 2 * x * x)) + 250 == pytest.approx(40)


def test_every_real_calibration_loads(shared, hall_path):
    files = list((shared / "reference").rglob("calib_ir.yaml"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        assert len({open_recording(hall_path, f).calibration.intrinsics for f in files}) >= 2


def test_a_parameter_dump_with_an_unquoted_serial(tmp_path):
    (path := tmp_path / "p.yaml").write_text(
        "/kinect2/unwrap:\n  ros__parameters:\n    serial: 014101745147\n    use_sim_time: false\n"
        "    start_type_description_service: true\n    qos_overrides: {/parameter_events: {a: 1}}\n"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert parameters(path)[0].serial.zfill(12) == "014101745147"
    assert unused_file(path, read_sections(path), ["/kinect2/unwrap"]) is None
    assert "no section" in unused_file(path, read_sections(path), ["/front/unwrap"])
    path.write_text("fps_limit: 10")
    with pytest.warns(InputWarning, match="iai_kinect2's; use 'max_rate'"):
        parameters(path)


def test_two_loose_captures_are_never_interleaved(tmp_path, hall_path):
    (tmp_path / "camera.yaml").write_text(ROS_CAMERA)
    (tmp_path / "p0.bin").write_bytes(p0_to_reply(scenes.CALIBRATION.p0))
    for name in ("a_100_1", "a_367_2", "b_9000_1"):
        (tmp_path / f"{name}.depth").write_bytes(bytes(PACKET_BYTES))
    with pytest.raises(InputError, match=r"several captures \(a, b\)"):
        open_recording(tmp_path)
    assert [each.sequence for each in open_recording(tmp_path / "a")] == [1, 2]
    (tmp_path / "p0.bin").unlink()
    with pytest.warns(InputWarning, match="P0 tables come from"):
        open_recording(tmp_path / "a", hall_path)
    (tmp_path / "b_9000_1.depth").rename(tmp_path / "a_50_3.depth")
    with pytest.warns(InputWarning), pytest.raises(InputError, match="cannot follow"):
        open_recording(tmp_path, hall_path)


def test_our_manifest_has_what_libfreenect2_metal_wants(cli, hall_path):
    manifest = json.loads((hall_path / "manifest.json").read_text())
    assert all(manifest["device"][name] for name in ("serial", "firmware"))
    assert manifest["streams"]["color"]["encoding"] == "jpeg" and len(manifest["clocks"]) == 2
    assert [len(manifest["calibration"][name]) for name in ("color", "ir")] == [26, 9]
    assert open_recording(hall_path).color_calibration is None
    assert "mirrored" in cli("info", hall_path)


def test_quoted_numbers_in_a_parameter_file_are_numbers(tmp_path):
    (tmp_path / "p.yaml").write_text("max_depth: '8.5'\nradius: \"3\"\n")
    _, settings = split_parameters(read_unwrap_parameters(tmp_path / "p.yaml"))
    assert (settings.max_depth, settings.radius) == (8.5, 3)
