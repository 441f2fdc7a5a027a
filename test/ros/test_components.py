from importlib.util import find_spec

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from rclpy.parameter import Parameter

from kinect2_kde_unwrap import InputError
from kinect2_kde_unwrap.ros.components import Components
from support.graph import pixels

PACKAGE = "kinect2_kde_unwrap"


def parameters(**values):
    return [Parameter(name, value=value) for name, value in values.items()]


def test_components_share_an_executor_load_and_unload(graph, hall_path):
    components = Components(graph.executor)

    def load(kind, name, rules=(), **values):
        plugin = f"{PACKAGE}::{kind}"
        return components.load(PACKAGE, plugin, name, graph.namespace, rules, parameters(**values))

    try:
        load("BridgeNode", "source", recording=str(hall_path), rate=5)
        near = load("UnwrapNode", "near", ["depth/image_rect:=near"], max_depth=5, backend="cpu")
        load("UnwrapNode", "far", ["depth/image_rect:=far"], backend="cpu")
        assert [node.get_name() for node in components.nodes.values()] == ["source", "near", "far"]
        assert np.nanmax(pixels(graph.next_message("near"))) <= 5
        for kind, values, cause in (
            ("Other", {}, "no component"),
            ("UnwrapNode", {"radius": 0}, "radius"),
        ):
            with pytest.raises(InputError, match=cause):
                load(kind, "faulty", **values)

        components.unload(near)
        graph.wait(lambda: graph.node.count_publishers("near") == 0)
        graph.wait(lambda: graph.node.count_publishers("near/transition_event") == 0)
        assert np.nanmax(pixels(graph.next_message("far"))) > 14
        with pytest.raises(InputError, match="no component has id"):
            components.unload(near)
    finally:
        for unique_id in list(components.nodes):
            components.unload(unique_id)


def test_the_container_serves_load_list_and_unload(graph, hall_path):
    services = pytest.importorskip(
        "composition_interfaces.srv", reason="needs composition_interfaces"
    )
    container = graph.start("container")

    def call(kind, name, **request):
        return graph.call(kind, f"ComponentManager/_container/{name}", **request)

    bridge = {"package_name": PACKAGE, "plugin_name": f"{PACKAGE}::BridgeNode"}
    values = [each.to_parameter_msg() for each in parameters(recording=str(hall_path))]
    loaded = call(
        services.LoadNode, "load_node", **bridge, node_namespace=graph.namespace, parameters=values
    )
    assert loaded.success and loaded.full_node_name == f"{graph.namespace}/bridge"
    assert graph.next_message("raw/packet").height == 4240
    assert (
        "no component" in call(services.LoadNode, "load_node", package_name=PACKAGE).error_message
    )
    assert list(call(services.ListNodes, "list_nodes").unique_ids) == [loaded.unique_id]
    unloaded = [
        call(services.UnloadNode, "unload_node", unique_id=loaded.unique_id) for _ in range(2)
    ]
    assert [each.success for each in unloaded] == [True, False]
    container.stop()


@pytest.mark.skipif(bool(find_spec("composition_interfaces")), reason="needs it to be missing")
def test_the_container_names_what_it_lacks(graph):
    assert "composition_interfaces" in graph.start("container").failure()
