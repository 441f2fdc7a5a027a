"""Receives the IR camera's calibration from the raw topics."""

import threading

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, Image

from ... import messages
from ...errors import InputError
from ...messages import INTRINSICS_TOPIC, P0_TOPIC
from ...sensor.calibration import Calibration, Intrinsics
from ...sensor.calibration_files import IR_FILE, UserCalibration, load_user_calibration
from ...sensor.geometry import camera_of
from ..plumbing.base_node import BaseNode
from ..plumbing.camera_info import load_stored
from ..plumbing.conversion import LATCHED_OR_REPEATED


class CalibrationTracker:
    """Keeps the latest valid P0 tables and lens, and applies the user's calibration to them."""

    def __init__(self, node: BaseNode, user: UserCalibration) -> None:
        self._node = node
        self.user = user
        self._lock = threading.Lock()
        self._p0: NDArray | None = None
        self.factory: Intrinsics | None = None
        self.calibration: Calibration | None = None
        self._error = f"no calibration yet, waiting for {P0_TOPIC}"
        node.subscribe(Image, P0_TOPIC, self._on_p0, *LATCHED_OR_REPEATED)
        node.subscribe(CameraInfo, INTRINSICS_TOPIC, self._on_intrinsics, *LATCHED_OR_REPEATED)

    def current(self) -> Calibration:
        """Return the calibration, or raise an `InputError` that says why there is none."""
        if (calibration := self.calibration) is None:
            raise InputError(self._error)
        return calibration

    def check(self, user: UserCalibration) -> None:
        """Raise if `user` does not fit the sensor's calibration."""
        if self._p0 is not None and self.factory is not None:
            user.apply(Calibration(self._p0, self.factory))

    def set_user(self, user: UserCalibration) -> None:
        self.user = user
        self._update()

    def _on_p0(self, image: Image) -> None:
        p0 = messages.p0_from(image)
        if self._p0 is None or not np.array_equal(p0, self._p0):
            self._p0 = p0
            self._update()

    def _on_intrinsics(self, info: CameraInfo) -> None:
        intrinsics = messages.intrinsics_from(info)
        if intrinsics != self.factory:
            camera_of(intrinsics)  # raises for an unusable lens
            self.factory = intrinsics
            self._update()

    def _update(self) -> None:
        with self._lock:
            intrinsics = self.factory or self.user.intrinsics
            try:
                if self._p0 is None or intrinsics is None:
                    missing = P0_TOPIC if self._p0 is None else INTRINSICS_TOPIC
                    raise InputError(f"no calibration yet, waiting for {missing}")
                stored = load_stored(self._node, self.factory, IR_FILE, load_user_calibration)
                self.calibration = (stored or self.user).apply(Calibration(self._p0, intrinsics))
                self._node.get_logger().info(f"calibrated: {self.calibration.intrinsics.terms}")
            except InputError as error:
                self._error = str(error)
                self.calibration = None
