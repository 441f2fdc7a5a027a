"""Settings and calibration as the float32 data that the CPU and CUDA kernels read.

Everything is run-time data, so that no change of a setting needs a compile.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..method.history import past_share
from ..method.hypotheses import KINECT
from ..method.likelihood import NoiseCurve
from ..method.sums import TERMS
from ..method.survey import Survey
from ..method.table import load_table
from ..method.turn import Turn
from ..method.vote import spatial_weights
from ..sensor.calibration import Calibration
from ..sensor.geometry import depth_offset_m
from ..settings import MAX_RADIUS, Settings

NO_FILTER, BILATERAL, ADAPTIVE = range(3)
FILTERS = {"none": NO_FILTER, "bilateral": BILATERAL, "adaptive": ADAPTIVE}
MAX_TABLE = len(KINECT.hypotheses(wrap_around=True))
# The whitened phasor of a pixel that measures nothing: unlike every real one, and over-bright.
ABSENT = 1e7
_LOG2_E = np.log2(np.e)

_INTEGERS = "filter passes measured radius hypotheses table_size tabled".split()
_FLOATS = (
    "bilateral_side bilateral_min_amplitude bilateral_log2 inverse_tolerance "
    "contrast2 inverse_target_snr u_80_16 u_80_120 v_80_120 unwrapping_log2 phase_log2 "
    "noise_limit min_phase_noise signal_snr2 multipath_phase2 alias_margin alias_albedo "
    "alias_loss saturation_amplitude voting_range kernel_scale min_weight_sum threshold "
    "min_depth max_depth depth_offset motion_weight max_albedo past_share "
    "noise sum_whitening harmonic2 foreign turn_rate turn_shear turn_level offset_limit"
).split()
_ARRAYS = {
    **dict.fromkeys(("fusion_m", "noise_g0", "noise_g1", "noise_g2", "noise_gamma"), 3),
    "sum_model": 3 * TERMS,
    "spatial": MAX_RADIUS + 1,
    **dict.fromkeys(("table_u", "table_v", "table_range"), MAX_TABLE),
}
# Mirrored by `struct Constants` in cuda/kernels/common.cuh.
CONSTANTS = np.dtype(
    [(name, np.int32) for name in _INTEGERS]
    + [(name, np.float32) for name in _FLOATS]
    + [(name, np.float32, (size,)) for name, size in _ARRAYS.items()],
    align=True,
)


def hypotheses_of(settings: Settings) -> int:
    return min(settings.hypotheses, 2) if settings.uses_table else settings.hypotheses


def constants_of(calibration: Calibration, settings: Settings) -> NDArray[np.void]:
    """One `CONSTANTS` record. Names ending in log2 are factors in an exponent of base 2."""
    wraps = np.array(KINECT.wraps)
    offsets = KINECT.hypotheses(settings.wrap_around) * wraps
    fusion = np.divide(settings.fusion_weights, sum(settings.fusion_weights)) * KINECT.unit_m
    # The third residual is the difference of the other two, so the cost is a squared distance
    # in a plane (u, v) between the pixel and the hypothesis.
    w_80_16, w_80_120, w_16_120 = settings.residual_weights
    form = [[w_80_16 + w_16_120, -w_16_120], [-w_16_120, w_80_120 + w_16_120]]
    to_plane = np.linalg.cholesky(form).T
    table_u, table_v = to_plane @ (offsets[:, :1] - offsets[:, 1:]).T
    curve, spatial = NoiseCurve.of(settings), spatial_weights(settings)
    values = {
        "filter": FILTERS[settings.phase_filter],
        "passes": settings.adaptive_passes if settings.phase_filter == "adaptive" else 1,
        "measured": settings.noise_model == "measured",
        "radius": settings.radius,
        "hypotheses": hypotheses_of(settings),
        "tabled": settings.uses_table,
        "table_size": len(offsets),
        "bilateral_side": np.exp(-0.5 / settings.bilateral_sigma**2),
        "bilateral_min_amplitude": settings.bilateral_min_amplitude,
        "bilateral_log2": settings.bilateral_sharpness / 2 * _LOG2_E,
        "inverse_tolerance": 1 / (2 * len(wraps) * settings.adaptive_tolerance),
        "contrast2": settings.adaptive_contrast**2,
        "inverse_target_snr": 1 / settings.adaptive_target_snr,
        "u_80_16": to_plane[0, 0],
        "u_80_120": to_plane[0, 1],
        "v_80_120": to_plane[1, 1],
        "unwrapping_log2": -_LOG2_E / (2 * settings.unwrapping_variance),
        "phase_log2": -_LOG2_E / (2 * settings.phase_variance),
        "noise_limit": curve.limit,
        "min_phase_noise": settings.min_phase_noise,
        "signal_snr2": settings.signal_snr**2,
        "multipath_phase2": settings.multipath_phase**2,
        "alias_margin": settings.alias_margin,
        "alias_albedo": settings.alias_albedo,
        "alias_loss": 1 - settings.alias_confidence,
        "saturation_amplitude": settings.saturation_amplitude,
        "voting_range": np.inf if settings.far_hypotheses_vote else settings.max_depth,
        "kernel_scale": settings.kernel_scale,
        "min_weight_sum": settings.min_weight_sum,
        "threshold": max(settings.confidence_threshold, 1e-37),
        "min_depth": settings.min_depth,
        "max_depth": settings.max_depth,
        "depth_offset": depth_offset_m(calibration, settings.p0_scale),
        "max_albedo": settings.max_albedo,
        "past_share": past_share(settings),
        "fusion_m": fusion,
        "noise_g0": curve.g0,
        "noise_g1": curve.g1,
        "noise_g2": curve.g2,
        "noise_gamma": curve.gamma,
        "spatial": spatial,
        "table_u": table_u,
        "table_v": table_v,
        "table_range": offsets @ fusion,
    }
    record = np.zeros(1, CONSTANTS)
    for name, value in values.items():
        record[name].reshape(-1)[: np.size(value)] = value
    return record


def note_turn(record: NDArray[np.void], turn: Turn) -> None:
    record["turn_rate"], record["turn_shear"] = turn.rate, turn.shear
    record["turn_level"], record["offset_limit"] = turn.level, turn.offset_limit


def note_survey(record: NDArray[np.void], survey: Survey, settings: Settings) -> None:
    """Puts in what changes from frame to frame."""
    record["noise"], record["sum_whitening"] = survey.noise, 1 / survey.sum_noise
    record["harmonic2"] = (settings.harmonic * survey.noise / survey.sum_noise) ** 2 / 2
    record["foreign"], record["motion_weight"] = survey.foreign, survey.motion_weight(settings)
    record["sum_model"] = survey.sum_model.ravel()
    note_turn(record, survey.turn)


def ranking_table() -> NDArray[np.uint32]:
    """A word a cell."""
    return load_table().view(np.uint32).ravel()


@lru_cache(maxsize=2)
def rotations_of(calibration: Calibration, p0_scale: float) -> NDArray[np.float32]:
    """Cosine and sine that undo the phase offsets, as (row, frequency, 2, column)."""
    angles = -calibration.phase_offsets(p0_scale).astype(np.float32).swapaxes(0, 1)
    return np.ascontiguousarray(np.stack([np.cos(angles), np.sin(angles)], axis=2))
