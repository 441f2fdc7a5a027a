"""The unwrap node's parameters, and the decoder and calibration that they name."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...backends.base import check_fits_kinect
from ...decoder import Decoder
from ...parameter_files import UnwrapOptions
from ...sensor.calibration import PAPER_INTRINSICS, Calibration
from ...sensor.calibration_files import UserCalibration, load_user_calibration
from ...sensor.packet import HEIGHT, WIDTH
from ...settings import PRESETS, Settings


def user_calibration(options: UnwrapOptions) -> UserCalibration:
    options.warn_of_idle()
    if not options.calibration:
        return UserCalibration()
    user = load_user_calibration(options.calibration, options.serial)
    user.apply(placeholder_calibration())  # refuses at once what it would refuse later
    return user


def placeholder_calibration() -> Calibration:
    return Calibration(np.zeros((3, HEIGHT, WIDTH), np.uint16), PAPER_INTRINSICS)


def new_decoder(options: UnwrapOptions, settings: Settings) -> Decoder:
    """Made before the calibration comes, so that the first packet waits for no compile."""
    return Decoder(placeholder_calibration(), settings, options.backend)


@dataclass(frozen=True)
class Configuration:
    """Replaced whole, so that a change can only fall between frames."""

    options: UnwrapOptions
    settings: Settings
    user: UserCalibration
    decoder: Decoder

    def changed(self, changes: dict[str, Any]) -> tuple["Configuration", dict[str, Any]]:
        """The new one, and the parameters that change with it; or raise."""
        old, user, decoder = self.options, self.user, self.decoder
        if "preset" in changes:
            changes = PRESETS[old.replace(preset=changes["preset"]).preset] | changes
        own = {name: value for name, value in changes.items() if name in old.specs()}
        options = old.replace(**own)
        settings = self.settings.replace(**{k: changes[k] for k in changes.keys() - own})
        check_fits_kinect(settings)
        settings.warn_of_idle(self.settings.idle(backend=old.backend), backend=options.backend)
        if changes.keys() & {"calibration", "serial"}:
            user = user_calibration(options)
        if (options.backend, settings.cuda_device) != (old.backend, self.settings.cuda_device):
            decoder = new_decoder(options, settings)
        values = asdict(options) | asdict(settings)
        new = Configuration(options, settings, user, decoder)
        return new, {name: values[name] for name in changes}
