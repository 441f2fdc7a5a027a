"""The recording directory: a manifest, an index, and a file a packet."""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from ..errors import InputError, InputWarning, blaming
from ..sensor.calibration import Calibration, Intrinsics, p0_from_reply, p0_to_reply
from ..sensor.clock import TICK_NS
from ..sensor.packet import Packet, packet_bytes
from ..textfiles import read_bytes, read_text
from .base import FileRecording, PacketFile

MANIFEST = "manifest.json"
_INDEX, _COMPLETE, _P0 = "frames.ndjson", "recording.complete", "calibration/p0.bin"


def _field(content: Any, dotted: str, kind: type) -> Any:
    for key in dotted.split("."):
        if not isinstance(content, dict) or key not in content:
            raise InputError(f"'{dotted}' is missing")
        content = content[key]
    if not isinstance(content, kind):
        raise InputError(f"'{dotted}' is {content!r}, not of type {kind.__name__}")
    return content


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"not valid JSON ({error})") from error


def _inside(folder: Path, relative: str) -> Path:
    path = folder / relative.replace("\\", "/")
    if "\0" in relative or not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the path {relative!r} leads outside the recording")
    return path


def read_calibration(folder: Path) -> Calibration:
    with blaming(folder / MANIFEST):
        manifest = _parse(read_text(folder / MANIFEST))
        if _field(manifest, "version", int) not in (1, 2):
            raise InputError(f"version {manifest['version']} is not known; 1 and 2 are")
        intrinsics = Intrinsics(
            *(
                _field(manifest, f"calibration.ir.{each.name}", object)
                for each in fields(Intrinsics)
            )
        )
        p0_path = _inside(folder, _field(manifest, "calibration.p0", str))
    device = manifest.get("device")
    serial = str(device.get("serial", "")) if isinstance(device, dict) else ""
    with blaming(p0_path):
        return Calibration(p0_from_reply(read_bytes(p0_path)), intrinsics, serial)


class DirectoryRecording(FileRecording):
    format = "recording directory"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.calibration = read_calibration(path)
        interrupted = not (path / _COMPLETE).exists()
        self._set_files(self._read_index(interrupted), may_be_cut=interrupted)
        if interrupted:
            self.warn_interrupted(f"{_COMPLETE} is missing")

    def _read_index(self, interrupted: bool) -> Iterator[PacketFile]:
        lines = read_text(self.path / _INDEX).rstrip("\0 \n").split("\n")
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            with blaming(f"{self.path / _INDEX}, line {number}"):
                try:
                    entry = _parse(line)
                except InputError:
                    if interrupted and number == len(lines):
                        return
                    raise
                stream = _field(entry, "stream", str)
                if stream not in ("depth", "color"):
                    message = f"{self.path / _INDEX}: skipping the unknown stream {stream!r}"
                    warnings.warn(message, InputWarning, stacklevel=2)
                if stream == "depth":
                    yield PacketFile(
                        _inside(self.path, _field(entry, "path", str)),
                        _field(entry, "device_timestamp", int),
                        _field(entry, "sequence", int),
                    )


def write_directory(path: Path, calibration: Calibration, packets: Iterable[Packet]) -> None:
    """Write a new recording. If interrupted, it opens with the frames that were finished."""
    (path / "frames/depth").mkdir(parents=True)
    (path / _P0).parent.mkdir()
    (path / _P0).write_bytes(p0_to_reply(calibration.p0))
    manifest = {
        "version": 1,
        "device": {"serial": calibration.serial},
        "streams": {"depth": {"encoding": "kinect-v2-raw"}},
        "calibration": {"ir": asdict(calibration.intrinsics), "p0": _P0},
    }
    (path / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    with (path / _INDEX).open("w", buffering=1) as index:
        first_ns = None
        for number, packet in enumerate(packets):
            first_ns = packet.stamp_ns if first_ns is None else first_ns
            relative = f"frames/depth/{number:010d}.depth"
            entry = {
                "index": number,
                "stream": "depth",
                "path": relative,
                "byte_count": (path / relative).write_bytes(packet_bytes(packet).data),
                "device_timestamp": round(packet.stamp_ns / TICK_NS) % 2**32,
                "sequence": number if packet.sequence is None else packet.sequence,
                "arrival_offset_us": (packet.stamp_ns - first_ns) // 1000,
            }
            index.write(json.dumps(entry) + "\n")
    (path / _COMPLETE).write_text("complete\n")
