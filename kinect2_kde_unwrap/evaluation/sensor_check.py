"""Measures a sensor's properties, and compares our method with the paper's, without true depth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..decoder import Decoder
from ..method import segments as planes
from ..method.adaptive import BLANK_VARIANCE
from ..method.demodulation import demodulate
from ..method.flags import Flag
from ..method.segments import SEGMENT_PX, measure_segments
from ..method.sums import (
    SUM_SCALE,
    TERM_BLACK_LEVEL,
    TERM_HARMONIC_IMAGINARY,
    TERM_HARMONIC_REAL,
    TERM_LEAK,
    sum_residuals,
)
from ..method.survey import Survey, fit_sums
from ..sensor.packet import PHASE_STEPS, Packet, unpack
from .rates import INLIER_M

# The factors from a sample to a sample sum: for independent noise, and for a common level.
_NOISE_SCALE = SUM_SCALE * PHASE_STEPS**0.5
_LEVEL_SCALE = SUM_SCALE * PHASE_STEPS
# The contrast is the ratio of the amplitudes at these percentiles.
_CONTRAST_PERCENTILES = [3, 97]
# With less contrast, the fit cannot separate the black level from the leak.
_MIN_CONTRAST = 3.0
# A method's reach is this percentile of its depths.
_REACH_PERCENTILE = 99
# The limits of the findings, as shares of the image.
_MIN_VALID_SHARE = 0.05
_MAX_FOREIGN_SHARE = 0.01
_MAX_SHORTFALL_SHARE = 0.02  # of `default` against `paper`
# Ignored sums are reported if they occur in a larger share of the frames than this.
_MAX_IGNORED_SHARE = 0.5


@dataclass(frozen=True)
class FrameCheck:
    """One frame's figures, by name, and its images."""

    figures: dict[str, NDArray | float]
    default: NDArray  # the depth with each preset, in metres
    paper: NDArray
    ir: NDArray
    unexplained: NDArray  # the squared sum residuals, relative to the noise variance


def _sum_model_figures(segments: NDArray, survey: Survey) -> dict[str, NDArray | float]:
    """Fit the sum model, and express it in counts of one sample."""
    segments = segments[:, segments[planes.SUM_NOISE] > BLANK_VARIANCE]
    if segments.shape[1] < SEGMENT_PX:
        return {"contrast": 0.0}
    model = fit_sums(segments, survey.noise**2 / SEGMENT_PX, shared=1.0)[0] / _LEVEL_SCALE
    dim, bright = np.sqrt(np.percentile(segments[planes.POWER], _CONTRAST_PERCENTILES))
    return {
        "black_level": model[:, TERM_BLACK_LEVEL],
        "leak": model[:, TERM_LEAK],
        "third_harmonics": np.hypot(
            model[:, TERM_HARMONIC_REAL], model[:, TERM_HARMONIC_IMAGINARY]
        ),
        "contrast": bright / dim,
    }


def look_at(packet: Packet, default: Decoder, paper: Decoder) -> FrameCheck:
    """Decode a packet with both presets, and measure it."""
    made = default.decode_products(packet, ("depth", "flags", "ir"))
    ours, theirs, survey = made["depth"], paper.decode(packet).depth, default.survey
    samples, offsets = unpack(packet), default.calibration.phase_offsets(default.settings.p0_scale)
    phasors, saturated = demodulate(samples, offsets)
    figures = _sum_model_figures(measure_segments(samples, offsets), survey) | {
        "read_noise": survey.noise / _NOISE_SCALE,
        "row_noise": survey.row_noise / _NOISE_SCALE,
        "pixel_offset": survey.pixel_offset,
        "saturated": saturated.mean(),
        "brightest": np.abs(phasors).mean(axis=0)[~saturated].max(initial=0),
        "sums_ignored": float(not survey.sums_make_sense),
        "disagreeing": np.mean(np.abs(ours - theirs) > INLIER_M),
        "motion": np.mean(made["flags"] == Flag.MOTION),
        "foreign_light": np.mean(made["flags"] == Flag.FOREIGN_LIGHT),
    }
    for name, depth in (("default", ours), ("paper", theirs)):
        valid = depth[np.isfinite(depth)]
        figures[f"{name}_valid"] = valid.size / depth.size
        figures[f"{name}_reach_m"] = np.percentile(valid, _REACH_PERCENTILE) if valid.size else 0.0
    residual_power = (
        np.square(sum_residuals(samples, survey.sum_model)).mean(axis=0) / survey.noise**2
    )
    return FrameCheck(figures, ours, theirs, made["ir"], residual_power)


def summary(frames: list[dict[str, NDArray | float]]) -> dict[str, NDArray]:
    """Combine the frames' figures: by the median, or by the mean for intermittent effects."""
    names = dict.fromkeys(name for frame in frames for name in frame)
    intermittent = ("saturated", "sums_ignored", "motion", "foreign_light")
    columns = {name: np.array([each[name] for each in frames if name in each]) for name in names}
    return {k: v.mean() if k in intermittent else np.median(v, axis=0) for k, v in columns.items()}


def findings(figures: dict[str, NDArray]) -> tuple[bool, list[str]]:
    """Return whether the default settings suit the sensor, and messages for its owner."""
    ours, theirs = figures["default_valid"], figures["paper_valid"]
    faults = {
        "There is hardly any depth. Point the sensor at a room.": max(ours, theirs)
        < _MIN_VALID_SHARE,
        "Another sensor's light disturbs. Switch that off, or turn it away.": (
            figures["foreign_light"] > _MAX_FOREIGN_SHARE
        ),
        "`default` finds less than `paper`. Use `preset: paper`, and send us this recording.": (
            ours < theirs - _MAX_SHORTFALL_SHARE and figures["foreign_light"] <= _MAX_FOREIGN_SHARE
        ),
    }
    notes = {
        "The sums make no sense, so motion and foreign light go unseen. Send us this recording.": (
            figures["sums_ignored"] > _MAX_IGNORED_SHARE
        ),
        "The view is too even for sure figures. Record a room with near and far things.": (
            figures["contrast"] < _MIN_CONTRAST
        ),
    }
    return not any(faults.values()), [text for text, holds in (faults | notes).items() if holds]
