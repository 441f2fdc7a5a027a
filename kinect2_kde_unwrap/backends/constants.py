"""Converts settings and calibration to the float32 data that the CPU and CUDA kernels read.

All of it is run-time data, so changing a setting never recompiles a kernel.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..method.history import max_history_weight
from ..method.hypotheses import KINECT
from ..method.likelihood import NoiseCurve
from ..method.sums import MODEL_TERMS
from ..method.survey import Survey
from ..method.table import load_table
from ..method.turn import Turn
from ..method.vote import spatial_weights
from ..sensor.calibration import Calibration
from ..sensor.geometry import depth_offset_m
from ..sensor.packet import FREQUENCIES
from ..settings import MAX_RADIUS, TABLE_HYPOTHESES, Settings

# The values of the field `filter`.
NO_FILTER, BILATERAL, ADAPTIVE = range(3)
FILTERS = {"none": NO_FILTER, "bilateral": BILATERAL, "adaptive": ADAPTIVE}
# Candidates are the unwrapping vectors from which the paper's search selects a pixel's hypotheses.
MAX_CANDIDATES = len(KINECT.hypotheses(wrap_around=True))
# The first whitened component of a pixel without a measurement. It differs so much from any real
# value that the filter gives it no weight, and it is too bright to vote.
ABSENT = 1e7
# Added to the SNR, so that its square is still a normal float32 for a blank pixel.
TINY_SNR = 1e-6
# Ratios are raised to at least this, so that their powers do not become slow subnormals.
MIN_RATIO = 1e-3
# The lowest confidence threshold, so that a confidence of zero is always rejected.
_MIN_THRESHOLD = 1e-37
_LOG2_E = np.log2(np.e)

# The record that the kernels call `c`. CUDA's `struct Constants` is generated from it. A field
# without a comment holds the setting of the same name. A name that ends in log2 is a factor in an
# exponent of base 2.
_INT, _FLOAT = np.int32, np.float32
CONSTANTS = np.dtype(
    [
        ("filter", _INT),  # a value of `FILTERS`
        ("passes", _INT),  # of the filter
        ("measured", _INT),  # whether `noise_model` is "measured"
        ("radius", _INT),
        ("hypotheses", _INT),
        ("candidate_count", _INT),
        ("uses_table", _INT),
        ("bilateral_side", _FLOAT),  # the spatial weight of a directly adjacent pixel
        ("bilateral_min_amplitude", _FLOAT),
        ("bilateral_log2", _FLOAT),
        ("inverse_tolerance", _FLOAT),  # 1 / (components * adaptive_tolerance)
        ("contrast_squared", _FLOAT),  # of `adaptive_contrast`
        ("inverse_target_snr", _FLOAT),
        ("u_80_16", _FLOAT),  # these three map a pixel's residuals to the plane (u, v)
        ("u_80_120", _FLOAT),
        ("v_80_120", _FLOAT),
        ("unwrapping_log2", _FLOAT),  # of equation 15
        ("phase_log2", _FLOAT),  # of equation 23
        ("noise_limit", _FLOAT),  # `NoiseCurve.limit`
        ("min_phase_noise", _FLOAT),
        ("signal_snr_squared", _FLOAT),
        ("multipath_phase_squared", _FLOAT),
        ("alias_margin", _FLOAT),
        ("alias_albedo", _FLOAT),
        ("alias_loss", _FLOAT),  # 1 - alias_confidence
        ("saturation_amplitude", _FLOAT),
        ("max_voting_range_m", _FLOAT),  # farther hypotheses get no weight
        ("kernel_scale", _FLOAT),
        ("min_weight_sum", _FLOAT),
        ("threshold", _FLOAT),  # of the confidence
        ("min_depth", _FLOAT),
        ("max_depth", _FLOAT),
        ("depth_offset", _FLOAT),  # metres, added to each depth
        ("motion_weight", _FLOAT),  # `Survey.motion_weight`
        ("max_albedo", _FLOAT),
        ("max_history_weight", _FLOAT),  # 0 without history
        ("noise", _FLOAT),  # `Survey.noise`
        ("sum_whitening", _FLOAT),  # 1 / Survey.sum_noise
        ("harmonic_allowance", _FLOAT),  # of `noise_and_motion`, per unit of whitened power
        ("foreign", _FLOAT),  # `Survey.foreign`
        ("turn_rate", _FLOAT),  # these four are the fields of `Turn`
        ("turn_shear", _FLOAT),
        ("turn_level", _FLOAT),
        ("offset_limit", _FLOAT),
        ("fusion_m", _FLOAT, (FREQUENCIES,)),  # the weights of equation 10, in metres per unit
        ("noise_g0", _FLOAT, (FREQUENCIES,)),  # these four are the fields of `NoiseCurve`
        ("noise_g1", _FLOAT, (FREQUENCIES,)),
        ("noise_g2", _FLOAT, (FREQUENCIES,)),
        ("noise_gamma", _FLOAT, (FREQUENCIES,)),
        ("sum_model", _FLOAT, (FREQUENCIES * MODEL_TERMS,)),  # `Survey.sum_model`
        ("spatial", _FLOAT, (MAX_RADIUS + 1,)),  # `spatial_weights`
        ("candidate_u", _FLOAT, (MAX_CANDIDATES,)),  # what each candidate adds to u, v and range
        ("candidate_v", _FLOAT, (MAX_CANDIDATES,)),
        ("candidate_range_m", _FLOAT, (MAX_CANDIDATES,)),
    ],
    align=True,
)


def hypotheses_of(settings: Settings) -> int:
    """Return the number of hypotheses that the kernels keep for each pixel."""
    return (
        min(settings.hypotheses, TABLE_HYPOTHESES) if settings.uses_table else settings.hypotheses
    )


def constants_of(calibration: Calibration, settings: Settings) -> NDArray[np.void]:
    """Return an array of one `CONSTANTS` record. `store_survey` completes it for each frame."""
    wraps = np.array(KINECT.wraps)
    offsets = KINECT.hypotheses(settings.wrap_around) * wraps
    fusion = np.divide(settings.fusion_weights, sum(settings.fusion_weights)) * KINECT.unit_m
    # The third residual is the difference of the other two, so the cost is a squared distance
    # in a plane (u, v) between the pixel and the hypothesis.
    w_80_16, w_80_120, w_16_120 = settings.residual_weights
    form = [[w_80_16 + w_16_120, -w_16_120], [-w_16_120, w_80_120 + w_16_120]]
    to_plane = np.linalg.cholesky(form).T
    candidate_u, candidate_v = to_plane @ (offsets[:, :1] - offsets[:, 1:]).T
    curve, spatial = NoiseCurve.of(settings), spatial_weights(settings)
    values = {
        "filter": FILTERS[settings.phase_filter],
        "passes": settings.adaptive_passes if settings.phase_filter == "adaptive" else 1,
        "measured": settings.noise_model == "measured",
        "radius": settings.radius,
        "hypotheses": hypotheses_of(settings),
        "uses_table": settings.uses_table,
        "candidate_count": len(offsets),
        "bilateral_side": np.exp(-0.5 / settings.bilateral_sigma**2),
        "bilateral_min_amplitude": settings.bilateral_min_amplitude,
        "bilateral_log2": settings.bilateral_sharpness / 2 * _LOG2_E,
        "inverse_tolerance": 1 / (2 * len(wraps) * settings.adaptive_tolerance),
        "contrast_squared": settings.adaptive_contrast**2,
        "inverse_target_snr": 1 / settings.adaptive_target_snr,
        "u_80_16": to_plane[0, 0],
        "u_80_120": to_plane[0, 1],
        "v_80_120": to_plane[1, 1],
        "unwrapping_log2": -_LOG2_E / (2 * settings.unwrapping_variance),
        "phase_log2": -_LOG2_E / (2 * settings.phase_variance),
        "noise_limit": curve.limit,
        "min_phase_noise": settings.min_phase_noise,
        "signal_snr_squared": settings.signal_snr**2,
        "multipath_phase_squared": settings.multipath_phase**2,
        "alias_margin": settings.alias_margin,
        "alias_albedo": settings.alias_albedo,
        "alias_loss": 1 - settings.alias_confidence if settings.noise_model == "measured" else 0,
        "saturation_amplitude": settings.saturation_amplitude,
        "max_voting_range_m": np.inf if settings.far_hypotheses_vote else settings.max_depth,
        "kernel_scale": settings.kernel_scale,
        "min_weight_sum": settings.min_weight_sum,
        "threshold": max(settings.confidence_threshold, _MIN_THRESHOLD),
        "min_depth": settings.min_depth,
        "max_depth": settings.max_depth,
        "depth_offset": depth_offset_m(calibration, settings.p0_scale),
        "max_albedo": settings.max_albedo,
        "max_history_weight": max_history_weight(settings),
        "fusion_m": fusion,
        "noise_g0": curve.g0,
        "noise_g1": curve.g1,
        "noise_g2": curve.g2,
        "noise_gamma": curve.gamma,
        "spatial": spatial,
        "candidate_u": candidate_u,
        "candidate_v": candidate_v,
        "candidate_range_m": offsets @ fusion,
    }
    record = np.zeros(1, CONSTANTS)
    for name, value in values.items():
        record[name].reshape(-1)[: np.size(value)] = value
    return record


def store_turn(record: NDArray[np.void], turn: Turn) -> None:
    record["turn_rate"], record["turn_shear"] = turn.rate, turn.shear
    record["turn_level"], record["offset_limit"] = turn.level, turn.offset_limit


def store_survey(record: NDArray[np.void], survey: Survey, settings: Settings) -> None:
    """Write the fields that change from frame to frame."""
    record["noise"], record["sum_whitening"] = survey.noise, 1 / survey.sum_noise
    record["harmonic_allowance"] = (settings.harmonic * survey.noise / survey.sum_noise) ** 2 / 2
    record["foreign"], record["motion_weight"] = survey.foreign, survey.motion_weight(settings)
    record["sum_model"] = survey.sum_model.ravel()
    store_turn(record, survey.turn)


def ranking_table() -> NDArray[np.uint32]:
    """Return the ranking table, with the four bytes of each cell as one word."""
    return load_table().view(np.uint32).ravel()


@lru_cache(maxsize=2)
def rotations_of(calibration: Calibration, p0_scale: float) -> NDArray[np.float32]:
    """Return the cosine and sine that undo the phase offsets, as (row, frequency, 2, column)."""
    angles = -calibration.phase_offsets(p0_scale).astype(np.float32).swapaxes(0, 1)
    return np.ascontiguousarray(np.stack([np.cos(angles), np.sin(angles)], axis=2))
