"""The paper's baseline: unwrapping by the Chinese remainder theorem, as libfreenect2 does it."""

import numpy as np
from numpy.typing import NDArray

from ..backends.base import MIN_RANGE_M
from ..method.bilateral import bilateral_filter
from ..method.demodulation import demodulate, phase_turns
from ..method.hypotheses import KINECT
from ..method.neighbours import shifted, square
from ..sensor.calibration import Calibration
from ..sensor.geometry import camera_of, depth_offset_m
from ..sensor.packet import FREQUENCIES_HZ, Buffer, Packet, unpack
from ..settings import Settings

_RING = [offset for offset in square(1) if offset != (0, 0)]
_WRAPS = np.reshape(KINECT.wraps, (3, 1, 1))


def crt_depth(
    packet: Packet | Buffer,
    calibration: Calibration,
    settings: Settings | None = None,
    reject_outliers: bool = True,
    upside_down_rays: bool = True,
) -> NDArray[np.float32]:
    """Metres, unmirrored, NaN where rejected. `settings` give the filter and the depth limits.

    libfreenect2's CPU pipeline reads its table of rays upside down, which bends depth by up to
    2% at the top and bottom. `upside_down_rays` does the same, so as to give its output.
    """
    settings = settings or Settings.preset("libfreenect2")
    raw, _ = demodulate(unpack(packet), calibration.phase_offsets(settings.p0_scale))
    phasors = bilateral_filter(raw, settings)
    turns = _unwrap_in_turn(phase_turns(phasors) * _WRAPS) / _WRAPS
    range_m = turns.sum(axis=0) / (1 / _WRAPS).sum() * KINECT.unit_m
    rows = slice(None, None, -1 if upside_down_rays else 1)
    depth = camera_of(calibration.intrinsics).depth_from_range(range_m[rows])[rows]
    depth[range_m <= MIN_RANGE_M] = np.nan
    if reject_outliers:
        amplitude = np.abs(phasors)
        depth[_too_dim(amplitude) | _inconsistent(turns, amplitude) | _phase_edge(raw)] = np.nan
        depth[_depth_edge(depth, amplitude.sum(axis=0))] = np.nan
    depth += depth_offset_m(calibration, settings.p0_scale)
    depth[(depth < settings.min_depth) | (depth > settings.max_depth)] = np.nan
    return depth.astype(np.float32)


def _unwrap_in_turn(wrapped: NDArray) -> NDArray:
    """Equations 8 and 9, one pair after another, so that an early mistake is never undone."""
    t80, t16, t120 = wrapped
    t80 = t80 + 3 * np.floor((t16 - t80) / 3 + 0.5)
    # 16 and 80 MHz both wrap at half the range; only 120 MHz is half a turn off there.
    far_half = 15 * (np.abs((t80 - t120) % 2 - 1) < 0.5)
    t80, t16 = t80 + far_half, t16 + far_half
    return np.array([t80, t16, t120 + 2 * np.floor((t80 - t120) / 2 + 0.5)])


def _too_dim(amplitude: NDArray) -> NDArray:
    return (amplitude.min(axis=0) < 3) | (amplitude.sum(axis=0) < 10)


def _inconsistent(turns: NDArray, amplitude: NDArray) -> NDArray:
    """True phases are in proportion to their frequencies; brighter pixels must be closer to it."""
    direction = np.divide(FREQUENCIES_HZ, np.linalg.norm(FREQUENCIES_HZ))
    miss = np.linalg.norm(np.cross(2 * np.pi * turns, direction, axisa=0), axis=-1)
    allowed = 12.887 * np.maximum(amplitude.max(axis=0), 1) ** -0.5330578
    return miss > np.clip(allowed, np.radians(20), np.radians(35))


def _phase_edge(raw: NDArray) -> NDArray:
    amplitude = np.abs(raw)
    with np.errstate(invalid="ignore"):
        direction = raw / amplitude
    spread = np.zeros_like(amplitude)
    for offset in _RING:
        counted = (amplitude < 3) | (shifted(amplitude, *offset) >= 3)
        spread += (
            np.where(counted, 1 - (direction * shifted(direction, *offset).conj()).real, 0) / 2
        )
    return _within_border(~(spread < 2.5).all(axis=0))


def _depth_edge(depth: NDArray, brightness: NDArray) -> NDArray:
    """Pixels between a nearer and a farther neighbour, where the brightness changes too."""
    depths = np.array([shifted(np.nan_to_num(depth), *offset) for offset in square(1)])
    depths[depths == 0] = np.nan
    nearer, farther = depth - np.fmin.reduce(depths), np.fmax.reduce(depths) - depth
    around = np.array([shifted(brightness, *offset) for offset in square(1)])
    uneven = around.std(axis=0) >= 0.05 * np.maximum(around.mean(axis=0), 50)
    between = (nearer > 0.05) & (farther > 0.03) & (np.maximum(nearer, farther) > 0.1)
    return _within_border(uneven & between)


def _within_border(mask: NDArray) -> NDArray:
    return np.pad(mask[1:-1, 1:-1], 1)
