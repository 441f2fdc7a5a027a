"""Each navigation rule has a scene that fails without it.

A rule is switched off by changing its constant, which the reference reads at run time.
"""

import numpy as np
import pytest

from kinect2_kde_unwrap.navigation import classifier, reference, rules
from support import courses


def false_cells(result):
    return result.false_cells(within=19)


def unmarked_percent(result):
    return 100 * (1 - result.marked_share())


def rays_through(result):
    return result.rays_through


def rays_below_floor(result):
    return result.rays_below_floor


def marks_ahead(result):
    return result.marks_ahead()


def marks_between_walls(result):
    return result.marks_ahead(half_width=3.2)


def unmarked_edge_cells(result):
    return 80 - result.marks_ahead()  # 2 m of edge, two cells wide


# The constant, the value that switches its rule off, the scene, its seeds, a count of faults, and
# the most faults that the rule leaves.
CASES = [
    ("MIN_RAMP_SLOPE", 9, "rolled_ramp", (310, 311, 314), marks_between_walls, 5),
    ("THRESHOLD_GROWTH_M_PER_M", 0, "rolled_ramp", (310, 312, 313), marks_ahead, 10),
    ("FULL_SECTOR_SHARE", 0, "rolled_ramp", (311, 313), marks_between_walls, 2),
    ("IGNORED_DIP_SHARE", 0, "black_bin", (314, 317, 326), false_cells, 10),
    ("LOW_OBSTACLE_M", 0, "open_dark_floor", (310, 313), false_cells, 3),
    ("MIN_NEIGHBOURS", 0, "traced_aisle", (305,), false_cells, 2),
    ("REFLECTOR_ALBEDO", 0, "far_sign", (310, 311, 312), false_cells, 1),
    ("MIN_FAINT_AROUND", 0, "open_bar", (311, 312, 313), unmarked_percent, 25),
    ("MAX_TOP_STEP_M", 0, "pallet", (311, 312, 320), unmarked_percent, 25),
    ("MIN_TOP_HEIGHT_M", 0, "traced_lounge", (302,), false_cells, 22),
    ("PLAUSIBLE_CONFIDENCE", 9, "low_kerb", (312, 315), unmarked_percent, 32),
    ("RIM_ON_FLOOR_SHARE", 1e9, "near_floor", (310, 311, 312), false_cells, 2),
    ("RIM_PIXELS", 0, "bright_post", (310, 311, 312), false_cells, 0),
    ("RIM_PIXELS", 0, "tape", (310, 311, 312), false_cells, 0),
    ("LOWER_FLOOR_SHARE", 0, "stairs", (316, 321), unmarked_edge_cells, 20),
    ("EDGE_SAMPLES", 99, "drop", (310, 311, 312), unmarked_edge_cells, 20),
    ("EDGE_SECTORS", 0, "speckled_floor", (310, 314), false_cells, 1),
    ("BLACK_ALBEDO", 0, "sofa", (310, 313, 314), rays_through, 20),
    ("LIMIT_SAMPLES", 99, "open_black_pillar", (312, 313, 315), rays_through, 20),
    ("LIMIT_SECTORS", 0, "open_black_pillar", (312, 313, 315), rays_through, 20),
    ("FLOOR_REACH_SECTORS", 0, "open_table", (310, 312, 313), rays_through, 20),
    ("SKYLINE_SECTORS", 0, "open_table", (319, 326), rays_through, 20),
    ("BACKGROUND_SECTORS", 0, "traced_aisle", (302,), rays_through, 55),
    ("BACKGROUND_SECTORS", 0, "traced_aisle", (305,), rays_through, 2000),
    ("BELOW_FLOOR_M", 99, "traced_corridor", (301, 302), rays_below_floor, 480),
]


@pytest.fixture(scope="module")
def decoder():
    return courses.decoder_with()


def first_frame(decoder, name, seed):
    if name.startswith("traced"):
        pytest.importorskip("mitsuba", reason="needs the extra 'trace'")
    decoder.reset()
    return courses.scene(name, seed).seen_by(decoder)


def use_reference(monkeypatch):
    monkeypatch.setattr(classifier, "implementation", lambda *modules: reference)


@pytest.mark.parametrize(
    ("rule", "off", "name", "seed", "faults", "allowed"),
    [(rule, off, name, seed, *rest) for rule, off, name, seeds, *rest in CASES for seed in seeds],
)
def test_a_scene_fails_without_its_rule(
    decoder, monkeypatch, rule, off, name, seed, faults, allowed
):
    assert faults(first_frame(decoder, name, seed)) <= allowed
    use_reference(monkeypatch)
    monkeypatch.setattr(rules, rule, off)
    assert faults(first_frame(decoder, name, seed)) > allowed


@pytest.mark.parametrize(("name", "seed"), sorted({(case[2], case[3][0]) for case in CASES}))
def test_the_kernels_agree_with_the_reference(decoder, monkeypatch, name, seed):
    actual = first_frame(decoder, name, seed)
    use_reference(monkeypatch)
    courses.assert_products_agree(actual.products, first_frame(decoder, name, seed).products, 60)


@pytest.mark.parametrize(
    "settings",
    [
        {"cloud_stride": 3, "cloud_row_stride": 2, "max_depth": 4, "scan_min_height": 0.3},
        {"body_boxes": (0.9, 1.6, -0.3, 0.1, 0, 0.3), "max_step": 0.05, "max_slope": 0.05},
        {"mount_roll": 3.14},  # no floor is found
    ],
    ids=str,
)
def test_the_kernels_agree_with_other_settings(monkeypatch, settings):
    decoder = courses.decoder_with(**settings)
    actual = [first_frame(decoder, name, 312) for name in ("drop", "dim_walls", "near_person")]
    use_reference(monkeypatch)
    for name, result in zip(("drop", "dim_walls", "near_person"), actual, strict=True):
        courses.assert_products_agree(result.products, first_frame(decoder, name, 312).products, 60)
    assert np.isfinite(actual[-1].products["obstacle_points"]).any()
