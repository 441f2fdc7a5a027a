"""A mesh is true, or the frames that went wrong are named."""

import signal

import numpy as np
import pytest

from kinect2_kde_unwrap.evaluation.mesh import Fusion
from kinect2_kde_unwrap.evaluation.tracking import Problem, Tracker
from kinect2_kde_unwrap.recordings.trajectory import Trajectory, format_trajectory
from support.turns import BARE, FURNISHED, LENS, depth, distances, hand_held

open3d = pytest.importorskip("open3d", reason="needs Open3D")


def vertices_of(path):
    return np.asarray(open3d.io.read_triangle_mesh(str(path)).vertices)


def test_a_full_turn_gives_a_true_mesh():
    fusion = Fusion(LENS, 0.05, 8)
    for degrees in range(0, 363, 3):
        fusion.add(depth(FURNISHED, hand_held(degrees)))
    assert not fusion.skipped
    assert np.mean(distances(FURNISHED, fusion.mesh()[0]) < 0.05) > 0.9


def test_lost_frames_are_left_out_and_the_track_is_found_again():
    tracker = Tracker(LENS)
    for degrees in (0, 3, 6, 90, 180, 270, 4):
        pose, problem = tracker.track(depth(FURNISHED, hand_held(degrees)))
        assert problem == (Problem.LOST if degrees > 6 else None)
    np.testing.assert_allclose(pose, hand_held(4), atol=0.005)


def test_a_bare_wall_is_reported():
    tracker = Tracker(LENS)
    problems = [tracker.track(depth(BARE, hand_held(degrees)))[1] for degrees in (0, 2)]
    assert problems == [None, Problem.UNSURE]


def test_a_slip_is_noticed_where_the_turn_closes():
    tracker = Tracker(LENS)
    for degrees in range(0, 342, 4):
        _, problem = tracker.track(depth(FURNISHED, hand_held(degrees)))
        if degrees == 40:  # as if the path had drifted since its start
            for key in tracker._keyframes[:2]:
                key.pose[:3, 3] += 0.15
    assert problem == Problem.SLIPPED


def test_a_crop_box_follows_an_object_on_a_turntable():
    boxes = [((-9, -9, -9), (9, 0.6, 9)), ((-0.2, 0.3, 1.1), (0.2, 0.6, 1.3))]
    boxes += [((-0.15, 0.15, 1.15), (0.0, 0.3, 1.25))]
    fusion, axis = Fusion(LENS, 0.01, 8, crop=(-0.4, 0, 0.8, 0.4, 0.57, 1.6)), np.array([0, 0, 1.2])
    for degrees in range(0, 180, 3):
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        pose = np.array([[cos, 0, sin, 0], [0, 1, 0, 0], [-sin, 0, cos, 0], [0, 0, 0, 1]])
        pose[:3, 3] = axis - pose[:3, :3] @ axis
        fusion.add(depth(boxes, pose, 0.001))
    assert not fusion.skipped
    assert np.mean(distances(boxes[1:], fusion.mesh()[0]) < 0.03) > 0.9


def test_a_path_is_interpolated_but_not_across_a_gap(tmp_path):
    poses = (0, hand_held(178)), (10**8, hand_held(182)), (10**9, hand_held(0))
    (file := tmp_path / "path.txt").write_text(format_trajectory(poses))
    np.testing.assert_allclose(Trajectory(file).at(25 * 10**6), hand_held(179), atol=0.002)
    assert Trajectory(file).at(5 * 10**8) is None


def test_a_path_is_written_and_read(cli, hall_path, tmp_path):
    path, flags = tmp_path / "path.txt", ("--voxel", 0.2, "--overwrite", "-o", tmp_path / "m.ply")
    cli("mesh", hall_path, *flags, "--save-poses", path)
    rows, before = np.loadtxt(path), vertices_of(tmp_path / "m.ply").mean(axis=0)
    np.savetxt(path, rows[:2] + 10 * np.eye(8)[1])
    assert "frames 2 have no pose" in cli("mesh", hall_path, *flags, "--poses", path)
    moved = vertices_of(tmp_path / "m.ply").mean(axis=0) - before
    assert moved == pytest.approx([10, 0, 0], abs=0.5)
    for wrong, cause in ((rows + 99 * np.eye(8)[0], "no pose for any"), (rows[:, 1:], "line 1")):
        np.savetxt(path, wrong)
        assert cause in cli("mesh", hall_path, *flags, "--poses", path, status=1)


def test_ctrl_c_gives_the_mesh_so_far_but_replaces_none(cli, hall_path, tmp_path, monkeypatch):
    add, file = Fusion.add, tmp_path / "m.ply"
    monkeypatch.setattr(Fusion, "add", lambda *a: signal.raise_signal(signal.SIGINT) or add(*a))
    assert "tracked 1 frames" in cli("mesh", hall_path, "-o", file, "--voxel", 0.2, status=130)
    assert len(vertices_of(file))
    file.write_text("whole")
    cli("mesh", hall_path, "-o", file, "--overwrite", status=130)
    assert file.read_text() == "whole"
