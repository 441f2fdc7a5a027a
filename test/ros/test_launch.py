"""The launch file, on a full ROS 2 with this package built."""

import launch_pytest
import numpy as np
import pytest
from ament_index_python import get_package_share_path, get_packages_with_prefixes
from composition_interfaces.srv import ListNodes, UnloadNode
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, RegisterEventHandler
from launch.event_handlers import OnProcessExit
from launch.launch_description_sources import PythonLaunchDescriptionSource
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from kinect2_kde_unwrap.recordings.bag_writer import write_raw_bag
from support import scenes
from support.graph import pixels

PACKAGE = "kinect2_kde_unwrap"
pytestmark = pytest.mark.skipif(
    PACKAGE not in get_packages_with_prefixes(), reason="needs the package built by colcon"
)


@pytest.fixture
def exit_codes():
    return {}


def launching(graph, exit_codes, **arguments):
    file = get_package_share_path(PACKAGE) / "launch/kinect2.launch.py"
    arguments["namespace"] = graph.namespace

    def note(event, context):
        exit_codes[event.process_name] = event.returncode

    return LaunchDescription(
        [
            RegisterEventHandler(OnProcessExit(on_exit=note)),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(file)),
                launch_arguments=[(name, str(value)) for name, value in arguments.items()],
            ),
            launch_pytest.actions.ReadyToTest(),
        ]
    )


@launch_pytest.fixture
def processes(graph, exit_codes, hall_path, tmp_path):
    file = tmp_path / "p.yaml"
    file.write_text(
        "unwrap: {ros__parameters: {max_depth: 12}}\nbridge: {ros__parameters: {rate: 10}}"
    )
    return launching(graph, exit_codes, recording=hall_path, params_file=file, composed=False)


@launch_pytest.fixture
def composed(graph, exit_codes):
    return launching(graph, exit_codes, source="simulator", composed=True, iai_topics=True)


@launch_pytest.fixture
def together(graph, exit_codes, color_path):
    return launching(graph, exit_codes, recording=color_path, color=True, iai_topics=True)


@launch_pytest.fixture
def played(graph, exit_codes, tmp_path):
    pytest.importorskip("rosbags", reason="needs rosbags")
    packets = scenes.simulator("hall").packets(10)
    write_raw_bag(tmp_path / "bag", scenes.CALIBRATION, packets, graph.namespace, "sqlite3")
    graph.listen("depth/image_rect")
    return launching(graph, exit_codes, play=tmp_path / "bag", lazy=True, composed=True)


@launch_pytest.fixture(params=["auto", "true", "false"])
def managed(request, graph, exit_codes, hall_path, tmp_path):
    (file := tmp_path / "p.yaml").write_text("unwrap: {ros__parameters: {body_boxes: []}}")
    arguments = {"recording": hall_path, "params_file": file, "composed": request.param}
    return launching(graph, exit_codes, autostart=False, **arguments)


@pytest.mark.launch(fixture=managed)
def test_without_autostart_the_nodes_wait_to_be_activated(graph):
    for node in ("bridge", "unwrap"):
        assert graph.state(node) == "unconfigured"
        assert graph.transition(node, "configure") and graph.transition(node, "activate")
    assert graph.next_message("costmap/obstacle_points").width
    assert not graph.get("body_boxes")[0]


@pytest.mark.launch(fixture=played)
def test_a_bag_is_played_once_the_nodes_are_ready(graph, exit_codes):
    graph.wait(lambda: graph.listen("depth/image_rect"))
    assert [code for name, code in exit_codes.items() if "wait_for_nodes" in name] == [0]


@pytest.mark.launch(fixture=together)
def test_by_default_one_process_gives_rgbd_and_its_frames(graph, exit_codes):
    color, depth = graph.together("qhd/image_color_rect", "qhd/image_depth_rect")
    assert (color.encoding, depth.encoding) == ("bgr8", "16UC1") and pixels(depth).any()
    assert graph.next_message("sd/image_depth_rect").encoding == "16UC1"
    placed = {}

    def note(message):
        placed.update({each.child_frame_id: each for each in message.transforms})

    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    graph.node.create_subscription(TFMessage, "/tf_static", note, latched)
    beside = graph.wait(lambda: placed.get(color.header.frame_id))
    assert beside.transform.translation.x == pytest.approx(0.052, abs=0.005)
    optical = graph.wait(lambda: placed.get(beside.header.frame_id))
    assert optical.header.frame_id == f"{graph.namespace[1:]}_link"
    yield
    assert len(exit_codes) == 2 and set(exit_codes.values()) == {0}


@pytest.mark.launch(fixture=processes)
def test_output_arrives_follows_a_parameter_and_ends_cleanly(graph, exit_codes):
    first = graph.next_message("depth/image_rect")
    assert 10 < np.nanmax(pixels(first)) <= 12
    assert first.header.frame_id == f"{graph.namespace[1:]}_ir_optical_frame"
    assert graph.set(max_depth=4.0).successful
    graph.wait(lambda: np.nanmax(pixels(graph.next_message("depth/image_rect"))) <= 4)
    yield
    assert len(exit_codes) >= 2 and set(exit_codes.values()) == {0}


@pytest.mark.launch(fixture=composed)
def test_components_load_under_iai_names_and_unload(graph, exit_codes):
    assert graph.next_message("sd/image_depth_rect").encoding == "16UC1"
    listed = graph.call(ListNodes, "container/_container/list_nodes")
    ids = dict(zip(listed.full_node_names, listed.unique_ids, strict=True))
    assert sorted(ids) == [f"{graph.namespace}/bridge", f"{graph.namespace}/unwrap"]
    unwrap = ids[f"{graph.namespace}/unwrap"]
    assert graph.call(UnloadNode, "container/_container/unload_node", unique_id=unwrap).success
    graph.wait(lambda: graph.node.count_publishers("sd/image_depth_rect") == 0)
    assert graph.next_message("raw/packet").height == 4240
    yield
    assert set(exit_codes.values()) == {0}


@launch_pytest.fixture
def renamed(graph, exit_codes, hall_path, tmp_path):
    (file := tmp_path / "p.yaml").write_text("bridge: {ros__parameters: {frame_id: eye}}")
    return launching(graph, exit_codes, recording=hall_path, params_file=file, unwrap=False)


@pytest.mark.launch(fixture=renamed)
def test_tf_reaches_the_frame_that_the_parameter_file_names(graph):
    received, latched = [], QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    graph.node.create_subscription(TFMessage, "/tf_static", received.append, latched)
    link = f"{graph.namespace[1:]}_link"
    (found,) = graph.wait(
        lambda: [t for each in received for t in each.transforms if t.header.frame_id == link]
    )
    assert found.child_frame_id == graph.next_message("raw/packet").header.frame_id == "eye"
