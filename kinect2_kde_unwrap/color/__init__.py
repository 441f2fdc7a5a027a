"""The colour camera: its frames, its geometry, and registration with the depth. No ROS here."""

from .calibration import ColorCamera, ColorLens, FactoryColor, load_color_camera
from .frames import ColorFrame
from .products import COLOR_PRODUCTS, Colorizer

__all__ = [
    "COLOR_PRODUCTS",
    "ColorCamera",
    "ColorFrame",
    "ColorLens",
    "Colorizer",
    "FactoryColor",
    "load_color_camera",
]
