"""The unwrap node on the emulated GPU, over DDS."""

import os
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.messages import PRODUCT_TOPICS
from support import scenes
from support.graph import pixels

# The GPU fails while the file that is the first argument exists.
NODE = """
import pathlib, sys
from support import emulated_gpu
failure = pathlib.Path(sys.argv.pop(1))
with emulated_gpu.plugged_in() as gpu:
    gpu.is_broken = failure.exists
    from kinect2_kde_unwrap.ros.unwrap_node import main
    sys.exit(main())
"""
NAMES = ("depth_rect", "ir_rect", "points")
TOPICS = [PRODUCT_TOPICS[name] for name in NAMES]


def start(graph, backend):
    graph.calibrate(scenes.CALIBRATION)
    ros = "--ros-args", "-r", f"__ns:={graph.namespace}", "-p", f"backend:={backend}"
    environment = {"PYTHONPATH": os.pathsep.join(sys.path)}
    return graph.run("-c", NODE, graph.folder / "failure", *ros, environment=environment)


def assert_publishes(graph, settings):
    packet = scenes.simulator("hall").packet().data
    messages = graph.decode(packet, *TOPICS)
    expected = Decoder(scenes.CALIBRATION, settings, "cpu").decode_products(packet, NAMES)
    for name, message in zip(NAMES, messages, strict=True):
        assert pixels(message).shape == expected[name].shape
        tolerance = 1 if name == "ir_rect" else 0.01
        is_close = np.isclose(pixels(message), expected[name], 1e-4, tolerance, equal_nan=True)
        assert is_close.mean() > 0.999, name


def test_cuda_node_follows_its_settings_and_reports_a_failed_gpu(graph, host_cupy):
    node = start(graph, "cuda")
    assert_publishes(graph, Settings())
    assert "back end cuda" in node.log
    changes = {"radius": 1, "max_depth": 6.0, "cloud_stride": 2}
    assert graph.set(**changes).successful
    assert_publishes(graph, Settings(**changes))
    assert_publishes(graph, Settings(**changes))  # into the message's own memory, now pinned

    (graph.folder / "failure").touch()
    packet = scenes.simulator("hall").packet().data
    graph.wait(lambda: "LaunchFailure" in node.log, lambda: graph.send(packet))
    assert graph.set(backend="cpu").successful
    assert_publishes(graph, Settings(**changes))
    node.stop()


def test_cuda_node_moves_to_the_cpu_if_it_chose_the_gpu_itself(graph, host_cupy):
    node = start(graph, "auto")
    assert_publishes(graph, Settings())
    assert "back end cuda" in node.log
    (graph.folder / "failure").touch()
    assert_publishes(graph, Settings())
    assert "back end is now cpu" in node.log
    node.stop()
