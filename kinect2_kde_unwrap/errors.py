"""The failures a user can mend. Each message names the cause."""

import reprlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_SHORT = reprlib.Repr()
_SHORT.maxlevel, _SHORT.maxlist, _SHORT.maxstring = 2, 9, 60


class Kinect2Error(Exception):
    """Base of the errors that are shown as one line, without a traceback."""


class InputError(Kinect2Error, ValueError):
    """A packet, file or setting that cannot be used."""


class UnavailableError(Kinect2Error, RuntimeError):
    """A library, driver or device that is needed is not there."""


class InputWarning(UserWarning):
    """Input that is used, though not all of it."""


class IdleSettingWarning(InputWarning):
    """A setting that was changed, but that the chosen mode does not read."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name `source`, usually a file, in any InputError that does not yet."""
    try:
        yield
    except InputError as error:
        if str(source) in str(error):
            raise
        raise InputError(f"{source}: {error}") from error


def brief(value: object) -> str:
    """A value as a message quotes it: on one line, and short whatever its size."""
    try:
        return _SHORT.repr(value.item() if isinstance(value, np.generic) else value)
    except ValueError:  # Python prints no integer of over 4300 digits
        return "a very long number"
