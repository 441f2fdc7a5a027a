"""The colour camera: its frames, its geometry, and registration with the depth. No ROS here."""

from ..extras import lazy_names
from .calibration import ColorCamera, ColorLens, FactoryColor
from .calibration_files import load_color_camera
from .frames import ColorFrame

# These stand above this folder, but programs import them from here.
__getattr__ = lazy_names(COLOR_PRODUCTS="products.table", Colorizer="products.colorizer")

__all__ = [
    "COLOR_PRODUCTS",
    "ColorCamera",
    "ColorFrame",
    "ColorLens",
    "Colorizer",
    "FactoryColor",
    "load_color_camera",
]
