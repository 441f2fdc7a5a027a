"""The failures a user can mend. Each message names the cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class Kinect2Error(Exception):
    """Base of the errors that are shown as one line, without a traceback."""


class InputError(Kinect2Error, ValueError):
    """A packet, file or setting that cannot be used."""


class UnavailableError(Kinect2Error, RuntimeError):
    """A library, driver or device that is needed is not there."""


class InputWarning(UserWarning):
    """Input that is used, though not all of it."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name `source`, usually a file, in any InputError that does not yet."""
    try:
        yield
    except InputError as error:
        if str(source) in str(error):
            raise
        raise InputError(f"{source}: {error}") from error
