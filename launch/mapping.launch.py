"""Feeds colour and corrected depth to RTAB-Map. It also takes kinect2.launch.py's arguments."""

from pathlib import Path
from typing import Any

from ament_index_python import get_packages_with_prefixes
from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.transport import config_folder

ARGUMENTS = {
    "params_file": (str(config_folder() / "mapping.yaml"), "Parameters of our nodes"),
    "database": ("rtabmap.db", "RTAB-Map's database; one that exists is continued"),
    "odom_topic": ("", "Your robot's odometry; without it, RTAB-Map's visual odometry runs"),
    "frame_id": ("", "The frame that the odometry moves; default: <namespace>_link"),
}
TOPICS = {
    "rgb/image": messages.COLOR_TOPICS["color_rect"],
    "depth/image": messages.COLOR_TOPICS["depth_in_color"],
    "rgb/camera_info": messages.COLOR_INFO_TOPICS[0],
}
# RTAB-Map's own parameters are strings. By default its grid would end at 5 m.
RTABMAP_PARAMETERS = {"Grid/RangeMax": "10", "Grid/3D": "true"}


def _rtabmap(context: LaunchContext) -> list[Any]:
    given = context.launch_configurations
    odom_topic = given["odom_topic"]
    namespace = given["namespace"].rstrip("/")
    needed = {"rtabmap_slam"} if odom_topic else {"rtabmap_slam", "rtabmap_odom"}
    if missing := sorted(needed - get_packages_with_prefixes().keys()):
        return [LogInfo(msg=f"warning: no map is made, since {' and '.join(missing)} is missing")]
    prefix = namespace.strip("/").replace("/", "_") or "kinect2"
    parameters = {
        "frame_id": given["frame_id"] or f"{prefix}_link",
        "use_sim_time": given["use_sim_time"].lower() == "true" or bool(given["play"]),
        "approx_sync": bool(odom_topic),
    }
    remappings = list(TOPICS.items())
    if odom_topic:
        remappings.append(("odom", odom_topic))
    shared: dict[str, Any] = {
        "namespace": namespace or "/",
        "remappings": remappings,
        "output": "screen",
    }
    mapping = RTABMAP_PARAMETERS | {
        "database_path": str(Path(given["database"]).expanduser().absolute())
    }
    nodes = [
        Node(
            package="rtabmap_slam", executable="rtabmap", parameters=[parameters, mapping], **shared
        )
    ]
    if not odom_topic:
        nodes.append(
            Node(
                package="rtabmap_odom",
                executable="rgbd_odometry",
                parameters=[parameters],
                **shared,
            )
        )
    return nodes


def generate_launch_description() -> LaunchDescription:
    sensor = PythonLaunchDescriptionSource(str(Path(__file__).with_name("kinect2.launch.py")))
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, (default, text) in ARGUMENTS.items()
            ),
            IncludeLaunchDescription(sensor, launch_arguments=[("color", "true")]),
            OpaqueFunction(function=_rtabmap),
        ]
    )
