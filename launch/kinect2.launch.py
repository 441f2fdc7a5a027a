"""From a sensor, a recording, the simulator or a played bag to depth and points."""

import math
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch_ros.actions import ComposableNodeContainer, Node
from launch_ros.descriptions import ComposableNode
from launch_ros.parameter_descriptions import ParameterValue

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.parameter_files import read_sections, values_for_node
from kinect2_kde_unwrap.transport import config_folder, profile_environment

PACKAGE = "kinect2_kde_unwrap"
SWITCH = ["true", "false", "True", "False"]
ARGUMENTS: dict[str, tuple[str, str, list[str] | None]] = {
    "source": (
        "auto",
        "auto is the recording if one is given, else the device; none is for ros2 bag play",
        ["auto", "device", "recording", "simulator", "none"],
    ),
    "recording": ("", "Path of a recording, in any format", None),
    "serial": ("", "Which sensor, if several are connected", None),
    "namespace": ("kinect2", "Namespace of nodes and topics, and prefix of the frames", None),
    "params_file": ("", "Parameters of the unwrap and bridge nodes", None),
    "calibration": ("", "iai_kinect2 folder or ROS camera YAML", None),
    "record": ("", "Record the raw topics to this new bag", None),
    "unwrap": ("true", "Decode here; false leaves it to another host", SWITCH),
    "composed": ("false", "Run the nodes as components of one process", SWITCH),
    "iai_topics": ("false", "Publish under iai_kinect2's sd/ names", SWITCH),
    "publish_tf": ("true", "Publish the transform from <namespace>_link", SWITCH),
    "rviz": ("false", "Start RViz", SWITCH),
    "use_sim_time": ("false", "Follow /clock", SWITCH),
}
IAI_TOPICS = [
    ("depth/image_rect_raw", "sd/image_depth_rect"),
    ("ir/image_rect", "sd/image_ir_rect"),
    ("depth/camera_info", "sd/camera_info"),
    ("depth/points", "sd/points"),
]


def _stop_all(event: object, context: LaunchContext) -> list[Shutdown]:
    # launch_ros fails on a second shutdown.
    return [] if context.is_shutdown else [Shutdown(reason="one of its processes ended")]


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute()) if path else ""


def _node_parameters(given: dict[str, Any], name: str, **own: str) -> list[dict[str, Any]]:
    """The file's values, under those of launch arguments that were set."""
    values = {"frame_id": f"{given['prefix']}_ir_optical_frame"} if name == "bridge" else {}
    if given["params_file"]:
        sections = read_sections(Path(given["params_file"]).expanduser())
        values |= values_for_node(sections, f"{given['namespace']}/{name}")
    values |= {key: value for key, value in own.items() if value not in ("", "auto")}
    # Or launch would read a serial number as an integer, and "none" as no value.
    typed = {
        k: ParameterValue(v, value_type=str) if isinstance(v, str) else v for k, v in values.items()
    }
    return [{**typed, "use_sim_time": given["use_sim_time"] or values.get("use_sim_time", False)}]


def _our_nodes(given: dict[str, Any]) -> list[Any]:
    nodes, serial = {}, given["serial"]
    if given["source"] != "none":
        source = {"source": given["source"], "recording": _absolute(given["recording"])}
        nodes["bridge"] = _node_parameters(given, "bridge", serial=serial, **source)
    if given["unwrap"]:
        calibration = _absolute(given["calibration"])
        nodes["unwrap"] = _node_parameters(given, "unwrap", serial=serial, calibration=calibration)
    shared = {"package": PACKAGE, "namespace": given["namespace"] or "/"}
    remappings = IAI_TOPICS if given["iai_topics"] else []
    process = {**shared, "output": "screen", "on_exit": _stop_all}
    if not given["composed"]:
        return [
            Node(
                executable=f"{name}_node",
                name=name,
                parameters=values,
                remappings=remappings,
                **process,
            )
            for name, values in nodes.items()
        ]
    components = [
        ComposableNode(
            plugin=f"{PACKAGE}::{name.title()}Node",
            name=name,
            parameters=values,
            remappings=remappings,
            **shared,
        )
        for name, values in nodes.items()
    ]
    return [
        ComposableNodeContainer(
            executable="component_container",
            name="container",
            composable_node_descriptions=components,
            **process,
        )
    ]


def _transform(given: dict[str, Any]) -> Node:
    """REP 103: the link has x forward and z up, the optical frame z forward and y down."""
    quarter, prefix = str(-math.pi / 2), given["prefix"]
    frames = ["--frame-id", f"{prefix}_link", "--child-frame-id", f"{prefix}_ir_optical_frame"]
    return Node(
        package="tf2_ros",
        executable="static_transform_publisher",
        name="optical_frame",
        namespace=given["namespace"],
        arguments=["--roll", quarter, "--yaw", quarter, *frames],
    )


def _rviz(given: dict[str, Any]) -> Node:
    renamed = dict(IAI_TOPICS if given["iai_topics"] else [])
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config_folder() / "kinect2.rviz"), "-f", f"{given['prefix']}_link"],
        parameters=[{"use_sim_time": given["use_sim_time"]}],
        remappings=[
            (f"/kinect2/{topic}", f"{given['namespace']}/{renamed.get(topic, topic)}")
            for topic in messages.PRODUCT_TOPICS.values()
        ],
    )


def _recorder(given: dict[str, Any]) -> ExecuteProcess:
    raw = (messages.PACKET_TOPIC, messages.P0_TOPIC, messages.INTRINSICS_TOPIC)
    topics = [f"{given['namespace']}/{topic}" for topic in raw]
    command = ["ros2", "bag", "record", "-o", _absolute(given["record"]), *topics]
    return ExecuteProcess(cmd=command, output="screen", on_exit=_stop_all)


def _actions(context: LaunchContext) -> list[Any]:
    given: dict[str, Any] = {name: context.launch_configurations[name] for name in ARGUMENTS}
    given |= {name: given[name].lower() == "true" for name in given if ARGUMENTS[name][2] is SWITCH}
    namespace = given["namespace"].strip("/")
    given["prefix"] = namespace.replace("/", "_") or "kinect2"
    if not given["namespace"].startswith("/"):  # an including file may have pushed a namespace
        namespace = f"{context.launch_configurations.get('ros_namespace', '')}/{namespace}".strip(
            "/"
        )
    given["namespace"] = f"/{namespace}".rstrip("/")
    optional = {"publish_tf": _transform, "rviz": _rviz, "record": _recorder}
    return [
        *(SetEnvironmentVariable(*pair) for pair in profile_environment().items()),
        *_our_nodes(given),
        *(make(given) for name, make in optional.items() if given[name]),
    ]


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text, choices=choices)
        for name, (default, text, choices) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_actions)])
