"""From a sensor, a recording, the simulator or a played bag to depth and points."""

import json
import math
import re
from pathlib import Path
from typing import Any

from ament_index_python import get_packages_with_prefixes
from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
    SetEnvironmentVariable,
    Shutdown,
)
from launch.event_handlers import OnProcessIO
from launch_ros.actions import ComposableNodeContainer, Node
from launch_ros.descriptions import ComposableNode
from launch_ros.parameter_descriptions import ParameterValue

from kinect2_kde_unwrap import InputError, messages
from kinect2_kde_unwrap.parameter_files import read_sections, unused_file, values_for_node
from kinect2_kde_unwrap.textfiles import read_yaml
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
    "params_file": ("", "Parameters of the bridge, unwrap and color nodes", None),
    "calibration": ("", "iai_kinect2 folder or ROS camera YAML", None),
    "record": ("", "Record the raw topics to this new bag", None),
    "play": ("", "Play this bag with all its topics, in place of a source", None),
    "color": ("false", "Publish colour, and depth registered to it", SWITCH),
    "lazy": ("false", "Stop the sensor while no output is read", SWITCH),
    "unwrap": ("true", "Decode here; false leaves it to another host", SWITCH),
    "composed": (
        "auto",
        "auto is one process; true is a component container; false is a process for each node",
        ["auto", *SWITCH],
    ),
    "iai_topics": ("false", "Publish under iai_kinect2's names", SWITCH),
    "publish_tf": ("true", "Publish the transform from <namespace>_link", SWITCH),
    "rviz": ("false", "Start RViz", SWITCH),
    "use_sim_time": ("false", "Follow /clock", SWITCH),
}
IAI_TOPICS = [
    ("depth/image_rect_raw", "sd/image_depth_rect"),
    ("ir/image_rect", "sd/image_ir_rect"),
    ("depth/camera_info", "sd/camera_info"),
    ("unrectified/ir", "sd/image_ir"),
    ("unrectified/depth_raw", "sd/image_depth"),
]
NODES = ("bridge", "unwrap", "color")


def _stop_all(event: object, context: LaunchContext) -> list[Shutdown]:
    # launch_ros fails on a second shutdown.
    return [] if context.is_shutdown else [Shutdown(reason="one of its processes ended")]


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute()) if path else ""


def _is_color_camera_file(path: str) -> bool:
    return Path(path).is_file() and read_yaml(Path(path)).get("image_width") in (960, 1920)


def _remappings(given: dict[str, Any]) -> list[tuple[str, str]]:
    if not given["iai_topics"]:
        return []
    # With colour, sd/points is the coloured cloud.
    return IAI_TOPICS if given["color"] else [*IAI_TOPICS, ("depth/points", "sd/points")]


def _node_parameters(given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each node to start: the file's values, under those of launch arguments that were set."""
    calibration = {"calibration": _absolute(given["calibration"])}
    if given["calibration"] or any("calibration" in each for each in given["sections"].values()):
        calibration["serial"] = given["serial"]
    arguments = {}
    if given["source"] != "none":
        is_live = given["source"] == "device" or (given["source"], given["recording"]) == (
            "auto",
            "",
        )
        own_names = ("source", "color", *(("serial", "lazy") if is_live else ()))
        arguments["bridge"] = {name: given[name] for name in own_names}
        arguments["bridge"]["recording"] = _absolute(given["recording"])
    if given["unwrap"]:
        is_colors = given["color"] and _is_color_camera_file(calibration["calibration"])
        arguments["unwrap"] = {**({} if is_colors else calibration), "lazy": given["lazy"]}
    if given["unwrap"] and given["color"]:
        arguments["color"] = {**calibration, "iai_topics": given["iai_topics"]}
    nodes = {}
    for name, own in arguments.items():
        values = {"frame_id": f"{given['prefix']}_ir_optical_frame"} if name == "bridge" else {}
        values |= values_for_node(given["sections"], f"{given['namespace']}/{name}")
        own["use_sim_time"] = given["use_sim_time"]
        values |= {key: value for key, value in own.items() if value not in ("", "auto", False)}
        if name == "color" and not given["publish_tf"]:
            values["publish_tf"] = False
        nodes[name] = {key: value for key, value in values.items() if not isinstance(value, dict)}
        for key in values.keys() - nodes[name].keys():
            raise InputError(f"{given['params_file']}: {key} must be one value, not a mapping")
    return nodes


def _typed(values: dict[str, Any]) -> list[dict[str, Any]]:
    """Or launch would read a serial number as an integer, and "none" as no value."""
    typed = {
        k: ParameterValue(v, value_type=str) if isinstance(v, str) else v for k, v in values.items()
    }
    return [{"use_sim_time": False, **typed}]


def _our_nodes(given: dict[str, Any]) -> list[Any]:
    nodes, remappings = _node_parameters(given), _remappings(given)
    shared = {"package": PACKAGE, "namespace": given["namespace"] or "/"}
    process = {**shared, "output": "screen", "on_exit": _stop_all}
    if given["composed"] == "auto" and nodes:
        assignments = [
            f"{name}:{key}:={json.dumps(value, ensure_ascii=False)}"
            for name, values in nodes.items()
            for key, value in values.items()
        ]
        flags = [part for each in assignments for part in ("-p", each)]
        arguments = [*nodes, "--ros-args", *flags]
        return [Node(executable="nodes", arguments=arguments, remappings=remappings, **process)]
    each_node = [
        {"name": name, "parameters": _typed(values), "remappings": remappings}
        for name, values in nodes.items()
    ]
    if given["composed"].lower() != "true":
        return [Node(executable=f"{each['name']}_node", **each, **process) for each in each_node]
    components = [
        ComposableNode(plugin=f"{PACKAGE}::{each['name'].title()}Node", **each, **shared)
        for each in each_node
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


def _rviz(given: dict[str, Any]) -> Node | LogInfo:
    if "rviz2" not in get_packages_with_prefixes():
        return LogInfo(msg="warning: RViz is not started, since the package rviz2 is missing")
    renamed = dict(_remappings(given))
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config_folder() / "kinect2.rviz"), "-f", f"{given['prefix']}_link"],
        parameters=[{"use_sim_time": given["use_sim_time"]}],
        remappings=[
            (f"/kinect2/{topic}", f"{given['namespace']}/{renamed.get(topic, topic)}")
            for topic in (
                messages.PRODUCT_TOPICS | messages.EXTRA_TOPICS | messages.COLOR_TOPICS
            ).values()
        ],
    )


def _recorder(given: dict[str, Any]) -> ExecuteProcess:
    """--regex is the one way to name topics that every distribution has."""
    topics = "|".join(re.escape(f"{given['namespace']}/{each}") for each in messages.RAW_TOPICS)
    command = [
        "ros2",
        "bag",
        "record",
        "-o",
        _absolute(given["record"]),
        "--regex",
        f"^({topics})$",
    ]
    return ExecuteProcess(cmd=command, output="screen", on_exit=_stop_all)


def _player(given: dict[str, Any]) -> Any:
    """It starts once the decoder is ready, and gets our DDS profile, so that no packet is lost."""
    command = ["ros2", "bag", "play", _absolute(given["play"]), "--delay", "2", "--clock"]
    # Its clock runs while it fills its queue, by default with 3 GB, and then it bursts to catch up.
    command += ["--read-ahead-queue-size", "40", "--disable-keyboard-controls"]
    waiting = [ExecuteProcess(cmd=command, output="screen")]
    if not given["unwrap"]:
        return waiting[0]

    def on_log(event: Any) -> Any:
        return waiting.pop() if waiting and b"back end" in event.text else None

    return RegisterEventHandler(OnProcessIO(on_stdout=on_log, on_stderr=on_log))


def _unused_file(given: dict[str, Any]) -> list[LogInfo]:
    names = [f"{given['namespace']}/{name}" for name in NODES]
    warnings = [
        given["params_file"] and unused_file(given["params_file"], given["sections"], names)
    ]
    if given["recording"] and given["source"] == "none":
        warnings.append("recording has no effect with play, or with source none")
    if given["calibration"] and not given["unwrap"]:
        warnings.append("calibration has no effect unless unwrap is true")
    return [LogInfo(msg=f"warning: {each}") for each in warnings if each]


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
    file = given["params_file"]
    given["sections"] = read_sections(Path(file).expanduser()) if file else {}
    if given["play"]:
        given |= {"source": "none", "use_sim_time": True}
    optional = {"publish_tf": _transform, "rviz": _rviz, "record": _recorder, "play": _player}
    return [
        *(SetEnvironmentVariable(*pair) for pair in profile_environment().items()),
        *_unused_file(given),
        *_our_nodes(given),
        *(make(given) for name, make in optional.items() if given[name]),
    ]


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text, choices=choices)
        for name, (default, text, choices) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_actions)])
