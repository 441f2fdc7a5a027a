"""The readiness signal that the launch argument `play` waits for."""

import signal

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from rclpy.parameter import Parameter

from kinect2_kde_unwrap import InputError
from kinect2_kde_unwrap.ros.components import Components
from support.graph import PATIENCE_S

PACKAGE = "kinect2_kde_unwrap"


def start_waiter(graph, *names, flags=()):
    full_names = [f"{graph.namespace}/{name}" for name in names]
    return graph.start("wait_for_nodes", nodes=(*full_names, *flags))


def assert_succeeds(waiter):
    assert waiter.popen.wait(PATIENCE_S) == 0, waiter.log


def test_it_waits_for_every_node_even_if_lazy_and_without_subscribers(graph):
    waiter = start_waiter(graph, "unwrap", "color")
    graph.start("unwrap_node", lazy=True)
    graph.wait(lambda: "unwrap: ready" in waiter.log)
    assert waiter.popen.poll() is None
    graph.start("color_node")
    assert_succeeds(waiter)
    # The signal is latched, so a waiter that starts later gets it too.
    assert_succeeds(start_waiter(graph, "unwrap", "color"))


def test_nodes_in_one_process_are_subscribed_when_they_are_ready(graph):
    waiter = start_waiter(graph, "unwrap", "color")
    graph.start("nodes", nodes=("unwrap", "color"))
    assert_succeeds(waiter)
    graph.wait(lambda: graph.node.count_subscribers("raw/packet") == 1)


def test_a_node_that_stops_while_it_compiles_is_never_ready(graph, tmp_path):
    waiter = start_waiter(graph, "unwrap")
    empty_cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    graph.wait(lambda: graph.node.count_subscribers("unwrap/startup"))
    node = graph.start("unwrap_node", backend="cpu", environment=empty_cache)
    graph.wait(lambda: "unwrap: starting" in waiter.log and (tmp_path / "cache").exists())
    node.stop()
    assert "unwrap stopped before all nodes were ready" in waiter.failure()


def test_a_component_that_fails_to_load_is_reported_until_it_loads(graph):
    components = Components(graph.executor, host=graph.node)

    def load(radius):
        parameters = [Parameter("radius", value=radius)]
        plugin = f"{PACKAGE}::UnwrapNode"
        return components.load(PACKAGE, plugin, "unwrap", graph.namespace, (), parameters)

    with pytest.raises(InputError):
        load(radius=0)
    assert "unwrap failed: radius" in start_waiter(graph, "unwrap").failure()
    unique_id = load(radius=2)
    try:
        assert_succeeds(start_waiter(graph, "unwrap"))
    finally:
        components.unload(unique_id)


def test_a_timeout_an_invalid_name_and_a_signal_are_not_success(graph):
    assert "not ready after 0.2 s" in start_waiter(graph, "x", flags=("--timeout", 0.2)).failure()
    assert "error" in start_waiter(graph, "no name").failure()
    waiter = start_waiter(graph, "unwrap")
    graph.wait(lambda: graph.node.count_subscribers("unwrap/startup"))
    waiter.popen.send_signal(signal.SIGTERM)
    assert waiter.popen.wait(PATIENCE_S) == 130 and "Traceback" not in waiter.log
