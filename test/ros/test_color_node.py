import itertools
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import Decoder, messages, open_recording
from kinect2_kde_unwrap.color import ColorCamera, Colorizer
from kinect2_kde_unwrap.ros.plumbing.conversion import LATCHED, build
from support import board, scenes
from support.calibrations import write_iai_color
from support.graph import pixels

ALL = ("bridge", "unwrap", "color")


def library_products(path, names, full_size=False):
    recording = open_recording(path)
    decoder = Decoder(recording.calibration, backend="cpu")
    colorizer = Colorizer(
        ColorCamera.fitted(recording.color_calibration), decoder.camera.lens, full_size
    )
    return colorizer, [
        colorizer.products(
            color, decoder.decode_products(packet, ["depth_rect"])["depth_rect"], names
        )
        for packet, color in recording.pairs()
        if color
    ]


@pytest.mark.parametrize("groups", [[ALL], [(name,) for name in ALL]], ids=["together", "apart"])
def test_a_pairs_messages_have_one_stamp_and_the_librarys_values(graph, color_path, groups):
    given = [
        ("-p", f"bridge:{each}") for each in (f"recording:={color_path}", "color:=true", "rate:=4")
    ]
    processes = [graph.start("nodes", *itertools.chain(*given), nodes=group) for group in groups]
    topics = messages.COLOR_TOPICS
    *outputs, info, _ = graph.together(*topics.values(), "color/camera_info", "depth/image_rect")
    colorizer, expected = library_products(color_path, topics)
    assert any(
        all(
            np.array_equal(pixels(m), made[name], True)
            for name, m in zip(topics, outputs, strict=True)
        )
        for made in expected
    )
    frames = [each.header.frame_id.split("_")[1] for each in (*outputs, info)]
    assert frames == ["rgb", "rgb", "rgb", "ir", "ir", "ir", "rgb"]
    assert (info.width, list(info.k)) == (960, pytest.approx(colorizer.lens.matrix.ravel()))
    assert [field.name for field in outputs[-1].fields] == ["x", "y", "z", "rgb"]
    assert bytes(graph.next_message("raw/color").data) == scenes.room_color().data
    for process in processes:
        process.stop()


def test_iai_topics_and_the_full_size(graph, color_path):
    graph.start("nodes", nodes=ALL, recording=color_path, color=True, rate=2, iai_topics=True)
    names = "image_color_rect", "image_depth_rect", "camera_info"
    for prefix, width in (("qhd", 960), ("hd", 1920)):
        bgr, depth, info = graph.together(*(f"{prefix}/{name}" for name in names))
        assert (bgr.encoding, depth.encoding, depth.width, info.width) == (
            "bgr8",
            "16UC1",
            width,
            width,
        )
        expected = library_products(color_path, ["color_rect"], prefix == "hd")[1][0]["color_rect"]
        np.testing.assert_array_equal(pixels(bgr)[..., ::-1], expected)
        for name in names:
            graph.ignore(f"{prefix}/{name}")
    small, large, grey = graph.together("sd/points", "qhd/points", "qhd/image_mono")
    assert (small.width, large.width, small.fields[3].name, grey.encoding) == (
        512,
        960,
        "rgb",
        "8UC1",
    )
    assert graph.set("color", size="full").successful
    graph.wait(lambda: graph.next_message("color/image_rect").width == 1920)


def test_a_real_chessboard_lines_up_through_the_topics(graph, shared, tmp_path):
    folder, rough = board.write_recording(shared / "reference/colour/board", tmp_path / "r")
    graph.start(
        "nodes", nodes=ALL, recording=tmp_path / "r", color=True, rate=5, calibration=folder
    )
    color, ir = graph.together("color/image_in_depth", "ir/image_rect")
    assert board.miss_pixels(pixels(color), pixels(ir), rough) < 0.4


def test_bad_colour_is_logged_and_inputs_are_subscribed_only_on_demand(graph):
    node = graph.start("color_node")
    graph.diagnosis("color", lambda report: report["summary"] == "idle")
    assert graph.node.count_subscribers("raw/color") == 0
    images, jpeg, header = (
        graph.listen("color/image_rect"),
        scenes.room_color().data,
        build.header(5, "a"),
    )

    def sending(data):
        return lambda: graph.publisher("raw/color").publish(build.color(header, data))

    graph.calibrate(scenes.CALIBRATION)
    graph.wait(lambda: "waiting for raw/color_info" in node.log, sending(jpeg))
    factory = scenes.simulator("room").color_calibration
    graph.publisher("raw/color_info", LATCHED).publish(build.color_calibration(header, factory))
    for data, cause in (
        (jpeg[:999], "cut short"),
        (b"GIF", "not a JPEG"),
        (jpeg[:20] + jpeg[-2:], "damaged"),
    ):
        graph.wait(lambda c=cause: c in node.log, sending(data))
    broken = replace(factory, values=factory.values[:6] + (9.0,) * 20)
    graph.publisher("raw/color_info").publish(build.color_calibration(header, broken))
    graph.wait(lambda: "describes no camera" in node.log)
    assert not images and graph.node.count_subscribers("depth/image_rect") == 0
    graph.wait(lambda: images, sending(jpeg))
    node.stop()


def test_the_colour_frame_is_in_tf(graph):
    kind = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs").TFMessage
    frame, found = f"{graph.namespace[1:]}_ir_optical_frame", []
    graph.node.create_subscription(
        kind, "/tf_static", lambda m: found.extend(m.transforms), LATCHED
    )
    graph.start(
        "nodes", nodes=("bridge", "color"), source="simulator", frames=1, color=True, frame_id=frame
    )
    (placed, *_) = graph.wait(lambda: [each for each in found if each.header.frame_id == frame])
    assert placed.child_frame_id == frame.replace("_ir_", "_rgb_")
    assert placed.transform.translation.x == pytest.approx(0.052, abs=1e-4)


@pytest.fixture(scope="module")
def dim_path(tmp_path_factory):
    """Colour at half the rate, on the odd frames."""
    return scenes.write_room(tmp_path_factory.mktemp("recordings") / "dim", 4, (1, 3))


@pytest.mark.parametrize("node", ["bridge", "unwrap"])
def test_a_rate_limit_keeps_the_frames_with_colour(graph, dim_path, node):
    limit = "-p", f"{node}:max_rate:=1"
    graph.start("nodes", *limit, nodes=ALL, recording=dim_path, color=True, rate=8)
    depths, pairs = graph.listen("depth/image_rect"), graph.listen("depth_registered/image_rect")
    graph.wait(lambda: len(pairs) >= 3)
    stamps = [[messages.stamp_ns(each.header) for each in inbox] for inbox in (depths, pairs)]
    assert stamps[1][-3:] == [each for each in stamps[0] if each <= stamps[1][-1]][-3:]
    if node == "unwrap":  # which does not throttle a reader of colour alone
        colors, last = graph.listen("color/image_rect"), pairs[-1]
        graph.wait(lambda: len(colors) >= 9)
        assert len(pairs) - 1 - pairs.index(last) <= 5
        graph.together("color/image_rect", "depth_registered/image_rect")


def test_the_frame_is_named_and_the_cloud_thinned_with_half_a_calibration(
    graph, color_path, tmp_path
):
    (write_iai_color(tmp_path / "c") / "calib_pose.yaml").unlink()
    given = {"recording": color_path, "color": True, "rate": 4, "calibration": tmp_path / "c"}
    own = "-p", "bridge:color_frame_id:=eye", "-p", "color:cloud_stride:=4"
    nodes = graph.start("nodes", *own, nodes=ALL, **given)
    topics = "color/image_rect", "depth_registered/points", "depth/image_color", "depth/camera_info"
    color, cloud, on_depth, info = graph.together(*topics)
    assert (color.header.frame_id, cloud.width, cloud.height) == ("eye", 128, 106)
    assert (on_depth.header, on_depth.width) == (info.header, info.width)
    assert "factory's pose" in nodes.log
