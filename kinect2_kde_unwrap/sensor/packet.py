"""The layout of a raw depth packet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

HEIGHT, WIDTH = 424, 512
ROW_BYTES = WIDTH * 11 // 8
SUB_IMAGE_BYTES = HEIGHT * ROW_BYTES
PACKET_BYTES = 10 * SUB_IMAGE_BYTES
USED_BYTES = 9 * SUB_IMAGE_BYTES

FREQUENCIES_HZ = (80e6, 16e6, 120e6)
GAINS = (1.322581, 1.0, 1.612903)
# The sensor's own conversion takes light at 3e8 m/s, which makes the common wrap 18.75 m.
LIGHT_SPEED = 3e8
MAX_RANGE_M = 18.75
FRAME_RATE_HZ = 30.0

SATURATED_CODE = 1024
IR_SCALE = 16.0
IR_MAX = 65535.0

_STEPS = np.repeat([1, 1, 2, 4, 8, 16, 32, 64], 128)
_MAGNITUDES = np.cumsum(_STEPS) - _STEPS
CODE_VALUES = np.concatenate([_MAGNITUDES, -_MAGNITUDES]).astype(np.float64)
CODE_VALUES[SATURATED_CODE] = np.nan

_ROWS = np.arange(HEIGHT)
STORED_ROW = np.where(_ROWS < HEIGHT // 2, _ROWS, 635 - _ROWS)
_MIRRORED_COLUMNS = np.arange(WIDTH)[::-1]
_STORED_COLUMN = _MIRRORED_COLUMNS // 4 + 128 * (_MIRRORED_COLUMNS % 4)

Buffer = bytes | bytearray | memoryview | NDArray


@dataclass(frozen=True, eq=False)
class Packet:
    """One raw frame. `stamp_ns` is on its recording's clock; `sequence` counts sensor frames."""

    data: Buffer
    stamp_ns: int = 0
    sequence: int | None = None
    frame_id: str = ""  # only a bag keeps one


def packet_bytes(packet: Packet | Buffer) -> NDArray[np.uint8]:
    """View a packet as flat bytes, refusing one of the wrong size."""
    data = packet.data if isinstance(packet, Packet) else packet
    if isinstance(data, np.ndarray | memoryview):
        data = np.ascontiguousarray(data)
    try:
        flat = np.frombuffer(data, np.uint8)
    except (TypeError, ValueError):
        raise InputError(f"a packet is a Packet or bytes, not {type(data).__name__}") from None
    if flat.size not in (PACKET_BYTES, USED_BYTES):
        raise InputError(
            f"wrong packet size: {flat.size} bytes, expected {PACKET_BYTES} "
            f"(or {USED_BYTES} without the tenth sub-image)"
        )
    return flat


def unpack(packet: Packet | Buffer, kind: type = np.float64) -> NDArray:
    """Unmirrored samples as (frequency, phase step, row, column), NaN where saturated."""
    return _unpack(packet_bytes(packet)[:USED_BYTES], kind).reshape(3, 3, HEIGHT, WIDTH)


def unpack_tenth(packet: Packet | Buffer) -> NDArray:
    """The sub-image taken with the light off; all NaN if the packet comes without it.

    It is read like the other nine, which no source confirms.
    """
    tenth = packet_bytes(packet)[USED_BYTES:]
    return _unpack(tenth)[0] if tenth.size else np.full((HEIGHT, WIDTH), np.nan)


def _unpack(sub_images: NDArray[np.uint8], kind: type = np.float32) -> NDArray:
    rows = sub_images.reshape(-1, HEIGHT, ROW_BYTES)[:, STORED_ROW]
    data, codes = np.append(rows, np.zeros(3, np.uint8)), np.empty((rows.size // 11, 8), np.uint16)
    for code in range(8):  # eight codes fill eleven bytes
        first_byte, shift = divmod(code * 11, 8)
        codes[:, code] = np.ndarray(len(codes), "<u4", data, first_byte, (11,)) >> shift & 2047
    ordered = codes.reshape(-1, HEIGHT, WIDTH).take(_STORED_COLUMN, axis=2)
    samples: NDArray = CODE_VALUES.astype(kind).take(ordered)
    samples[..., [0, -1]] = 0.0
    return samples


def pack(samples: NDArray) -> bytes:
    """The packet nearest to `samples`; the inverse of `unpack`."""
    values = samples.reshape(9, HEIGHT, WIDTH)
    limit = _MAGNITUDES[-1]
    magnitude = np.abs(values)
    in_range = magnitude <= limit
    nearest = np.searchsorted((_MAGNITUDES[1:] + _MAGNITUDES[:-1]) / 2, np.arange(limit + 1))
    codes = nearest.astype(np.uint16)[np.where(in_range, magnitude + 0.5, 0).astype(np.int32)]
    codes += ((values < 0) & (codes > 0)) * np.uint16(1024)
    codes[~in_range] = SATURATED_CODE
    stored = codes[:, np.argsort(STORED_ROW)].take(np.argsort(_STORED_COLUMN), axis=2)
    octets = stored.reshape(-1, 8).astype(np.uint32)
    packed = np.zeros((PACKET_BYTES // 11, 13), np.uint8)  # eight codes fill eleven bytes
    for code in range(8):
        first_byte, shift = divmod(code * 11, 8)
        word = octets[:, code] << np.uint32(shift)
        for byte in range(3):
            packed[: len(word), first_byte + byte] |= (word >> np.uint32(8 * byte)).astype(np.uint8)
    return packed[:, :11].tobytes()


def packet_or_samples(given: Packet | Buffer) -> NDArray[np.uint8]:
    """A packet's bytes, also from nine sample images as `unpack` gives them."""
    data = given.data if isinstance(given, Packet) else given
    if not isinstance(data, np.ndarray) or data.shape[-2:] != (HEIGHT, WIDTH):
        return packet_bytes(data)
    if data.shape[:-2] not in ((9,), (3, 3)) or data.dtype.kind not in "if":
        raise InputError(
            f"samples must be nine images of signed numbers, not {data.dtype} {data.shape}"
        )
    return packet_bytes(pack(data.astype(np.float64)))
