"""The `set_camera_info` service, through which ROS's camera_calibration stores its result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.parameter import Parameter
from sensor_msgs.msg import CameraInfo
from sensor_msgs.srv import SetCameraInfo

from ...errors import InputError, Kinect2Error
from ...extras import data_folder
from ...outputs.calibration_files import store_lens
from ...sensor.calibration import Lens
from ...sensor.calibration_files import sensor_folder
from .base_node import BaseNode


def serve(
    node: BaseNode, service: str, file_name: str, checked_lens: Callable[[CameraInfo], Lens]
) -> None:
    """Create a service that stores a lens at the node's `calibration` path, and applies it.

    If that path is a folder, the file in it is `file_name`. If it is not set, a folder is created.
    `checked_lens` converts the request, and raises if it is not of this camera.
    """

    def store(request: Any, response: Any) -> Any:
        given, serial = (node.get_parameter(each).value for each in ("calibration", "serial"))
        default_folder = (
            data_folder() / "calibration" / (node.get_namespace().strip("/") or "kinect2")
        )
        path = Path(given).expanduser() if given else default_folder
        try:
            lens = checked_lens(request.camera_info)
            file = (sensor_folder(path, serial) if given and path.is_dir() else path) / file_name
            status = store_lens(path if path.is_file() else file, lens)
            result = node.set_parameters_atomically([Parameter("calibration", value=str(path))])
            if not result.successful:
                raise InputError(f"{status}, but not used: {result.reason}")
            if not given:
                status += f"; from the next start on, set calibration to {path}"
            response.success = True
            response.status_message = status
            node.get_logger().info(response.status_message)
        except (Kinect2Error, OSError) as error:
            response.success = False
            response.status_message = str(error)
            node.get_logger().warning(f"refusing a calibration: {error}")
        return response

    node.create_service(SetCameraInfo, service, store)
