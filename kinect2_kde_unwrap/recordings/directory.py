"""The recording directory: a manifest, an index, and one file per frame."""

import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..color import ColorFrame, FactoryColor
from ..color.calibration import FACTORY_NAMES
from ..color.frames import in_order
from ..errors import InputError, InputWarning, error_context, short_repr
from ..sensor.calibration import Calibration, Intrinsics, p0_from_reply, p0_to_reply
from ..sensor.clock import TICK_NS
from ..sensor.packet import Packet, packet_bytes
from ..textfiles import parse_json, read_bytes, read_lines, read_text
from .base import FileRecording, PacketFile

MANIFEST = "manifest.json"
_INDEX = "frames.ndjson"
_COMPLETE = "recording.complete"  # written last, so an interrupted recording lacks it
_P0 = "calibration/p0.bin"
_LENS_TERMS = [each.name for each in fields(Intrinsics)]
# The terms after the first nine belong to the rational distortion model, and default to zero.
_REQUIRED_LENS_TERMS = _LENS_TERMS[:9]
_OPTIONAL_LENS_TERMS = _LENS_TERMS[9:]
_INT64_LIMIT = 2**63
_DEVICE_CLOCK_WRAP = 2**32
_UNKNOWN = "unknown"
_CLOCKS = {
    "device": "kinect-v2-0.125ms-wrap32",
    "arrival": "monotonic-host-microseconds-relative-to-recording-start",
}
# libfreenect2-metal requires these for every colour frame, but the raw topics do not carry them.
_UNKNOWN_EXPOSURE = {"exposure": 0.0, "gain": 0.0, "gamma": 0.0}


def _field(content: Any, dotted: str, kind: type) -> Any:
    """Return the JSON value at a path such as `calibration.p0`, and check its type."""
    for key in dotted.split("."):
        if not isinstance(content, dict) or key not in content:
            raise InputError(f"'{dotted}' is missing")
        content = content[key]
    if not isinstance(content, kind) or (kind is int and not abs(content) < _INT64_LIMIT):  # type: ignore[arg-type]
        raise InputError(f"'{dotted}' is {short_repr(content)}, not of type {kind.__name__}")
    return content


def _path_inside(folder: Path, relative: str) -> Path:
    """Resolve a path from the manifest or the index. Raise if it leaves the recording."""
    path = folder / relative.replace("\\", "/")
    has_invalid_characters = re.search("[\0\ud800-\udfff]", relative)
    if has_invalid_characters or not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the path {short_repr(relative)} leads outside the recording")
    return path


def read_calibration(folder: Path) -> Calibration:
    with error_context(folder / MANIFEST):
        manifest = parse_json(read_text(folder / MANIFEST))
        if _field(manifest, "version", int) not in (1, 2):
            raise InputError(f"version {manifest['version']} is not known; 1 and 2 are")
        intrinsics = Intrinsics(
            *(_field(manifest, f"calibration.ir.{name}", object) for name in _REQUIRED_LENS_TERMS),
            *(manifest["calibration"]["ir"].get(name, 0.0) for name in _OPTIONAL_LENS_TERMS),
        )
        p0_path = _path_inside(folder, _field(manifest, "calibration.p0", str))
    device = manifest.get("device")
    serial = str(device.get("serial", "")) if isinstance(device, dict) else ""
    serial = "" if serial == _UNKNOWN else serial
    with error_context(p0_path):
        return Calibration(p0_from_reply(read_bytes(p0_path)), intrinsics, serial)


def read_color_calibration(folder: Path) -> FactoryColor | None:
    intrinsics = read_calibration(folder).intrinsics
    named = parse_json(read_text(folder / MANIFEST))["calibration"].get("color")
    is_given = isinstance(named, dict) and any(named.values())
    return FactoryColor.from_names(named, intrinsics) if is_given else None


class DirectoryRecording(FileRecording):
    format = "recording directory"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.calibration = read_calibration(path)
        interrupted = not (path / _COMPLETE).exists()
        streams: dict[str, list[PacketFile]] = {"depth": [], "color": []}
        for stream, file in self._read_index(interrupted):
            streams[stream].append(file)
        self._set_files(streams["depth"], may_be_truncated=interrupted)
        self._set_color_files(streams["color"])
        if interrupted:
            self.warn_interrupted(f"{_COMPLETE} is missing")
        with self.optional_color():
            self.color_calibration = read_color_calibration(path)

    def _read_index(self, interrupted: bool) -> Iterator[tuple[str, PacketFile]]:
        index = self.path / _INDEX
        lines = itertools.chain(read_lines(index), [(0, "")])
        for (number, line), (_, next_line) in itertools.pairwise(lines):
            with error_context(f"{index}, line {number}"):
                try:
                    entry = parse_json(line)
                except InputError:
                    if interrupted and not next_line:  # the last line may be incomplete
                        return
                    raise
                stream = _field(entry, "stream", str)
                if stream not in ("depth", "color"):
                    message = f"{index}: skipping the unknown stream {short_repr(stream)}"
                    warnings.warn(message, InputWarning, stacklevel=2)
                    continue
                file = None
                with self.optional_color() if stream == "color" else nullcontext():
                    file = PacketFile(
                        _path_inside(self.path, _field(entry, "path", str)),
                        _field(entry, "device_timestamp", int),
                        _field(entry, "sequence", int),
                    )
            if file:
                yield stream, file


def write_directory(
    path: Path,
    calibration: Calibration,
    packets: Iterable[Packet],
    color_calibration: FactoryColor | None = None,
    colors: Iterable[ColorFrame] = (),
) -> None:
    """Write a new recording. If this is interrupted, the finished frames can be read."""
    (path / "frames/depth").mkdir(parents=True)
    (path / _P0).parent.mkdir()
    (path / _P0).write_bytes(p0_to_reply(calibration.p0))
    color = color_calibration.named if color_calibration else dict.fromkeys(FACTORY_NAMES, 0.0)
    manifest = {
        "version": 1,
        "device": {"serial": calibration.serial or _UNKNOWN, "firmware": _UNKNOWN},
        "streams": {"color": {"encoding": "jpeg"}, "depth": {"encoding": "kinect-v2-raw"}},
        "calibration": {"color": color, "ir": calibration.intrinsics.terms, "p0": _P0},
        "clocks": _CLOCKS,
    }
    (path / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    with (path / _INDEX).open("w", buffering=1) as index:
        first_ns = None
        counts = {"depth": 0, "color": 0}
        for number, frame in enumerate(in_order(packets, colors)):
            first_ns = frame.stamp_ns if first_ns is None else first_ns
            stream, suffix = ("depth", "depth") if isinstance(frame, Packet) else ("color", "jpg")
            data = packet_bytes(frame).data if isinstance(frame, Packet) else bytes(frame.data)
            relative = f"frames/{stream}/{number:010d}.{suffix}"
            (path / relative).parent.mkdir(exist_ok=True)
            entry = {
                "index": number,
                "stream": stream,
                "path": relative,
                "byte_count": (path / relative).write_bytes(data),
                "device_timestamp": round(frame.stamp_ns / TICK_NS) % _DEVICE_CLOCK_WRAP,
                "sequence": counts[stream] if frame.sequence is None else frame.sequence,
                "arrival_offset_us": max(0, frame.stamp_ns - first_ns) // 1000,
            }
            index.write(json.dumps(entry | (_UNKNOWN_EXPOSURE if stream == "color" else {})) + "\n")
            counts[stream] += 1
    (path / _COMPLETE).write_text("complete\n")
