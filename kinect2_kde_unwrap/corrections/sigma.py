"""Estimates each depth's standard deviation, and smooths the depth as far as its noise allows."""

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame, implementation
from ..method.hypotheses import KINECT
from ..method.neighbours import flat_neighbours
from ..sensor.geometry import READ_NOISE, rays_of
from ..sensor.packet import FREQUENCIES_HZ, GAINS, IR_SCALE, LIGHT_SPEED
from ..settings import Settings

# A filter over 3 x 3 pixels leaves about this share of the noise.
FILTERED_SHARE = 0.4
# What it leaves of the read noise, as the variance of an amplitude.
READ_VARIANCE = (FILTERED_SHARE * READ_NOISE) ** 2 / KINECT.unit_whitened_power
# The variance that the light itself adds, over that of the read noise, for each count of amplitude
# and for each squared count. With these, a real sensor's depth noise levels off at about 1.2 mm.
SHOT_VARIANCE = 0.011
BRIGHT_VARIANCE = 1.4e-5
# The measured variance errs high on purpose where a pixel may be moving. It counts up to this
# multiple of the frame's, which is about that of direct sunlight.
MAX_VARIANCE_RATIO = 9.0
# The filter's wider passes share samples, so it reduces the noise less than it calculates. The
# variance is multiplied by the fourth root of how far that reduction exceeds one 3 x 3 pass's.
FIRST_PASS_REDUCTION = 8.0
# Limits the deviation of a pixel without light.
MIN_AMPLITUDE = 0.01

# The other errors, fitted on traced rooms: one that every pixel has, one for each unit by which the
# vote's confidence falls short of 1, and a share of the multipath correction.
BASE_SIGMA_M = 0.007
BASE_SIGMA_CORRECTED_M = 0.0055
DOUBT_SIGMA_M = 1.0
DOUBT_SIGMA_CORRECTED_M = 0.3
CORRECTION_SIGMA_SHARE = 0.44

# Smoothing moves a pixel towards the middle of each of four opposite pairs of neighbours, first at
# this distance and then at that. Wider passes would flatten a 2 cm bump on a dim wall.
SMOOTHING_STEPS_PX = (2, 4)
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A pair's weight reaches zero when its middle is this many deviations of the noise away.
SMOOTHING_SIGMAS = 4.0
# The weights fade out for pixels whose noise is below this, which need no smoothing.
SMOOTH_ENOUGH_M = 0.003


def metres_per_noise(settings: Settings) -> float:
    """The fused range's deviation for an amplitude that equals its own deviation."""
    weights = np.divide(settings.fusion_weights, sum(settings.fusion_weights))
    metres_per_radian = LIGHT_SPEED / (4 * np.pi * np.array(FREQUENCIES_HZ))
    component_sigma = np.multiply(GAINS, KINECT.unit_whitened_power**0.5)
    return float(np.linalg.norm(weights * metres_per_radian * component_sigma))


def other_sigmas(settings: Settings) -> tuple[float, float]:
    """The deviation of every pixel, and that of one without confidence, in metres."""
    if not settings.uses_table:  # the other confidences are on another scale
        return BASE_SIGMA_M, 0.0
    if settings.correct_multipath:
        return BASE_SIGMA_CORRECTED_M, DOUBT_SIGMA_CORRECTED_M
    return BASE_SIGMA_M, DOUBT_SIGMA_M


def unfiltered_sigma(frame: DepthFrame) -> float:
    """The deviation of an amplitude before any filter, in counts."""
    noise = frame.survey.noise if frame.settings.phase_filter == "adaptive" else READ_NOISE
    return noise / KINECT.unit_whitened_power**0.5


def fill_unmeasured(frame: DepthFrame) -> None:
    """The paper's noise models track no variance, so it is predicted from the IR image."""
    share = 1.0 if frame.settings.phase_filter == "none" else FILTERED_SHARE
    np.multiply(frame.ir, 1 / IR_SCALE, out=frame.amplitude)
    frame.amplitude_sigma.fill(share * unfiltered_sigma(frame))


def find_sigma(frame: DepthFrame, noise: NDArray, total: NDArray) -> None:
    """The NumPy reference. Fills both with metres: the part that is noise, and the whole."""
    amplitude, sigma = np.maximum(frame.amplitude, MIN_AMPLITUDE), frame.amplitude_sigma
    with np.errstate(divide="ignore"):
        reduction = (unfiltered_sigma(frame) / sigma) ** 2 / FIRST_PASS_REDUCTION
    variance = sigma**2 * np.maximum(reduction, 1) ** 0.25
    shot = amplitude * (SHOT_VARIANCE + BRIGHT_VARIANCE * amplitude)
    most = MAX_VARIANCE_RATIO * (FILTERED_SHARE * unfiltered_sigma(frame)) ** 2
    with_shot = (1 + shot) * np.minimum(variance, READ_VARIANCE)
    variance = np.maximum(np.minimum(variance, most), with_shot)
    range_sigma = metres_per_noise(frame.settings) * np.sqrt(variance) / amplitude
    noise[...] = range_sigma / rays_of(frame.camera)[2]

    base, doubt = other_sigmas(frame.settings)
    pooled = frame.pooled_confidence.repeat(len(total) // len(frame.pooled_confidence), axis=0)
    shortfall = 1 - (frame.vote_confidence + np.maximum(pooled, frame.vote_confidence)) / 2
    correction = CORRECTION_SIGMA_SHARE * frame.multipath_error
    total[...] = np.sqrt(noise**2 + base**2 + (doubt * shortfall) ** 2 + correction**2)


def smooth_once(depth: NDArray, noise: NDArray, step: int, out: NDArray) -> None:
    """The NumPy reference. Inverse depth is averaged, since it is linear on a plane."""
    inverse = 1 / depth
    tolerance = SMOOTHING_SIGMAS * noise * inverse**2
    strength = noise**2 / (noise**2 + SMOOTH_ENOUGH_M**2)
    shift, weights = np.zeros_like(depth), np.ones_like(depth)
    for rows, columns in np.multiply(DIRECTIONS, step):
        pair = flat_neighbours(inverse, rows, columns) + flat_neighbours(inverse, -rows, -columns)
        difference = np.nan_to_num(pair / 2 - inverse, nan=np.inf)
        # A pair counts as two pixels.
        weight = 2 * strength * np.fmax(1 - (difference / tolerance) ** 2, 0)
        shift += weight * np.where(weight > 0, difference, 0)
        weights += weight
    out[...] = 1 / (inverse + shift / weights)


def estimate_sigma(frame: DepthFrame) -> None:
    """Fill `frame.sigma`, and smooth the depth if `smooth_depth` is set."""
    functions = implementation("corrections.sigma", "corrections.sigma_kernels", frame.compiled)
    assert frame.sigma is not None
    settings, noise = frame.settings, np.empty_like(frame.depth)
    if settings.noise_model != "measured":
        fill_unmeasured(frame)
    with np.errstate(over="ignore", invalid="ignore"):
        functions.find_sigma(frame, noise, frame.sigma)
        if settings.smooth_depth:
            first, second = SMOOTHING_STEPS_PX
            between = np.empty_like(frame.depth)
            functions.smooth_once(frame.depth, noise, first, between)
            functions.smooth_once(between, noise, second, frame.depth)
            np.clip(frame.depth, settings.min_depth, settings.max_depth, out=frame.depth)
    np.add(frame.sigma, 0 * frame.depth, out=frame.sigma)  # NaN where there is no depth
