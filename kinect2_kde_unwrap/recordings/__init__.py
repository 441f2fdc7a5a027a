"""Sources of raw packets. Each file format is one module that implements `Recording`."""

from .base import Recording
from .detect import open_recording
from .live import LiveSensor

__all__ = ["LiveSensor", "Recording", "open_recording"]
