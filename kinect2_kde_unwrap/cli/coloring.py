"""Colour for the commands that decode a recording."""

import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterable
from pathlib import Path

from numpy.typing import NDArray

from ..color import ColorCamera, ColorFrame, load_color_camera
from ..decoder import Decoder
from ..errors import InputError, InputWarning
from ..products.colorizer import Colorizer
from ..recordings import Recording
from ..recordings.directory import MANIFEST
from ..sensor.calibration_files import COLOR_FILE
from .arguments import parameters_of, user_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--color", action=BooleanOptionalAction, help="default: if the recording has colour"
    )
    parser.add_argument("--color-size", choices=("half", "full"), default="half")


def _camera(arguments: Namespace, recording: Recording, decoder: Decoder) -> ColorCamera:
    if not recording.color_count:
        raise InputError(f"{recording.path} has no colour frames")
    options = parameters_of(arguments)[0]
    place: Path | None = arguments.calibration
    if not place and options.calibration:
        place = user_path(options.calibration)
    if not place and (recording.path / COLOR_FILE).exists():
        place = recording.path
    has_files = place and any([*place.glob(COLOR_FILE), *place.glob(f"*/{COLOR_FILE}")])
    if place and has_files and not (place / MANIFEST).exists():
        if camera := load_color_camera(place, options.serial or recording.calibration.serial):
            return camera
    if recording.color_calibration is None:
        raise InputError(
            f"{recording.path} has colour frames but no colour calibration; give an iai_kinect2 "
            "folder as --calibration"
        )
    return ColorCamera.fitted(recording.color_calibration, decoder.camera.lens)


def colorizer_of(arguments: Namespace, recording: Recording, decoder: Decoder) -> Colorizer | None:
    if arguments.color is False or not (arguments.color or recording.color_count):
        return None
    try:
        camera = _camera(arguments, recording, decoder)
    except InputError as error:
        if arguments.color:
            raise
        warnings.warn(f"{error}; going on without colour", InputWarning, stacklevel=2)
        return None
    return Colorizer(camera, decoder.camera.lens, arguments.color_size == "full")


def color_products(
    colorizer: Colorizer | None, color: ColorFrame | None, depth_rect: NDArray, names: Iterable[str]
) -> dict[str, NDArray]:
    """None of them, if the frame has no usable colour."""
    if colorizer is None or color is None:
        return {}
    try:
        return colorizer.products(color, depth_rect, names)
    except InputError as error:
        # The text names no frame, so that each cause is shown once.
        warnings.warn(f"{error}; such frames go without colour", InputWarning, stacklevel=1)
        return {}
