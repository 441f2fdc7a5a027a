import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import Decoder, messages, open_recording


def test_cv_bridge_reads_every_published_image(graph, hall_path):
    bridge = pytest.importorskip("cv_bridge", reason="needs cv_bridge, and so NumPy 1").CvBridge()
    recording = open_recording(hall_path)
    packet = next(iter(recording)).data
    graph.start("unwrap_node", backend="cpu")
    graph.calibrate(recording.calibration)
    topics = {name: topic for name, topic in messages.PRODUCT_TOPICS.items() if name != "points"}
    expected = Decoder(recording.calibration, backend="cpu").decode_products(packet, topics)
    for name, image in zip(topics, graph.decode(packet, *topics.values()), strict=True):
        np.testing.assert_array_equal(bridge.imgmsg_to_cv2(image), expected[name], strict=True)

    graph.start(
        "bridge_node", "-r", "raw/packet:=sent", "-r", "raw/p0:=p0", recording=hall_path, rate=5
    )
    p0, sent = (bridge.imgmsg_to_cv2(graph.next_message(topic)) for topic in ("p0", "sent"))
    np.testing.assert_array_equal(p0, recording.calibration.p0.reshape(1272, 512), strict=True)
    assert sent.shape == (4240, 704) and sent.tobytes() in [each.data for each in recording]
