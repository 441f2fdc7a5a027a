"""Follows a sensor's calibration on the raw topics."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, Image

from ... import messages
from ...color import ColorCamera, FactoryColor
from ...color.calibration_files import UserColor
from ...errors import InputError
from ...messages import COLOR_CALIBRATION_TOPIC, INTRINSICS_TOPIC, P0_TOPIC
from ...sensor.calibration import Calibration, Intrinsics
from ...sensor.calibration_files import UserCalibration
from ...sensor.geometry import camera_of
from .base_node import BaseNode
from .conversion import LATCHED_OR_REPEATED


class CalibrationTracker:
    """The last good tables and lens, with the user's calibration laid over them."""

    def __init__(self, node: BaseNode, user: UserCalibration) -> None:
        self._node, self.user, self._lock = node, user, threading.Lock()
        self._p0: NDArray | None = None
        self._intrinsics: Intrinsics | None = None
        self.calibration: Calibration | None = None
        self._lack = f"no calibration yet, waiting for {P0_TOPIC}"
        node.subscribe(Image, P0_TOPIC, self._on_p0, *LATCHED_OR_REPEATED)
        node.subscribe(CameraInfo, INTRINSICS_TOPIC, self._on_intrinsics, *LATCHED_OR_REPEATED)

    def current(self) -> Calibration:
        if (calibration := self.calibration) is None:
            raise InputError(self._lack)
        return calibration

    def check(self, user: UserCalibration) -> None:
        if self._p0 is not None and self._intrinsics is not None:
            user.apply(Calibration(self._p0, self._intrinsics))

    def set_user(self, user: UserCalibration) -> None:
        if user != self.user:
            self.user = user
            self._update()

    def _on_p0(self, image: Image) -> None:
        p0 = messages.p0_from(image)
        if self._p0 is None or not np.array_equal(p0, self._p0):
            self._p0 = p0
            self._update()

    def _on_intrinsics(self, info: CameraInfo) -> None:
        intrinsics = messages.intrinsics_from(info)
        if intrinsics != self._intrinsics:
            camera_of(intrinsics)
            self._intrinsics = intrinsics
            self._update()

    def _update(self) -> None:
        with self._lock:
            intrinsics = self._intrinsics or self.user.intrinsics
            try:
                if self._p0 is None or intrinsics is None:
                    missing = P0_TOPIC if self._p0 is None else INTRINSICS_TOPIC
                    raise InputError(f"no calibration yet, waiting for {missing}")
                self.calibration = self.user.apply(Calibration(self._p0, intrinsics))
                self._node.get_logger().info(f"calibrated: {self.calibration.intrinsics.terms}")
            except InputError as error:
                self.calibration, self._lack = None, str(error)


@lru_cache(maxsize=4)
def _laid_over(user: UserColor, factory: ColorCamera | None) -> ColorCamera:
    """The same object for the same inputs, so that its tables are made once."""
    return user.over(factory)


class ColorTracker:
    """The colour camera: the user's, or else one fitted to the factory's numbers."""

    def __init__(self, node: BaseNode, user: UserColor | None, changed: Callable[[], None]) -> None:
        self.user, self._changed = user, changed
        self.header: Any = None  # of the IR camera
        self._ir: Intrinsics | None = None
        self._info: CameraInfo | None = None
        self._factory: FactoryColor | None = None
        self._depth_lens: Intrinsics | None = None
        self._node = node

    def listen(self) -> None:
        self._node.subscribe(CameraInfo, INTRINSICS_TOPIC, self._on_ir, *LATCHED_OR_REPEATED)
        self._node.subscribe(
            CameraInfo, COLOR_CALIBRATION_TOPIC, self._on_color, *LATCHED_OR_REPEATED
        )

    def current(self) -> tuple[ColorCamera, Intrinsics]:
        """With the lens that the depth is made with."""
        lens, factory = self._depth_lens or (self._ir and self._ir.to_ros()), self._factory
        fitted = ColorCamera.fitted(factory, lens) if lens and factory else None
        if lens and (camera := _laid_over(self.user, fitted) if self.user else fitted):
            return camera, lens
        missing = COLOR_CALIBRATION_TOPIC if self._ir else INTRINSICS_TOPIC
        raise InputError(f"no colour calibration yet: waiting for {missing}, or set 'calibration'")

    def on_depth_info(self, info: CameraInfo) -> None:
        lens = messages.intrinsics_from(info)
        if lens != self._depth_lens:
            self._depth_lens, self.header = lens, info.header
            self._changed()

    def _on_ir(self, info: CameraInfo) -> None:
        self._ir, self.header = messages.intrinsics_from(info), info.header
        if self._info is not None:
            self._on_color(self._info)
        self._changed()

    def _on_color(self, info: CameraInfo) -> None:
        self._info = None if self._ir else info
        if self._ir:
            factory = messages.factory_color_from(info, self._ir)
            ColorCamera.fitted(factory)  # so that an unusable one never replaces a good one
            self._factory = factory
            self._changed()
