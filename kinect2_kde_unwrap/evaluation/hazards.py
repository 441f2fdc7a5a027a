"""How the costmap's clouds serve a robot: what is marked, what wrongly, and what is cleared."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..decoder import Decoder
from ..simulation import Box, Pose, Simulator
from ..simulation.hazards import Course

CELL_M = 0.05
# What config/nav2_costmap.yaml takes.
_MARKED_HEIGHTS_M = (-0.15, 2.0)
# A mark counts for the cells this near, and is false if it is farther from everything than that.
_NEAR_M, _FALSE_M = 0.1, 0.25
_EDGE_WITHIN_M, _FALSE_WITHIN_M = 3.0, 6.0


@dataclass(frozen=True)
class Outcome:
    marked: float | None  # the share of the hazard's visible cells; None if it has none
    false_cells: int
    cleared_through: float | None  # the share of its pixels whose ray is free well beyond it


def in_world(points: NDArray, camera: Pose) -> NDArray:
    return points @ camera.rotation.T + camera.position


def _cells(points: NDArray) -> NDArray:
    """The middles of the cells that hold these points, as (x, z)."""
    return (np.unique(np.floor(points[:, ::2] / CELL_M), axis=0) + 0.5) * CELL_M


def _outside(places: NDArray, box: Box, axes: slice = np.s_[::2]) -> NDArray:
    beyond = np.abs(places - box.pose.position[axes]) - np.divide(box.size[axes], 2)
    return np.linalg.norm(np.maximum(beyond, 0), axis=-1)


def _visible_edge(course: Course, surfaces: NDArray) -> NDArray:
    assert course.hazard
    edge = course.hazard.pose.position[2] - course.hazard.size[2] / 2
    brink = surfaces[(np.abs(surfaces[..., 1]) < 0.01) & (np.abs(surfaces[..., 2] - edge) < 0.15)]
    brink[:, 2] = edge
    return brink[np.hypot(brink[:, 0], edge) < _EDGE_WITHIN_M]


def score_course(course: Course, simulator: Simulator, decoder: Decoder) -> Outcome:
    """From one frame, with a sensor whose pose is known. The clouds must be organised."""
    made = decoder.decode_products(simulator.packet(), ("obstacle_points", "free_points"))
    camera, (rows, columns) = simulator.camera(), decoder.settings.cloud_strides
    marks = in_world(made["obstacle_points"].reshape(-1, 3), camera)
    low, high = _MARKED_HEIGHTS_M
    marked = _cells(marks[(-marks[:, 1] > low) & (-marks[:, 1] < high)])
    false = np.hypot(*marked.T) < _FALSE_WITHIN_M
    for box in (*course.others, *filter(None, [course.hazard])):
        false &= _outside(marked, box) > _FALSE_M
    if course.hazard is None:
        return Outcome(None, int(false.sum()), None)

    truth = np.where(np.isfinite(simulator.truth()), simulator.truth(), np.nan)
    surfaces, through = in_world(decoder.camera.points(truth), camera), None
    if course.is_drop:
        wanted = _cells(_visible_edge(course, surfaces))
    else:
        on = (_outside(surfaces, course.hazard, np.s_[:]) < 0.005) & (surfaces[..., 1] < -0.01)
        # A robot meets a thing's near side, and a black thing shows no other.
        front = course.hazard.pose.position[2] - course.hazard.size[2] / 2
        wanted = _cells(
            surfaces[
                on & (surfaces[..., 2] < (front + 0.02 if course.hazard.albedo < 0.05 else np.inf))
            ]
        )
        past = made["free_points"][..., 2] > truth[::rows, ::columns] + 0.3
        through = float(past[on[::rows, ::columns]].mean()) if on[::rows, ::columns].any() else None
    apart = np.abs(wanted[:, None] - marked).max(axis=2).min(axis=1, initial=np.inf)
    return Outcome(
        float(np.mean(apart < _NEAR_M + 1e-6)) if apart.size else None, int(false.sum()), through
    )
