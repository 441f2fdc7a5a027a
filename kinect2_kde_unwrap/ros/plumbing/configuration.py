"""The unwrap node's parameters, and the decoder and calibration that they name."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...backends.base import check_fits_kinect
from ...decoder import Decoder
from ...parameter_files import UnwrapOptions, split_parameters
from ...sensor.calibration import PAPER_INTRINSICS, Calibration
from ...sensor.calibration_files import UserCalibration, load_user_calibration
from ...sensor.packet import HEIGHT, WIDTH
from ...settings import PRESETS, Settings


def user_calibration(options: UnwrapOptions) -> UserCalibration:
    if not options.calibration:
        return UserCalibration()
    return load_user_calibration(options.calibration, options.serial)


def new_decoder(options: UnwrapOptions, settings: Settings) -> Decoder:
    """Made before the calibration comes, so that the first packet waits for no compile."""
    placeholder = Calibration(np.zeros((3, HEIGHT, WIDTH), np.uint16), PAPER_INTRINSICS)
    return Decoder(placeholder, settings, options.backend)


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
        options, settings = split_parameters(asdict(old) | asdict(self.settings) | changes)
        check_fits_kinect(settings)
        if changes.keys() & {"calibration", "serial"}:
            user = user_calibration(options)
        if (options.backend, settings.cuda_device) != (old.backend, self.settings.cuda_device):
            decoder = new_decoder(options, settings)
        values = asdict(options) | asdict(settings)
        return Configuration(options, settings, user, decoder), {k: values[k] for k in changes}
