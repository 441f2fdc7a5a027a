"""Where the bridge's frames come from. Each source runs until it ends or is told to stop."""

import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

from ...bridge_options import BridgeOptions
from ...color import ColorFrame
from ...errors import InputError
from ...recordings import open_recording
from ...sensor.clock import FRAME_NS
from ...sensor.device import load_shim
from ...sensor.packet import Packet, packet_bytes
from ...simulation import Simulator, scene_named
from ...simulation.rooms import Room
from ...simulation.scenes import Scene
from .conversion import message_array
from .live import Outlet, stream
from .process import release_freed_memory

# Replay that falls further behind than this carries on from now, and does not catch up in a burst.
_MAX_LAG_S = 0.1
_MAX_GAP_NS = 10**9
_MAX_HELD = 16

Source = Callable[[Outlet], None]
Moment = tuple[Packet, list[ColorFrame]]


def open_source(options: BridgeOptions) -> Source:
    """Raises now for what cannot mend itself, such as a wrong path or a missing library."""
    if options.source == "simulator":
        scene = scene_named(options.scene, options.seed)
        return lambda outlet: _simulate(outlet, scene)
    if options.switches()["source"] == "device":
        load_shim()
        return stream
    if not options.recording:
        raise InputError("source 'recording' needs the parameter 'recording'")
    recording = open_recording(
        options.recording,
        options.recording_calibration or None,
        options.recording_namespace or None,
    )

    def moments() -> Iterable[Moment]:
        if options.color:
            return recording.with_colors(range(len(recording)))
        return ((packet, []) for packet in recording)

    held = list(map(_sendable, moments())) if len(recording) <= _MAX_HELD else None

    def replay(outlet: Outlet) -> None:
        recording.warn = cache(outlet.warn_throttled)  # type: ignore[method-assign,assignment]
        if options.color and not recording.color_count:
            outlet.warn_throttled(f"{recording.path} has no colour frames")
        outlet.announce(recording.calibration, recording.color_calibration)
        _replay(outlet, moments if held is None else held.copy)

    return replay


def _sendable(moment: Moment) -> Moment:
    """A copy in memory that can be published again and again without another."""
    data = packet_bytes(moment[0])
    held = message_array(data.shape, data.dtype)
    held[:] = data
    return replace(moment[0], data=held), moment[1]


def _simulate(outlet: Outlet, scene: Scene | Room) -> None:
    """Rendering is far slower than the sensor, so a few frames are made first and replayed."""
    moments = _render(outlet, scene)
    release_freed_memory()
    _replay(outlet, moments.copy)


def _render(outlet: Outlet, scene: Scene | Room) -> list[Moment]:
    options = outlet.options
    simulator = Simulator(scene, options.seed, None, options.moving)
    rendering = (
        _sendable((simulator.packet(frame), [simulator.color(frame)] if options.color else []))
        for frame in range(options.frames)
    )
    frames = list(itertools.takewhile(lambda _: not outlet.stopping.is_set(), rendering))
    if options.loop:
        frames += frames[-2:0:-1]  # there and back, so that a moving camera does not jump
    outlet.announce(simulator.calibration, simulator.color_calibration)
    return [
        _restamped(Packet(packet.data, packet.stamp_ns), colors, index * FRAME_NS)
        for index, (packet, colors) in enumerate(frames)
    ]


def _restamped(packet: Packet, colors: list[ColorFrame], stamp_ns: int) -> Moment:
    shift_ns = stamp_ns - packet.stamp_ns
    moved = [replace(color, stamp_ns=color.stamp_ns + shift_ns) for color in colors]
    return replace(packet, stamp_ns=stamp_ns), moved


def _replay(outlet: Outlet, moments: Callable[[], Iterable[Moment]]) -> None:
    outlet.wait_for_subscriber()
    due, before_ns, options = time.monotonic(), None, outlet.options
    while not outlet.stopping.is_set():
        for packet, colors in moments():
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
            packet, colors = _restamped(packet, colors, max(0, outlet.now_ns() - late_ns))
            outlet.send(packet)
            for color in colors:
                outlet.send_color(color)
        if not options.loop:
            return
