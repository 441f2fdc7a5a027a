"""Errors and warnings that a user can act on. Each message names the cause."""

import reprlib
import signal
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# The exit status of a command that was interrupted, as shells report it.
EXIT_INTERRUPTED = 128 + signal.SIGINT

_SHORT = reprlib.Repr()
_SHORT.maxlevel = 2
_SHORT.maxlist = 9  # a whole 3 x 3 matrix
_SHORT.maxstring = 60


class Kinect2Error(Exception):
    """Base class of the errors that are printed as one line, without a traceback."""


class InputError(Kinect2Error, ValueError):
    """A packet, file or setting that cannot be used."""


class UnavailableError(Kinect2Error, RuntimeError):
    """A required library, driver or device is missing."""


class InputWarning(UserWarning):
    """Part of the input was ignored or is doubtful. The work continues."""


class IdleSettingWarning(InputWarning):
    """A setting was changed, but has no effect in the selected mode."""


@contextmanager
def error_context(source: object) -> Iterator[None]:
    """Prefix each `InputError` with `source`, usually a path, unless it already contains it."""
    try:
        yield
    except InputError as error:
        if str(source) in str(error):
            raise
        raise InputError(f"{source}: {error}") from error


def short_repr(value: object) -> str:
    """Format a value of any size as one short line, for an error message."""
    try:
        return _SHORT.repr(value.item() if isinstance(value, np.generic) else value)
    except ValueError:  # Python prints no integer of over 4300 digits
        return "a very long number"
