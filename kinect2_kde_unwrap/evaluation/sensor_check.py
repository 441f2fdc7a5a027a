"""What a sensor is like, and how our method and the paper's fare on it, without any true depth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..decoder import Decoder
from ..method import segments as planes
from ..method.adaptive import BLANK_VARIANCE
from ..method.demodulation import demodulate
from ..method.flags import Flag
from ..method.segments import SEGMENT_PX, measure_segments
from ..method.sums import SUM_SCALE, sum_residuals
from ..method.survey import Survey, fit_sums
from ..sensor.packet import Packet, unpack
from .rates import INLIER_M

# From a sample's deviation to that of a sum, and from what all three samples share to their sum.
_NOISE_SCALE, _LEVEL_SCALE = SUM_SCALE * 3**0.5, SUM_SCALE * 3
# With less contrast than this the black level cannot be told from the leak.
_LEAST_CONTRAST = 3.0


@dataclass(frozen=True)
class Look:
    """One frame's figures, by name, and its images."""

    figures: dict[str, NDArray | float]
    default: NDArray
    paper: NDArray
    ir: NDArray
    unexplained: NDArray  # the sums' power, over that of their noise


def _own_sums(segments: NDArray, survey: Survey) -> dict[str, NDArray | float]:
    segments = segments[:, segments[planes.SUM_NOISE] > BLANK_VARIANCE]
    if segments.shape[1] < SEGMENT_PX:
        return {"contrast": 0.0}
    model = fit_sums(segments, survey.noise**2 / SEGMENT_PX, shared=1.0)[0] / _LEVEL_SCALE
    dim, bright = np.sqrt(np.percentile(segments[planes.POWER], [3, 97]))
    return {
        "black_level": model[:, 0],
        "leak": model[:, 1],
        "third_harmonics": np.hypot(model[:, 2], model[:, 3]),
        "contrast": bright / dim,
    }


def look_at(packet: Packet, default: Decoder, paper: Decoder) -> Look:
    made = default.decode_products(packet, ("depth", "flags", "ir"))
    ours, theirs, survey = made["depth"], paper.decode(packet).depth, default.survey
    samples, offsets = unpack(packet), default.calibration.phase_offsets(default.settings.p0_scale)
    phasors, saturated = demodulate(samples, offsets)
    figures = _own_sums(measure_segments(samples, offsets), survey) | {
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
        figures[f"{name}_reach_m"] = np.percentile(valid, 99) if valid.size else 0.0
    left = np.square(sum_residuals(samples, survey.sum_model)).mean(axis=0) / survey.noise**2
    return Look(figures, ours, theirs, made["ir"], left)


def summary(frames: list[dict[str, NDArray | float]]) -> dict[str, NDArray]:
    """Medians; but means of what may come in spells."""
    names = dict.fromkeys(name for frame in frames for name in frame)
    spells = ("saturated", "sums_ignored", "motion", "foreign_light")
    columns = {name: np.array([each[name] for each in frames if name in each]) for name in names}
    return {k: v.mean() if k in spells else np.median(v, axis=0) for k, v in columns.items()}


def findings(figures: dict[str, NDArray]) -> tuple[bool, list[str]]:
    """Whether the defaults suit the sensor, and what its owner should know."""
    ours, theirs = figures["default_valid"], figures["paper_valid"]
    faults = {
        "There is hardly any depth. Point the sensor at a room.": max(ours, theirs) < 0.05,
        "Another sensor's light disturbs. Switch that off, or turn it away.": (
            figures["foreign_light"] > 0.01
        ),
        "`default` finds less than `paper`. Use `preset: paper`, and send us this recording.": (
            ours < theirs - 0.02 and figures["foreign_light"] <= 0.01
        ),
    }
    notes = {
        "The sums make no sense, so motion and foreign light go unseen. Send us this recording.": (
            figures["sums_ignored"] > 0.5
        ),
        "The view is too even for sure figures. Record a room with near and far things.": (
            figures["contrast"] < _LEAST_CONTRAST
        ),
    }
    return not any(faults.values()), [text for text, holds in (faults | notes).items() if holds]
