"""The paper's experiments, on simulated recordings."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, open_recording
from kinect2_kde_unwrap.evaluation.depth_files import read_depth
from kinect2_kde_unwrap.evaluation.ground_truth import fuse_ground_truth
from kinect2_kde_unwrap.evaluation.mesh import Fusion
from kinect2_kde_unwrap.evaluation.noise_fit import fit_models, measure
from kinect2_kde_unwrap.evaluation.pose_grid import confirmed, register
from kinect2_kde_unwrap.method.likelihood import NoiseCurve
from kinect2_kde_unwrap.parameter_files import read_unwrap_parameters, split_parameters
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.geometry import camera_of
from kinect2_kde_unwrap.sensor.packet import GAINS
from kinect2_kde_unwrap.simulation import Pose, SensorModel, Simulator, make_scene, wall
from support import scenes


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    path = tmp_path_factory.mktemp("still") / "hall"
    write_directory(path, scenes.CALIBRATION, scenes.simulator("hall").packets(100))
    yield path
    shutil.rmtree(path)


def test_ground_truth_is_right_and_keeps_more_than_one_frame(cli, still, tmp_path):
    cli("ground-truth", still, "-o", tmp_path / "truth.bin")
    fused, hall = read_depth(tmp_path / "truth.bin"), scenes.simulator("hall")
    assert np.mean(np.abs(fused - hall.truth())[np.isfinite(fused + hall.truth())] < 0.3) >= 0.998
    single = Decoder(hall.calibration, backend="cpu").decode(hall.packet()).depth
    assert np.isfinite(fused).sum() > np.isfinite(single).sum()
    assert "--overwrite" in cli("ground-truth", still, "-o", tmp_path / "truth.bin", status=1)


def test_other_positions_confirm_true_depth_and_drop_a_false_patch():
    pytest.importorskip("open3d", reason="needs Open3D")
    room, camera = make_scene("room"), camera_of(scenes.CALIBRATION.intrinsics)
    truth, others = scenes.simulator("room").truth(), []
    depth, patch = truth.copy(), np.s_[330:400, 150:350]
    depth[patch] += 0.6  # a floor that multipath has sunk
    for position in ((0.25, 0, 0), (-0.2, -0.2, 0)):
        other = Simulator(room, motion=lambda frame, at=position: Pose(at)).truth()
        transform = register(camera.points(depth), camera.points(other))
        assert np.allclose(transform[:3, 3], np.negative(position), atol=0.02)
        others.append((other, camera, transform))
    kept = np.isfinite(confirmed(depth, camera, others))
    assert kept[patch].mean() < 0.02 and kept[np.isfinite(truth)].mean() > 0.55
    with pytest.raises(InputError, match="lines up"):
        register(camera.points(depth), camera.points(np.full_like(depth, 12)))


def test_ground_truth_takes_several_recordings(cli, hall_path, tmp_path):
    pytest.importorskip("open3d", reason="needs Open3D")
    cli("simulate", "-o", tmp_path / "beside", "--frames", 2, "--position", 0.3, 0)
    printed = cli("ground-truth", hall_path, tmp_path / "beside", "-o", tmp_path / "truth.npy")
    assert float(re.findall(r"is ([\d.]+) m from", printed)[0]) == pytest.approx(0.3, abs=0.03)
    error = np.abs(read_depth(tmp_path / "truth.npy") - scenes.simulator("hall").truth())
    assert np.mean(error < 0.3) > 0.6 and np.mean(error > 0.3) < 0.001


def test_ground_truth_drops_what_moved():
    packets = [Simulator(wall(distance)).packet() for distance in (2.0, 2.5)]
    assert np.isfinite(fuse_ground_truth(packets, 2, scenes.CALIBRATION)).mean() < 0.01


def test_fit_noise_recovers_the_sensor_and_writes_the_nodes_parameters(cli, still, tmp_path):
    pytest.importorskip("matplotlib", reason="needs matplotlib")
    fit = "fit-noise", still, "-o", tmp_path / "noise.yaml", "--phase-filter", "none"
    assert "at least 10 frames" in cli(*fit, "--frames", ":2", status=1)
    printed = cli(*fit, "--frames", ":20")
    fitted = [float(each) for each in re.findall(r"noise: ([\d.]+)", printed)]
    assert fitted == pytest.approx([3.3, 0.25], rel=0.1)
    _, settings = split_parameters(read_unwrap_parameters(tmp_path / "noise.yaml"))
    for amplitude in (25, 40, 60):
        true = np.sqrt((3.3**2 + 0.25 * amplitude) * 2 / 3) * np.array(GAINS) / amplitude
        assert NoiseCurve.of(settings).sigma(np.full(3, amplitude)) == pytest.approx(true, rel=0.1)


def test_without_shot_noise_the_simple_models_are_the_read_noise():
    room = Simulator(make_scene("room"), model=SensorModel(read_noise=2, shot_noise=0))
    fit = fit_models(measure(room.packets(15), room.calibration).spreads["none"])
    for name in ("noise_gamma", "noise_sigma_z"):
        assert fit[name] == pytest.approx(2 * np.sqrt(2 / 3) * np.array(GAINS), rel=0.1)


def test_a_mesh_is_more_complete_with_kde_than_with_crt(cli, tmp_path):
    open3d = pytest.importorskip("open3d", reason="needs Open3D")
    moving = Simulator(make_scene("hall", 1), 1, motion=True)
    packets, truth = list(moving.packets(6)), moving.truth(0)
    write_directory(tmp_path / "r", moving.calibration, packets)
    decoder = Decoder(moving.calibration, backend="cpu")
    surface = decoder.camera.points(truth)[::4, ::4]
    surface = surface[np.isfinite(surface).all(axis=-1)]
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(surface))

    def covered(name, *flags):
        cli("mesh", tmp_path / "r", "-o", tmp_path / name, *flags)
        vertices = open3d.io.read_triangle_mesh(str(tmp_path / name)).vertices
        distances = cloud.compute_point_cloud_distance(open3d.geometry.PointCloud(vertices))
        return np.mean(np.asarray(distances) < 0.1)

    assert covered("kde.ply") > covered("crt.ply", "--crt") + 0.1

    fusion = Fusion(decoder.camera.lens, 0.2, 18.75)
    for packet in [*open_recording(tmp_path / "r"), replace(packets[0], data=bytes(2984960))]:
        fusion.add(decoder.decode_products(packet, ["depth_rect"])["depth_rect"])
    depth = decoder.decode_products(packets[-1], ["depth_rect"])["depth_rect"]
    fusion.add(depth, sigma=np.ones_like(depth))  # too imprecise to be used
    assert fusion.skipped == 2
    np.testing.assert_allclose(fusion.poses[-1][:3, 3], moving.pose(5).position, atol=0.03)
