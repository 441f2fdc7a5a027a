"""`calibrate` of `confidence.py`, compiled. That file explains it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE, rays_of
from ..sensor.packet import HEIGHT, MAX_RANGE_M, WIDTH
from ..simd.compiler import LANES, inline, kernel, stage
from ..simd.rows import add, aligned, flat_neighbour, get, put
from ..simd.vector import (
    Vec,
    anywhere,
    load,
    load_bytes,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_bytes,
    where,
)
from . import confidence as model
from .confidence import BLOCK_ROWS

_BLOCKS = HEIGHT // BLOCK_ROWS
# The planes of a block's sums. The second sums by what share each pooled pixel exceeds
# `alias_albedo`.
_CONFIDENCE, _ALBEDO_EXCESS, _SUMS = range(3)
# The sums of three blocks are kept in a ring that starts as zeros. Their total comes after it.
_RING = 3
_TOTAL = _RING
_WEAK = float(Flag.WEAK)
_OUT_OF_RANGE = float(Flag.OUT_OF_RANGE)
_ALIAS = float(Flag.ALIAS)
_MULTIPATH = float(Flag.MULTIPATH)
_MOTION = float(Flag.MOTION)


class _Images(NamedTuple):
    depth: NDArray
    best_depth: NDArray
    confidence: NDArray
    vote_confidence: NDArray
    amplitude: NDArray
    amplitude_sigma: NDArray
    flags: NDArray
    pooled_confidence: NDArray
    ray_length: NDArray


class _Limits(NamedTuple):
    threshold: np.float32
    min_depth: np.float32
    max_depth: np.float32
    alias_amplitude: np.float32  # of a surface with `alias_albedo` at 1 m
    alias_margin: np.float32
    alias_confidence: np.float32


@stage
def _sum_block(images: _Images, limits: Any, block: int, sums: NDArray, dim: NDArray) -> None:
    inverse_amplitude = splat(1 / limits.alias_amplitude)
    for x in range(0, WIDTH, LANES):
        total = excess = splat(0.0)
        for row in range(BLOCK_ROWS):
            at = (block * BLOCK_ROWS + row) * WIDTH + x
            length, confidence = load(images.ray_length, at), load(images.vote_confidence, at)
            amplitude, sigma = load(images.amplitude, at), load(images.amplitude_sigma, at)
            far = (load(images.best_depth, at) * length + MAX_RANGE_M) * (length * length)
            per_count = far * far * inverse_amplitude
            is_dim = where((amplitude - limits.alias_margin * sigma) * per_count > 1.0, 0.0, 1.0)
            put(dim, row, x, is_dim)
            total += confidence
            is_pooled = is_dim * confidence > model.POOLED_CONFIDENCE
            albedo = (amplitude - model.POOLED_SIGMAS * sigma) * per_count
            excess += where(is_pooled, albedo - 1.0, 0.0)
        put(sums, _CONFIDENCE, x, total)
        put(sums, _ALBEDO_EXCESS, x, excess)


@inline
def _across(sums: NDArray, plane: int, x: int) -> Vec:
    total = get(sums, plane, x)
    for step in range(1, model.POOL_COLUMNS + 1):
        total += get(sums, plane, x - step) + get(sums, plane, x + step)
    return total


@inline
def _is_flying(images: _Images, y: int, x: int) -> Vec:
    nearest = farthest = own = load(images.best_depth, y * WIDTH + x)
    least_amplitude = model.NEIGHBOUR_AMPLITUDE_SHARE * load(images.amplitude, y * WIDTH + x)
    for rows in (-model.EDGE_REACH_PX, 0, model.EDGE_REACH_PX):
        for columns in (-model.EDGE_REACH_PX, 0, model.EDGE_REACH_PX):
            at = flat_neighbour(y, x, rows, columns)
            is_counted = load(images.vote_confidence, at) > model.NEIGHBOUR_CONFIDENCE
            depth = where(is_counted, load(images.best_depth, at), np.nan)
            is_bright = load(images.amplitude, at) > least_amplitude
            nearest = minimum(where(is_bright, depth, np.nan), nearest)
            farthest = maximum(depth, farthest)
    return (farthest - nearest > model.EDGE_M) & (own - nearest > model.FLYING_BEHIND_M)


@inline
def _cause(flags: Vec, is_dim: Vec, is_likely_alias: Vec) -> Vec:
    was_accepted = (flags < _WEAK) | ((flags >= _OUT_OF_RANGE) & (flags <= _ALIAS))
    cause = where(was_accepted, where(is_dim, _WEAK, _MULTIPATH), flags)
    return where(is_likely_alias & (flags < _MOTION), _ALIAS, cause)


@stage
def _calibrate_block(
    images: _Images, limits: Any, block: int, total: NDArray, dim: NDArray
) -> None:
    for x in range(0, WIDTH, LANES):
        pooled = _across(total, _CONFIDENCE, x) * (1 / model.POOL_PIXELS)
        store(images.pooled_confidence, block * WIDTH + x, pooled)
        prior = model.PRIOR_ODDS * sqrt(sqrt(pooled / (model.ODDS_LIMIT - pooled)))
        is_bright = _across(total, _ALBEDO_EXCESS, x) > model.POOLED_PRIOR_PIXELS
        is_near = where(is_bright & (pooled > model.MIN_POOL_CONFIDENCE), 1.0, 0.0)
        for row in range(BLOCK_ROWS):
            y = block * BLOCK_ROWS + row
            at = y * WIDTH + x
            vote, best_depth = load(images.vote_confidence, at), load(images.best_depth, at)
            own = vote / (model.ODDS_LIMIT - vote)
            odds, is_tested = prior * own * sqrt(own), vote < model.FLYING_CONFIDENCE
            if anywhere(is_tested):
                is_flying = is_tested & _is_flying(images, y, x)
                odds = where(is_flying, odds * model.FLYING_ODDS, odds)
            probability = odds / (1.0 + odds)
            excess = probability - model.ACCEPTED_PROBABILITY
            ramp = maximum(model.DOUBTFUL_SLOPE * excess, model.RISE_SLOPE * excess)
            unguarded = minimum(probability, model.DEFAULT_THRESHOLD + ramp)
            is_dim, is_alias = get(dim, row, x) > 0.0, get(dim, row, x) > is_near
            limit = limits.alias_confidence * (1.0 + model.ALIAS_SLOPE * (unguarded - 1.0))
            confidence = where(is_alias, minimum(unguarded, limit), unguarded)

            cause = _cause(
                load_bytes(images.flags, at), is_dim, is_alias & (probability >= limits.threshold)
            )
            in_range = (best_depth >= limits.min_depth) & (best_depth <= limits.max_depth)
            flags = where(
                confidence >= limits.threshold, where(in_range, 0.0, _OUT_OF_RANGE), cause
            )
            store(images.confidence, at, confidence)
            store(images.depth, at, where(flags > 0.0, np.nan, best_depth))
            store_bytes(images.flags, at, flags)


@kernel
def _calibrate(images: _Images, limits: _Limits, sums: NDArray, dim: NDArray) -> None:
    _sum_block(images, limits, 0, sums[0], dim[0])
    for block in range(_BLOCKS):
        above, below = block - 1, block + 1
        if below < _BLOCKS:
            _sum_block(images, limits, below, sums[below % _RING], dim[below % _RING])
        else:
            sums[below % _RING] = 0
        total, own = sums[_TOTAL], sums[block % _RING]
        upper, lower = sums[above % _RING], sums[below % _RING]
        for plane in range(_SUMS):
            for x in range(0, WIDTH, LANES):
                put(total, plane, x, get(upper, plane, x) + get(own, plane, x))
                add(total, plane, x, get(lower, plane, x))
        _calibrate_block(images, limits, block, total, dim[block % _RING])


def calibrate(frame: DepthFrame) -> None:
    settings = frame.settings
    images = [getattr(frame, name) for name in _Images._fields[:-1]] + [rays_of(frame.camera)[2]]
    limits = (
        max(settings.confidence_threshold, float(np.finfo(np.float32).tiny)),
        settings.min_depth,
        settings.max_depth,
        WHITE_AMPLITUDE * settings.alias_albedo,
        settings.alias_margin,
        settings.alias_confidence,
    )
    work = aligned(_RING + 1, _SUMS), aligned(_RING, BLOCK_ROWS)
    _calibrate(_Images(*images), _Limits(*map(np.float32, limits)), *work)
