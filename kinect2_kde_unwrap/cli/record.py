"""Save a live sensor's raw packets, and its colour if asked. Ctrl-C ends the recording."""

import queue
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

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
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--frames", type=shared.bounded(int, 1, 1e9), help="stop after this many frames"
    )
    length.add_argument(
        "--seconds", type=shared.bounded(float, 0.04, 1e7), help="stop after this time, at 30 Hz"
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
        self.packets = self.colors = self.lost = 0
        self._sequence: int | None = None

    def add(self, frame: Any) -> None:
        if not isinstance(frame, Packet):
            self.colors += 1
            return
        if self._sequence is not None and frame.sequence is not None:
            self.lost += lost_by_sequence(self._sequence, frame.sequence)
        self.packets += 1
        self._sequence = frame.sequence


def _frames(reader: _Reader, counts: _FrameCounts, limit: int | None) -> Iterator[Any]:
    """Yield frames until `limit` packets are saved, the user interrupts or the sensor fails."""
    with Progress(limit, "recording") as progress:
        while counts.packets != limit and not progress.interrupted:
            try:
                frame = reader.frames.get(timeout=_POLL_S)
            except queue.Empty:
                if reader.failure:
                    return
                continue
            yield frame
            counts.add(frame)
            progress.bar.set_postfix(lost=counts.lost, refresh=False)
            progress.bar.update(1 if isinstance(frame, Packet) else 0)


def run(arguments: Namespace) -> None:
    check_free_folder(arguments.output, arguments.overwrite)
    shared.warn_of_bag_options(arguments)
    if arguments.format == "bag":
        typestore()  # fails now if rosbags is missing
    limit = round(arguments.seconds * FRAME_RATE_HZ) if arguments.seconds else arguments.frames
    sensor = LiveSensor(arguments.serial, arguments.color)
    counts = _FrameCounts()
    reader = _Reader(sensor)
    reader.start()
    try:
        # Wait for one frame before an existing output is deleted, in case the sensor sends none.
        while reader.frames.empty() and not reader.failure:
            reader.join(_FIRST_FRAME_POLL_S)
        if reader.failure and reader.frames.empty():
            raise reader.failure
        frames = _frames(reader, counts, limit)
        color = sensor.color_calibration
        with new_folder(arguments.output, arguments.overwrite, layout=arguments.format) as folder:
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
    if reader.failure and counts.packets != limit:
        raise reader.failure
    if arguments.color and not counts.colors:
        raise InputError("the sensor sent no colour")
