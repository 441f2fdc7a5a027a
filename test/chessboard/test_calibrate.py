"""`kinect2-kde calibrate`, on a simulated sensor whose lens is not what its factory says."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from kinect2_kde_unwrap import Decoder, open_recording
from kinect2_kde_unwrap.color import ColorCamera, load_color_camera
from kinect2_kde_unwrap.color.frames import decode_jpeg
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from kinect2_kde_unwrap.sensor.clock import FRAME_NS
from kinect2_kde_unwrap.simulation import Box, Pose, SensorModel, Simulator, render, stage
from support.scenes import CALIBRATION

cv2 = pytest.importorskip("cv2", reason="needs OpenCV")
BOARD = "--board", "5x7", "--square", 0.05
FACTORY = CALIBRATION.intrinsics
TRUE = replace(CALIBRATION, intrinsics=replace(FACTORY, fx=370, fy=370, cx=258, cy=203))
VIEWS, TOO_FAR_M = 14, 0.02


def chessboard(seed):
    uniform = np.random.default_rng(seed).uniform
    z = 0.75 + 0.9 * (seed % 5) / 4
    pose = Pose((z * uniform(-0.35, 0.35), z * uniform(-0.15, 0.15), z), *uniform(-0.5, 0.5, 3))
    places = (
        pose.position + pose.rotation @ [0.05 * (x - 2.5), 0.05 * (y - 3.5), 0]
        for x in range(6)
        for y in range(8)
        if (x + y) % 2
    )
    squares = (Box(replace(pose, position=tuple(at)), (0.05, 0.05, 2e-4), 0.08) for at in places)
    return Box(pose, (0.42, 0.52, 1e-4), 0.7), *squares


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    """Each view lasts two frames. The sensor reads 2 cm too far."""
    packets, colors, delay = [], [], render.delay
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stage.render, "delay", lambda path_m: delay(path_m + 2.1 * TOO_FAR_M))
        patch.setattr("kinect2_kde_unwrap.simulation.color._CELLS_M", ())
        for seed in range(VIEWS):
            sensor = Simulator(chessboard(seed), seed, SensorModel(multipath=0), calibration=TRUE)
            for frame in range(2):
                packets.append(replace(sensor.packet(frame), stamp_ns=len(packets) * FRAME_NS))
            colors.append(replace(sensor.color(), stamp_ns=packets[-1].stamp_ns - 10**7))
    path = tmp_path_factory.mktemp("board") / "waved"
    write_directory(path, CALIBRATION, packets, sensor.color_calibration, colors)
    return path


def test_the_lens_and_the_depth_shift_are_recovered(cli, waved, tmp_path):
    printed = cli("calibrate", waved, *BOARD, "-o", tmp_path / "c")
    assert "held out" in printed and (tmp_path / "c/coverage.png").exists()
    lens, camera = (
        load_user_calibration(tmp_path / "c").intrinsics,
        load_color_camera(tmp_path / "c"),
    )
    assert (lens.fx, lens.fy, camera.lens.fx) == pytest.approx((370, 370, 1081.37), rel=0.003)
    assert (lens.cx, lens.cy) == pytest.approx((258, 203), abs=1.5)
    recording = open_recording(waved, tmp_path / "c")
    depth = Decoder(recording.calibration, backend="cpu").decode(next(iter(recording))).depth
    assert abs(np.nanmedian(depth - Simulator(chessboard(0), calibration=TRUE).truth())) < 0.003
    stored = cv2.FileStorage(str(tmp_path / "c/calib_pose.yaml"), cv2.FILE_STORAGE_READ)
    assert stored.getNode("translation").mat().ravel() == pytest.approx([-0.052, 0, 0], abs=0.003)
    assert "--overwrite" in cli("calibrate", waved, *BOARD, "-o", tmp_path / "c", status=1)


@pytest.fixture(scope="module")
def captures(waved, tmp_path_factory):
    folder, recording = tmp_path_factory.mktemp("captures"), open_recording(waved)
    decoder = Decoder(TRUE, backend="cpu")
    for n, (packet, color) in enumerate(recording.pairs(range(1, 20, 2))):
        frame = decoder.decode(packet)
        images = {
            "ir": frame.ir.astype(np.uint16),
            "depth": np.rint(np.nan_to_num(frame.depth) * 1000).astype(np.uint16),
            "color": decode_jpeg(color.data, True)[:, ::-1, :3],
        }
        for kind, pixels in images.items():
            Image.fromarray(pixels).save(folder / f"{n:04d}_sync_{kind}.png", compress_level=0)
    return folder


def test_iai_kinect2s_captures_are_accepted(cli, captures, tmp_path):
    assert "--square" not in cli("calibrate", captures, *BOARD, "-o", tmp_path)
    user = load_user_calibration(tmp_path)
    assert user.intrinsics.fx == pytest.approx(370, rel=0.008)
    assert user.depth_shift_m == pytest.approx(-TOO_FAR_M, abs=0.008)
    assert isinstance(load_color_camera(tmp_path), ColorCamera)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (("--board", "6x8"), "give --board 5x7"),
        (("--board", "4x6"), "give --board 5x7"),
        (("--square", 0.03), "about 0.05"),
        (("--frames", ":5"), "too few views"),
    ],
)
def test_a_mistake_gets_advice_and_no_files(cli, captures, tmp_path, flags, advice):
    assert advice in cli("calibrate", captures, *BOARD, *flags, "-o", tmp_path / "c", status=1)
    assert not (tmp_path / "c").exists()


def test_views_that_are_all_alike_are_refused(cli, captures, tmp_path):
    (tmp_path / "same").mkdir()
    for n in range(9):
        for kind in ("ir", "depth"):
            (tmp_path / f"same/{n:04d}_{kind}.png").symlink_to(captures / f"0000_sync_{kind}.png")
    assert "too alike" in cli(
        "calibrate", tmp_path / "same", *BOARD, "-o", tmp_path / "c", status=1
    )


def test_a_board_printed_a_little_small_is_warned_of(cli, captures, tmp_path):
    printed = cli("calibrate", captures, *BOARD, "--square", 0.052, "-o", tmp_path)
    size = re.search(r"warning: .* about ([\d.]+) m.*--square", printed)[1]
    assert float(size) == pytest.approx(0.05, rel=0.015)


def test_a_folder_as_users_save_it_gives_all_its_whole_captures(cli, captures, tmp_path):
    folder = shutil.copytree(captures, tmp_path / "mixed")
    (folder / "._0000_sync_ir.png").write_bytes(b"Mac OS X")
    (folder / "0001_sync_color.png").unlink()
    (cut := folder / "0002_sync_ir.png").write_bytes(cut.read_bytes()[:999])
    for file in list(folder.glob("000[5-9]_sync_[id]*")):
        file.rename(folder / file.name.replace("_sync", ""))
    printed = cli("calibrate", folder, *BOARD, "-o", tmp_path / "c")
    for part in ("._0000", "0001_sync_color", cut.name, "5 colour captures", "9 of 10 captures"):
        assert part in printed


def test_colour_alone_and_a_print_that_is_blank_in_infrared_get_advice(cli, captures, tmp_path):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(captures / "0000_sync_color.png", folder / "0000_color.png")
    flags = *BOARD, "-o", tmp_path / "c"
    assert "no IR image" in cli("calibrate", folder, *flags, status=1)
    for kind in ("ir", "depth"):
        Image.fromarray(np.full((424, 512), 900, np.uint16)).save(folder / f"0000_{kind}.png")
    assert "laser print" in cli("calibrate", folder, *flags, status=1)


def test_the_boards_size_is_found_in_the_middle_of_the_captures(cli, captures, tmp_path):
    folder = shutil.copytree(captures, tmp_path / "far")
    for n in (0, 1, 8, 9):
        Image.fromarray(np.full((424, 512), 900, np.uint16)).save(folder / f"000{n}_sync_ir.png")
    flags = *BOARD, "--board", "6x8", "-o", tmp_path / "c"
    assert "give --board 5x7" in cli("calibrate", folder, *flags, status=1)
