"""The float64 reference as a back end: seconds a frame, and right by definition."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..method.demodulation import demodulate, ir_image
from ..method.hypotheses import KINECT
from ..method.pipeline import unwrap_phasors
from ..sensor.calibration import Calibration
from ..sensor.geometry import WHITE_AMPLITUDE, camera_of, depth_offset_m, illumination
from ..sensor.packet import unpack
from ..settings import Settings
from .base import IR_PRODUCTS, MIN_NOISE, MIN_RANGE_M, Backend


def depth_from_samples(
    samples: NDArray, calibration: Calibration, settings: Settings, averaged_frames: int = 1
) -> tuple[NDArray, NDArray]:
    """Depth and confidence."""
    camera = camera_of(calibration.intrinsics)
    phasors, saturated = demodulate(samples, calibration.phase_offsets(settings.p0_scale))
    measuring = np.ones(saturated.shape, bool)
    measuring[:, [0, -1]] = False
    range_m, confidence = unwrap_phasors(
        phasors,
        KINECT,
        settings,
        measuring=measuring,
        saturated=saturated,
        min_noise=MIN_NOISE / np.sqrt(averaged_frames),
        white_amplitude=WHITE_AMPLITUDE * illumination(camera.ray_length),
    )
    confidence[np.isnan(camera.ray_length)] = 0
    depth = camera.depth_from_range(range_m) + depth_offset_m(calibration, settings.p0_scale)
    valid = (confidence >= settings.confidence_threshold) & (confidence > 0)
    valid &= (range_m > MIN_RANGE_M) & (depth >= settings.min_depth) & (depth <= settings.max_depth)
    return np.where(valid, depth, np.nan), confidence


def agreement(depth: NDArray, other: NDArray) -> float:
    """The share of pixels that are invalid in both, or within 2 mm."""
    return float(np.isclose(depth, other, rtol=0, atol=0.002, equal_nan=True).mean())


class ReferenceBackend(Backend):
    name = "reference"

    def describe(self) -> str:
        return f"float64 NumPy {np.__version__}"

    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> None:
        camera, stride = self.camera, self.settings.cloud_stride
        samples = unpack(packet)
        ir = ir_image(*demodulate(samples, np.zeros(1)))
        made = {"ir": ir, "ir_rect": np.rint(camera.rectify(ir, 0))}
        if not IR_PRODUCTS.issuperset(out):
            depth, confidence = depth_from_samples(samples, self.calibration, self.settings)
            made |= {
                "depth": depth,
                "confidence": confidence,
                "depth_rect": camera.rectify(depth, np.nan),
                "depth_rect_mm": np.rint(np.nan_to_num(camera.rectify(depth, 0)) * 1000),
                "confidence_rect": camera.rectify(confidence, 0),
                "points": np.dstack([camera.points(depth), ir, confidence])[::stride, ::stride],
            }
        for name, array in out.items():
            array[...] = made[name]
