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

# Rides out a disk that stalls for two seconds, in at most 360 MB.
_BUFFERED_FRAMES = 120
_CLOSING_S = 3.0


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_output(parser, "the folder to create; it grows by 90 MB a second")
    parser.add_argument("--format", choices=("directory", "bag"), default="directory")
    shared.add_bag_options(parser)
    parser.add_argument("--serial", default="", help="which sensor, if several are connected")
    parser.add_argument("--color", action="store_true", help="with the colour camera's frames")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--frames", type=shared.bounded(int, 1, 1e9), help="stop after so many")
    length.add_argument("--seconds", type=shared.bounded(float, 0.04, 1e7), help="or at 30 Hz")


class _Reader(threading.Thread):
    """Takes the frames off the sensor while they are written. If it hangs it is left behind."""

    def __init__(self, sensor: LiveSensor) -> None:
        super().__init__(daemon=True)
        self._sensor = sensor
        self.frames: queue.Queue[Any] = queue.Queue(_BUFFERED_FRAMES)
        self.ending = threading.Event()
        self.failure: Exception | None = None

    def run(self) -> None:
        with self._sensor:
            try:
                for frame in self._sensor.frames():
                    if self.ending.is_set():
                        break
                    with suppress(queue.Full):  # it shows as a gap in the sequence
                        self.frames.put_nowait(frame)
            except Exception as error:  # the main thread raises it
                self.failure = error


class _Tally:
    def __init__(self) -> None:
        self.packets = self.colors = self.lost = 0
        self._sequence: int | None = None

    def add(self, frame: Any) -> None:
        if not isinstance(frame, Packet):
            self.colors += 1
            return
        if self._sequence is not None and frame.sequence is not None:
            self.lost += lost_by_sequence(self._sequence, frame.sequence)
        self.packets, self._sequence = self.packets + 1, frame.sequence


def _frames(reader: _Reader, tally: _Tally, limit: int | None) -> Iterator[Any]:
    with Progress(limit, "recording") as progress:
        while tally.packets != limit and not progress.interrupted:
            try:
                frame = reader.frames.get(timeout=0.1)
            except queue.Empty:
                if reader.failure:
                    return
                continue
            yield frame
            tally.add(frame)
            progress.bar.set_postfix(lost=tally.lost, refresh=False)
            progress.bar.update(isinstance(frame, Packet))


def run(arguments: Namespace) -> None:
    check_free_folder(arguments.output, arguments.overwrite)
    shared.warn_of_bag_options(arguments)
    if arguments.format == "bag":
        typestore()
    limit = round(arguments.seconds * FRAME_RATE_HZ) if arguments.seconds else arguments.frames
    sensor, tally = LiveSensor(arguments.serial, arguments.color), _Tally()
    reader = _Reader(sensor)
    reader.start()
    try:
        # An old output goes only once there is something to put in its place.
        while reader.frames.empty() and not reader.failure:
            reader.join(0.02)
        if reader.failure and reader.frames.empty():
            raise reader.failure
        frames, color = _frames(reader, tally, limit), sensor.color_calibration
        with new_folder(arguments.output, arguments.overwrite, layout=arguments.format) as folder:
            if arguments.format == "bag":
                where = DEFAULT_NAMESPACE, arguments.storage
                write_raw_bag(folder, sensor.calibration, frames, *where, color)
            else:
                write_directory(folder, sensor.calibration, frames, color)
    finally:
        reader.ending.set()
        reader.join(_CLOSING_S)
    colors = f" and {tally.colors} colour frames" if arguments.color else ""
    print(f"{tally.packets} frames{colors} are in {arguments.output}; {tally.lost} were lost")
    if reader.failure and tally.packets != limit:
        raise reader.failure
    if arguments.color and not tally.colors:
        raise InputError("the sensor sent no colour")
