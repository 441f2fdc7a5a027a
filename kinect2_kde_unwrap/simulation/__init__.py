"""Scenes, and a model of the sensor that turns them into real-format packets."""

from .scenes import SCENES, Box, Pose, Scene, furnished_room, make_scene, wall
from .simulator import SensorModel, Simulator, synthetic_calibration

__all__ = [
    "SCENES",
    "Box",
    "Pose",
    "Scene",
    "SensorModel",
    "Simulator",
    "furnished_room",
    "make_scene",
    "synthetic_calibration",
    "wall",
]
