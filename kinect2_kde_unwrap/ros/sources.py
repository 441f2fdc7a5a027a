"""Where the bridge's packets come from. Each source runs until it ends or is told to stop."""

import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol

from ..bridge_options import BridgeOptions
from ..errors import InputError, Kinect2Error, UnavailableError
from ..recordings import open_recording
from ..sensor.calibration import Calibration
from ..sensor.clock import FRAME_NS, DeviceClock
from ..sensor.device import Device, load_shim
from ..sensor.packet import Packet, packet_bytes
from ..simulation import Simulator, make_scene
from .conversion import message_array

_SILENCE_S = 2.0
_RETRY_S = 1.0
# Replay that falls further behind than this carries on from now, and does not catch up in a burst.
_MAX_LAG_S = 0.05
_MAX_GAP_NS = 10**9
_MAX_HELD = 16


class Outlet(Protocol):
    """The bridge, as a source sees it."""

    stopping: threading.Event

    def now_ns(self) -> int: ...
    def announce(self, calibration: Calibration) -> None: ...
    def wait_for_subscriber(self) -> None: ...
    def send(self, packet: Packet) -> None: ...
    def trouble(self, cause: str) -> None: ...


Source = Callable[[Outlet], None]


def open_source(options: BridgeOptions) -> Source:
    """Raises now for what cannot mend itself, such as a wrong path or a missing library."""
    if options.source == "simulator":
        return lambda outlet: _simulate(outlet, options)
    if options.source == "device" or (options.source == "auto" and not options.recording):
        shim = load_shim()
        serial = options.serial and options.serial.zfill(12)
        return lambda outlet: _stream(outlet, lambda: Device(shim, serial))
    if not options.recording:
        raise InputError("source 'recording' needs the parameter 'recording'")
    recording = open_recording(
        options.recording,
        options.recording_calibration or None,
        options.recording_namespace or None,
    )
    packets = list(map(_sendable, recording)) if len(recording) <= _MAX_HELD else recording
    return lambda outlet: _replay(outlet, recording.calibration, packets, options)


def _sendable(packet: Packet) -> Packet:
    """A copy in memory that can be published again and again without another."""
    data = packet_bytes(packet)
    held = message_array(data.shape, data.dtype)
    held[:] = data
    return replace(packet, data=held)


def _simulate(outlet: Outlet, options: BridgeOptions) -> None:
    """Rendering is far slower than the sensor, so a few frames are made first and replayed."""
    simulator = Simulator(
        make_scene(options.scene, options.seed), options.seed, None, options.moving
    )
    rendering = map(_sendable, simulator.packets(options.frames))
    frames = list(itertools.takewhile(lambda _: not outlet.stopping.is_set(), rendering))
    if options.loop:
        frames += frames[-2:0:-1]  # there and back, so that a moving camera does not jump
    packets = [Packet(each.data, index * FRAME_NS) for index, each in enumerate(frames)]
    _replay(outlet, simulator.calibration, packets, options)


def _replay(
    outlet: Outlet, calibration: Calibration, packets: Iterable[Packet], options: BridgeOptions
) -> None:
    outlet.announce(calibration)
    outlet.wait_for_subscriber()
    due, before_ns = time.monotonic(), None
    while not outlet.stopping.is_set():
        for packet in packets:
            gap_ns = 0 if before_ns is None else packet.stamp_ns - before_ns
            gap_s = (min(gap_ns, _MAX_GAP_NS) if gap_ns > 0 else FRAME_NS) / 1e9
            before_ns = packet.stamp_ns
            due = max(
                due + (1 / options.rate if options.rate else gap_s), time.monotonic() - _MAX_LAG_S
            )
            if outlet.stopping.wait(due - time.monotonic()):
                return
            # Stamped with when it was due, as a sensor's exposure is, not with when it got out.
            late_ns = round((time.monotonic() - due) * 1e9)
            outlet.send(Packet(packet.data, max(0, outlet.now_ns() - late_ns), packet.sequence))
        if not options.loop:
            return


def _stream(outlet: Outlet, connect: Callable[[], Device]) -> None:
    while not outlet.stopping.is_set():
        try:
            device = connect()
            try:
                outlet.announce(device.calibration())
                for packet in _live_packets(outlet, device):
                    outlet.send(packet)
            finally:
                device.close()
        except Kinect2Error as error:
            outlet.trouble(f"{error}; trying again")
            outlet.stopping.wait(_RETRY_S)


def _live_packets(outlet: Outlet, device: Device) -> Iterator[Packet]:
    clock = DeviceClock()
    deadline = time.monotonic() + 2 * _SILENCE_S  # a sensor takes a moment to start
    while not outlet.stopping.is_set():
        if frame := device.read(timeout_ms=200):
            data, ticks, sequence = frame
            deadline = time.monotonic() + _SILENCE_S
            yield Packet(data, clock.stamp_ns(ticks, outlet.now_ns()), sequence)
        elif time.monotonic() > deadline:
            raise UnavailableError(f"sensor {device.serial} sends nothing; is it unplugged?")
