"""Scenes, and a model of the sensor that turns them into real-format packets."""

from .catalogue import ALL_SCENES, scene_named
from .conditions import Conditions
from .rooms import ROOMS, Room, make_room
from .scenes import SCENES, Box, Pose, Scene, furnished_room, make_scene, wall
from .sensor import SensorModel
from .simulator import Simulator, synthetic_calibration

__all__ = [
    "ALL_SCENES",
    "ROOMS",
    "SCENES",
    "Box",
    "Conditions",
    "Pose",
    "Room",
    "Scene",
    "SensorModel",
    "Simulator",
    "furnished_room",
    "make_room",
    "make_scene",
    "scene_named",
    "synthetic_calibration",
    "wall",
]
