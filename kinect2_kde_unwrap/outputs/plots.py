"""Plots of the experiments."""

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


def check_available() -> None:
    require("matplotlib.figure")


def _panels(rows: int, columns: int) -> tuple[Any, Any]:
    make = require("matplotlib.figure").Figure
    figure = make((4.6 * columns, 3.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _save(figure: Any, path: Path) -> None:
    with whole_file(path) as partial:
        figure.savefig(partial, format="png", dpi=100, metadata={"Software": None})


def plot_curves(path: Path, scenes: Mapping[str, Mapping[str, Score]]) -> None:
    """A method without a confidence is one point."""
    columns = min(3, len(scenes))
    figure, panels = _panels(-(-len(scenes) // columns), columns)
    for panel in panels.flat[len(scenes) :]:
        panel.set_axis_off()
    for panel, (scene, scores) in zip(panels.flat, scenes.items(), strict=False):
        for name, score in scores.items():
            _, inliers, outliers = score.curve()
            at = round(score.threshold * (len(inliers) - 1))
            outliers = np.maximum(100 * outliers, 1e-3)
            panel.plot(outliers, 100 * inliers, marker="o", markevery=[at], label=name)
        panel.set(title=scene, xlabel="outliers (%)", ylabel="inliers (%)", xscale="log")
        panel.set(xlim=(1e-3, 100), ylim=(0, 101))
        panel.grid(alpha=0.3)
    panels[0, 0].legend(fontsize="small", loc="lower right")
    _save(figure, path)


def plot_noise(path: Path, fits: Mapping[str, tuple[Spread, Settings]]) -> None:
    figure, panels = _panels(len(fits), len(FREQUENCIES_HZ))
    amplitudes, sigmas = np.geomspace(1, MAX_AMPLITUDE, 120), np.geomspace(0.005, 3, 120)
    for row, (name, (spread, settings)) in zip(panels, fits.items(), strict=True):
        for m, panel in enumerate(row):
            counts = np.histogram2d(spread.amplitude[m], spread.sigma[m], [amplitudes, sigmas])[0]
            panel.pcolormesh(amplitudes, sigmas, np.log1p(counts.T), cmap="Greys")
            for model in ("inverse", "tangent", "quadratic"):
                curve = NoiseCurve.of(settings.replace(noise_model=model))
                panel.plot(amplitudes, curve.sigma(np.tile(amplitudes, (3, 1)))[m], label=model)
            panel.set(title=f"{FREQUENCIES_HZ[m] / 1e6:g} MHz, filter: {name}", xlabel="amplitude")
            panel.set(
                ylabel="phase deviation (rad)", xscale="log", yscale="log", ylim=sigmas[[0, -1]]
            )
    panels[0, 0].legend()
    _save(figure, path)


def plot_mesh(path: Path, vertices: NDArray, poses: list[NDArray]) -> None:
    figure, panels = _panels(1, 2)
    x, y, z = vertices[:: 1 + len(vertices) // 100_000].T
    order = np.argsort(-z)
    panels[0, 0].scatter(x[order], -y[order], 0.3, z[order], cmap="Spectral", linewidths=0)
    panels[0, 0].set(title="from the first pose", xlabel="right (m)", ylabel="up (m)", aspect=1)
    panels[0, 1].scatter(x, z, 0.3, -y, linewidths=0)
    panels[0, 1].plot(*np.array(poses)[:, [0, 2], 3].T, "r")
    panels[0, 1].set(
        title="from above, with the path", xlabel="right (m)", ylabel="ahead (m)", aspect=1
    )
    _save(figure, path)
