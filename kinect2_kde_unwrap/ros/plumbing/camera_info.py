"""The `set_camera_info` service, through which ROS's camera_calibration stores its result."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from rclpy.parameter import Parameter
from sensor_msgs.msg import CameraInfo
from sensor_msgs.srv import SetCameraInfo

from ...errors import InputError, Kinect2Error
from ...extras import data_folder
from ...outputs.calibration_files import store_lens
from ...sensor.calibration import Intrinsics, Lens
from ...sensor.calibration_files import calibration_path, sensor_folder
from .base_node import BaseNode

T = TypeVar("T")
# This many hexadecimal digits of a hash tell sensors apart.
_FINGERPRINT_DIGITS = 12


def _default_folder(factory: Intrinsics) -> Path:
    """Name a sensor's folder after its factory IR lens, since the raw topics have no serial."""
    terms = np.array([factory.fx, factory.fy, factory.cx, factory.cy, factory.k1], "<f4")
    fingerprint = hashlib.sha256(terms.tobytes()).hexdigest()[:_FINGERPRINT_DIGITS]
    return data_folder() / "calibration" / f"sensor_{fingerprint}"


def load_stored(
    node: BaseNode, factory: Intrinsics | None, file_name: str, load: Callable[[Path], T]
) -> T | None:
    """Load the lens that the service stored for this sensor, unless `calibration` is set."""
    if factory is None or node.get_parameter("calibration").value:
        return None
    file = _default_folder(factory) / file_name
    try:
        if not file.exists():
            return None
        with node.logging_warnings():
            stored = load(file.parent)
    except (InputError, OSError) as error:
        node.get_logger().warning(f"ignoring the stored lens: {error}")
        return None
    node.get_logger().info(f"using the lens that set_camera_info stored in {file}")
    return stored


def _is_unwritten(path: Path) -> bool:
    if path.is_dir():
        return all(each.name.startswith(".") for each in path.iterdir())
    return not path.exists() and path.suffix in (".yaml", ".yml") and path.parent.is_dir()


def awaits_lens(node: BaseNode, calibration: str) -> bool:
    """Return whether `calibration` is an empty folder or a new file to store into, and warn."""
    if not calibration or not _is_unwritten(calibration_path(calibration)):
        return False
    node.get_logger().warning(
        f"{calibration} has no calibration yet; the factory's is used until set_camera_info "
        "stores one there"
    )
    return True


def _destination(given: str, serial: str, factory: Intrinsics | None, file_name: str) -> Path:
    if not given:
        if factory is None:
            raise InputError("the sensor is not known yet; start it, or set calibration")
        return _default_folder(factory) / file_name
    path = calibration_path(given)
    if not path.is_dir():
        return path
    return (path / serial if _is_unwritten(path) else sensor_folder(path, serial)) / file_name


def serve(
    node: BaseNode,
    service: str,
    file_name: str,
    checked_lens: Callable[[CameraInfo], Lens],
    factory: Callable[[], Intrinsics | None],
) -> None:
    """Create a service that stores a lens at the node's `calibration` path, and applies it.

    If that path is a folder, the file in it is `file_name`. If it is not set, the folder is that of
    the sensor whose IR lens `factory` returns. `checked_lens` converts the request, and raises if
    it is not of this camera.
    """

    def store(request: Any, response: Any) -> Any:
        given, serial = (node.get_parameter(each).value for each in ("calibration", "serial"))
        try:
            lens = checked_lens(request.camera_info)
            status = store_lens(_destination(given, serial, factory(), file_name), lens)
            # Setting the parameter makes the node read the files again.
            result = node.set_parameters_atomically([Parameter("calibration", value=given)])
            if not result.successful:
                raise InputError(f"{status}, but not used: {result.reason}")
            response.success = True
            response.status_message = status
            node.get_logger().info(response.status_message)
        except (Kinect2Error, OSError) as error:
            response.success = False
            response.status_message = str(error)
            node.get_logger().warning(f"refusing a calibration: {error}")
        return response

    node.create_service(SetCameraInfo, service, store)
