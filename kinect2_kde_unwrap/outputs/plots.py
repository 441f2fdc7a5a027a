"""Plots of the experiments."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..evaluation.noise_fit import MAX_AMPLITUDE, Spread
from ..evaluation.rates import Score
from ..extras import require
from ..method.likelihood import NoiseCurve
from ..sensor.packet import FREQUENCIES_HZ
from ..settings import Settings
from .files import whole_file

_PANEL_WIDTH_INCHES = 4.6
_PANEL_HEIGHT_INCHES = 3.9
_MAX_PANEL_COLUMNS = 3
# The left end of the logarithmic outlier axis. Lower rates are drawn there.
_MIN_OUTLIER_PERCENT = 1e-3
# The axes of the noise histogram.
_HISTOGRAM_EDGES = 120
_SIGMA_RANGE_RAD = (0.005, 3)
# A mesh is thinned to about this many vertices for its picture.
_MAX_PLOTTED_VERTICES = 100_000
_POINT_SIZE = 0.3


def check_available() -> None:
    require("matplotlib.figure")


def _panels(rows: int, columns: int) -> tuple[Any, Any]:
    make = require("matplotlib.figure").Figure
    figure = make(
        (_PANEL_WIDTH_INCHES * columns, _PANEL_HEIGHT_INCHES * rows), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def _save(figure: Any, path: Path) -> None:
    with whole_file(path) as partial:
        figure.savefig(partial, format="png", dpi=100, metadata={"Software": None})


def plot_curves(path: Path, scenes: Mapping[str, Mapping[str, Score]]) -> None:
    """Plot inliers against outliers, one panel per scene, with a dot at each threshold.

    A method that has no confidence appears as a single point.
    """
    columns = min(_MAX_PANEL_COLUMNS, len(scenes))
    figure, panels = _panels(math.ceil(len(scenes) / columns), columns)
    for panel in panels.flat[len(scenes) :]:
        panel.set_axis_off()
    for panel, (scene, scores) in zip(panels.flat, scenes.items(), strict=False):
        for name, score in scores.items():
            _, inliers, outliers = score.curve()
            at = round(score.threshold * (len(inliers) - 1))
            outliers = np.maximum(100 * outliers, _MIN_OUTLIER_PERCENT)
            panel.plot(outliers, 100 * inliers, marker="o", markevery=[at], label=name)
        panel.set(title=scene, xlabel="outliers (%)", ylabel="inliers (%)", xscale="log")
        panel.set(xlim=(_MIN_OUTLIER_PERCENT, 100), ylim=(0, 101))
        panel.grid(alpha=0.3)
    panels[0, 0].legend(fontsize="small", loc="lower right")
    _save(figure, path)


def plot_noise(path: Path, fits: Mapping[str, tuple[Spread, Settings]]) -> None:
    """Plot measured phase noise and the fitted models, for each filter and frequency."""
    figure, panels = _panels(len(fits), len(FREQUENCIES_HZ))
    amplitudes = np.geomspace(1, MAX_AMPLITUDE, _HISTOGRAM_EDGES)
    sigmas = np.geomspace(*_SIGMA_RANGE_RAD, _HISTOGRAM_EDGES)
    for row, (name, (spread, settings)) in zip(panels, fits.items(), strict=True):
        for frequency, panel in enumerate(row):
            counts = np.histogram2d(
                spread.amplitude[frequency], spread.sigma[frequency], [amplitudes, sigmas]
            )[0]
            panel.pcolormesh(amplitudes, sigmas, np.log1p(counts.T), cmap="Greys")
            for model in ("inverse", "tangent", "quadratic"):
                curve = NoiseCurve.of(settings.replace(noise_model=model))
                panel.plot(
                    amplitudes, curve.sigma(np.tile(amplitudes, (3, 1)))[frequency], label=model
                )
            panel.set(
                title=f"{FREQUENCIES_HZ[frequency] / 1e6:g} MHz, filter: {name}", xlabel="amplitude"
            )
            panel.set(
                ylabel="phase deviation (rad)", xscale="log", yscale="log", ylim=sigmas[[0, -1]]
            )
    panels[0, 0].legend()
    _save(figure, path)


def plot_mesh(path: Path, vertices: NDArray, poses: list[NDArray]) -> None:
    """Plot (n, 3) vertices in metres from the front and from above, with the (4, 4) poses."""
    figure, ((front, top),) = _panels(1, 2)
    x, y, z = vertices[:: 1 + len(vertices) // _MAX_PLOTTED_VERTICES].T
    order = np.argsort(-z)
    front.scatter(x[order], -y[order], _POINT_SIZE, z[order], cmap="Spectral", linewidths=0)
    front.set(title="from the first pose", xlabel="right (m)", ylabel="up (m)", aspect=1)
    top.scatter(x, z, _POINT_SIZE, -y, linewidths=0)
    top.plot(*np.array(poses)[:, [0, 2], 3].T, "r")
    top.set(
        title="from above, with the path",
        xlabel="right (m)",
        ylabel="ahead (m)",
        aspect=1,
    )
    _save(figure, path)
