"""Turns the problems of single frames into a steady diagnostic status."""

import threading
from collections import deque

from diagnostic_msgs.msg import DiagnosticStatus

from ...navigation.navigator import NavigationStatus
from ..plumbing.base_node import Report

# A problem is reported until this many frames in a row are free of it: one second at 10 Hz.
WINDOW_FRAMES = 10
# It is first reported when this many frames of that window have it, so one odd frame is ignored.
MIN_FRAMES = 2


class _Problem:
    """One kind of problem. `sentence` is empty unless it is being reported."""

    def __init__(self) -> None:
        self._recent: deque[bool] = deque(maxlen=WINDOW_FRAMES)
        self.sentence = ""

    def add(self, sentence: str) -> bool:
        """Record one frame. Return whether the problem starts to be reported with it."""
        was_reported = bool(self.sentence)
        self._recent.append(bool(sentence))
        if not any(self._recent):
            self.sentence = ""
        elif sentence and (was_reported or sum(self._recent) >= MIN_FRAMES):
            self.sentence = sentence
        return bool(self.sentence) and not was_reported


class Health:
    """Thread-safe: the worker adds frames, and the executor reports."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._uncleared_frames = 0
        self.reset()

    def reset(self) -> None:
        with self._lock:
            self._blindness = _Problem()
            self._warning = _Problem()
            self._navigation: NavigationStatus | None = None
            self.has_new_problem = False

    def add(self, blindness: str, warning: str, navigation: NavigationStatus | None) -> None:
        """Record one frame. `navigation` is None if neither a costmap cloud nor a scan was made."""
        with self._lock:
            self.has_new_problem |= self._blindness.add(blindness)
            self.has_new_problem |= self._warning.add(warning)
            self._navigation = navigation
            self._uncleared_frames += bool(navigation and not navigation.can_clear)

    def report(self) -> Report:
        with self._lock:
            self.has_new_problem = False
            values: dict[str, object] = {"uncleared_frames": self._uncleared_frames}
            if self._navigation:
                values["floor"] = self._navigation.floor_source
                if floor := self._navigation.floor:
                    values["floor_height"] = floor.height_m
                    values["floor_pitch"] = floor.pitch
                    values["floor_roll"] = floor.roll
            if self._blindness.sentence:
                return DiagnosticStatus.ERROR, self._blindness.sentence, values
            level = DiagnosticStatus.WARN if self._warning.sentence else DiagnosticStatus.OK
            return level, self._warning.sentence, values
