"""Space is free only on evidence from the present frame, and the robot's body is no obstacle."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import InputError, Settings
from kinect2_kde_unwrap.floor.plane import Floor
from kinect2_kde_unwrap.navigation.body import pose_above
from kinect2_kde_unwrap.sensor.packet import PACKET_BYTES, pack, unpack
from kinect2_kde_unwrap.simulation import Conditions
from kinect2_kde_unwrap.simulation.hazards import Mount, standing
from support.courses import ANGLES, NAVIGATION, View, decoder_with, ground, ramp, walls

MOUNT = Mount(0.6, 0.15)
BOX = standing(0, 3, (0.5, 0.3, 0.4), 0.5)
ROOM = (ground(), *walls())
AHEAD = np.abs(ANGLES) < 0.05


@cache
def view(*things, mount=MOUNT, **flaws):
    return View.of((*ROOM, *things), mount, **flaws)


def settled(**settings):
    decoder = decoder_with(**settings)
    view().seen_by(decoder, frames=11)
    return decoder


def blank_sub_images(first, count, rows=slice(None)):
    samples = unpack(view().packet)
    samples.reshape(9, 424, 512)[first : first + count, rows] = 0
    return pack(samples)


def covered(distance, albedo):
    return View.of([standing(0, distance, (3, 3, 0.1), albedo)], MOUNT).packet


BLIND = {
    "black cover": (lambda: covered(0.02, 0.001), "may be covered"),
    "grey cover": (lambda: covered(0.08, 0.02), "covered"),
    "white cover": (lambda: covered(0.05, 0.8), "saturated"),
    "dark": (lambda: View.of([], MOUNT).packet, "light source"),
    "zeros": (lambda: bytes(PACKET_BYTES), "no pixel"),
    "random": (lambda: np.random.default_rng(0).bytes(PACKET_BYTES), "image is"),
    "blank frequency": (lambda: blank_sub_images(3, 3), "sub-image 3"),
    "blank rows": (lambda: blank_sub_images(8, 1, slice(100, 140)), "sub-image 8"),
}


@pytest.mark.parametrize("case", BLIND)
def test_a_blind_frame_says_why_clears_nothing_and_leaves_no_trace(case):
    make_packet, cause = BLIND[case]
    decoder, packet = settled(), make_packet()
    products = decoder.decode_products(packet, NAVIGATION)
    assert cause in products.blindness and products.navigation.warning == products.blindness
    assert decoder.decode_products(packet, ["depth"]).blindness == products.blindness
    assert not products.navigation.can_clear
    assert np.isnan(products["free_points"]).all() and np.isnan(products["scan"]).all()
    # A mark on the floor before the view begins could never be cleared again.
    _, y, z = view().world(products["obstacle_points"]).T
    assert not ((np.abs(y) < 0.01) & (z < 0.6)).any()
    after = view().seen_by(decoder, frames=9 if case == "random" else 1)  # that is foreign light
    assert after.status.can_clear and not after.status.warning and not after.products.blindness


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("noise", "light"), [(25, 1), (1, 0.03), (5, 0.1)])
def test_noise_and_weak_light_shorten_unlit_rays(seed, noise, light):
    scene = [replace(box, albedo=box.albedo * light) for box in ROOM]
    result = View.of(scene, MOUNT, seed, read_noise=3.3 * noise).seen_by(settled())
    assert result.rays_through < 20 and not np.isposinf(result.scan).any()


def test_in_the_open_unlit_rays_clear_far_and_the_scan_is_open():
    result = View.of([ground()], MOUNT).seen_by(decoder_with())
    assert np.nanmedian(result.free_depth[30:45, 200:300]) > 7.5
    assert np.isposinf(result.scan[np.abs(ANGLES) < 0.5]).all()


def test_history_does_not_clear_through_someone_who_has_just_arrived():
    decoder, before = decoder_with(history_frames=10), view(read_noise=10).simulator
    for packet in before.packets(10):
        decoder.decode_products(packet.data, ["depth"])
    person = standing(0, 5, (0.45, 1.75, 0.25), 0.05)
    result = view(person, read_noise=10).seen_by(decoder)
    assert result.rays_through < 20 and result.marks_on(person) > 10
    assert decoder.settings.history_frames == 10


@dataclass(frozen=True)
class Pitching(Conditions):
    moving = True

    def driven(self, start, seconds):
        return replace(start, pitch=start.pitch + 0.5 * seconds)


def test_a_fast_pitch_clears_nothing():
    decoder, simulator = decoder_with(), View.of(ROOM, MOUNT, conditions=Pitching()).simulator
    *_, products = (decoder.decode_products(each, NAVIGATION) for each in simulator.packets(2))
    assert "pitching" in products.navigation.warning and np.isnan(products["free_points"]).all()


@pytest.mark.parametrize("albedo", [0.2, 0.9])
def test_a_near_post_is_in_the_scan_at_its_range(albedo):
    result = view(standing(0, 0.45, (0.06, 1.5, 0.06), albedo)).seen_by(settled())
    assert np.median(result.scan[AHEAD]) == pytest.approx(0.45, abs=0.07)
    assert result.scan[AHEAD].max() < 0.48


# The mount, the part, and its box with x forward, y left and z up.
BODIES = {
    "deck": (
        Mount(0.6, 0.3),
        standing(0, -0.2, (0.5, 0.3, 0.7), 0.5),
        (-0.2, 0.5, -0.25, 0.25, 0, 0.3),
    ),
    "load": (Mount(1, 0.35), standing(0, 0, (0.6, 0.6, 0.9), 0.8), (0, 0.9, -0.3, 0.3, 0, 0.6)),
    "arm": (
        Mount(0.5, 0.2),
        standing(0.15, 0.3, (0.08, 0.7, 0.08), 0.7),
        (0.3, 0.38, -0.19, -0.11, 0, 0.7),
    ),
}


@pytest.mark.parametrize("with_tf", [False, True])
@pytest.mark.parametrize("name", BODIES)
def test_the_body_neither_marks_nor_clears_nor_blinds_the_scan(name, with_tf):
    mount, part, boxes = BODIES[name]
    seen, pose = view(BOX, part, mount=mount), None
    assert np.nanmin(seen.seen_by(decoder_with()).scan) < 1
    if with_tf:  # the base frame lies 0.4 m behind the lens
        pose = pose_above(Floor.of_mount(mount.height, mount.pitch, 0))
        pose[0, 3], boxes = 0.4, np.add(boxes, [0.4, 0.4, 0, 0, 0, 0])
    result = seen.seen_by(decoder_with(body_boxes=boxes), sensor_pose=pose)
    assert not result.marks_on(part, margin=0.3) and result.marks_on(BOX) > 20
    assert np.nanmin(result.scan) > 2.9 and not result.status.warning
    is_body = (seen.truth < 1) & (seen.surfaces[:, 1].reshape(seen.truth.shape) < -0.05)
    assert np.isnan(result.free_depth[is_body[::3]]).all()


def test_an_object_in_front_of_the_body_is_marked():
    mount, load, boxes = BODIES["load"]
    mug = standing(0, 0.5, (0.1, 0.15, 0.1), 0.15, base=0.6)
    assert view(load, mug, mount=mount).seen_by(decoder_with(body_boxes=boxes)).marks_on(mug) > 1


def test_a_box_around_the_lens_hides_nothing():
    result = view(BOX).seen_by(decoder_with(body_boxes=(-0.3, 0.3, -0.3, 0.3, 0, 1)))
    assert result.marks_on(BOX) > 20


LIMITS = {
    "max_step": ((ground(), ground(start=2, level=0.06)), 0.02, 0.1),
    "max_drop": ((ground(end=2), ground(level=-0.08)), 0.04, 0.095),
    "max_slope": ((ground(), ramp(1.8, np.radians(12))), 0.1, 0.22),
    "steep max_slope": ((ground(), ramp(1.8, np.radians(18))), 0.22, 0.4),
}


@pytest.mark.parametrize("case", LIMITS)
def test_the_robots_limits_decide_what_is_marked(case):
    scene, too_little, enough = LIMITS[case]
    seen, name = View.of((*scene, *walls()), Mount(0.9, 0.35)), case.split()[-1]
    assert seen.seen_by(decoder_with(**{name: too_little})).marks_ahead() > 30
    assert seen.seen_by(decoder_with(**{name: enough})).marks_ahead() < 15


@pytest.mark.parametrize(
    ("boxes", "cause"), [((0, 1, 0, 1), "needs six"), ((0, 1, 0.5, -0.5, 0, 1), "y_min .* below")]
)
def test_bad_body_boxes_are_refused(boxes, cause):
    with pytest.raises(InputError, match=cause):
        Settings(body_boxes=boxes)


@pytest.mark.parametrize("pose", ["up", np.eye(3), np.full((4, 4), np.nan), 2 * np.eye(4)])
def test_a_bad_sensor_pose_is_refused(pose):
    with pytest.raises(InputError, match="sensor_pose"):
        view().seen_by(decoder_with(), sensor_pose=pose)
