"""The `set_camera_info` service, by which ROS's camera_calibration stores its result."""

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


def serve(node: BaseNode, service: str, name: str, lens_of: Callable[[CameraInfo], Lens]) -> None:
    """Stores the lens in the node's `calibration`, as the file `name` if that is a folder.

    `lens_of` refuses what is not this camera's. Without a `calibration` it makes a folder.
    """

    def store(request: Any, response: Any) -> Any:
        given, serial = (node.get_parameter(each).value for each in ("calibration", "serial"))
        own = data_folder() / "calibration" / (node.get_namespace().strip("/") or "kinect2")
        place = Path(given).expanduser() if given else own
        try:
            lens = lens_of(request.camera_info)
            file = (sensor_folder(place, serial) if given and place.is_dir() else place) / name
            note = store_lens(place if place.is_file() else file, lens)
            result = node.set_parameters_atomically([Parameter("calibration", value=str(place))])
            if not result.successful:
                raise InputError(f"{note}, but not used: {result.reason}")
            later = "" if given else f"; from the next start on, set calibration to {place}"
            response.success, response.status_message = True, note + later
            node.get_logger().info(response.status_message)
        except (Kinect2Error, OSError) as error:
            response.success, response.status_message = False, str(error)
            node.get_logger().warning(f"refusing a calibration: {error}")
        return response

    node.create_service(SetCameraInfo, service, store)
