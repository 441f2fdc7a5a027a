"""Stored raw packets: one module a format, one `Recording` interface."""

from .base import Recording
from .detect import open_recording

__all__ = ["Recording", "open_recording"]
