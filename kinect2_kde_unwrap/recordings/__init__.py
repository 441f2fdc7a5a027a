"""Stored raw packets: one module a format, one `Recording` interface."""

from .base import Recording
from .detect import open_recording
from .live import LiveSensor

__all__ = ["LiveSensor", "Recording", "open_recording"]
