"""The float64 NumPy method as a back end. It takes seconds per frame."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..method.demodulation import demodulate, ir_image
from ..method.flags import Flag
from ..method.history import History
from ..method.hypotheses import KINECT
from ..method.interference import Interference
from ..method.pipeline import Pixels, estimate
from ..method.segments import SURVEY_ROWS, measure_segments
from ..method.sums import sum_residuals
from ..method.survey import MIN_NOISE, Survey, fit_sums, survey
from ..method.turn import Turn, align, measure_misfits
from ..sensor.calibration import Calibration
from ..sensor.geometry import WHITE_AMPLITUDE, camera_of, depth_offset_m, illumination
from ..sensor.packet import IR_MAX, unpack
from ..settings import Settings
from .base import MIN_RANGE_M, Backend

# Two depths agree within this distance, which is well above the rounding error of float32.
_AGREEMENT_M = 0.002


class _Sampler:
    """Gives the survey access to one frame, in NumPy."""

    def __init__(self, samples: NDArray, phase_offsets: NDArray) -> None:
        self._samples, self._offsets = samples[..., SURVEY_ROWS, :], phase_offsets[:, SURVEY_ROWS]

    def segments(self, turn: Turn) -> NDArray:
        return measure_segments(align(self._samples, turn, SURVEY_ROWS), self._offsets)

    fit_sums = staticmethod(fit_sums)

    def misfits(
        self, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
    ) -> NDArray:
        return measure_misfits(self._samples, turn, chosen, rates, model, scales)


def survey_samples(
    samples: NDArray,
    calibration: Calibration,
    settings: Settings,
    averaged_frames: int = 1,
    interference: Interference | None = None,
) -> Survey:
    """Survey (frequency, phase step, row, column) samples, which may be a mean of frames."""
    if settings.phase_filter != "adaptive":
        return Survey(MIN_NOISE)
    sampler = _Sampler(samples, calibration.phase_offsets(settings.p0_scale))
    return survey(sampler, settings, MIN_NOISE / np.sqrt(averaged_frames), interference)


def decode_samples(
    samples: NDArray,
    calibration: Calibration,
    settings: Settings,
    surveyed: Survey,
    history: History | None = None,
) -> dict[str, NDArray]:
    """Return all of `PLANES` but the IR image."""
    camera, samples = camera_of(calibration.intrinsics), align(samples, surveyed.turn)
    phasors, saturated = demodulate(samples, calibration.phase_offsets(settings.p0_scale))
    measuring = np.ones(saturated.shape, bool)
    measuring[:, [0, -1]] = False
    white_amplitude = WHITE_AMPLITUDE * illumination(camera.ray_length)
    residuals = np.where(measuring & ~saturated, sum_residuals(samples, surveyed.sum_model), 0)
    pixels = Pixels(
        phasors, KINECT, surveyed, measuring, saturated, white_amplitude, residuals, history
    )
    found = estimate(pixels, settings)
    no_ray = np.isnan(camera.ray_length)
    confidence = np.where(no_ray, 0, found.confidence)
    depth = camera.depth_from_range(found.range_m) + depth_offset_m(calibration, settings.p0_scale)
    ir_saturated = ir_image(phasors, saturated) >= IR_MAX
    confident = (confidence >= settings.confidence_threshold) & (confidence > 0)
    too_near = (found.range_m <= MIN_RANGE_M) | (depth < settings.min_depth)
    flags = np.select(
        [no_ray, ~confident, too_near | ~(depth <= settings.max_depth)],
        [
            Flag.NO_MEASUREMENT,
            np.where(ir_saturated, Flag.SATURATED, found.cause),
            Flag.OUT_OF_RANGE,
        ],
    )
    unguarded = found.confidence if found.vote_confidence is None else found.vote_confidence
    return {
        "depth": np.where(flags == 0, depth, np.nan),
        "confidence": confidence,
        "guess": depth,
        "flags": flags.astype(np.uint8),
        "vote_confidence": np.where(no_ray, 0, unguarded),
        "amplitude": np.where(no_ray | ~found.voting, 0, found.amplitude),
        "amplitude_sigma": np.where(no_ray | ~found.voting, 0, found.amplitude_sigma),
    }


def depth_from_samples(
    samples: NDArray, calibration: Calibration, settings: Settings, averaged_frames: int = 1
) -> tuple[NDArray, NDArray]:
    """Survey and decode samples. Return depth in metres, and confidence."""
    surveyed = survey_samples(samples, calibration, settings, averaged_frames)
    planes = decode_samples(samples, calibration, settings, surveyed)
    return planes["depth"], planes["confidence"]


def agreement(depth: NDArray, other: NDArray) -> float:
    """Return the share of pixels whose depths are within 2 mm, or invalid in both images."""
    return float(np.isclose(depth, other, rtol=0, atol=_AGREEMENT_M, equal_nan=True).mean())


class ReferenceBackend(Backend):
    name = "reference"

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        super().__init__(calibration, settings)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._history = History()

    def describe(self) -> str:
        return f"float64 NumPy {np.__version__}"

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> Survey:
        samples = unpack(packet)
        inputs = samples, self.calibration, self.settings
        surveyed = survey_samples(*inputs, interference=self.interference)
        # Amplitudes do not depend on the phase offsets.
        phasors, saturated = demodulate(align(samples, surveyed.turn), np.zeros(1))
        made = {"ir": ir_image(phasors, saturated)}
        if out.keys() != {"ir"}:
            made |= decode_samples(*inputs, surveyed, self._history)
        for name, array in out.items():
            array[...] = made[name]
        return surveyed
