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
_WRAPS = np.reshape(KINECT.wraps, (-1, 1, 1))

# libfreenect2's default limits for rejecting outliers. Amplitudes are in counts.
_MIN_AMPLITUDE = 3
_MIN_AMPLITUDE_SUM = 10
# The allowed phase inconsistency is this factor times this power of the amplitude, within limits.
_INCONSISTENCY_FACTOR_RAD = 12.887
_INCONSISTENCY_EXPONENT = -0.5330578
_INCONSISTENCY_LIMITS_RAD = np.radians(20), np.radians(35)
# A pixel is on a phase edge if (1 - cosine) / 2, summed over its neighbours, reaches this.
_MAX_PHASE_SPREAD = 2.5
# Brightness is uneven if its standard deviation is this share of its mean...
_UNEVEN_SHARE = 0.05
# ...where the mean is taken to be at least this.
_MIN_MEAN_BRIGHTNESS = 50
# A pixel is between two surfaces if it is this far from its nearest neighbour, from its farthest,
# and from one of the two.
_GAP_TO_NEAREST_M = 0.05
_GAP_TO_FARTHEST_M = 0.03
_LARGER_GAP_M = 0.1


def crt_depth(
    packet: Packet | Buffer,
    calibration: Calibration,
    settings: Settings | None = None,
    reject_outliers: bool = True,
    upside_down_rays: bool = True,
) -> NDArray[np.float32]:
    """Return unmirrored depth in metres, NaN where rejected. `settings` give filter and limits.

    libfreenect2's CPU pipeline reads its table of rays upside down, which bends depth by up to
    2% at the top and bottom. `upside_down_rays` does the same, so as to give its output.
    """
    settings = settings or Settings.preset("libfreenect2")
    raw, _ = demodulate(unpack(packet), calibration.phase_offsets(settings.p0_scale))
    phasors = bilateral_filter(raw, settings)
    turns = _unwrap_pairwise(phase_turns(phasors) * _WRAPS) / _WRAPS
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


def _unwrap_pairwise(wrapped: NDArray) -> NDArray:
    """Equations 8 and 9, for one pair of frequencies after another. Early errors are never undone.

    Input and result are (frequency, row, column), in units of `KINECT.unit_m`.
    """
    t80, t16, t120 = wrapped
    k80, k16, k120 = KINECT.wraps
    t80 = t80 + k80 * np.floor((t16 - t80) / k80 + 0.5)
    # 16 and 80 MHz both wrap at half the range; only 120 MHz is half a turn off there.
    far_half = k16 * (np.abs((t80 - t120) % k120 - k120 / 2) < k120 / 4)
    t80, t16 = t80 + far_half, t16 + far_half
    return np.array([t80, t16, t120 + k120 * np.floor((t80 - t120) / k120 + 0.5)])


def _too_dim(amplitude: NDArray) -> NDArray:
    return (amplitude.min(axis=0) < _MIN_AMPLITUDE) | (amplitude.sum(axis=0) < _MIN_AMPLITUDE_SUM)


def _inconsistent(turns: NDArray, amplitude: NDArray) -> NDArray:
    """Mark pixels whose phases are too far from being proportional to the frequencies."""
    direction = np.divide(FREQUENCIES_HZ, np.linalg.norm(FREQUENCIES_HZ))
    inconsistency = np.linalg.norm(np.cross(2 * np.pi * turns, direction, axisa=0), axis=-1)
    largest = np.maximum(amplitude.max(axis=0), 1)
    allowed = _INCONSISTENCY_FACTOR_RAD * largest**_INCONSISTENCY_EXPONENT
    return inconsistency > np.clip(allowed, *_INCONSISTENCY_LIMITS_RAD)


def _phase_edge(raw: NDArray) -> NDArray:
    """Mark pixels whose phase differs strongly from their neighbours'."""
    amplitude = np.abs(raw)
    with np.errstate(invalid="ignore"):
        direction = raw / amplitude
    spread = np.zeros_like(amplitude)
    for offset in _RING:
        counted = (amplitude < _MIN_AMPLITUDE) | (shifted(amplitude, *offset) >= _MIN_AMPLITUDE)
        cosine = (direction * shifted(direction, *offset).conj()).real
        spread += np.where(counted, 1 - cosine, 0) / 2
    return _within_border(~(spread < _MAX_PHASE_SPREAD).all(axis=0))


def _depth_edge(depth: NDArray, brightness: NDArray) -> NDArray:
    """Mark pixels between a nearer and a farther neighbour, where the brightness changes too."""
    depths = np.array([shifted(np.nan_to_num(depth), *offset) for offset in square(1)])
    depths[depths == 0] = np.nan
    nearer, farther = depth - np.fmin.reduce(depths), np.fmax.reduce(depths) - depth
    around = np.array([shifted(brightness, *offset) for offset in square(1)])
    uneven = around.std(axis=0) >= _UNEVEN_SHARE * np.maximum(
        around.mean(axis=0), _MIN_MEAN_BRIGHTNESS
    )
    between = (nearer > _GAP_TO_NEAREST_M) & (farther > _GAP_TO_FARTHEST_M)
    between &= np.maximum(nearer, farther) > _LARGER_GAP_M
    return _within_border(uneven & between)


def _within_border(mask: NDArray) -> NDArray:
    return np.pad(mask[1:-1, 1:-1], 1)
