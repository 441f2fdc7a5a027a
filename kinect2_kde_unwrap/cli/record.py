"""Save a live sensor's raw packets, and its colour if asked. Ctrl-C ends the recording."""

import queue
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..color.pairing import PairedRateLimit, Pairing
from ..errors import InputError
from ..messages import DEFAULT_NAMESPACE
from ..outputs.files import check_free_folder, new_folder
from ..recordings import LiveSensor
from ..recordings.bag_writer import typestore, write_raw_bag
from ..recordings.directory import write_directory
from ..sensor.clock import lost_by_sequence
from ..sensor.packet import FRAME_RATE_HZ, Packet
from . import arguments as shared
from .streaming import Progress

# Covers a disk that stalls for two seconds with both streams running, in at most 360 MB.
_BUFFERED_FRAMES = 120
# How long to wait for the sensor to close. libfreenect2 can hang there.
_CLOSE_TIMEOUT_S = 3.0
# How often the main thread checks for an interrupt or a failure while no frame arrives.
_POLL_S = 0.1
_FIRST_FRAME_POLL_S = 0.02


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_output(parser, "the folder to create; it grows by 90 MB per second")
    parser.add_argument("--format", choices=("directory", "bag"), default="directory")
    shared.add_bag_options(parser)
    parser.add_argument("--serial", default="", help="which sensor, if several are connected")
    parser.add_argument("--color", action="store_true", help="also save the colour frames")
    parser.add_argument(
        "--max-rate",
        type=shared.bounded(float, 0, 1000),
        default=0.0,
        help="most frames a second to save; 0 is all",
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--frames", type=shared.bounded(int, 1, 1e9), help="stop after this many frames"
    )
    length.add_argument(
        "--seconds", type=shared.bounded(float, 0.04, 1e7), help="stop after this time"
    )


class _Reader(threading.Thread):
    """Reads the sensor into a queue. It is a daemon, so a hang cannot block the exit."""

    def __init__(self, sensor: LiveSensor) -> None:
        super().__init__(daemon=True)
        self._sensor = sensor
        self.frames: queue.Queue[Any] = queue.Queue(_BUFFERED_FRAMES)
        self.stop_requested = threading.Event()
        self.failure: Exception | None = None

    def run(self) -> None:
        with self._sensor:
            try:
                for frame in self._sensor.frames():
                    if self.stop_requested.is_set():
                        break
                    with suppress(queue.Full):  # counted as lost, by the gap in the sequence
                        self.frames.put_nowait(frame)
            except Exception as error:  # the main thread raises it
                self.failure = error


class _FrameCounts:
    def __init__(self) -> None:
        self.packets = self.colors = self.lost = self.skipped = 0
        self._sequence: int | None = None

    def note_arrival(self, packet: Packet) -> None:
        if self._sequence is not None and packet.sequence is not None:
            self.lost += lost_by_sequence(self._sequence, packet.sequence)
        self._sequence = packet.sequence


class _Thinning:
    """Limits the rate of packets, and keeps only the colour frames that go with those."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._limit, self._pairing = rate_hz, PairedRateLimit(), Pairing()

    def kept(self, frame: Any) -> list[Any]:
        """Return the frames to save now. A colour frame may have waited for its packet."""
        if not self._rate_hz:
            return [frame]
        if not isinstance(frame, Packet):
            self._limit.note_color(frame.stamp_ns)
            return [frame] if self._pairing.add(True, frame.stamp_ns, frame) == "kept" else []
        is_kept = self._limit.admits(frame.stamp_ns, self._rate_hz)
        color = self._pairing.add(False, frame.stamp_ns, "kept" if is_kept else "skipped")
        return [each for each in (color, frame) if each and is_kept]


def _frames(
    reader: _Reader, counts: _FrameCounts, limit: int | None, rate_hz: float
) -> Iterator[Any]:
    """Yield frames until `limit` packets are saved, the user interrupts or the sensor fails."""
    thinning = _Thinning(rate_hz)
    with Progress(limit, "recording") as progress:
        while counts.packets != limit and not progress.interrupted:
            try:
                frame = reader.frames.get(timeout=_POLL_S)
            except queue.Empty:
                if reader.failure:
                    return
                continue
            kept = thinning.kept(frame)
            yield from kept
            counts.colors += sum(not isinstance(each, Packet) for each in kept)
            if isinstance(frame, Packet):
                counts.note_arrival(frame)
                counts.packets += bool(kept)
                counts.skipped += not kept
                progress.bar.set_postfix(lost=counts.lost, refresh=False)
                progress.bar.update(1 if kept else 0)


def run(arguments: Namespace) -> None:
    check_free_folder(arguments.output, arguments.overwrite)
    shared.warn_of_bag_options(arguments)
    if arguments.format == "bag":
        typestore()  # fails now if rosbags is missing
    rate_hz = min(arguments.max_rate or FRAME_RATE_HZ, FRAME_RATE_HZ)
    limit = max(1, round(arguments.seconds * rate_hz)) if arguments.seconds else arguments.frames
    sensor = LiveSensor(arguments.serial, arguments.color)
    counts = _FrameCounts()
    reader = _Reader(sensor)
    reader.start()
    try:
        # Wait for one frame before the output is created, in case the sensor sends none.
        while reader.frames.empty() and not reader.failure:
            reader.join(_FIRST_FRAME_POLL_S)
        if reader.failure and reader.frames.empty():
            raise reader.failure
        frames = _frames(reader, counts, limit, arguments.max_rate)
        color = sensor.color_calibration
        with new_folder(
            arguments.output, arguments.overwrite, layout=arguments.format, keep_unfinished=True
        ) as folder:
            if arguments.format == "bag":
                write_raw_bag(
                    folder, sensor.calibration, frames, DEFAULT_NAMESPACE, arguments.storage, color
                )
            else:
                write_directory(folder, sensor.calibration, frames, color)
    finally:
        reader.stop_requested.set()
        reader.join(_CLOSE_TIMEOUT_S)
    colors = f" and {counts.colors} colour frames" if arguments.color else ""
    print(f"{counts.packets} frames{colors} are in {arguments.output}; {counts.lost} were lost")
    if counts.skipped:
        print(f"--max-rate skipped {counts.skipped}")
    if reader.failure and counts.packets != limit:
        raise reader.failure
    if arguments.color and not counts.colors:
        raise InputError("the sensor sent no colour")
