"""Seeded scenes for navigation, and what the costmap's clouds and the scan make of them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.evaluation.hazards import in_world
from kinect2_kde_unwrap.navigation.layout import SCAN_BEAMS, SCAN_START, SCAN_STEP
from kinect2_kde_unwrap.sensor.geometry import camera_of
from kinect2_kde_unwrap.simulation import (
    Box,
    Pose,
    SensorModel,
    Simulator,
    make_room,
)
from kinect2_kde_unwrap.simulation.hazards import Mount, make_course, standing
from support.scenes import CALIBRATION

NAVIGATION = ("obstacle_points", "free_points", "scan")
ANGLES = SCAN_START + SCAN_STEP * np.arange(SCAN_BEAMS)
ROW_STRIDE = 3
CELL_M = 0.05


def ground(albedo=0.4, start=-2, end=58, level=0.0):
    return standing(0, start, (60, 0.2, end - start), albedo, level - 0.2)


def walls(depth=8, width=7, albedo=0.6):
    sides = (standing(x, -2, (0.2, 5, depth + 2), albedo, -2) for x in (-width / 2, width / 2))
    return (standing(0, depth, (width, 5, 0.2), albedo, -2), *sides)


def ramp(start, slope, albedo=0.4, width=7):
    middle = (0, 0.1 * np.cos(slope) - 6 * np.sin(slope), start + 6 * np.cos(slope))
    return Box(Pose(middle, pitch=slope), (width, 0.2, 12), albedo)


def decoder_with(backend="cpu", **settings):
    return Decoder(CALIBRATION, Settings(**{"cloud_row_stride": ROW_STRIDE, **settings}), backend)


@dataclass(frozen=True, eq=False)
class View:
    """One frame of a scene. Its floor is at y = `floor_y`, and y points down."""

    simulator: Simulator
    floor_y: float = 0.0

    @classmethod
    def of(cls, scene, mount, seed=1, conditions=None, **flaws):
        model = SensorModel().flawed().replace(**flaws)
        return cls(Simulator(tuple(scene), seed, model, lambda _: mount.pose(), None, conditions))

    @cached_property
    def packet(self):
        return self.simulator.packet().data

    @cached_property
    def truth(self):
        return self.simulator.truth()

    def world(self, points):
        return in_world(points, self.simulator.camera()) - [0, self.floor_y, 0]

    @cached_property
    def surfaces(self):
        depth = np.where(np.isfinite(self.truth), self.truth, np.nan)
        return self.world(camera_of(CALIBRATION.intrinsics).points(depth)).reshape(-1, 3)

    def seen_by(self, decoder, frames=1, **options):
        for _ in range(frames):
            products = decoder.decode_products(self.packet, NAVIGATION, **options)
        return Result(self, products)


def _cells(points):
    return np.unique(np.floor(points[:, 0] / CELL_M) + 1j * np.floor(points[:, 2] / CELL_M))


def _are_near(cells, others, metres):
    steps = np.arange(-round(metres / CELL_M), round(metres / CELL_M) + 1)
    return np.isin(cells, others[:, None] + (steps[:, None] + 1j * steps).ravel())


@dataclass(frozen=True, eq=False)
class Result:
    view: View
    products: dict

    @property
    def status(self):
        return self.products.navigation

    @property
    def scan(self):
        return self.products["scan"]

    @property
    def free_depth(self):
        return self.products["free_points"][..., 2]

    @cached_property
    def marks(self):
        """As (n, 3) in the world, within the heights that the shipped costmap takes."""
        marks = self.view.world(self.products["obstacle_points"].reshape(-1, 3))
        return marks[(marks[:, 1] < 0.15) & (marks[:, 1] > -2)]

    def marks_on(self, box, margin=0.1):
        apart = np.abs(self.marks - box.pose.position) - np.divide(box.size, 2)
        return len(_cells(self.marks[(apart[:, ::2] < margin).all(axis=1)]))

    def false_cells(self, within=6.0):
        """Marked cells that are 25 cm from every visible surface that is not at floor level."""
        surfaces = self.view.surfaces
        cells = _cells(self.marks[np.hypot(self.marks[:, 0], self.marks[:, 2]) < within])
        return int((~_are_near(cells, _cells(surfaces[np.abs(surfaces[:, 1]) > 0.01]), 0.25)).sum())

    def marks_ahead(self, half_width=1.0):
        """The marked cells in a strip that is 6 m long."""
        return len(
            _cells(self.marks[(np.abs(self.marks[:, 0]) < half_width) & (self.marks[:, 2] < 6)])
        )

    def marked_share(self, within=6.0):
        """The share of the visible obstacles' cells that have a mark within 10 cm."""
        x, y, z = self.view.surfaces.T
        wanted = _cells(self.view.surfaces[(y < -0.04) & (y > -1.9) & (np.hypot(x, z) < within)])
        return float(_are_near(wanted, _cells(self.marks), 0.1).mean()) if wanted.size else 1.0

    @property
    def rays_through(self):
        """How many rays clear half a metre beyond the obstacle that they hit."""
        is_raised = (self.view.surfaces[:, 1] < -0.02).reshape(self.view.truth.shape)
        beyond = self.free_depth > self.view.truth[::ROW_STRIDE] + 0.5
        return int((beyond & is_raised[::ROW_STRIDE]).sum())

    @property
    def rays_below_floor(self):
        """How many rays end 10 cm below the floor's level, and so clear a drop or a hole."""
        return int((self.view.world(self.products["free_points"])[..., 1] > 0.1).sum())


def _random(seed):
    return np.random.default_rng([seed, 7]).uniform


def _low_mount(seed):
    uniform = _random(seed)
    return Mount(uniform(0.35, 0.7), uniform(0.08, 0.25), uniform(-0.05, 0.05))


def _in_room(*things, mount=_low_mount, floor=0.4, **room):
    """`things` are functions from a random number generator to a box."""

    def make(seed):
        uniform = _random(seed + 1000)
        boxes = [thing(uniform) for thing in things]
        return View.of((ground(floor), *walls(**room), *boxes), mount(seed), seed)

    return make


def _in_the_open(*things, floor=0.4):
    def make(seed):
        uniform = _random(seed + 1000)
        return View.of((ground(floor), *(each(uniform) for each in things)), _low_mount(seed), seed)

    return make


def _box(near, far, size, albedo, base=0.0):
    return lambda uniform: standing(uniform(-0.4, 0.4), uniform(near, far), size, albedo, base)


def _hazard(name):
    def make(seed):
        mount = Mount.random(seed)
        return View.of(make_course(name, mount, seed).scene, mount, seed)

    return make


def _traced(name):
    def make(seed):
        room = make_room(name, seed)
        return View(Simulator(room, seed, SensorModel().imperfect()), room.floor_y)

    return make


def _rolled_ramp(seed):
    mount = replace(Mount.random(seed), roll=_random(seed)(0.3, 0.5))
    return View.of((ground(), *walls(), ramp(mount.blind_m + 0.5, 0.16)), mount, seed)


def _near_floor(seed):
    return View.of((ground(0.95), *walls()), Mount(_random(seed)(0.2, 0.22), 0.75), seed)


SCENES = {
    **{name: _hazard(name) for name in ("pallet", "sofa", "black_bin", "near_person")},
    **{name: _hazard(name) for name in ("stairs", "drop", "far_sign")},
    **{f"traced_{name}": _traced(name) for name in ("corridor", "lounge", "aisle")},
    "rolled_ramp": _rolled_ramp,
    "near_floor": _near_floor,
    "open_dark_floor": _in_the_open(floor=0.04),
    "open_black_pillar": _in_the_open(_box(1.6, 2.2, (0.5, 2.0, 0.5), 0.0)),
    "open_bar": _in_the_open(_box(3, 5, (3, 0.08, 0.08), 0.3, 1.0)),
    "open_table": _in_the_open(_box(3, 4, (1.5, 0.3, 1), 0.6, 0.9), _box(3, 4, (1, 0.8, 1), 0.0)),
    "speckled_floor": _in_room(*[_box(1.2, 2.5, (0.02, 0.002, 0.3), 0.0)] * 8),
    "dim_walls": _in_room(albedo=0.05),
    "low_kerb": _in_room(_box(2, 3, (3, 0.08, 3), 0.4)),
    "tape": _in_room(_box(3.497, 3.498, (0.05, 0.3, 0.002), 100, 0.5), depth=3.5, albedo=0.5),
    "bright_post": _in_room(_box(2.5, 3.5, (0.08, 1, 0.08), 100)),
}


@cache
def scene(name, seed):
    return SCENES[name](seed)


def assert_products_agree(actual, expected, most_points):
    """Rounding moves a few pixels across a threshold, or into the next sector or beam."""
    for name in ("obstacle_points", "free_points"):
        same = np.isclose(actual[name], expected[name], 0, 0.002, equal_nan=True).all(axis=-1)
        assert np.count_nonzero(~same) <= most_points, name
    same = np.isclose(actual["scan"], expected["scan"], 0, 0.002, equal_nan=True)
    assert np.count_nonzero(~same) <= most_points / 30
