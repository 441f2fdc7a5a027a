"""Receives the colour camera's calibration from the raw topics."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from sensor_msgs.msg import CameraInfo

from ... import messages
from ...color import ColorCamera, FactoryColor
from ...color.calibration_files import UserColor, load_user_color
from ...errors import InputError
from ...messages import COLOR_CALIBRATION_TOPIC, INTRINSICS_TOPIC
from ...sensor.calibration import Intrinsics
from ...sensor.calibration_files import COLOR_FILE
from ..plumbing.base_node import BaseNode
from ..plumbing.camera_info import load_stored
from ..plumbing.conversion import LATCHED_OR_REPEATED


@lru_cache(maxsize=4)
def _user_camera(user: UserColor, factory: ColorCamera | None) -> ColorCamera:
    """Cached, so that the same inputs give the same object and its tables are built once."""
    return user.over(factory)


class ColorTracker:
    """Provides the user's colour camera, or else one fitted to the factory's calibration."""

    def __init__(
        self, node: BaseNode, user: UserColor | None, on_change: Callable[[], None]
    ) -> None:
        self.user = user
        self._stored: UserColor | None = None
        self._on_change = on_change
        self.header: Any = None  # of the IR camera
        self.ir: Intrinsics | None = None
        self._pending_info: CameraInfo | None = None  # colour info that came before the IR lens
        self._factory: FactoryColor | None = None
        self._depth_lens: Intrinsics | None = None
        self._node = node

    def listen(self) -> None:
        self._node.subscribe(CameraInfo, INTRINSICS_TOPIC, self._on_ir, *LATCHED_OR_REPEATED)
        self._node.subscribe(
            CameraInfo, COLOR_CALIBRATION_TOPIC, self._on_color, *LATCHED_OR_REPEATED
        )

    def set_user(self, user: UserColor | None) -> None:
        self.user = user
        self._stored = load_stored(self._node, self.ir, COLOR_FILE, load_user_color)

    def current(self) -> tuple[ColorCamera, Intrinsics]:
        """Return the colour camera and the depth's lens. Raise if either is not known yet."""
        lens = self._depth_lens or (self.ir.to_ros() if self.ir else None)
        factory = self._factory
        if lens:
            camera = ColorCamera.fitted(factory, lens) if factory else None
            if user := self.user or self._stored:
                camera = _user_camera(user, camera)
            if camera:
                return camera, lens
        missing = COLOR_CALIBRATION_TOPIC if self.ir else INTRINSICS_TOPIC
        raise InputError(f"no colour calibration yet: waiting for {missing}, or set 'calibration'")

    def on_depth_info(self, info: CameraInfo) -> None:
        lens = messages.intrinsics_from(info)
        if lens != self._depth_lens:
            self._depth_lens = lens
            self.header = info.header
            self._on_change()

    def _on_ir(self, info: CameraInfo) -> None:
        lens = messages.intrinsics_from(info)
        self.header = info.header
        if lens != self.ir:
            self.ir = lens
            self.set_user(self.user)
        if self._pending_info is not None:
            self._on_color(self._pending_info)
        self._on_change()

    def _on_color(self, info: CameraInfo) -> None:
        self._pending_info = None if self.ir else info
        if self.ir:
            factory = messages.factory_color_from(info, self.ir)
            ColorCamera.fitted(factory)  # raises before an unusable one replaces a good one
            self._factory = factory
            self._on_change()
