"""The ways of decoding that can be compared, each named by a short text."""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from ..decoder import Decoder
from ..errors import IdleSettingWarning, InputError, error_context
from ..parameter_files import read_unwrap_parameters, split_parameters
from ..sensor.calibration import Calibration
from ..sensor.packet import Packet
from ..settings import PRESETS, Settings
from ..textfiles import parse_yaml
from .crt import crt_depth

BASELINES = ("crt", "crt-all")
# The settings that affect the baselines.
_BASELINE_SETTINGS = {"min_depth", "max_depth", "p0_scale", "phase_filter"} | {
    name for name in Settings.specs() if name.startswith("bilateral")
}
SYNTAX = (
    f"a preset ({', '.join(PRESETS)}), crt, crt-all (without outlier rejection) or a parameter "
    "file, with any changes after a colon: paper:radius=1,hypotheses=3"
)
DepthAndConfidence = Callable[[Packet], tuple[NDArray, NDArray | None]]


@dataclass(frozen=True)
class Method:
    """A way of decoding: our method with some settings, or one of `BASELINES`."""

    name: str
    settings: Settings
    baseline: str | None = None
    file: Path | None = None

    @classmethod
    def parse(cls, text: str) -> "Method":
        """Make a method from text in the form that `SYNTAX` describes."""
        # A path may contain colons, so split at one that is followed by `name=` or by nothing.
        split = re.fullmatch(r"(?s)(.*?)(?::(\s*\w+\s*=.*|))?", text)
        base, changes = (split[1], split[2] or "") if split else (text, "")
        file = None
        if base in BASELINES or base in PRESETS:
            settings = Settings.preset("libfreenect2" if base in BASELINES else base)
        elif (file := Path(os.path.expanduser(base))).is_file():  # noqa: PTH111
            with error_context(file):
                options, settings = split_parameters(read_unwrap_parameters(file))
            for name in sorted({*options.changed()} - {"preset"}):
                message = f"{file}: {name} has no effect on a method"
                warnings.warn(message, IdleSettingWarning, stacklevel=2)
        else:
            raise InputError(f"unknown method '{base}'; give {SYNTAX}")
        # A comma starts a new change only before `name=`, since a list also has commas.
        pairs = [each.partition("=") for each in re.split(r",(?=\s*\w+=)", changes) if each]
        values = {name.strip(): parse_yaml(value, text) for name, _, value in pairs}
        baseline = base if base in BASELINES else None
        unused = values.keys() - _BASELINE_SETTINGS if baseline else set()
        for name in sorted(unused):
            warnings.warn(f"{name} has no effect on {base}", IdleSettingWarning, stacklevel=2)
        return cls(text, settings.replace(**values), baseline, file)

    def open(self, calibration: Calibration, backend: str) -> DepthAndConfidence:
        """Return a function that decodes a packet, without applying the confidence threshold."""
        if self.baseline:
            rejecting = self.baseline == "crt"
            return lambda packet: (crt_depth(packet, calibration, self.settings, rejecting), None)
        decoder = Decoder(calibration, self.settings.replace(confidence_threshold=0), backend)

        def decode(packet: Packet) -> tuple[NDArray, NDArray]:
            frame = decoder.decode(packet)
            return frame.depth, frame.confidence

        return decode
