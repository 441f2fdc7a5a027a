"""The bridge's sources of frames. Each runs until it ends, or the node is deactivated or stops."""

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
from ..plumbing.conversion import message_array
from ..plumbing.process import release_freed_memory
from .live import stream
from .sink import FrameSink

# A replay that falls further behind than this continues from now, and does not catch up in a burst.
_MAX_LAG_S = 0.1
# A longer pause in a recording is shortened to this.
_MAX_GAP_NS = 10**9
# A recording of up to this many frames, 3 MB each, is kept in memory.
_MAX_CACHED_FRAMES = 16

Source = Callable[[FrameSink], None]
# A packet, and the colour frames that belong to it.
FrameSet = tuple[Packet, list[ColorFrame]]


def open_source(options: BridgeOptions) -> Source:
    """Open the selected source. Raise now for a permanent error, such as a wrong path."""
    if options.source == "simulator":
        scene = scene_named(options.scene, options.seed)
        return lambda sink: _simulate(sink, scene)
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

    def frame_sets() -> Iterable[FrameSet]:
        if options.color:
            return recording.with_colors(range(len(recording)))
        return ((packet, []) for packet in recording)

    cached = (
        list(map(_in_message_memory, frame_sets()))
        if len(recording) <= _MAX_CACHED_FRAMES
        else None
    )

    def replay(sink: FrameSink) -> None:
        # `cache` logs each warning once, although a looping replay repeats it.
        recording.warn = cache(sink.warn_throttled)  # type: ignore[method-assign,assignment]
        if options.color and not recording.color_count:
            sink.warn_throttled(f"{recording.path} has no colour frames")
        sink.set_calibration(recording.calibration, recording.color_calibration)
        _replay(sink, frame_sets if cached is None else cached.copy)

    return replay


def _in_message_memory(frame_set: FrameSet) -> FrameSet:
    """Copy the packet into memory from which it can be published repeatedly without a copy."""
    packet, colors = frame_set
    data = packet_bytes(packet)
    copy = message_array(data.shape, data.dtype)
    copy[:] = data
    return replace(packet, data=copy), colors


def _simulate(sink: FrameSink, scene: Scene | Room) -> None:
    """Render a few frames and replay them, because rendering is far slower than the sensor."""
    frame_sets = _render(sink, scene)
    release_freed_memory()
    _replay(sink, frame_sets.copy)


def _render(sink: FrameSink, scene: Scene | Room) -> list[FrameSet]:
    options = sink.options
    simulator = Simulator(scene, options.seed, None, options.moving)
    rendering = (
        _in_message_memory(
            (simulator.packet(frame), [simulator.color(frame)] if options.color else [])
        )
        for frame in range(options.frames)
    )
    frames = list(itertools.takewhile(lambda _: not sink.stopping.is_set(), rendering))
    if options.loop:
        frames += frames[-2:0:-1]  # forwards, then backwards, so a moving camera does not jump
    sink.set_calibration(simulator.calibration, simulator.color_calibration)
    return [
        _restamped(Packet(packet.data, packet.stamp_ns), colors, index * FRAME_NS)
        for index, (packet, colors) in enumerate(frames)
    ]


def _restamped(packet: Packet, colors: list[ColorFrame], stamp_ns: int) -> FrameSet:
    """Move the packet to `stamp_ns`, and shift its colour frames by the same time."""
    shift_ns = stamp_ns - packet.stamp_ns
    moved = [replace(color, stamp_ns=color.stamp_ns + shift_ns) for color in colors]
    return replace(packet, stamp_ns=stamp_ns), moved


def _replay(sink: FrameSink, frame_sets: Callable[[], Iterable[FrameSet]]) -> None:
    """Send the frames at their recorded intervals or at `rate`, with current stamps."""
    sink.wait_for_subscriber()
    options = sink.options
    due = time.monotonic()
    previous_stamp_ns = None
    while not sink.stopping.is_set():
        for packet, colors in frame_sets():
            gap_ns = 0 if previous_stamp_ns is None else packet.stamp_ns - previous_stamp_ns
            gap_s = (min(gap_ns, _MAX_GAP_NS) if gap_ns > 0 else FRAME_NS) / 1e9
            previous_stamp_ns = packet.stamp_ns
            interval_s = 1 / options.rate if options.rate else gap_s
            due = max(due + interval_s, time.monotonic() - _MAX_LAG_S)
            if sink.stopping.wait(due - time.monotonic()):
                return
            # Like a sensor's exposure time, the stamp does not include the delay in sending.
            late_ns = round((time.monotonic() - due) * 1e9)
            packet, colors = _restamped(packet, colors, max(0, sink.now_ns() - late_ns))
            sink.send(packet)
            for color in colors:
                sink.send_color(color)
        if not options.loop:
            return
