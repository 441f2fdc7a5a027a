"""Print the figures of traced rooms and halls that `kinect2-kde evaluate` does not give.

They are the confidence's calibration error, the coverage of `depth_sigma`, and how many obstacles
are marked. It needs the extra `trace`.
"""

import numpy as np
from numpy.typing import NDArray

from kinect2_kde_unwrap import Decoder, Flag, Settings
from kinect2_kde_unwrap.evaluation.hazards import CELL_M, in_world
from kinect2_kde_unwrap.evaluation.rates import INLIER_M
from kinect2_kde_unwrap.simulation import ROOMS, SensorModel, Simulator, scene_named

SEEDS = (300, 301, 302)
HALLS = ("hall", "long_hall")
CALIBRATION_BINS = 10
# Obstacles are the visible surfaces within this distance and between these heights.
OBSTACLE_RANGE_M = 6.0
OBSTACLE_HEIGHTS_M = (0.1, 1.9)
# The costmap takes marks between these heights.
MARK_HEIGHTS_M = (-0.15, 2.0)
# An obstacle is marked if a mark is this near. A mark is false if nothing is that near.
MARKED_WITHIN_M = 0.1
FALSE_BEYOND_M = 0.25


def decode(simulator: Simulator, settings: Settings, *names: str) -> dict[str, NDArray]:
    decoder = Decoder(simulator.calibration, settings, "cpu")
    return decoder.decode_products(simulator.packet(), names)


def calibration_error(simulator: Simulator, settings: Settings) -> float:
    """The mean difference between the confidence and the share that is right, without aliases."""
    guess, confidence, flags = decode(simulator, settings, "guess", "confidence", "flags").values()
    errors = np.abs(guess - simulator.truth())
    is_scored = np.isfinite(errors) & (flags != Flag.ALIAS)
    reported, is_right = confidence[is_scored], errors[is_scored] < INLIER_M
    bins = np.minimum(reported * CALIBRATION_BINS, CALIBRATION_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, reported - is_right)).sum() / reported.size)


def coverage(simulator: Simulator, settings: Settings) -> list[float]:
    depth, sigma = decode(simulator, settings, "depth", "depth_sigma").values()
    ratios = np.abs(depth - simulator.truth()) / sigma
    return [float(np.mean(ratios[np.isfinite(ratios)] < count)) for count in (1, 2, 3)]


def cells(points: NDArray, heights_m: tuple[float, float], range_m: float = np.inf) -> NDArray:
    """The costmap cells of (n, 3) points with y down from the floor, as complex numbers."""
    x, y, z = points.T
    is_chosen = (-y > heights_m[0]) & (-y < heights_m[1]) & (np.hypot(x, z) < range_m)
    return np.unique(np.floor(x[is_chosen] / CELL_M) + 1j * np.floor(z[is_chosen] / CELL_M))


def are_near(chosen: NDArray, others: NDArray, metres: float) -> NDArray:
    steps = np.arange(-round(metres / CELL_M), round(metres / CELL_M) + 1)
    return np.isin(chosen, others[:, None] + (steps[:, None] + 1j * steps).ravel())


def marks(simulator: Simulator) -> tuple[float, int]:
    """The share of the obstacles' cells that is marked, and the number of false cells."""
    decoder = Decoder(simulator.calibration, Settings(cloud_row_stride=3), "cpu")
    cloud = decoder.decode_products(simulator.packet(), ["obstacle_points"])["obstacle_points"]
    truth = np.where(np.isfinite(simulator.truth()), simulator.truth(), np.nan)
    marked, surfaces = (
        in_world(points.reshape(-1, 3), simulator.camera()) - [0, simulator.scene.floor_y, 0]
        for points in (cloud, decoder.camera.points(truth))
    )
    obstacles = cells(surfaces, OBSTACLE_HEIGHTS_M, OBSTACLE_RANGE_M)
    is_marked = are_near(obstacles, cells(marked, MARK_HEIGHTS_M), MARKED_WITHIN_M)
    raised = cells(surfaces, (decoder.settings.max_step, np.inf))
    is_true = are_near(cells(marked, MARK_HEIGHTS_M, OBSTACLE_RANGE_M), raised, FALSE_BEYOND_M)
    return float(is_marked.mean()), int((~is_true).sum())


def main() -> None:
    figures: dict[str, list[float]] = {}
    for name in (*ROOMS, *HALLS):
        for seed in SEEDS:
            simulator = Simulator(scene_named(name, seed), seed, SensorModel().imperfect())
            kind = "rooms" if name in ROOMS else "halls"
            found = {
                f"calibration error in {kind}, {preset}, %": 100
                * calibration_error(simulator, Settings.preset(preset))
                for preset in ("default", "paper")
            }
            if name in ROOMS:
                for corrected in (False, True):
                    shares = coverage(simulator, Settings(correct_multipath=corrected))
                    for count, share in enumerate(shares, 1):
                        found[f"within {count} sigma, correct_multipath={corrected}, %"] = (
                            100 * share
                        )
                share, found["false cells"] = marks(simulator)
                found[f"obstacles marked in {name}, %"] = 100 * share
            for title, value in found.items():
                figures.setdefault(title, []).append(value)
    print(f"{'':48}{'mean':>8}{'least':>8}{'most':>8}")
    for title, values in sorted(figures.items()):
        print(f"{title:48}{np.mean(values):8.1f}{min(values):8.1f}{max(values):8.1f}")


if __name__ == "__main__":
    main()
