"""The failures a user can mend. Each message names the cause."""


class Kinect2Error(Exception):
    """Base of the errors that are shown as one line, without a traceback."""


class InputError(Kinect2Error, ValueError):
    """A packet, file or setting that cannot be used."""


class UnavailableError(Kinect2Error, RuntimeError):
    """A library, driver or device that is needed is not there."""


class InputWarning(UserWarning):
    """Input that is used, though not all of it."""
