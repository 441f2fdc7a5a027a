"""Show what a recording holds, its rate and its lost frames."""

import json
from argparse import ArgumentParser, Namespace
from itertools import pairwise

from ..errors import InputError
from ..sensor.clock import lost_by_intervals, lost_by_sequence
from .arguments import add_recording, recording_of
from .streaming import progress


def add_arguments(parser: ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> None:
    recording, frames = recording_of(arguments)
    if frames.step != 1:
        raise InputError("info takes no step in --frames: the skipped ones would count as lost")
    with progress(recording.packets(frames), len(frames), "reading") as packets:
        headers = [(packet.stamp_ns, packet.sequence) for packet in packets]
    intervals_ns = [after - before for before, after in pairwise(stamp for stamp, _ in headers)]
    sequences = [sequence for _, sequence in headers if sequence is not None]
    lost = sum(lost_by_sequence(*pair) for pair in pairwise(sequences))
    forward_ns = [interval for interval in intervals_ns if interval > 0]
    facts = {
        "format": recording.format,
        "serial": recording.calibration.serial or None,
        "frames": len(headers),
        "color_frames": recording.color_count,
        "duration_s": round(sum(forward_ns) / 1e9, 3),
        "rate_hz": round(len(forward_ns) / sum(forward_ns) * 1e9, 2) if forward_ns else None,
        "lost_frames": lost if sequences else lost_by_intervals(intervals_ns),
        "intrinsics": recording.calibration.intrinsics.terms,
        "orientation": "intrinsics are of the mirrored image, with pixel centres at half-integers",
        "depth_shift_mm": recording.calibration.depth_shift_m * 1000,
    }
    if arguments.json:
        print(json.dumps(facts, indent=2))
        return
    for name, value in facts.items():
        if isinstance(value, dict):
            value = " ".join(f"{key}={number:.9g}" for key, number in value.items())
        print(f"{name + ':':16}{'unknown' if value is None else value}")
