"""The loops that the kernels share with the reference, on inputs that are made by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from kinect2_kde_unwrap import Flag
from kinect2_kde_unwrap.navigation import rules, saturation, walk
from kinect2_kde_unwrap.navigation.layout import SAMPLE, Ground
from kinect2_kde_unwrap.sensor.packet import HEIGHT, WIDTH


def ground_with_darkness_after_2_m(floor_sigmas):
    """One sector of a level floor, whose amplitude is this multiple of the noise."""
    view = SimpleNamespace(
        height=1, noise=1, floor_albedo=1, max_step=0.04, max_drop=0.05, max_gradient=0.2
    )
    distances = np.linspace(1, 3, 21)
    is_lit = distances < 2.05
    samples = np.zeros(len(distances), SAMPLE).view(np.recarray)
    samples.depth, samples.run, samples.ray_length = distances, 1, np.hypot(1, 1 / distances)
    samples.descent, samples.rise = 1 / distances, -1 / distances
    samples.white_floor, samples.signal = floor_sigmas, floor_sigmas * is_lit
    samples.is_trusted, samples.is_faint = is_lit, ~is_lit
    ground = Ground.allocate()
    ground.edge[:] = ground.clear_limit[:] = np.inf
    walk.walk_sector(samples, np.zeros(1, walk.WALK).view(np.recarray)[0], view, 0, ground)
    return ground


@pytest.mark.parametrize(
    ("floor_sigmas", "clear_limit", "edge"), [(1.5, np.inf, np.inf), (3, 2, np.inf), (5, 2, 2)]
)
def test_darkness_is_an_edge_only_where_the_floor_would_always_be_seen(
    floor_sigmas, clear_limit, edge
):
    ground = ground_with_darkness_after_2_m(floor_sigmas)
    assert (ground.clear_limit[0], ground.edge[0]) == pytest.approx((clear_limit, edge))


@pytest.mark.parametrize(
    ("unlit", "depth"),
    [(np.s_[:0], 3), (np.s_[:100], np.inf), (np.s_[:, 210:], np.inf)],
    ids=["enclosed", "open above", "open to the right"],
)
def test_a_saturated_patch_takes_the_depth_of_a_dim_wall_only_if_that_encloses_it(unlit, depth):
    flags, confidence = np.zeros((HEIGHT, WIDTH), np.uint8), np.ones((HEIGHT, WIDTH))
    flags[100:110, 200:210] = Flag.SATURATED
    flags[unlit], confidence[unlit] = Flag.WEAK, 0
    images = SimpleNamespace(
        flags=flags.ravel(),
        confidence=confidence.ravel(),
        best_depth=np.full(flags.size, 3.0),
        ir=np.full(flags.size, rules.MIN_RIM_IR / 2),
    )
    assert saturation.run_depth(images, 105, 200, 210) == depth
