"""MCAP files in other recorders' layouts."""

import struct
import zlib

import pytest

from kinect2_kde_unwrap.recordings.mcap_storage import McapStorage


def record(kind, body):
    return struct.pack("<BQ", kind, len(body)) + body


def text(value):
    return struct.pack("<I", len(value)) + value.encode()


def rewritten(file, codec=None, each=bytes, indexed=True, checked=False):
    """As other recorders lay it out: no summary, log times that go back, and maybe chunks."""
    storage = McapStorage(file)
    topics = sorted({topic for topic, _ in storage.entries})
    ahead = b"".join(
        record(4, struct.pack("<HH", n, 0) + text(topic) + text("cdr") + bytes(4))
        for n, topic in enumerate(topics)
    )
    out = b"\x89MCAP0\r\n" + record(1, text("ros2") + text(""))
    messages = storage.read(place for _, place in storage.entries)
    for n, ((topic, _), data) in enumerate(zip(storage.entries, messages, strict=True)):
        channel = topics.index(topic)
        body = ahead + record(5, struct.pack("<HIQQ", channel, 0, 99 - n, 0) + each(data))
        if codec is not None:
            module = {"zstd": "zstandard", "lz4": "lz4.frame"}.get(codec)
            packed = pytest.importorskip(module).compress(body) if module else body
            head = struct.pack("<QQQI", 0, 0, len(body), zlib.crc32(body) * checked) + text(codec)
            index = record(7, struct.pack("<HIQQ", channel, 16, 0, len(ahead))) * indexed
            body = record(6, head + struct.pack("<Q", len(packed)) + packed) + index
        out, ahead = out + body, b""
    return out + record(15, bytes(4)) + record(2, bytes(20)) + b"\x89MCAP0\r\n"
