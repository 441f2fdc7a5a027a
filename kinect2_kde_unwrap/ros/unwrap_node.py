"""The unwrap node: raw packets in; depth, confidence, IR and points out."""

import sys
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from .. import messages
from ..color.pairing import PairedRateLimit
from ..errors import InputError
from ..floor.plane import MountHint
from ..messages import EXTRA_TOPICS, INFO_TOPICS, PACKET_TOPIC, PRODUCT_TOPICS
from ..method.flags import Flag
from ..method.survey import Survey
from ..navigation.layout import SCAN_MIN_RANGE_M
from ..parameter_files import UnwrapOptions, split_parameters
from ..pipeline import Products
from ..products.table import NAVIGATION_PRODUCTS, PRODUCTS, needs_depth
from ..sensor.calibration import Calibration, Intrinsics
from ..sensor.calibration_files import IR_FILE, UserCalibration
from ..sensor.geometry import camera_of
from ..sensor.packet import Packet
from ..settings import Settings
from .plumbing import camera_info
from .plumbing.base_node import Change, Report
from .plumbing.conversion import build, stream_qos
from .plumbing.frames import TransformPublisher
from .plumbing.job_queue import JobQueue
from .plumbing.managed_node import ManagedNode
from .plumbing.process import run
from .plumbing.publishers import InfoPublishers, ProductPublishers
from .plumbing.topics import Input
from .plumbing.worker import Worker
from .unwrap.calibration import CalibrationTracker
from .unwrap.configuration import (
    Configuration,
    new_decoder,
    placeholder_calibration,
    user_calibration,
)
from .unwrap.health import Health
from .unwrap.mount import Mount, MountLookup, import_tf2
from .unwrap.statistics import Statistics
from .unwrap.thread_count import ThreadCountSelector

# The subscription's history and the worker's queue absorb a short stall, and the burst that follows
# when DDS retransmits a lost packet.
_INPUT_HISTORY_DEPTH = 10
_QUEUE_CAPACITY = 5
_MAX_QUEUE_WAIT_S = 0.12
# One second of the scan frame's transforms.
_TF_HISTORY_DEPTH = 30
# The diagnostics estimate pixel shares from every n-th row, to save time.
_SHARE_ROW_STEP = 8


@dataclass(frozen=True)
class _Job:
    """A packet, with the configuration and the calibration that applied when it arrived."""

    header: Any
    packet: Packet
    arrived: float  # in seconds of `time.monotonic`
    configuration: Configuration
    calibration: Calibration


class UnwrapNode(ManagedNode):
    SPECS = UnwrapOptions.specs() | Settings.specs()

    def __init__(self, node_name: str = "unwrap", **node_options: Any) -> None:
        super().__init__(node_name, **node_options)

    def start(self, given: dict[str, Any]) -> None:
        options, settings = split_parameters(given)
        self.declare(asdict(options) | asdict(settings))
        self._statistics = Statistics()
        self._health = Health()
        self._mount_lookup = MountLookup(import_tf2()) if options.base_frame else None
        self._tf_inputs: list[Input] = []
        self._rate_limit = PairedRateLimit()
        self._thread_count = ThreadCountSelector()
        self._products = ProductPublishers(self, PRODUCT_TOPICS | EXTRA_TOPICS)
        self._infos = InfoPublishers(self, INFO_TOPICS)
        self._unrectified_info = InfoPublishers(self, [messages.UNRECTIFIED_INFO_TOPIC])
        self._level_frame = TransformPublisher(
            self, "/tf", stream_qos(depth=_TF_HISTORY_DEPTH), "the scan's frame"
        )
        is_new = camera_info.awaits_lens(self, options.calibration)
        user = UserCalibration() if is_new else user_calibration(options)
        self._tracker = CalibrationTracker(self, user)

        # Creating the decoder can take a minute. Subscribe to the packets only afterwards.
        decoder = new_decoder(options, settings)
        self._configuration = Configuration(options, settings, self._tracker.user, decoder)
        queue: JobQueue[_Job] = JobQueue(_QUEUE_CAPACITY, _MAX_QUEUE_WAIT_S)
        self._worker = Worker("kde-decode", queue, self._process, self._on_failure)
        self._input = self._subscribe_to_packets()
        self._colors = self.subscribe(
            CompressedImage, messages.COLOR_TOPIC, self._on_color, stream_qos(), enabled=False
        )
        camera_info.serve(
            self,
            "unrectified/set_camera_info",
            IR_FILE,
            _checked_lens,
            lambda: self._tracker.factory,
        )
        self.get_logger().info(f"back end {decoder.describe()}")

    def destroy_node(self) -> None:
        self.unsubscribe(self._input)
        self._worker.close()
        self._products.close()
        super().destroy_node()

    def update_activity(self) -> None:
        self._statistics.resume()
        self.update_subscriptions()

    def update_subscriptions(self) -> None:
        needs_tf = self.is_active and bool(self._configuration.options.base_frame)
        if needs_tf and self._mount_lookup and not self._tf_inputs:
            self._tf_inputs = self._mount_lookup.subscribe(self)
        for each in self._tf_inputs:
            each.set_enabled(needs_tf)
        needs_packets = self._needs_packets()
        self._input.set_enabled(needs_packets)
        if not needs_packets:
            self._health.reset()
        elif self._health.has_new_problem:
            self.report_now()
        # With `max_rate`, prefer the packets that have a colour frame while the colour node
        # registers depth. It subscribes to the unrectified camera info during that time.
        is_limited = self.is_active and bool(self._configuration.options.max_rate)
        self._colors.set_enabled(is_limited and self._unrectified_info.has_subscribers)
        super().update_subscriptions()

    def report(self) -> Report:
        level, summary, values = self._statistics.report(
            self._worker.queue.skipped, self._needs_packets(), self._health.report()
        )
        values["uncompressed_frames"] = self._products.skipped
        decoder = self._configuration.decoder
        calibrated = bool(self._tracker.calibration)
        return level, summary, {"backend": decoder.backend, "calibrated": calibrated, **values}

    def prepare_change(self, changes: dict[str, Any]) -> Change:
        old = self._configuration
        new, values = old.changed(changes)
        self._tracker.check(new.user)
        lookup = self._mount_lookup
        if new.options.base_frame and not lookup:
            lookup = MountLookup(import_tf2())

        def apply() -> None:
            if new.decoder is not old.decoder:
                self.get_logger().info(f"back end {new.decoder.describe()}")
            self._mount_lookup = lookup
            self._configuration = new
            if changes.keys() & {"calibration", "serial"}:
                self._tracker.set_user(new.user)
            if new.options.input_reliability != old.options.input_reliability:
                self.unsubscribe(self._input)
                self._input = self._subscribe_to_packets()

        return values, apply

    def _needs_packets(self) -> bool:
        if not self.is_active:
            return False
        if not self._configuration.options.lazy:
            return True
        return bool(
            self._products.subscribed()
            or self._infos.has_subscribers
            or self._unrectified_info.has_subscribers
        )

    def _subscribe_to_packets(self) -> Input:
        qos = stream_qos(self._configuration.options.input_reliability, _INPUT_HISTORY_DEPTH)
        return self.subscribe(
            Image, PACKET_TOPIC, self._on_packet, qos, enabled=self._needs_packets()
        )

    def _on_color(self, image: CompressedImage) -> None:
        self._rate_limit.note_color(messages.stamp_ns(image.header))

    def _on_packet(self, image: Image) -> None:
        stamp_ns = messages.stamp_ns(image.header)
        configuration = self._configuration
        self._statistics.received(stamp_ns)
        if not self._rate_limit.admits(stamp_ns, configuration.options.max_rate):
            return
        try:
            packet = Packet(messages.packet_from(image), stamp_ns)
            calibration = self._tracker.current()
        except InputError:
            self._statistics.count("rejected")
            raise
        job = _Job(image.header, packet, time.monotonic(), configuration, calibration)
        self._worker.queue.put(job)

    def _on_failure(self, error: Exception) -> None:
        self._statistics.count("rejected")
        if self.context.ok():
            self.warn_throttled(f"could not decode a packet: {error!r}")

    def _process(self, job: _Job) -> None:
        """Decode one packet and publish its products. Runs on the worker thread."""
        subscribed = self._products.subscribed()
        began = time.monotonic()
        mount = self._mount(job) if needs_depth(*subscribed) else Mount()
        products = self._decode(job, subscribed, mount) if subscribed else Products()
        decoded = time.monotonic()
        if not self.is_active:
            return
        withheld = self._assess(products, mount)
        lens = job.calibration.intrinsics
        if self._infos.has_subscribers:
            self._infos.publish(build.rectified_info(job.header, lens.to_ros()))
        if self._unrectified_info.has_subscribers:
            self._unrectified_info.publish(build.info(job.header, lens.to_ros()))
        if products:
            for name in subscribed:
                if name not in withheld:
                    message = self._message(job, name, products, mount)
                    self._products.publish(name, message, products[name])
            now = time.monotonic()
            flags = products.get("flags")
            if flags is not None and job.configuration.decoder.backend == "cpu":
                self._thread_count.add_frame(
                    decoded - began, now - decoded, self._worker.queue.has_backlog
                )
            self._statistics.published(
                decode_ms=(decoded - began) * 1e3,
                publish_ms=(now - decoded) * 1e3,
                node_latency_ms=(now - job.arrived) * 1e3,
                latency_ms=(self.get_clock().now().nanoseconds - job.packet.stamp_ns) / 1e6,
                valid_share=_share_with_flags(flags, 0),
                foreign_light_share=_share_with_flags(flags, Flag.FOREIGN_LIGHT),
                **({} if flags is None else _sensor_measures(products.survey)),
            )

    def _mount(self, job: _Job) -> Mount:
        base_frame = job.configuration.options.base_frame
        if not (base_frame and self._mount_lookup):
            return Mount()
        return self._mount_lookup.at(base_frame, job.header.frame_id, job.packet.stamp_ns)

    def _assess(self, products: Products, mount: Mount) -> set[str]:
        """Record the frame's problems, and return the products that must not be published.

        Nav2 takes any message as proof that the sensor works, and stops the robot without them.
        """
        warning = mount.problem or products.navigation.warning
        if NAVIGATION_PRODUCTS.isdisjoint(products):
            self._health.add(products.blindness, warning, None)
            return set()
        can_clear = products.navigation.can_clear and not mount.problem
        self._health.add(
            products.blindness, warning, products.navigation._replace(can_clear=can_clear)
        )
        if can_clear:
            return set()
        self.warn_throttled(f"a frame clears no space: {warning}")
        # If no floor was ever found, the scan still has ranges, which localisation can use.
        has_ranges = "scan" in products and np.isfinite(products["scan"]).any()
        return {"free_points"} if has_ranges and not mount.problem else {"free_points", "scan"}

    def _message(self, job: _Job, name: str, products: Products, mount: Mount) -> Any:
        """Build a product's message. For the scan, also publish the transform to its frame."""
        if name != "scan":
            return build.product(job.header, name, products[name])
        settings = job.configuration.settings
        level = messages.level_frame_id(job.header.frame_id)
        axes = (products.floor or MountHint.of(settings, mount.pose).floor).axes
        self._level_frame.send(lambda tf: tf.transform(job.header, level, axes.T, np.zeros(3)))
        return build.scan(job.header, products[name], SCAN_MIN_RANGE_M, settings.max_depth)

    def _decode(self, job: _Job, subscribed: list[str], mount: Mount) -> Products:
        decoder = job.configuration.decoder
        settings = self._thread_count.settings_for(job.configuration.settings)
        if decoder.settings is not settings or decoder.calibration is not job.calibration:
            decoder.configure(settings, job.calibration)
        # The diagnostics need the flags, which cost nothing extra once depth is computed.
        names = [*subscribed, "flags"] if needs_depth(*subscribed) else subscribed
        out = {
            name: self._products.buffer(name, *PRODUCTS.layout(name, settings)) for name in names
        }
        backend = decoder.backend
        products = decoder.decode_products(job.packet, names, out, mount.pose)
        if decoder.backend != backend:
            self.get_logger().error(f"back end is now {decoder.describe()}")
        return products


def _checked_lens(info: CameraInfo) -> Intrinsics:
    """Return the lens of a `set_camera_info` request. Raise if it is not usable."""
    lens = messages.intrinsics_from(info)
    UserCalibration(lens.from_ros()).apply(placeholder_calibration())
    camera_of(lens.from_ros())
    return lens


def _sensor_measures(survey: Survey) -> dict[str, float]:
    return {
        "noise_counts": survey.noise,
        "pixel_offset_counts": survey.pixel_offset,
        "turn_columns": survey.turn.rate,
        "sums_ignored": not survey.sums_make_sense,
    }


def _share_with_flags(flags: NDArray | None, value: int) -> float | None:
    """Estimate the share of the pixels whose flags equal `value`. `flags` is (424, 512)."""
    if flags is None:
        return None
    rows = flags[::_SHARE_ROW_STEP]
    return np.count_nonzero(rows == int(value)) / rows.size


def main() -> int:
    return run(lambda executor: UnwrapNode())


if __name__ == "__main__":
    sys.exit(main())
