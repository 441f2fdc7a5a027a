"""The unwrap node's parameters, with the decoder and the calibration that they select."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...backends.base import check_fits_kinect
from ...decoder import Decoder
from ...errors import InputError
from ...parameter_files import UnwrapOptions
from ...sensor.calibration import PAPER_INTRINSICS, Calibration
from ...sensor.calibration_files import UserCalibration, load_user_calibration
from ...sensor.packet import HEIGHT, WIDTH
from ...settings import PRESETS, Settings


def user_calibration(options: UnwrapOptions) -> UserCalibration:
    """Load the calibration that the options name, and check that it can be used."""
    options.warn_of_idle()
    if not options.calibration:
        return UserCalibration()
    user = load_user_calibration(options.calibration, options.serial)
    user.apply(placeholder_calibration())  # raises now, and not at the first packet
    return user


def placeholder_calibration() -> Calibration:
    """Return a typical calibration, for use until the sensor's has arrived."""
    return Calibration(np.zeros((3, HEIGHT, WIDTH), np.uint16), PAPER_INTRINSICS)


def new_decoder(options: UnwrapOptions, settings: Settings) -> Decoder:
    """Create a decoder before the calibration arrives, so no packet waits for compilation."""
    return Decoder(placeholder_calibration(), settings, options.backend)


@dataclass(frozen=True)
class Configuration:
    """Immutable. The node replaces it as a whole, so a change never affects half a frame."""

    options: UnwrapOptions
    settings: Settings
    user: UserCalibration
    decoder: Decoder

    def changed(self, changes: dict[str, Any]) -> tuple["Configuration", dict[str, Any]]:
        """Return the new configuration, and the values of all parameters that change with it.

        Raises `InputError` if a value is invalid.
        """
        old = self.options
        user = self.user
        decoder = self.decoder
        if "preset" in changes:
            changes = PRESETS[old.replace(preset=changes["preset"]).preset] | changes
        option_changes = {name: value for name, value in changes.items() if name in old.specs()}
        options = old.replace(**option_changes)
        if options.autostart != old.autostart:
            raise InputError("autostart can only be set at start")
        settings = self.settings.replace(**{k: changes[k] for k in changes.keys() - option_changes})
        check_fits_kinect(settings)
        settings.warn_of_idle(self.settings.idle(backend=old.backend), backend=options.backend)
        if changes.keys() & {"calibration", "serial"}:
            user = user_calibration(options)
        if (options.backend, settings.cuda_device) != (old.backend, self.settings.cuda_device):
            decoder = new_decoder(options, settings)
        values = asdict(options) | asdict(settings)
        new = Configuration(options, settings, user, decoder)
        return new, {name: values[name] for name in changes}
