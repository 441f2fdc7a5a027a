"""Colour for the commands that decode a recording."""

import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from numpy.typing import NDArray

from ..bridge_options import ColorOptions
from ..color import ColorCamera, ColorFrame, load_color_camera
from ..decoder import Decoder
from ..errors import InputError, InputWarning, error_context
from ..parameter_files import UnwrapOptions
from ..products.colorizer import Colorizer
from ..recordings import Recording
from ..recordings.directory import MANIFEST
from ..sensor.calibration_files import COLOR_FILE, calibration_path
from . import arguments as shared
from .parameters import Pair, Parameters

_CLOUD_OPTIONS = ("cloud_stride", "cloud_row_stride", "cloud_organized")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--color", action=BooleanOptionalAction, help="default: if the recording has colour"
    )
    parser.add_argument("--color-size", choices=("half", "full"), help="default: half")


def _calibration_path(
    arguments: Namespace, options: ColorOptions, unwrap: UnwrapOptions, recording: Recording
) -> Path | None:
    """Return the user's calibration for the colour camera, or None if there is none."""
    # A single file given as `--calibration` does not override the colour node's own parameter.
    if arguments.calibration and not (options.calibration and arguments.calibration.is_file()):
        return arguments.calibration
    if named := options.calibration or unwrap.calibration:
        return calibration_path(named)
    return recording.path if (recording.path / COLOR_FILE).exists() else None


def _color_camera(
    path: Path | None, serial: str, recording: Recording, decoder: Decoder
) -> ColorCamera:
    """Return the camera of the calibration at `path`, or else the factory's."""
    if not recording.color_count:
        raise InputError(f"{recording.path} has no colour frames")
    factory = recording.color_calibration
    camera = ColorCamera.fitted(factory, decoder.camera.lens) if factory else None
    # The calibration of loose packets may be another recording. That was read with the packets.
    if path and path.name != MANIFEST and not (path / MANIFEST).exists():
        camera = load_color_camera(path, serial, camera) or camera
    if camera is None:
        raise InputError(
            f"{recording.path} has colour frames but no colour calibration; give an iai_kinect2 "
            "folder as --calibration"
        )
    return camera


class Coloring:
    """Makes a command's colour products. `colorizer` is None if it runs without colour."""

    def __init__(
        self,
        arguments: Namespace,
        parameters: Parameters,
        recording: Recording,
        decoder: Decoder,
        names: Iterable[str],
    ) -> None:
        with error_context(arguments.params):
            options = ColorOptions(**parameters.color_values)
        options = options.replace(size=arguments.color_size or options.size)
        self._recording = recording
        self._names = list(names)
        self._is_required = arguments.color
        self._colored_frames = 0
        self._unusable_frames = 0
        self.frame_id = options.color_frame_id
        self.colorizer: Colorizer | None = None
        unwrap = parameters.options
        if arguments.color or (arguments.color is None and recording.color_count):
            path = _calibration_path(arguments, options, unwrap, recording)
            serial = options.serial or unwrap.serial or recording.calibration.serial
            try:
                camera = _color_camera(path, serial, recording, decoder)
                self.colorizer = options.colorizer(camera, decoder.camera.lens)
            except InputError as error:
                if self._is_required:
                    raise
                warnings.warn(f"{error}; going on without colour", InputWarning, stacklevel=2)
        self._warn_of_unused_options(arguments, options, unwrap)

    def _warn_of_unused_options(
        self, arguments: Namespace, options: ColorOptions, unwrap: UnwrapOptions
    ) -> None:
        unread = ["iai_topics", "publish_tf"]
        if not (options.calibration or arguments.calibration or unwrap.calibration):
            unread.append("serial")
        if "color_points" not in self._names:
            unread += _CLOUD_OPTIONS
        if getattr(arguments, "format", "") != "bag":
            unread.append("color_frame_id")
        unused = (name for name in options.changed() if name in unread or not self.colorizer)
        cause = "on what this command writes" if self.colorizer else "without colour"
        shared.warn_unused((f"the colour's {name}" for name in unused), cause)

    def pairs(self, frames: range) -> Iterator[Pair]:
        if self.colorizer:
            return self._recording.pairs(frames)
        return ((packet, None) for packet in self._recording.packets(frames))

    def products(self, color: ColorFrame | None, depth_rect: NDArray | None) -> dict[str, NDArray]:
        """Return the colour products of one frame; empty if it has no usable colour.

        `depth_rect` is the rectified depth, (424, 512) in metres.
        """
        if self.colorizer is None or color is None:
            return {}
        try:
            made = self.colorizer.products(color, depth_rect, self._names)
        except InputError as error:
            self._unusable_frames += 1
            warnings.warn(f"{error}; such frames go without colour", InputWarning, stacklevel=1)
            return {}
        self._colored_frames += 1
        return made

    def report(self) -> None:
        """Report missing colour. Call this last, so that an error does not lose the depth."""
        if self._unusable_frames:
            message = f"{self._unusable_frames} frames have no colour, since theirs is unusable"
            warnings.warn(message, InputWarning, stacklevel=1)
        if self._is_required and not self._colored_frames:
            raise InputError("--color was asked for, but no frame has colour")
