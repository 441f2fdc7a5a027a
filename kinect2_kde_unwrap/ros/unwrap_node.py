"""The unwrap node: raw packets in; depth, confidence, IR and points out."""

import sys
import threading
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from .. import messages
from ..backends.base import PRODUCTS, check_fits_kinect, product_shape
from ..decoder import Decoder
from ..errors import InputError
from ..messages import INFO_TOPICS, INTRINSICS_TOPIC, P0_TOPIC, PACKET_TOPIC, PRODUCT_TOPICS
from ..parameter_files import UnwrapOptions, split_parameters
from ..sensor.calibration import PAPER_INTRINSICS, Calibration, Intrinsics
from ..sensor.calibration_files import UserCalibration, load_user_calibration
from ..sensor.geometry import camera_of
from ..sensor.packet import HEIGHT, WIDTH
from ..settings import PRESETS, Settings
from .base_node import BaseNode, Change, Report
from .conversion import LATCHED, build, message_array, stream_qos
from .mailbox import Mailbox
from .process import run
from .statistics import Statistics


@dataclass(frozen=True)
class _Job:
    """A packet with all that decodes it, so that a change can only fall between frames."""

    header: Any
    packet: NDArray
    arrived: float
    decoder: Decoder
    settings: Settings
    calibration: Calibration


class UnwrapNode(BaseNode):
    SPECS = UnwrapOptions.specs() | Settings.specs()

    def __init__(self, node_name: str = "unwrap", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        self._options, self._settings = split_parameters(given)
        self.declare(asdict(self._options) | asdict(self._settings))
        self._user_calibration = _user_calibration(self._options)
        self._p0: NDArray | None = None
        self._intrinsics: Intrinsics | None = None
        self._calibration: Calibration | None = None
        self._statistics = Statistics()
        self._buffers: dict[str, NDArray] = {}
        self._outputs = {
            name: self.publisher(PointCloud2 if name == "points" else Image, topic, stream_qos())
            for name, topic in PRODUCT_TOPICS.items()
        }
        self._infos = [self.publisher(CameraInfo, name, stream_qos()) for name in INFO_TOPICS]
        # The first matches only latched publishers; the second also a bag that just repeats.
        for qos in (LATCHED, stream_qos()):
            self.subscribe(Image, P0_TOPIC, self._on_p0, qos)
            self.subscribe(CameraInfo, INTRINSICS_TOPIC, self._on_intrinsics, qos)

        # The calibration arrives while this loads; packets are asked for only once it is ready.
        self._decoder = _new_decoder(self._options, self._settings)
        self.get_logger().info(f"back end {self._decoder.describe()}")
        self._input = self._subscribe_to_packets()
        self._mailbox: Mailbox[_Job] = Mailbox()
        self._worker = threading.Thread(target=self._work, name="kde-decode", daemon=True)
        self._worker.start()

    def destroy_node(self) -> None:
        self._mailbox.close()
        self._worker.join()
        super().destroy_node()

    def report(self) -> Report:
        level, summary, values = self._statistics.report()
        calibrated = self._calibration is not None
        return (
            level,
            summary,
            {"backend": self._decoder.backend, "calibrated": calibrated, **values},
        )

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        old = self._options
        if "preset" in changes:
            changes = PRESETS[old.replace(preset=changes["preset"]).preset] | changes
        options, settings = split_parameters(asdict(old) | asdict(self._settings) | changes)
        check_fits_kinect(settings)
        user, decoder = self._user_calibration, self._decoder
        if changes.keys() & {"calibration", "serial"}:
            user = _user_calibration(options)
        if (options.backend, settings.cuda_device) != (old.backend, self._settings.cuda_device):
            decoder = _new_decoder(options, settings)

        def apply() -> None:
            if decoder is not self._decoder:
                self.get_logger().info(f"back end {decoder.describe()}")
            self._options, self._settings, self._decoder = options, settings, decoder
            if user != self._user_calibration:
                self._user_calibration = user
                self._update_calibration()
            if options.input_reliability != old.input_reliability:
                self.destroy_subscription(self._input)
                self._input = self._subscribe_to_packets()

        values = asdict(options) | asdict(settings)
        return {name: values[name] for name in changes}, apply

    def _subscribe_to_packets(self) -> Any:
        qos = stream_qos(self._options.input_reliability)
        return self.subscribe(Image, PACKET_TOPIC, self._on_packet, qos, warn_of_qos=True)

    def _on_p0(self, image: Image) -> None:
        p0 = messages.p0_from(image)
        if self._p0 is None or not np.array_equal(p0, self._p0):
            self._p0 = p0
            self._update_calibration()

    def _on_intrinsics(self, info: CameraInfo) -> None:
        intrinsics = messages.intrinsics_from(info)
        if intrinsics != self._intrinsics:
            camera_of(intrinsics)
            self._intrinsics = intrinsics
            self._update_calibration()

    def _update_calibration(self) -> None:
        intrinsics = self._user_calibration.intrinsics or self._intrinsics
        self._calibration = None
        if self._p0 is not None and intrinsics is not None:
            self._calibration = self._user_calibration.apply(Calibration(self._p0, intrinsics))
            self.get_logger().info(f"calibrated: {intrinsics}")

    def _on_packet(self, image: Image) -> None:
        self._statistics.received(messages.stamp_ns(image.header))
        try:
            packet = messages.packet_from(image)
            if self._calibration is None:
                missing = P0_TOPIC if self._p0 is None else INTRINSICS_TOPIC
                raise InputError(f"no calibration yet, waiting for {missing}")
        except InputError:
            self._statistics.count("rejected")
            raise
        tools = self._decoder, self._settings, self._calibration
        if self._mailbox.put(_Job(image.header, packet, time.monotonic(), *tools)):
            self._statistics.count("dropped")

    def _work(self) -> None:
        for job in self._mailbox:
            backend = job.decoder.backend
            try:
                self._process(job)
            except Exception as error:  # a node outlives any message
                self._statistics.count("rejected")
                if self.context.ok():
                    self.warn_throttled(f"could not decode a packet: {error!r}")
            if job.decoder.backend != backend:
                self.get_logger().error(f"back end is now {job.decoder.describe()}")

    def _process(self, job: _Job) -> None:
        wanted = [name for name, each in self._outputs.items() if each.get_subscription_count()]
        began, products = time.monotonic(), {}
        if wanted:
            decoder = job.decoder
            if decoder.settings is not job.settings or decoder.calibration is not job.calibration:
                decoder.configure(job.settings, job.calibration)
            out = {name: self._buffer(name, job.settings) for name in wanted}
            products = decoder.decode_products(job.packet, wanted, out)
        decoded = time.monotonic()
        if listened_to := [each for each in self._infos if each.get_subscription_count()]:
            info = build.rectified_info(job.header, job.calibration.intrinsics.to_ros())
            for publisher in listened_to:
                publisher.publish(info)
        for name, array in products.items():
            self._outputs[name].publish(build.product(job.header, name, array))
        if products:
            now = time.monotonic()
            self._statistics.published(
                decode_ms=(decoded - began) * 1e3,
                publish_ms=(now - decoded) * 1e3,
                node_latency_ms=(now - job.arrived) * 1e3,
                latency_ms=(self.get_clock().now().nanoseconds - messages.stamp_ns(job.header))
                / 1e6,
                valid_share=_valid_share(products, job.settings),
            )

    def _buffer(self, name: str, settings: Settings) -> NDArray:
        """Reused, since `publish` copies."""
        shape = product_shape(name, settings)
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = message_array(shape, PRODUCTS[name])
        return self._buffers[name]


def _user_calibration(options: UnwrapOptions) -> UserCalibration:
    if not options.calibration:
        return UserCalibration()
    return load_user_calibration(options.calibration, options.serial)


def _new_decoder(options: UnwrapOptions, settings: Settings) -> Decoder:
    """Made before the calibration comes, so that the first packet waits for no compile."""
    placeholder = Calibration(np.zeros((3, HEIGHT, WIDTH), np.uint16), PAPER_INTRINSICS)
    return Decoder(placeholder, settings, options.backend)


def _valid_share(products: dict[str, NDArray], settings: Settings) -> float | None:
    """From every eighth row of whichever product holds depth."""
    for name in products.keys() & {"depth_rect", "depth_rect_mm"}:
        return float(np.mean(products[name][::8] > 0))
    if "points" not in products:
        return None
    if settings.cloud_organized:
        return float(np.mean(products["points"][::8, :, 2] > 0))
    return products["points"].size / float(np.prod(product_shape("points", settings)))


def main() -> int:
    return run(lambda executor: UnwrapNode())


if __name__ == "__main__":
    sys.exit(main())
