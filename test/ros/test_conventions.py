"""What ROS users expect of any camera: compressed topics, QoS overrides and set_camera_info."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

pytest.importorskip("rclpy", reason="needs ROS 2")

from rclpy.qos import ReliabilityPolicy
from sensor_msgs.srv import SetCameraInfo

from kinect2_kde_unwrap.color import ColorLens
from kinect2_kde_unwrap.ros.plumbing.conversion import build
from support import scenes
from support.graph import pixels


def unpacked(message):
    data, is_depth = bytes(message.data), "compressedDepth" in message.format
    image = np.asarray(Image.open(io.BytesIO(data[12 * is_depth :])), float)
    if not message.format.startswith("32FC1"):
        return image
    _, scale, offset = struct.unpack_from("<iff", data)
    return scale / np.where(image > 0, image - offset, np.nan)


def test_compressed_topics_hold_their_images_and_follow_a_remapping(graph, color_path):
    given = {"recording": color_path, "color": True, "rate": 3, "iai_topics": True}
    remap = "-r", "depth/image_rect_raw:=sd/image_depth_rect"
    graph.start("nodes", *remap, nodes=("bridge", "unwrap", "color"), **given)
    for topic, tolerance in {
        "depth/image_rect/compressedDepth": 5e-4,
        "sd/image_depth_rect/compressedDepth": 0,
        "sd/image_depth_rect/compressed": 0,
        "ir/image_rect/compressed": 0,
        "ir/image_rect_mono/compressed": 3,
        "color/image_rect/compressed": 3,
        "qhd/image_color_rect/compressed": 3,
    }.items():
        graph.next_message(topic)
        raw, packed = graph.together(base := topic.rpartition("/")[0], topic)
        expected = pixels(raw)[..., ::-1] if raw.encoding == "bgr8" else pixels(raw)
        assert packed.format.startswith(f"{raw.encoding}; ") and len(packed.data) < len(raw.data)
        assert np.array_equal(np.isnan(unpacked(packed)), np.isnan(expected))
        assert np.nanmean(np.abs(unpacked(packed) - expected)) <= tolerance, topic
        graph.ignore(topic), graph.ignore(base)


def test_qos_overrides_take_effect_or_give_a_warning(graph, tmp_path):
    (file := tmp_path / "p.yaml").write_text(f"""
unwrap:
  ros__parameters:
    qos_overrides:
      {graph.namespace}/depth/points: {{publisher: {{reliability: best_effort, depth: 1}}}}
      /nowhere: {{publisher: {{depth: 1}}}}
""")
    packets = f"qos_overrides.{graph.namespace}/raw/packet.subscription.reliability"
    node = graph.start("unwrap_node", "--params-file", file, **{packets: "best_effort"})
    for find, topic in (
        (graph.node.get_publishers_info_by_topic, "depth/points"),
        (graph.node.get_subscriptions_info_by_topic, "raw/packet"),
    ):
        (found,) = graph.wait(lambda f=find, t=topic: f(f"{graph.namespace}/{t}"))
        assert found.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
    graph.wait(lambda: "/nowhere.publisher.depth has no effect" in node.log)
    assert graph.get(packets) == ["best_effort"]
    assert "must be one of" in graph.start("unwrap_node", **{packets: "sure"}).failure()


def test_set_camera_info_is_stored_and_used_and_loses_nothing(graph, color_path, tmp_path):
    home, header = {"XDG_DATA_HOME": str(tmp_path)}, build.header(1, "")
    given = {"recording": color_path, "color": True, "rate": 4}
    every = "bridge", "unwrap", "color"
    first = graph.start("nodes", nodes=every, environment=home, **given)
    graph.next_message("color/camera_info")
    graph.next_message("depth/camera_info")

    def store(camera, *lens):
        info = build.info(header, *lens)
        return graph.call(SetCameraInfo, f"{camera}/set_camera_info", camera_info=info)

    lens = scenes.CALIBRATION.intrinsics.to_ros()
    for fx in (370, 372):
        assert store("unrectified", replace(lens, fx=fx)).success
        graph.wait(lambda fx=fx: graph.next_message("depth/camera_info").k[0] == fx)
    assert "another camera" in store("unrectified", replace(lens, fx=500)).status_message
    assert store("color", ColorLens(520, 520, 480, 270, 0.02), (540, 960)).success
    graph.wait(lambda: graph.next_message("color/camera_info").k[0] == 520)
    stored = sorted(each.name for each in tmp_path.rglob("calib_*"))
    assert stored == ["calib_color.yaml", "calib_ir.yaml", "calib_ir.yaml.1.old"]

    first.stop()
    second = graph.start("nodes", nodes=every, environment=home, **given)
    graph.wait(lambda: second.log.count("set_camera_info stored in") >= 2)
    assert graph.next_message("depth/camera_info").k[0] == 372
    assert graph.next_message("color/camera_info").k[0] == 520
    second.stop()
    third = graph.start("unwrap_node", environment=home)
    other = replace(scenes.CALIBRATION.intrinsics, fx=361.0)
    graph.calibrate(replace(scenes.CALIBRATION, intrinsics=other))
    graph.wait(lambda: "calibrated: {'fx': 361.0" in third.log)


@pytest.mark.parametrize("name", ["", "new.yaml"])
def test_a_url_may_name_a_place_to_store_into(graph, tmp_path, name):
    (folder := tmp_path / "empty").mkdir()
    node = graph.start("unwrap_node", camera_info_url=f"file://{folder}/{name}")
    graph.calibrate(scenes.CALIBRATION)
    graph.wait(lambda: "calibrated:" in node.log)
    assert "has no calibration yet" in node.log
    info = build.info(build.header(1, ""), replace(scenes.CALIBRATION.intrinsics.to_ros(), fx=368))
    assert graph.call(SetCameraInfo, "unrectified/set_camera_info", camera_info=info).success
    assert "'fx': 368.0" in node.log and (folder / (name or "calib_ir.yaml")).exists()


def test_image_transports_parameters_are_applied_and_other_nodes_keep_quiet(graph, color_path):
    given = {
        "ir.image_rect_mono.compressed.format": "png",
        "ir.image_rect.compressed.png_level": 0,
        "depth.image_rect_raw.compressedDepth.png_level": 0,
        "color.image_rect.jpeg_quality": 5,
        f"qos_overrides.{graph.namespace}/depth/points.publisher.depth": 1,
    }
    every = "bridge", "unwrap", "color"
    node = graph.start("nodes", nodes=every, recording=color_path, color=True, rate=3, **given)
    for topic in (
        "ir/image_rect_mono/compressed",
        "ir/image_rect/compressed",
        "depth/image_rect_raw/compressedDepth",
    ):
        raw, packed = graph.together(topic.rpartition("/")[0], topic)
        assert np.array_equal(unpacked(packed), pixels(raw))
        assert (len(packed.data) > len(raw.data)) == ("mono" not in topic)
    jpeg = Image.open(io.BytesIO(graph.next_message("color/image_rect/compressed").data))
    assert min(jpeg.quantization[0]) > 50
    assert "no effect" not in node.log and "ignoring un" not in node.log
    wrong = {"ir.image_rect.compressed.png_level": 12}
    assert "must be 0 to 9" in graph.start("unwrap_node", **wrong).failure()


def test_a_live_change_takes_effect_or_is_warned_of_and_repeats_are_counted(graph):
    node = graph.start("unwrap_node")
    assert graph.set(bilateral_sigma=1.0).successful and graph.set(wrap_around=False).successful
    assert graph.get("ranking") == ["auto"]
    assert node.log.count("bilateral_sigma has no effect unless phase_filter is bilateral") == 1
    packet = scenes.simulator("hall").packet().data
    graph.wait(lambda: "more times)" in node.log, lambda: graph.send(packet))
    assert node.log.count("no calibration yet") == 2
