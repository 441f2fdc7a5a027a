"""The unwrap node on a robot: its body, its mount from TF, and frames that clear no space."""

import itertools
import shutil
import subprocess
from functools import cache
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.floor.plane import Floor
from kinect2_kde_unwrap.navigation.body import pose_above
from kinect2_kde_unwrap.ros.plumbing.conversion import LATCHED, build
from kinect2_kde_unwrap.ros.unwrap.health import WINDOW_FRAMES, Health
from kinect2_kde_unwrap.ros.unwrap.mount import CACHE_NS, MAX_AGE_NS, MountLookup, pose_matrix
from kinect2_kde_unwrap.simulation import Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course, standing
from support import scenes
from support.graph import PATIENCE_S, pixels

MARKS, CLEARS, DEPTH = "costmap/obstacle_points", "costmap/free_points", "depth/image_rect"
MOUNT = Mount(0.7, 0.4)
DECK = [0.0, 0.8, -0.2, 0.2, 0.0, 0.3]
SECOND_NS = 10**9
HAS_TF = bool(find_spec("tf2_ros"))
needs_tf = pytest.mark.skipif(not HAS_TF, reason="needs tf2_ros")


@cache
def room_with_deck():
    scene = (*make_course("bare_floor", MOUNT).scene, standing(0, 0, (0.4, 0.3, 0.8), 0.1))
    return Simulator(scene, motion=lambda frame: MOUNT.pose()).packet().data


def sensor_pose(height=MOUNT.height, x=0.0):
    pose = pose_above(Floor.of_mount(height, MOUNT.pitch, 0.0))
    pose[0, 3] = x
    return pose


def tf_message(stamp_ns, parent, child, pose, kind=SimpleNamespace):
    types = {each.__name__: each for each in (TransformStamped, Transform, Vector3, Quaternion)}
    made = messages.MessageBuilder(types | {"TFMessage": kind}, bytes, list)
    return made.transform(build.header(stamp_ns, parent), child, pose[:3, :3], pose[:3, 3])


def nearest(graph, **how):
    return np.nanmin(pixels(graph.decode(room_with_deck(), "scan", **how)[0]))


def start(graph, *arguments, **parameters):
    graph.calibrate(scenes.CALIBRATION)
    return graph.start("unwrap_node", *arguments, backend="cpu", **parameters)


def test_body_boxes_is_a_live_parameter(graph):
    start(graph)
    assert not graph.get("body_boxes")[0] and nearest(graph) < 0.8
    for value in (DECK, [0, 1, -1, 1, 0, 1], "[0, 0.8, -0.2, 0.2, 0, 0.3]"):
        assert graph.set(body_boxes=value).successful
    assert list(graph.get("body_boxes")[0]) == DECK and nearest(graph) > 2
    for value, cause in (([1, 2], "needs six"), ("[a]", "list of numbers"), (None, "list of")):
        assert cause in graph.set(body_boxes=value).reason
    assert graph.set(body_boxes=[]).successful and nearest(graph) < 0.8


@pytest.mark.parametrize(
    ("in_file", "flags", "expected"),
    [
        ("[]", {}, []),
        ("[0, 1, -1, 1, 0, 2]", {}, [0, 1, -1, 1, 0, 2]),
        ("[]", {"body_boxes": "[0, 0.8, -0.2, 0.2, 0, 0.3]"}, DECK),
        (DECK, {"body_boxes": "[]"}, []),
    ],
)
def test_body_boxes_at_start(graph, tmp_path, in_file, flags, expected):
    (file := tmp_path / "p.yaml").write_text(f"/**: {{ros__parameters: {{body_boxes: {in_file}}}}}")
    flags = [part for name, value in flags.items() for part in ("-p", f"{name}:={value}")]
    start(graph, "--params-file", file, *flags)
    assert list(graph.get("body_boxes")[0]) == expected


@pytest.mark.skipif(not shutil.which("ros2"), reason="needs ros2cli")
@pytest.mark.parametrize("boxes", [[], DECK])
def test_a_dump_loads_again(graph, tmp_path, boxes):
    def ros2_param(verb, *arguments):
        name = f"{graph.namespace}/unwrap"
        command = "ros2", "param", verb, "--no-daemon", "--spin-time", "4", name, *arguments
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
        assert done.returncode == 0, done.stderr
        return done.stdout

    node = start(graph)
    assert graph.set(body_boxes=boxes).successful
    (file := tmp_path / "dump.yaml").write_text(ros2_param("dump"))
    assert graph.set(body_boxes=[0, 1] * 3).successful
    assert "body_boxes successful" in ros2_param("load", file)
    assert list(graph.get("body_boxes")[0]) == boxes
    node.stop()
    graph.wait(lambda: graph.node.count_publishers("scan") == 0)
    start(graph, "--params-file", file)
    assert list(graph.get("body_boxes")[0]) == boxes


def assert_only_marks_and_depth(graph, packet, **how):
    withheld = graph.listen(CLEARS), graph.listen("scan")
    stamps = {messages.stamp_ns(graph.decode(packet, MARKS, DEPTH, **how)[0].header) for _ in "123"}
    graph.diagnosis("unwrap", bool)
    assert not [m for inbox in withheld for m in inbox if messages.stamp_ns(m.header) in stamps]


def test_a_covered_lens_is_an_error_and_clears_nothing(graph):
    node, covered = start(graph), Simulator(wall(0.03, 0.0)).packet().data
    graph.listen(DEPTH)
    report = graph.diagnosis("unwrap", lambda r: r["level"] == "ERROR", lambda: graph.send(covered))
    assert "covered" in report["summary"]

    graph.decode(room_with_deck(), MARKS, CLEARS, "scan")
    assert_only_marks_and_depth(graph, covered)
    assert "clears no space" in node.log
    graph.decode(room_with_deck(), MARKS, CLEARS, "scan")
    report = graph.diagnosis(
        "unwrap", lambda r: r["level"] == "OK", lambda: graph.send(room_with_deck())
    )
    assert int(report["uncleared_frames"]) >= 3


def test_one_odd_frame_neither_raises_nor_hides_a_problem():
    def reported(frames):
        health = Health()
        return "".join(
            health.add(frame.strip("."), "", None) or health.report()[1] or "." for frame in frames
        )

    assert reported("..x..") == "....."
    assert reported("xxx.xx") == reported("xx.x.x") == ".xxxxx"
    assert reported("xx" + "." * WINDOW_FRAMES) == "." + "x" * WINDOW_FRAMES + "."


class StandInBuffer:
    """Where tf2 is missing: one transform, which it has only for the stamps that it was given."""

    def __init__(self, cache_time):
        self.by_stamp = {}
        self.clear = self.by_stamp.clear

    def set_transform(self, transform, authority):
        self.by_stamp[messages.stamp_ns(transform.header)] = transform

    def lookup_transform_core(self, target, source, time):
        found = self.by_stamp[time.nanoseconds or max(self.by_stamp, default=0)]
        return {(found.header.frame_id, found.child_frame_id): found}[target, source]


def test_the_lookup_takes_a_recent_transform_and_survives_jumps_in_time():
    stand_in = SimpleNamespace(Buffer=StandInBuffer, TransformException=KeyError)
    lookup = MountLookup(__import__("tf2_ros") if HAS_TF else stand_in)

    def tell(stamp_ns, height):
        lookup._on_tf(tf_message(stamp_ns, "base", "eye", sensor_pose(height)))

    def height_at(stamp_ns):
        pose, problem = lookup.at("base", "eye", stamp_ns)
        return None if problem else pose[2, 3]

    now = 100 * SECOND_NS
    assert lookup.at("base", "eye", now).pose is None
    tell(now, 1.0)
    lookup._on_tf(tf_message(now + 1, "eye", "eye_level_frame", np.eye(4)))
    assert lookup.at("eye", "eye_level_frame", now + 1).problem
    assert height_at(now + MAX_AGE_NS) == 1.0
    late = lookup.at("base", "eye", now + MAX_AGE_NS + 1)
    assert "out of date" in late.problem and late.pose == pytest.approx(sensor_pose(1.0))

    now -= SECOND_NS  # a bag starts again
    assert height_at(now) is None
    tell(now, 2.0)
    assert height_at(now + 1) == 2.0
    tell(now + 2 * CACHE_NS, 3.0)  # one message with a wrong stamp
    assert height_at(now + 2) is None
    tell(now + 3, 4.0)
    assert height_at(now + 4) == 4.0


def test_a_transform_becomes_its_matrix():
    pose = pose_above(Floor.of_mount(1.2, 0.7, 2.5))
    (stamped,) = tf_message(1, "base", "eye", pose).transforms
    assert pose_matrix(stamped.transform) == pytest.approx(pose)


@pytest.mark.skipif(HAS_TF, reason="needs tf2_ros to be missing")
def test_base_frame_names_the_missing_package(graph):
    assert "tf2_ros" in start(graph, base_frame="base").failure()
    start(graph)
    assert "tf2_ros" in graph.set(base_frame="base").reason
    graph.decode(room_with_deck(), CLEARS)


@needs_tf
def test_the_mount_is_interpolated_from_tf_and_without_it_nothing_is_cleared(graph):
    from tf2_msgs.msg import TFMessage

    # The lens is 3 m ahead of the base, so the deck is masked only if TF is used.
    node = start(graph, body_boxes=[3.0, 3.8, *DECK[2:]])
    assert graph.set(base_frame="base").successful
    assert_only_marks_and_depth(graph, room_with_deck())
    report = graph.diagnosis(
        "unwrap",
        lambda r: "no pose of eye in base" in r["summary"],
        lambda: graph.send(room_with_deck()),
    )
    assert report["level"] == "WARN"

    static = graph.node.create_publisher(TFMessage, "/tf_static", LATCHED)
    static.publish(tf_message(0, "lift", "eye", sensor_pose(0.0, x=3.0), TFMessage))
    moving = graph.node.create_publisher(TFMessage, "/tf", 10)
    stamps, scans = itertools.count(2 * 10**18, SECOND_NS), graph.listen("scan")

    def lift_and_send():
        stamp = next(stamps)
        for each, sign in ((stamp - SECOND_NS // 4, -1), (stamp + SECOND_NS // 4, 1)):
            lift = np.eye(4)
            lift[2, 3] = MOUNT.height + 0.5 * sign
            moving.publish(tf_message(each, "base", "lift", lift, TFMessage))
        graph.send(room_with_deck(), stamp - SECOND_NS)

    graph.diagnosis("unwrap", lambda r: r["level"] == "OK" and len(scans) > 12, lift_and_send)
    assert np.nanmin(pixels(scans[-1])) > 2
    assert_only_marks_and_depth(graph, room_with_deck(), stamp=next(stamps) + SECOND_NS)
    assert "out of date" in node.log
    node.stop()
