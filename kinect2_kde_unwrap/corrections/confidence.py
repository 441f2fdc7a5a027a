"""Turns the vote's confidence into the probability that a depth is within 30 cm of the surface.

The vote sees only a few pixels. Three things that it cannot see are added here: how well the wider
neighbourhood agrees, whether a pixel lies just behind a depth edge, and whether a dim region as a
whole is too bright to be beyond 18.75 m. The factors are a logistic regression on simulated rooms
and halls, rounded so that they need no logarithm.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame, implementation
from ..method.flags import Flag
from ..method.neighbours import flat_neighbours
from ..sensor.geometry import WHITE_AMPLITUDE, rays_of
from ..sensor.packet import MAX_RANGE_M

# A pixel's neighbourhood is its block of rows, the blocks above and below, and this many columns
# to each side. Whole blocks cost a quarter of a sliding window.
BLOCK_ROWS = 4
POOL_COLUMNS = 5
POOL_PIXELS = 3 * BLOCK_ROWS * (2 * POOL_COLUMNS + 1)

# The odds of a confidence c are c / (ODDS_LIMIT - c), which stays finite at 1. The probability's
# odds are PRIOR_ODDS, times the pixel's odds to the power 3/2, times its neighbourhood's to 1/4.
ODDS_LIMIT = 1.01
PRIOR_ODDS = 6.5

# A pixel that mixes two surfaces often gets a depth between or behind them: a flying pixel. Its
# odds are multiplied by this if it is this far behind a neighbour, at an edge of this size.
FLYING_ODDS = 0.36
FLYING_BEHIND_M = 0.15
EDGE_M = 1.0
# The eight neighbours lie this far away, and count from this confidence on.
EDGE_REACH_PX = 2
NEIGHBOUR_CONFIDENCE = 0.3
# A nearer one must also have this share of the pixel's amplitude. A dim one cannot disturb it,
# and may be an alias.
NEIGHBOUR_AMPLITUDE_SHARE = 0.5
# A pixel with this confidence is not tested, which spares most of the image.
FLYING_CONFIDENCE = 0.85

# A pixel that may be an alias by itself is pooled with the others of its kind that have this
# confidence. It is accepted if their mean albedo, one wrap farther, would be above
# `alias_albedo`. A few black pixels are added to the mean, so that a small group cannot pass by
# chance, and the neighbourhood must have this mean confidence.
POOLED_CONFIDENCE = 0.4
POOLED_PRIOR_PIXELS = 3
MIN_POOL_CONFIDENCE = 0.55
# Noise raises the amplitude, most of all in the pixels that it makes confident. This many
# deviations are therefore subtracted.
POOLED_SIGMAS = 2.0

# A wrong depth is worse than none, so the default threshold of 0.5 must keep only pixels with this
# probability. Probabilities from 0.5 up to it are therefore reported as just under 0.5, in their
# order, and the report then rises steeply to the true value.
ACCEPTED_PROBABILITY = 0.9
DEFAULT_THRESHOLD = 0.5
RISE_SLOPE = 16.0
DOUBTFUL_SLOPE = 0.05
# A possible alias gets at most `alias_confidence`, less this share of it for each unit by which its
# probability falls short of 1, which keeps their order.
ALIAS_SLOPE = 0.25


def _pooled(image: NDArray) -> NDArray:
    """The sum over each neighbourhood, as (block, column)."""
    blocks = image.reshape(-1, BLOCK_ROWS, image.shape[1]).sum(axis=1, dtype=float)
    blocks = np.pad(blocks, [(1, 1), (0, 0)])
    rows = np.pad(blocks[:-2] + blocks[1:-1] + blocks[2:], [(0, 0), (POOL_COLUMNS,) * 2])
    return np.lib.stride_tricks.sliding_window_view(rows, 2 * POOL_COLUMNS + 1, axis=1).sum(axis=2)


def _possible_aliases(frame: DepthFrame, pooled_confidence: NDArray) -> tuple[NDArray, NDArray]:
    """Which pixels are dim enough to be 18.75 m farther away: alone, and with their neighbours."""
    settings, length = frame.settings, rays_of(frame.camera)[2]
    far_range = frame.best_depth * length + MAX_RANGE_M
    per_count = (far_range * length**2) ** 2 / (WHITE_AMPLITUDE * settings.alias_albedo)
    is_dim = ~((frame.amplitude - settings.alias_margin * frame.amplitude_sigma) * per_count > 1)

    is_pooled = is_dim & (frame.vote_confidence > POOLED_CONFIDENCE)
    amplitude = frame.amplitude - POOLED_SIGMAS * frame.amplitude_sigma
    albedo = np.where(is_pooled, amplitude * per_count, 0)
    is_bright = _pooled(albedo) > _pooled(is_pooled) + POOLED_PRIOR_PIXELS
    is_near = is_bright & (pooled_confidence > MIN_POOL_CONFIDENCE)
    return is_dim, is_dim & ~is_near.repeat(BLOCK_ROWS, axis=0)


def _is_flying(frame: DepthFrame) -> NDArray:
    depth, steps = frame.best_depth, (-EDGE_REACH_PX, 0, EDGE_REACH_PX)
    counted = np.where(frame.vote_confidence > NEIGHBOUR_CONFIDENCE, depth, np.nan)
    nearest, farthest = depth, depth
    for step in product(steps, steps):
        neighbour = flat_neighbours(counted, *step)
        is_bright = (
            flat_neighbours(frame.amplitude, *step) > NEIGHBOUR_AMPLITUDE_SHARE * frame.amplitude
        )
        nearest = np.fmin(nearest, np.where(is_bright, neighbour, np.nan))
        farthest = np.fmax(farthest, neighbour)
    is_behind_edge = (farthest - nearest > EDGE_M) & (depth - nearest > FLYING_BEHIND_M)
    return is_behind_edge & (frame.vote_confidence < FLYING_CONFIDENCE)


def _odds(confidence: NDArray) -> NDArray:
    return confidence / (ODDS_LIMIT - confidence)


def _reported(probability: NDArray) -> NDArray:
    excess = probability - ACCEPTED_PROBABILITY
    ramp = DEFAULT_THRESHOLD + np.maximum(DOUBTFUL_SLOPE * excess, RISE_SLOPE * excess)
    return np.minimum(probability, ramp)


def calibrate(frame: DepthFrame) -> None:
    """The NumPy reference. Rewrites the confidence, the flags and the depth."""
    settings = frame.settings
    frame.pooled_confidence[...] = _pooled(frame.vote_confidence) / POOL_PIXELS
    odds = (
        PRIOR_ODDS
        * _odds(frame.vote_confidence) ** 1.5
        * np.where(_is_flying(frame), FLYING_ODDS, 1)
    )
    odds *= (_odds(frame.pooled_confidence) ** 0.25).repeat(BLOCK_ROWS, axis=0)
    probability = odds / (1 + odds)
    unguarded = _reported(probability)
    is_dim, is_alias = _possible_aliases(frame, frame.pooled_confidence)
    limit = settings.alias_confidence * (1 + ALIAS_SLOPE * (unguarded - 1))
    frame.confidence[...] = np.where(is_alias, np.minimum(unguarded, limit), unguarded)

    # The back end's flag stays if it rejected the pixel too, unless the guard is the main cause.
    was_accepted = np.isin(frame.flags, (0, Flag.OUT_OF_RANGE, Flag.ALIAS))
    cause = np.where(was_accepted, np.where(is_dim, Flag.WEAK, Flag.MULTIPATH), frame.flags)
    threshold = max(settings.confidence_threshold, float(np.finfo(np.float32).tiny))
    is_disturbed = (frame.flags == Flag.MOTION) | (frame.flags == Flag.FOREIGN_LIGHT)
    cause = np.where(is_alias & (probability >= threshold) & ~is_disturbed, Flag.ALIAS, cause)
    in_range = (frame.best_depth >= settings.min_depth) & (frame.best_depth <= settings.max_depth)
    accepted = np.where(in_range, 0, Flag.OUT_OF_RANGE)
    frame.flags[...] = np.where(frame.confidence >= threshold, accepted, cause)
    frame.depth[...] = np.where(frame.flags == 0, frame.best_depth, np.nan)


def calibrate_confidence(frame: DepthFrame) -> None:
    modules = "corrections.confidence", "corrections.confidence_kernels"
    implementation(*modules, frame.compiled).calibrate(frame)
