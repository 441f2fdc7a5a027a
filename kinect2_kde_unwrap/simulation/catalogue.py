"""Looks up box scenes and traced rooms by name."""

from ..errors import InputError
from .rooms import ROOMS, Room, make_room
from .scenes import SCENES, Scene, check_seed, make_scene
from .tracer import check_available

ALL_SCENES = (*SCENES, *ROOMS)


def scene_named(name: str, seed: int = 0, depth_m: float | None = None) -> Scene | Room:
    """Return one of `ALL_SCENES`. `depth_m` moves a box scene's far wall."""
    if name not in ROOMS:
        return make_scene(name, seed, depth_m)
    check_seed(seed)
    if depth_m is not None:
        raise InputError(f"the depth of '{name}' comes from its seed, and cannot be set")
    check_available()
    return make_room(name, seed)
