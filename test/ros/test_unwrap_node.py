import codecs
import copy
import itertools
import signal
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import Decoder, Settings, messages
from kinect2_kde_unwrap.ros.plumbing.conversion import build, stream_qos
from kinect2_kde_unwrap.ros.plumbing.job_queue import JobQueue
from kinect2_kde_unwrap.ros.unwrap_node import UnwrapNode
from kinect2_kde_unwrap.sensor.calibration_files import load_user_calibration
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES, USED_BYTES
from kinect2_kde_unwrap.simulation import Box, Conditions, Pose, Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course
from support import scenes
from support.calibrations import ROS_CAMERA, write_iai_folder
from support.graph import pixels

DEPTH = "depth/image_rect"


def hall():
    return scenes.simulator("hall").packet().data


def library_depth(settings=None, calibration=scenes.CALIBRATION):
    return Decoder(calibration, settings, "cpu").decode_products(hall(), ["depth_rect"])[
        "depth_rect"
    ]


def node_depth(graph, packet=None, **how):
    return pixels(graph.decode(packet or hall(), DEPTH, **how)[0])


def same(actual, expected):
    return np.array_equal(actual, expected, equal_nan=True)


@pytest.fixture
def node(graph):
    graph.calibrate(scenes.CALIBRATION)
    return graph.start("unwrap_node", backend="cpu")


def test_every_topic_has_the_librarys_values_and_the_packets_header(graph, node):
    topics = messages.PRODUCT_TOPICS
    *outputs, depth_info, ir_info = graph.decode(hall(), *topics.values(), *messages.INFO_TOPICS)
    expected = Decoder(scenes.CALIBRATION, backend="cpu").decode_products(hall(), topics)
    for name, message in zip(topics, outputs, strict=True):
        np.testing.assert_array_equal(pixels(message), expected[name])
        assert message.header.frame_id == "eye"
    assert [each.encoding for each in outputs[:4]] == ["32FC1", "16UC1", "32FC1", "mono16"]
    assert [each.name for each in outputs[4].fields] == ["x", "y", "z", "intensity", "confidence"]
    assert depth_info == ir_info and not any(depth_info.d)
    assert same(node_depth(graph, hall()[:USED_BYTES]), expected["depth_rect"])
    assert "back end cpu" in node.log
    node.stop()


def test_geometry(graph, node):
    on_the_left = Box(Pose((-2, -1, 6)), (1, 1, 0.2), 0.8)
    packet = Simulator((*wall(15, 0.9), on_the_left)).packet().data
    depth, cloud, info = graph.decode(packet, DEPTH, "depth/points", "depth/camera_info")
    depth, points = pixels(depth), pixels(cloud)[..., :3]
    rows, columns = np.nonzero(depth < 7)
    assert np.percentile(columns, 99) < 256 and np.percentile(rows, 99) < 212

    far = points[points[..., 2] > 10].astype(float)
    plane = np.linalg.lstsq(np.c_[far[:, :2], np.ones(len(far))], far[:, 2], rcond=None)[0]
    assert len(far) > 40_000 and plane == pytest.approx([0, 0, 15], abs=0.01)
    assert np.mean(np.abs(far[:, 2] - 15) < 0.15) > 0.99

    fx, _, cx, _, fy, cy = info.k[:6]
    projected = (
        np.c_[(columns - cx) / fx, (rows - cy) / fy, np.ones(len(rows))] * depth[depth < 7, None]
    )
    for box in (projected, points[points[..., 2] < 7]):
        assert np.median(box, axis=0) == pytest.approx([-2, -1, 5.9], abs=0.03)
    edges = np.percentile(projected, [1, 99], axis=0)
    assert np.percentile(points[points[..., 2] < 7], [1, 99], axis=0) == pytest.approx(
        edges, abs=0.03
    )


def test_parameters_change_live_or_are_refused_whole(graph, node):
    described = graph.describe(list(UnwrapNode.SPECS))
    assert all(each.description and not each.read_only for each in described)
    assert all(
        each.floating_point_range or each.integer_range for each in described if each.type in (2, 3)
    )

    assert graph.set(max_depth=6).successful and graph.set(preset="paper", hypotheses=3).successful
    expected = Settings.preset("paper", max_depth=6, hypotheses=3)
    assert graph.get("radius", "max_depth", "phase_filter") == [5, 6.0, "bilateral"]
    assert same(node_depth(graph), library_depth(expected))
    for changes, cause in [
        ({"radius": 2, "min_depth": 7.0}, "must be below max_depth"),
        ({"radius": 40}, "from 1 to 8"),
        ({"preset": "best"}, "must be one of"),
        ({"noise_model": "measured"}, "needs phase_filter"),
        ({"fusion_weights": [1.0, 2.0]}, "fusion_weights"),
        ({"calibration": "/no/such/file.yaml"}, "No such file"),
        ({"backend": "cuda", "cuda_device": 63}, "cannot run"),
        ({"radius": None}, "must be a number"),
    ]:
        result = graph.set(**changes)
        assert not result.successful and cause in result.reason
    assert graph.get("radius", "backend") == [5, "cpu"]
    assert same(node_depth(graph), library_depth(expected))

    assert graph.set(
        cloud_stride=4, cloud_organized=False, input_reliability="best_effort"
    ).successful
    (cloud,) = graph.decode(hall(), "depth/points")
    assert cloud.height == 1 and cloud.is_dense and 1000 < cloud.width < 424 * 512 / 16
    assert np.isfinite(pixels(cloud)).all()


def test_a_parameter_file_as_people_save_it(graph, tmp_path):
    folder = write_iai_folder(tmp_path / "calibration/012345678901")
    lines = [
        "unwrap:",
        "  ros__parameters:",
        "    preset: libfreenect2",
        "    backend: cpu",
        "    max_depth: 5",
        "    residual_weights: [1, 10, 1.0218]",
        "    raduis: 3",
        f"    calibration: {folder.parent}",
        "    serial: 012345678901",
    ]
    (file := tmp_path / "p.yaml").write_bytes(codecs.BOM_UTF8 + "\r\n".join(lines).encode())
    node = graph.start("unwrap_node", "--params-file", file)
    graph.calibrate(scenes.CALIBRATION)
    depth, info = graph.decode(hall(), DEPTH, "depth/camera_info")
    calibration = load_user_calibration(folder).apply(scenes.CALIBRATION)
    assert same(
        pixels(depth), library_depth(Settings.preset("libfreenect2", max_depth=5), calibration)
    )
    assert info.k[0] == 370 and "did you mean 'radius'" in node.log


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"radius": 0}, "radius must be"),
        ({"backend": "cuda", "cuda_device": 63}, "'cuda' cannot run"),
    ],
)
def test_a_bad_start_is_one_clear_error(graph, parameters, cause):
    assert cause in graph.start("unwrap_node", **parameters).failure()


def test_bad_messages_are_logged_and_the_node_keeps_running(graph):
    node = graph.start("unwrap_node", backend="cpu")
    depths = graph.listen(DEPTH)
    graph.wait(lambda: "no calibration yet" in node.log, lambda: graph.send(hall()))
    graph.calibrate(scenes.CALIBRATION)
    graph.wait(lambda: "calibrated" in node.log)

    header = build.header(1, "eye")
    good = {
        **build.calibration(header, scenes.CALIBRATION),
        "raw/packet": build.packet(header, hall()),
    }
    for topic, fields, cause in [
        ("raw/packet", {"encoding": "rgb8"}, "wrong encoding 'rgb8'"),
        ("raw/packet", {"height": 0, "width": 0, "data": b""}, "wrong size 0x0"),
        ("raw/packet", {"data": b"short"}, "wrong size: 5 bytes"),
        ("raw/p0", {"height": 424}, "wrong size 512x424"),
        ("raw/camera_info", {"k": np.full(9, np.nan)}, "fx is nan"),
    ]:
        bad = copy.copy(good[topic])
        for field, value in fields.items():
            setattr(bad, field, value)
        graph.wait(lambda c=cause: c in node.log, partial(graph.publisher(topic).publish, bad))
    oversized = copy.copy(good["raw/packet"])
    oversized.data = oversized.data * 2
    before = int(graph.diagnosis("unwrap", bool)["rejected_frames"])
    graph.diagnosis(
        "unwrap",
        lambda report: int(report["rejected_frames"]) > before + 3,
        partial(graph.publisher("raw/packet").publish, oversized),
    )
    assert not depths
    assert node.log.count("wrong size: ") < 4

    assert np.isnan(node_depth(graph, bytes(PACKET_BYTES))).all()
    assert same(node_depth(graph, stamp=5), library_depth())  # time has jumped back
    node.stop(signal.SIGTERM)


def test_a_repeated_calibration_that_is_not_latched_is_taken_up_and_may_change(graph):
    graph.start("unwrap_node", backend="cpu")
    lens = replace(scenes.CALIBRATION.intrinsics, fx=380)
    other = replace(scenes.CALIBRATION, p0=scenes.CALIBRATION.p0 + 500, intrinsics=lens)
    depths = graph.listen(DEPTH)
    for calibration in (scenes.CALIBRATION, other):
        expected = library_depth(calibration=calibration)
        graph.wait(
            lambda e=expected: depths and same(pixels(depths[-1]), e),
            lambda c=calibration: (graph.calibrate(c, stream_qos()), graph.send(hall())),
        )


def test_diagnostics_and_no_work_without_a_subscriber(graph, node):
    packet = hall()
    idle = graph.diagnosis(
        "unwrap", lambda r: int(r["received_frames"]) > 3, lambda: graph.send(packet)
    )
    assert (idle["published_frames"], idle["backend"]) == ("0", "cpu")
    graph.listen(DEPTH)
    busy = graph.diagnosis(
        "unwrap", lambda r: float(r["output_hz"]) > 0, lambda: graph.send(packet)
    )
    assert float(busy["valid_share"]) == pytest.approx(
        np.isfinite(library_depth()).mean(), abs=0.03
    )
    assert float(busy["node_latency_ms"]) >= float(busy["decode_ms"]) > 0
    assert "no packet" in graph.diagnosis("unwrap", lambda r: r["stale_input"] == "True")["summary"]


def test_a_slow_decode_skips_to_the_newest_packet_and_answers_parameter_calls(graph):
    graph.start("unwrap_node", backend="reference")
    graph.calibrate(scenes.CALIBRATION)
    depths, packet = graph.listen(DEPTH), hall()
    graph.diagnosis("unwrap", lambda r: int(r["dropped_frames"]) > 1, lambda: graph.send(packet))
    assert graph.set(radius=1).successful
    last = graph.send(packet)
    graph.wait(lambda: depths and messages.stamp_ns(depths[-1].header) == last)


def test_the_job_queue_keeps_only_the_newest():
    queue = JobQueue()
    assert [queue.put(item) for item in "abc"] == [False, True, True]
    reader = iter(queue)
    assert next(reader) == "c"
    queue.close()
    assert list(reader) == []


def test_a_stalled_subscriber_does_not_stop_the_others(graph, node):
    script = (
        "import rclpy; from sensor_msgs.msg import PointCloud2; rclpy.init();"
        f"node = rclpy.create_node('stalled', namespace='{graph.namespace}');"
        "say = lambda _: print('got', flush=True);"
        "node.create_subscription(PointCloud2, 'depth/points', say, 10);"
        "rclpy.spin(node)"
    )
    stalled, packet = graph.run("-c", script), hall()
    graph.wait(lambda: "got" in stalled.log, lambda: graph.send(packet))
    stalled.popen.send_signal(signal.SIGSTOP)
    # More than the shared-memory segment holds.
    stamps = {messages.stamp_ns(graph.decode(packet, "depth/points")[0].header) for _ in range(25)}
    assert len(stamps) == 25


def test_unrectified_images_and_measurements(graph, node):
    topics = messages.EXTRA_TOPICS
    expected = Decoder(scenes.CALIBRATION, backend="cpu").decode_products(hall(), topics)
    for name, topic in topics.items():
        (message,) = graph.decode(hall(), topic)
        is_image = hasattr(message, "encoding")
        rows = expected[name].reshape(-1, 512) if is_image else expected[name]
        np.testing.assert_array_equal(pixels(message), rows)
        assert getattr(message, "encoding", "").startswith("mono") == name.startswith("ir")
        graph.ignore(topic)
    (info,) = graph.decode(hall(), messages.UNRECTIFIED_INFO_TOPIC)
    assert list(info.d) == scenes.CALIBRATION.intrinsics.to_ros().distortion


def test_max_rate_history_and_lazy_are_live(graph, node):
    assert graph.set(lazy=True, max_rate=1).successful
    graph.wait(lambda: graph.node.count_subscribers("raw/packet") == 0)
    depths, packet = graph.listen(DEPTH), hall()
    stamps = itertools.count(10**9, 250_000_000)
    graph.wait(lambda: len(depths) >= 3, lambda: graph.send(packet, next(stamps)))
    assert np.diff([messages.stamp_ns(each.header) for each in depths]).min() >= 10**9

    assert graph.set(max_rate=0, history_frames=8).successful
    packets = itertools.cycle([each.data for each in scenes.simulator("hall").packets(4)])
    more = np.isfinite(library_depth()).mean() + 0.015
    graph.wait(
        lambda: np.isfinite(pixels(depths[-1])).mean() > more, lambda: graph.send(next(packets))
    )


def test_another_sensors_light_is_warned_of(graph, node):
    packet = Simulator(wall(8), conditions=Conditions(second_sensor=10)).packet().data
    graph.listen(DEPTH)
    report = graph.diagnosis(
        "unwrap", lambda r: "another sensor" in r["summary"], lambda: graph.send(packet)
    )
    assert float(report["foreign_light_share"]) > 0.5


def test_ignored_or_ambiguous_parameters_are_handled_at_start(graph, tmp_path):
    (file := tmp_path / "p.yaml").write_text("kinect2_unwrap: {ros__parameters: {max_depth: 4}}")
    node = graph.start("unwrap_node", "--params-file", file, serial="014101745147", fps_limit=5)
    graph.wait(lambda: "no section of" in node.log)
    assert graph.get("serial") == ["014101745147"] and "use 'max_rate'" in node.log
    file.write_text("a: " + "[" * 1000)
    assert "nested more than" in graph.set(calibration=str(file)).reason
    file.write_text(ROS_CAMERA.replace("370", "580"))
    assert "another camera" in graph.set(calibration=str(file)).reason


def test_the_scan_is_in_a_level_frame_and_the_floor_in_the_diagnostics(graph):
    mount = Mount(0.7, 0.3, 0.1)
    room = Simulator(make_course("bare_floor", mount).scene, motion=lambda frame: mount.pose())
    graph.start("unwrap_node", backend="cpu", max_depth=12)
    graph.calibrate(scenes.CALIBRATION)
    (scan,) = graph.decode(packet := room.packet().data, "scan")
    assert (scan.header.frame_id, scan.range_max) == ("eye_level_frame", 12)
    assert scan.range_min == pytest.approx(0.1)
    assert round((scan.angle_max - scan.angle_min) / scan.angle_increment) + 1 == len(scan.ranges)
    assert 8 < scan.ranges[240] < 11.1
    report = graph.diagnosis(
        "unwrap", lambda r: r.get("floor") == "seen", lambda: graph.send(packet)
    )
    found = [float(report[f"floor_{name}"]) for name in ("height", "pitch", "roll")]
    assert found == pytest.approx([0.7, 0.3, 0.1], abs=0.02)
    assert graph.set(mount_roll=3.14).successful
    graph.diagnosis("unwrap", lambda r: "no floor" in r["summary"], lambda: graph.send(packet))
    (scan,) = graph.decode(packet, "scan")  # kept for localisation
    assert np.isfinite(pixels(scan)).any()
