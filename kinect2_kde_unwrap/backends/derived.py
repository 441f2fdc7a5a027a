"""Products that are made on the host, from another product or from the packet itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..method.demodulation import demodulate, phase_turns
from ..sensor.calibration import Calibration
from ..sensor.packet import HEIGHT, IR_MAX, WIDTH, unpack, unpack_tenth
from ..settings import Settings
from .base import PRODUCTS, product_shape
from .costmap import COSTMAP_CLOUDS

# The tone curve is linear below this IR value and logarithmic above it.
_TONE_KNEE = 30.0


@cache
def _tone_curve() -> NDArray[np.uint8]:
    """Fixed, so that a surface keeps its grey from frame to frame, as trackers need."""
    curve = np.log1p(np.arange(IR_MAX + 1) / _TONE_KNEE)
    return np.rint(255 * curve / curve[-1]).astype(np.uint8)


def _counts(image: NDArray, scale: float = 1.0) -> NDArray[np.uint16]:
    return (np.fmax(image * np.float32(scale), 0) + np.float32(0.5)).astype(np.uint16)


@dataclass(frozen=True)
class Conversion:
    source: str
    kind: type[np.generic]
    convert: Callable[[NDArray], NDArray]


CONVERSIONS = {
    "depth_mm": Conversion("depth", np.uint16, lambda depth: _counts(depth, 1000)),
    "ir_counts": Conversion("ir", np.uint16, _counts),
    "ir_mono": Conversion("ir", np.uint8, lambda ir: _tone_curve().take(_counts(ir))),
    "ir_rect_mono": Conversion("ir_rect", np.uint8, lambda ir: _tone_curve().take(ir)),
}
# Their leading axes.
MEASUREMENTS = {"samples": (9,), "phases": (3,), "amplitudes": (3,), "ambient": ()}
ALL_PRODUCTS = (*PRODUCTS, *CONVERSIONS, *MEASUREMENTS, *COSTMAP_CLOUDS)


def layout(name: str, settings: Settings) -> tuple[tuple[int, ...], np.dtype]:
    """Any product's shape and type."""
    if name in CONVERSIONS:
        return (HEIGHT, WIDTH), np.dtype(CONVERSIONS[name].kind)
    if name in MEASUREMENTS:
        return (*MEASUREMENTS[name], HEIGHT, WIDTH), np.dtype(np.float32)
    if name in COSTMAP_CLOUDS:
        return (*product_shape("points", settings)[:2], 3), np.dtype(np.float32)
    if name not in PRODUCTS:
        raise InputError(f"unknown product '{name}'; choose from {', '.join(ALL_PRODUCTS)}")
    return product_shape(name, settings), np.dtype(PRODUCTS[name])


def measure(
    packet: NDArray, calibration: Calibration, settings: Settings, out: dict[str, NDArray]
) -> None:
    """Fills those arrays of `out` that are measurements. NaN is saturated."""
    if "ambient" in out:
        out["ambient"][...] = unpack_tenth(packet)
    if out.keys().isdisjoint(("samples", "phases", "amplitudes")):
        return
    samples = unpack(packet)
    if "samples" in out:
        out["samples"][...] = samples.reshape(9, HEIGHT, WIDTH)
    if "phases" in out or "amplitudes" in out:
        phasors, _ = demodulate(samples, calibration.phase_offsets(settings.p0_scale))
        saturated = np.isnan(samples).any(axis=1)
        if "phases" in out:
            out["phases"][...] = np.where(saturated, np.nan, 2 * np.pi * phase_turns(phasors))
        if "amplitudes" in out:
            out["amplitudes"][...] = np.where(saturated, np.nan, np.abs(phasors))
