"""Colour: its geometry, registration and pairing, and the commands that write it."""

import io
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from kinect2_kde_unwrap import InputError, InputWarning, Intrinsics, open_recording
from kinect2_kde_unwrap.color import (
    ColorCamera,
    Colorizer,
    FactoryColor,
    load_color_camera,
)
from kinect2_kde_unwrap.color.calibration import pinhole_rays
from kinect2_kde_unwrap.color.frames import decode_jpeg, encode_jpeg
from kinect2_kde_unwrap.recordings.bag_writer import write_raw_bag
from kinect2_kde_unwrap.simulation import Box, Pose, render, wall
from kinect2_kde_unwrap.simulation.color import paint
from support import board, scenes
from support.calibrations import ROS_CAMERA, write_iai_color

LENS = scenes.CALIBRATION.intrinsics.to_ros()
FACTORY = FactoryColor.ideal(scenes.CALIBRATION.intrinsics)
SCENE = (*wall(4), Box(Pose((0, 0, 1), yaw=0.6, roll=0.3), (0.4, 0.4, 0.05), 0.8))


def view(lens, size, position=(0, 0, 0)):
    rays = np.moveaxis(pinhole_rays(lens, *size), 0, -1).astype(np.float32)
    return render.cast(SCENE, Pose(position), rays), rays


@pytest.fixture(params=["factory", "iai"])
def camera(request, tmp_path):
    if request.param == "factory":
        return ColorCamera.fitted(FACTORY)
    return load_color_camera(write_iai_color(tmp_path))


@pytest.mark.parametrize("full_size", [False, True])
def test_registered_depth_is_what_the_colour_camera_would_measure(camera, full_size):
    colorizer = Colorizer(camera, LENS, full_size)
    depth = colorizer.products(b"", view(LENS, (424, 512))[0].depth, ["depth_in_color"])[
        "depth_in_color"
    ]
    truth = view(colorizer.lens, colorizer.size, (0.052, 0, 0))[0].depth
    width = depth.shape[1]
    inner = np.s_[:, int(0.15 * width) : int(0.85 * width)]
    depth, truth = depth[inner], truth[inner]
    assert not ((depth > 1.3) & (depth < 3.99)).any()
    assert np.nanpercentile(np.abs(depth - truth), 99.5) < 0.001
    # The only gap is the wall that the box hides from the IR camera: 52 mm of parallax wide.
    holes, rows = np.isnan(depth), (truth < 2).any(axis=1)
    assert holes[rows].sum(axis=1).mean() == pytest.approx(colorizer.lens.fx * 0.052 * 0.8, rel=0.2)
    assert holes[~rows].sum() < 0.02 * holes.sum()
    assert not holes[:, : depth.shape[1] // 3].any() and holes[truth < 2].mean() < 0.01


def test_each_depth_pixel_gets_its_own_surfaces_colour_or_black(camera):
    colorizer = Colorizer(camera, LENS)
    seen, rays = view(colorizer.lens, colorizer.size, (0.052, 0, 0))
    rgb = paint(seen, rays, Pose((0.052, 0, 0)))
    hit, rays = view(LENS, (424, 512))
    names = ["color_in_depth", "color_points", "color_rect"]
    picked, points, rectified = colorizer.products(encode_jpeg(rgb), hit.depth, names).values()
    assert np.abs(rectified.astype(int) - rgb).mean() < 5
    black = ~picked.any(axis=2)
    seen_at = (rays * hit.depth[..., None])[~black] - [0.052, 0, 0]
    column, row = np.rint(colorizer.lens.matrix[:2] @ (seen_at / seen_at[:, 2:]).T).astype(int)
    error = np.abs(picked[~black].astype(int) - rgb[row.clip(0, 539), column])
    assert np.median(error) <= 4 and np.mean(error > 30) < 0.02
    assert black[:15].all() and black[205].sum() == pytest.approx(365 * 0.052 * 0.65, abs=3)
    assert (hit.depth[205][black[205]] > 3).all()
    np.testing.assert_allclose(points[..., :3], rays * hit.depth[..., None], atol=1e-5)
    np.testing.assert_array_equal(points[..., 3:].copy().view(np.uint8)[..., 2::-1], picked)


def test_a_distorted_colour_image_is_rectified(tmp_path):
    camera = load_color_camera(write_iai_color(tmp_path, k1=0.1))
    rgb = np.zeros((1080, 1920, 3), np.uint8)
    x = round(959.5 + 1081.37 * 0.6 * (1 + 0.1 * 0.36))
    rgb[:, x - 3 : x + 4] = 255
    rectified = Colorizer(camera, LENS, True).products(encode_jpeg(rgb), None, ["color_rect"])
    line = rectified["color_rect"][540, :, 0].astype(float)
    assert np.average(np.arange(1920), weights=line**2) == pytest.approx(
        959.5 + 1081.37 * 0.6, abs=0.6
    )


@pytest.mark.parametrize("name", ["room", "real"])
def test_libfreenect2s_registration_is_reproduced(shared, name):
    folder = shared / "reference/colour/factory"
    parameters, expected = (
        json.loads((folder / "parameters.json").read_text()),
        np.load(folder / f"{name}.npz"),
    )
    ir = Intrinsics(**parameters["ir"])
    camera = ColorCamera.fitted(FactoryColor.from_names(parameters["color"], ir))
    theirs = {key: expected[key][:, ::-1] for key in expected}
    depth = theirs["undistorted_mm"] / np.float32(1000)
    colorizer = Colorizer(camera, ir.to_ros())
    x, y, _ = positions = colorizer.positions(depth)
    assert np.nanmax(np.abs([1919 - x - theirs["color_x"], y - theirs["color_y"]])) < 0.05
    has_color = theirs["color_index"] >= 0
    hidden = ~colorizer.visible(depth)[has_color]
    assert np.mean(hidden == theirs["occluded"][has_color]) > 0.995 and hidden.sum() > 300
    pinhole = Colorizer(replace(camera, factory=None), ir.to_ros()).positions(depth)
    assert np.sqrt(((pinhole - positions)[:2, has_color] ** 2).sum(axis=0).mean()) < 1.1


def test_a_real_chessboard_lines_up_with_its_ir_image(shared, cli, tmp_path):
    folder, rough = board.write_recording(shared / "reference/colour/board", tmp_path / "r")
    cli(
        "decode", tmp_path / "r", "-o", tmp_path / "o", "--format", "numpy", "--calibration", folder
    )
    saved = np.load(tmp_path / "o/000000.npz")
    assert board.miss_pixels(saved["color_in_depth"], saved["ir_rect"], rough) < 0.4
    assert board.miss_pixels(np.roll(saved["color_in_depth"], 1, 1), saved["ir_rect"], rough) > 0.6


def small_jpeg():
    file = io.BytesIO()
    Image.new("RGB", (64, 48)).save(file, "JPEG")
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda jpeg: jpeg[: len(jpeg) // 2], "cut short"),
        (lambda jpeg: jpeg + bytes(2**21), "over the sensor's 2 MiB"),
        (lambda jpeg: b"", "not a JPEG"),
        (lambda jpeg: jpeg[:20] + jpeg[-2:], "damaged"),
        (lambda jpeg: small_jpeg(), "64x48"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        decode_jpeg(change(scenes.room_color().data), False)


@pytest.mark.parametrize("values", [(0.0,) * 26, (1081.0,) * 26, (np.nan,) * 26, (1.0,) * 5])
def test_an_unusable_factory_calibration_is_refused(values):
    with pytest.raises(InputError, match="colour calibration"):
        ColorCamera.fitted(FactoryColor(values, FACTORY.ir))


@pytest.mark.parametrize("full_size", [False, True])
def test_without_simplejpeg_pillow_gives_the_same_picture(monkeypatch, full_size):
    pytest.importorskip("simplejpeg", reason="needs simplejpeg")
    fast = decode_jpeg(scenes.room_color().data, full_size)
    monkeypatch.setattr("kinect2_kde_unwrap.color.frames._fast_decoder", lambda: None)
    plain = decode_jpeg(scenes.room_color().data, full_size)
    assert np.abs(fast[..., :3].astype(int) - plain[..., :3]).mean() < 1.5


def test_padding_after_a_jpeg_is_ignored():
    jpeg = scenes.room_color().data
    np.testing.assert_array_equal(decode_jpeg(jpeg + bytes(8192), False), decode_jpeg(jpeg, False))


def test_depth_in_millimetres_is_refused():
    colorizer = Colorizer(ColorCamera.fitted(FACTORY), LENS)
    with pytest.raises(InputError, match="millimetres"):
        colorizer.products(b"", np.full((424, 512), 1500.0), ["depth_in_color"])


def test_saved_images_register_as_the_sensors_frames_do(camera):
    colorizer, depth = Colorizer(camera, LENS), view(LENS, (424, 512))[0].depth
    made = colorizer.products(scenes.room_color(), depth, ["color", "color_points"])
    again = colorizer.products(made["color"], depth, ["color_points"])
    np.testing.assert_array_equal(again["color_points"], made["color_points"])
    with pytest.raises(InputError, match="960x540"):
        colorizer.products(made["color"][:100], depth, ["color_points"])


def test_points_at_and_pixels_of_are_inverses(camera):
    colorizer = Colorizer(camera, LENS)
    truth, rays = view(colorizer.lens, colorizer.size, (0.052, 0, 0))
    pixels = np.array([[450, 270], [700, 100], [2, 2], [-50, 9000]])
    points = colorizer.points_at(pixels, view(LENS, (424, 512))[0].depth)
    expected = (rays * truth.depth[..., None] + [0.052, 0, 0])[pixels[:2, 1], pixels[:2, 0]]
    np.testing.assert_allclose(points[:2], expected, atol=0.002)
    np.testing.assert_allclose(colorizer.pixels_of(points[:2]), pixels[:2], atol=1e-3)
    assert np.isnan(points[2:]).all() and np.isnan(colorizer.pixels_of([0, 0, -1])).all()


def test_the_coloured_cloud_can_be_thinned():
    depth, camera = view(LENS, (424, 512))[0].depth, ColorCamera.fitted(FACTORY)
    depth[:100] = np.nan
    whole, thin = (
        Colorizer(camera, LENS, False, *how).products(scenes.room_color(), depth, ["color_points"])
        for how in ((), ((5, 3), False))
    )
    expected = whole["color_points"][100::5, ::3].reshape(1, -1, 4)
    assert thin["color_points"].tobytes() == expected.tobytes()


def test_a_half_finished_calibration_keeps_the_factorys_part(tmp_path):
    factory = replace(ColorCamera.fitted(FACTORY), translation_m=np.array([-0.05, 0.001, 0]))
    (write_iai_color(tmp_path, k1=0.1) / "calib_pose.yaml").unlink()
    with pytest.warns(InputWarning, match="factory's pose"):
        camera = load_color_camera(tmp_path, "", factory)
    assert camera.lens.k1 == 0.1 and camera.translation_m is factory.translation_m
    (tmp_path / "calib_color.yaml").write_text("%YAML:1.0\n---\n")
    with pytest.warns(InputWarning, match="factory's"):
        assert load_color_camera(tmp_path) is None


def test_a_camera_file_is_used_or_refused(tmp_path):
    text = ROS_CAMERA.replace("512", "960").replace("424", "540")
    (file := tmp_path / "c.yaml").write_text(
        text.replace("370, 0, 250, 0, 371, 210", "520, 0, 479.5, 0, 521, 270")
    )
    with pytest.warns(InputWarning, match="pose"):
        lens = load_color_camera(file).lens
    assert (lens.fx, lens.fy, lens.cx, lens.k1) == (1040, 1042, 959.5, 0.1)
    file.write_text("max_depth: 5")
    with pytest.raises(InputError, match="camera_matrix is missing"):
        load_color_camera(file)


def test_every_format_of_recording_gives_its_colour(color_path, tmp_path):
    pytest.importorskip("rosbags", reason="needs rosbags")
    directory = open_recording(color_path)
    packets, colors = (
        (replace(f, stamp_ns=f.stamp_ns + 10**9) for f in each)
        for each in (directory, directory.colors())
    )
    write_raw_bag(tmp_path / "bag", directory.calibration, packets, "a", "mcap", FACTORY, colors)
    (loose := tmp_path / "loose").mkdir()
    for entry in map(json.loads, (color_path / "frames.ndjson").read_text().splitlines()):
        name = f"x_{entry['device_timestamp']}_{entry['index']}.{entry['path'].split('.')[1]}"
        shutil.copy(color_path / entry["path"], loose / name)
    bag = open_recording(tmp_path / "bag")
    for recording in (directory, bag, open_recording(loose, directory.calibration)):
        found = [color and bytes(color.data) for _, color in recording.pairs()]
        assert found == [scenes.room_color().data, None, scenes.room_color().data]
    assert directory.color_calibration == bag.color_calibration == FACTORY


def test_decode_adds_colour_and_changes_nothing_else(cli, color_path, tmp_path):
    def decoded(kind, *flags):
        cli(
            "decode",
            color_path,
            "-o",
            path := tmp_path / f"{kind}{len(flags)}",
            "--format",
            kind,
            *flags,
        )
        return path

    plain, colored = decoded("png", "--no-color"), decoded("png")
    for file in plain.rglob("*.[pty]*"):
        assert file.read_bytes() == (colored / file.relative_to(plain)).read_bytes()
    pairs = [line.split() for line in (colored / "color/associations.txt").read_text().splitlines()]
    rgb, depth = (np.asarray(Image.open(colored / "color" / pairs[1][n])) for n in (1, 3))
    arrays = decoded("numpy")
    saved = np.load(arrays / "000002.npz")
    assert len(pairs) == 2 and "color_rect" not in np.load(arrays / "000001.npz")
    np.testing.assert_array_equal(rgb, saved["color_rect"])
    np.testing.assert_allclose(depth, np.nan_to_num(saved["depth_in_color"]) * 1000, atol=0.51)
    header, _, body = (decoded("ply") / "000002.ply").read_bytes().partition(b"end_header\n")
    colors = np.frombuffer(body, np.uint8).reshape(-1, 23)[:, 20:]
    picked = saved["color_in_depth"]
    assert b"uchar blue" in header
    np.testing.assert_allclose(colors[colors.any(1)].mean(0), picked[picked.any(2)].mean(0), atol=2)
    assert Image.open(decoded("preview") / "000000.png").width > 1500


def test_a_decoded_bag_has_the_colour_topics_and_their_frame(cli, color_path, tmp_path):
    reader = pytest.importorskip("rosbags.rosbag2", reason="needs rosbags").Reader
    cli("decode", color_path, "-o", tmp_path, "--format", "bag")
    with reader(tmp_path) as bag:
        counts = {name: topic.msgcount for name, topic in bag.topics.items()}
    names = "/kinect2/depth/points", "/kinect2/depth_registered/points", "/tf_static"
    assert [counts[name] for name in names] == [3, 2, 1]


def test_bad_colour_does_not_stop_the_depth(cli, color_path, tmp_path):
    path = shutil.copytree(color_path, tmp_path / "r")
    (path / "frames/color/0000000000.jpg").write_bytes(b"text")
    decode = "decode", path, "--format", "numpy", "--overwrite", "-o", tmp_path / "o"
    assert "not a JPEG" in cli(*decode)
    assert ["color_rect" in np.load(tmp_path / f"o/00000{n}.npz") for n in range(3)] == [0, 0, 1]
    manifest = json.loads((path / "manifest.json").read_text())
    del manifest["calibration"]["color"]
    (path / "manifest.json").write_text(json.dumps(manifest))
    assert "no colour calibration" in cli(*decode) and "no colour calibration" in cli(
        *decode, "--color", status=1
    )


def test_a_mesh_is_coloured(cli, color_path, tmp_path):
    open3d = pytest.importorskip("open3d", reason="needs Open3D")
    cli("mesh", color_path, "-o", tmp_path / "m.ply", "--voxel", 0.1)
    mesh = open3d.io.read_triangle_mesh(str(tmp_path / "m.ply"))
    colorizer = Colorizer(ColorCamera.fitted(FACTORY), LENS)
    image = colorizer.products(scenes.room_color(), None, ["color_rect"])["color_rect"]
    points = np.asarray(mesh.vertices) - [0.052, 0, 0]
    column, row = np.rint(colorizer.lens.matrix[:2] @ (points / points[:, 2:]).T).astype(int)
    error = np.abs(
        255 * np.asarray(mesh.vertex_colors) - image[row.clip(0, 539), column.clip(0, 959)]
    )
    assert np.median(error) < 5
