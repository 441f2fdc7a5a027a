import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from lifecycle_msgs.msg import TransitionEvent
from std_msgs.msg import String

from kinect2_kde_unwrap.ros.plumbing.startup import STARTUP_QOS

DEPTH = "depth/image_rect"


def collect(graph, kind, topic, qos):
    received = []
    graph.node.create_subscription(kind, topic, received.append, qos)
    return received


def assert_idle(graph, node, counter):
    first, second = (graph.diagnosis(node, lambda r: "not active" in r["summary"]) for _ in "12")
    assert first[counter] == second[counter] and second["level"] == "WARN"


def test_deactivating_stops_the_work_and_activating_resumes_it(graph, hall_path):
    process = graph.start("nodes", recording=hall_path, rate=5, backend="cpu")
    graph.next_message(DEPTH)
    for node, counter in (("unwrap", "received_frames"), ("bridge", "published_frames")):
        assert graph.state(node) == "active"
        assert not graph.transition(node, "configure")
        assert graph.transition(node, "deactivate")
        assert_idle(graph, node, counter)
        assert graph.transition(node, "activate")
        graph.next_message(DEPTH)
    assert "set autostart to false" in process.log
    assert "only be set at start" in graph.set(autostart=False).reason
    assert graph.transition("bridge", "active_shutdown")
    assert_idle(graph, "bridge", "published_frames")
    process.stop()


def test_without_autostart_it_waits_for_a_manager(graph, hall_path):
    process = graph.start("nodes", recording=hall_path, rate=5, backend="cpu", autostart=False)
    events = collect(graph, TransitionEvent, "unwrap/transition_event", 20)
    startup = collect(graph, String, "unwrap/startup", STARTUP_QOS)
    depths = graph.listen(DEPTH)
    graph.wait(lambda: startup and startup[-1].data == "inactive")
    assert_idle(graph, "bridge", "published_frames")
    assert graph.state("unwrap") == "unconfigured" and not depths
    for name in ("configure", "activate", "deactivate", "cleanup", "configure", "activate"):
        assert graph.transition("bridge", name) and graph.transition("unwrap", name)
    graph.next_message(DEPTH)
    graph.wait(lambda: events and events[-1].goal_state.label == "active")
    graph.wait(lambda: startup[-1].data == "ready")
    process.stop()
