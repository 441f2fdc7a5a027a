import os
import re
import subprocess
import sys

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap.transport import profile_environment


def test_the_demo_measures_draws_and_leaves_no_process(tmp_path, hall_path):
    options = (
        "--seconds",
        "2",
        "--points",
        "--recording",
        hall_path,
        "--picture",
        tmp_path / "p.png",
    )
    command = [sys.executable, "-m", "kinect2_kde_unwrap.ros.demo", *options]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as demo:
        printed = demo.stdout.read()
    assert demo.returncode == 0 and (tmp_path / "p.png").stat().st_size > 10_000
    assert re.search(r"rate: [\d.]+ Hz.*\nlatency: median \d+ ms", printed)
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


def test_ctrl_c_during_the_first_compile_is_clean(graph, tmp_path):
    cache = tmp_path / "cache"
    node = graph.start("unwrap_node", backend="cpu", environment={"NUMBA_CACHE_DIR": str(cache)})
    graph.wait(cache.exists)
    node.stop()
    assert "back end" not in node.log


def test_a_users_own_dds_profile_is_kept(monkeypatch):
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", "mine.xml")
    assert profile_environment() == {}
    monkeypatch.delenv("FASTRTPS_DEFAULT_PROFILES_FILE")
    assert profile_environment()["FASTRTPS_DEFAULT_PROFILES_FILE"].endswith("fastdds_localhost.xml")
