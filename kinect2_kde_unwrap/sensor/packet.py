"""The layout of a raw depth packet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

HEIGHT = 424
WIDTH = 512

# The modulation frequencies, in the order of the packet, and their indices.
FREQUENCIES_HZ = (80e6, 16e6, 120e6)
MHZ_80, MHZ_16, MHZ_120 = range(3)
# Counts per pixel: of frequencies, of samples per frequency, of samples and of phasor components.
FREQUENCIES = len(FREQUENCIES_HZ)
PHASE_STEPS = 3
SAMPLES = FREQUENCIES * PHASE_STEPS
COMPONENTS = 2 * FREQUENCIES
# libfreenect2's factors on the phasors, which make the three amplitudes about equal.
GAINS = (1.322581, 1.0, 1.612903)
# In metres per second. The sensor's own conversion uses this rounded value.
LIGHT_SPEED = 3e8
# At that speed, all three frequencies wrap together at this range.
MAX_RANGE_M = 18.75
FRAME_RATE_HZ = 30.0
# The IR image is the mean amplitude times this, as in libfreenect2.
IR_SCALE = 16.0
# The largest IR value, which also marks a saturated pixel.
IR_MAX = 65535.0

# A packet is ten sub-images of 11-bit codes: the nine samples, and one with the light off.
CODE_BITS = 11
ROW_BYTES = WIDTH * CODE_BITS // 8
SUB_IMAGE_BYTES = HEIGHT * ROW_BYTES
PACKET_BYTES = (SAMPLES + 1) * SUB_IMAGE_BYTES
USED_BYTES = SAMPLES * SUB_IMAGE_BYTES
# Eight codes fill eleven bytes exactly.
_GROUP_CODES = 8
_GROUP_BYTES = CODE_BITS
# A code touches at most this many bytes.
_CODE_SPAN_BYTES = 3

# A code is like a small float: a sign bit, three bits of exponent and seven of mantissa.
CODE_MASK = (1 << CODE_BITS) - 1
SIGN_BIT = 1 << (CODE_BITS - 1)
CODES_PER_EXPONENT = 128
# The code for minus zero marks a saturated sample.
SATURATED_CODE = SIGN_BIT
_STEPS = np.repeat([1, 1, 2, 4, 8, 16, 32, 64], CODES_PER_EXPONENT)
_MAGNITUDES = np.cumsum(_STEPS) - _STEPS
CODE_VALUES = np.concatenate([_MAGNITUDES, -_MAGNITUDES]).astype(np.float64)
CODE_VALUES[SATURATED_CODE] = np.nan

# The lower half of the image is stored in reverse order: row y is stored at this number minus y.
REVERSED_ROW_SUM = HEIGHT // 2 + HEIGHT - 1
_ROWS = np.arange(HEIGHT)
STORED_ROW = np.where(_ROWS < HEIGHT // 2, _ROWS, REVERSED_ROW_SUM - _ROWS)
# A stored row is mirrored, and has this many parts. Successive pixels come from each part in turn.
ROW_PARTS = 4
_POSITION_IN_PART, _PART = np.divmod(np.arange(WIDTH)[::-1], ROW_PARTS)
_STORED_COLUMN = _PART * (WIDTH // ROW_PARTS) + _POSITION_IN_PART

Buffer = bytes | bytearray | memoryview | NDArray


@dataclass(frozen=True, eq=False)
class Packet:
    """One raw frame. `stamp_ns` is on its recording's clock; `sequence` counts sensor frames."""

    data: Buffer
    stamp_ns: int = 0
    sequence: int | None = None
    frame_id: str = ""  # empty unless the packet comes from a bag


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
    """Return unmirrored samples in counts, as (frequency, phase step, row, column).

    Saturated samples are NaN.
    """
    samples = _unpack(packet_bytes(packet)[:USED_BYTES], kind)
    return samples.reshape(FREQUENCIES, PHASE_STEPS, HEIGHT, WIDTH)


def unpack_tenth(packet: Packet | Buffer) -> NDArray:
    """Return the sub-image taken with the light off, or all NaN if the packet lacks it.

    It is assumed to be encoded like the other nine. No source confirms that.
    """
    tenth = packet_bytes(packet)[USED_BYTES:]
    return _unpack(tenth)[0] if tenth.size else np.full((HEIGHT, WIDTH), np.nan)


def _unpack(sub_images: NDArray[np.uint8], kind: type = np.float32) -> NDArray:
    rows = sub_images.reshape(-1, HEIGHT, ROW_BYTES)[:, STORED_ROW]
    # Each code is read as a 32-bit word, which may reach past the end.
    data = np.append(rows, np.zeros(_CODE_SPAN_BYTES, np.uint8))
    codes = np.empty((rows.size // _GROUP_BYTES, _GROUP_CODES), np.uint16)
    for code in range(_GROUP_CODES):
        first_byte, shift = divmod(code * CODE_BITS, 8)
        words: NDArray = np.ndarray(len(codes), "<u4", data, first_byte, (_GROUP_BYTES,))
        codes[:, code] = words >> shift & CODE_MASK
    ordered = codes.reshape(-1, HEIGHT, WIDTH).take(_STORED_COLUMN, axis=2)
    samples: NDArray = CODE_VALUES.astype(kind).take(ordered)
    samples[..., [0, -1]] = 0.0  # the outer columns hold no measurement
    return samples


def pack(samples: NDArray) -> bytes:
    """Encode nine sample images as a packet, rounding to the nearest code. Inverse of `unpack`."""
    values = samples.reshape(SAMPLES, HEIGHT, WIDTH)
    limit = _MAGNITUDES[-1]
    magnitude = np.abs(values)
    in_range = magnitude <= limit
    nearest = np.searchsorted((_MAGNITUDES[1:] + _MAGNITUDES[:-1]) / 2, np.arange(limit + 1))
    codes = nearest.astype(np.uint16)[np.where(in_range, magnitude + 0.5, 0).astype(np.int32)]
    codes += ((values < 0) & (codes > 0)) * np.uint16(SIGN_BIT)
    codes[~in_range] = SATURATED_CODE
    stored = codes[:, np.argsort(STORED_ROW)].take(np.argsort(_STORED_COLUMN), axis=2)
    groups = stored.reshape(-1, _GROUP_CODES).astype(np.uint32)
    packed = np.zeros((PACKET_BYTES // _GROUP_BYTES, _GROUP_BYTES + _CODE_SPAN_BYTES - 1), np.uint8)
    for code in range(_GROUP_CODES):
        first_byte, shift = divmod(code * CODE_BITS, 8)
        word = groups[:, code] << np.uint32(shift)
        for byte in range(_CODE_SPAN_BYTES):
            packed[: len(word), first_byte + byte] |= (word >> np.uint32(8 * byte)).astype(np.uint8)
    return packed[:, :_GROUP_BYTES].tobytes()


def packet_or_samples(given: Packet | Buffer) -> NDArray[np.uint8]:
    """Return a packet's bytes. Nine sample images, as `unpack` returns them, are packed first."""
    data = given.data if isinstance(given, Packet) else given
    if not isinstance(data, np.ndarray) or data.shape[-2:] != (HEIGHT, WIDTH):
        return packet_bytes(data)
    if (
        data.shape[:-2] not in ((SAMPLES,), (FREQUENCIES, PHASE_STEPS))
        or data.dtype.kind not in "if"
    ):
        raise InputError(
            f"samples must be nine images of signed numbers, not {data.dtype} {data.shape}"
        )
    return packet_bytes(pack(data.astype(np.float64)))
