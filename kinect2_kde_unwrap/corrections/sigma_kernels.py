"""`find_sigma` and `smooth_once` of `sigma.py`, compiled. That file explains them."""

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..sensor.geometry import rays_of
from ..sensor.packet import HEIGHT, WIDTH
from ..simd.compiler import LANES, kernel
from ..simd.rows import flat_neighbour
from ..simd.vector import load, maximum, minimum, splat, sqrt, store, where
from . import sigma as model
from .confidence import BLOCK_ROWS


@kernel
def _find_sigma(images: tuple, factors: tuple, noise: NDArray, total: NDArray) -> None:
    amplitudes, sigmas, votes, pooled, corrections, ray_length = images
    unfiltered, metres_per_noise, base, doubt = factors
    first_pass_variance = splat(unfiltered * unfiltered / model.FIRST_PASS_REDUCTION)
    most = splat(model.MAX_VARIANCE_RATIO * (model.FILTERED_SHARE * unfiltered) ** 2)
    for y in range(HEIGHT):
        for x in range(0, WIDTH, LANES):
            at = y * WIDTH + x
            amplitude, sigma = maximum(load(amplitudes, at), model.MIN_AMPLITUDE), load(sigmas, at)
            variance = sigma * sigma
            variance *= sqrt(sqrt(maximum(first_pass_variance / variance, 1.0)))
            shot = amplitude * (model.SHOT_VARIANCE + model.BRIGHT_VARIANCE * amplitude)
            with_shot = (1.0 + shot) * minimum(variance, model.READ_VARIANCE)
            variance = maximum(minimum(variance, most), with_shot)
            own = metres_per_noise * sqrt(variance) / (amplitude * load(ray_length, at))
            vote, around = load(votes, at), load(pooled, y // BLOCK_ROWS * WIDTH + x)
            doubtful = doubt * (1.0 - 0.5 * (vote + maximum(around, vote)))
            correction = model.CORRECTION_SIGMA_SHARE * load(corrections, at)
            others = base * base + doubtful * doubtful + correction * correction
            store(noise, at, own)
            store(total, at, sqrt(own * own + others))


def find_sigma(frame: DepthFrame, noise: NDArray, total: NDArray) -> None:
    measured = frame.amplitude, frame.amplitude_sigma, frame.vote_confidence
    images = *measured, frame.pooled_confidence, frame.multipath_error, rays_of(frame.camera)[2]
    scales = model.unfiltered_sigma(frame), model.metres_per_noise(frame.settings)
    factors = tuple(map(np.float32, (*scales, *model.other_sigmas(frame.settings))))
    _find_sigma(images, factors, noise, total)


@kernel
def _smooth_once(inverse: NDArray, noise: NDArray, step: int, out: NDArray) -> None:
    for y in range(HEIGHT):
        for x in range(0, WIDTH, LANES):
            own, sigma = load(inverse, y * WIDTH + x), load(noise, y * WIDTH + x)
            per_tolerance = 1.0 / (model.SMOOTHING_SIGMAS * sigma * own * own)
            strength = 2.0 * sigma * sigma / (sigma * sigma + model.SMOOTH_ENOUGH_M**2)
            shift, weights = splat(0.0), splat(1.0)
            for rows, columns in model.DIRECTIONS:
                pair = load(inverse, flat_neighbour(y, x, rows * step, columns * step))
                pair += load(inverse, flat_neighbour(y, x, -rows * step, -columns * step))
                difference = 0.5 * pair - own
                misfit = difference * per_tolerance
                weight = strength * maximum(1.0 - misfit * misfit, 0.0)
                shift += where(weight > 0.0, weight * difference, 0.0)
                weights += weight
            store(out, y * WIDTH + x, weights / (own * weights + shift))


def smooth_once(depth: NDArray, noise: NDArray, step: int, out: NDArray) -> None:
    _smooth_once(1 / depth, noise, step, out)
