"""Colour for the commands that decode a recording."""

import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from numpy.typing import NDArray

from ..bridge_options import ColorOptions
from ..color import ColorCamera, ColorFrame, load_color_camera
from ..decoder import Decoder
from ..errors import InputError, InputWarning, blaming
from ..products.colorizer import Colorizer
from ..recordings import Recording
from ..recordings.directory import MANIFEST
from ..sensor.calibration_files import COLOR_FILE
from . import arguments as shared

_CLOUD_OPTIONS = ("cloud_stride", "cloud_row_stride", "cloud_organized")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--color", action=BooleanOptionalAction, help="default: if the recording has colour"
    )
    parser.add_argument("--color-size", choices=("half", "full"), help="default: half")


def _camera(
    arguments: Namespace, options: ColorOptions, recording: Recording, decoder: Decoder
) -> ColorCamera:
    if not recording.color_count:
        raise InputError(f"{recording.path} has no colour frames")
    unwrap, factory = shared.parameters_of(arguments)[0], recording.color_calibration
    named = options.calibration or unwrap.calibration
    place: Path | None = shared.user_path(named) if named else None
    if arguments.calibration and not (options.calibration and arguments.calibration.is_file()):
        place = arguments.calibration
    if not place and (recording.path / COLOR_FILE).exists():
        place = recording.path
    camera = ColorCamera.fitted(factory, decoder.camera.lens) if factory else None
    if place and place.name != MANIFEST and not (place / MANIFEST).exists():
        serial = options.serial or unwrap.serial or recording.calibration.serial
        camera = load_color_camera(place, serial, camera) or camera
    if camera is None:
        raise InputError(
            f"{recording.path} has colour frames but no colour calibration; give an iai_kinect2 "
            "folder as --calibration"
        )
    return camera


class Coloring:
    """`colorizer` is None if the command goes without colour."""

    def __init__(
        self, arguments: Namespace, recording: Recording, decoder: Decoder, names: Iterable[str]
    ) -> None:
        with blaming(arguments.params):
            options = ColorOptions(**shared.file_parameters(arguments, "color"))
        options = options.replace(size=arguments.color_size or options.size)
        self._recording, self._names, self._is_demanded = recording, [*names], arguments.color
        self.colorizer: Colorizer | None = None
        self._colored = self._unusable = 0
        if arguments.color or (arguments.color is None and recording.color_count):
            try:
                camera = _camera(arguments, options, recording, decoder)
                self.colorizer = options.colorizer(camera, decoder.camera.lens)
            except InputError as error:
                if arguments.color:
                    raise
                warnings.warn(f"{error}; going on without colour", InputWarning, stacklevel=2)
        unread = ["iai_topics", "publish_tf"]
        named = (
            options.calibration,
            arguments.calibration,
            shared.parameters_of(arguments)[0].calibration,
        )
        unread += [] if any(named) else ["serial"]
        unread += [] if "color_points" in self._names else _CLOUD_OPTIONS
        unread += [] if getattr(arguments, "format", "") == "bag" else ["color_frame_id"]
        unused = (name for name in options.changed() if name in unread or not self.colorizer)
        cause = "on what this command writes" if self.colorizer else "without colour"
        shared.warn_unused((f"the colour's {name}" for name in unused), cause)
        self.frame_id = options.color_frame_id

    def pairs(self, frames: range) -> Iterator[shared.Pair]:
        if self.colorizer:
            return self._recording.pairs(frames)
        return ((packet, None) for packet in self._recording.packets(frames))

    def products(self, color: ColorFrame | None, depth_rect: NDArray | None) -> dict[str, NDArray]:
        """None of them, if the frame has no usable colour."""
        if self.colorizer is None or color is None:
            return {}
        try:
            made = self.colorizer.products(color, depth_rect, self._names)
        except InputError as error:
            self._unusable += 1
            warnings.warn(f"{error}; such frames go without colour", InputWarning, stacklevel=1)
            return {}
        self._colored += 1
        return made

    def report(self) -> None:
        """Once the depth is written."""
        if self._unusable:
            message = f"{self._unusable} frames have no colour, since theirs is unusable"
            warnings.warn(message, InputWarning, stacklevel=1)
        if self._is_demanded and not self._colored:
            raise InputError("--color was asked for, but no frame has colour")
