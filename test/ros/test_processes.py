import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap.transport import PROFILE_VARIABLES, profile_environment
from support import scenes
from support.graph import pixels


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
    assert re.search(r"rate: [\d.]+ Hz.*\nlatency: median \d+ ms.*\nCPU time: \d", printed)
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
    for name in PROFILE_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    (profile,) = profile_environment().values()
    assert profile.endswith("fastdds_localhost.xml")


def test_one_process_hands_packets_over_and_still_serves_a_recorder(graph, hall_path):
    nodes = graph.start("nodes", recording=hall_path, rate=5, max_depth=6)
    assert np.nanmax(pixels(graph.next_message("depth/image_rect"))) <= 6
    assert graph.node.count_subscribers("raw/packet") == 0
    assert graph.next_message("raw/packet").height == 4240
    assert graph.set(max_depth=4).successful and graph.set("bridge", max_rate=2).successful
    assert not graph.set("bridge", rate=2).successful
    # A publisher outside the process is heard too.
    graph.decode(scenes.simulator("room").packet().data, "depth/image_rect")
    assert "ignoring" not in nodes.log
    nodes.stop()


def test_a_killed_nodes_segment_is_removed_by_the_next(graph, hall_path):
    killed = graph.start("bridge_node", recording=hall_path)
    graph.next_message("raw/p0")
    mapped = Path(f"/proc/{killed.popen.pid}/maps").read_text()
    segments = set(map(Path, re.findall(r"(?m)/dev/shm/fast(?:rtps|dds)_[0-9a-f]+$", mapped)))
    killed.popen.kill()
    killed.popen.wait()
    for segment in segments:
        with suppress(FileNotFoundError):
            os.utime(f"{segment}_el", (0, 0))
    graph.start("bridge_node", recording=hall_path)
    graph.wait(lambda: not all(map(Path.exists, segments)))
