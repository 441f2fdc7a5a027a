"""Starts the nodes for a sensor, a recording, the simulator or a played bag."""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from ament_index_python import get_packages_with_prefixes
from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch_ros.actions import ComposableNodeContainer, Node
from launch_ros.descriptions import ComposableNode
from launch_ros.parameter_descriptions import ParameterValue

from kinect2_kde_unwrap import InputError, messages
from kinect2_kde_unwrap.parameter_files import Sections, read_sections, unused_file, values_for_node
from kinect2_kde_unwrap.sensor.calibration_files import calibration_path, is_ir_camera_file
from kinect2_kde_unwrap.transport import config_folder, profile_environment


class Argument(NamedTuple):
    default: str
    description: str
    choices: list[str] | None = None


PACKAGE = "kinect2_kde_unwrap"
BOOLEAN = ["true", "false", "True", "False"]
ARGUMENTS = {
    "source": Argument(
        "auto",
        "auto is the recording if one is given, else the device; none is for ros2 bag play",
        ["auto", "device", "recording", "simulator", "none"],
    ),
    "recording": Argument("", "Path of a recording, in any format"),
    "serial": Argument("", "Which sensor, if several are connected"),
    "namespace": Argument("kinect2", "Namespace of nodes and topics, and prefix of the frames"),
    "params_file": Argument("", "Parameters of the bridge, unwrap and color nodes"),
    "calibration": Argument("", "iai_kinect2 folder or ROS camera YAML"),
    "record": Argument("", "Record the raw topics to this new bag"),
    "play": Argument("", "Play this bag with all its topics, in place of a source"),
    "color": Argument("false", "Publish colour, and depth registered to it", BOOLEAN),
    "lazy": Argument("false", "Stop the sensor while no output has a subscriber", BOOLEAN),
    "unwrap": Argument("true", "Decode here; false leaves it to another host", BOOLEAN),
    "composed": Argument(
        "auto",
        "auto is one process; true is a component container; false is a process for each node",
        ["auto", *BOOLEAN],
    ),
    "iai_topics": Argument("false", "Publish under iai_kinect2's names", BOOLEAN),
    "publish_tf": Argument("true", "Publish the transform from <namespace>_link", BOOLEAN),
    "rviz": Argument("false", "Start RViz", BOOLEAN),
    "use_sim_time": Argument("false", "Follow /clock", BOOLEAN),
    "autostart": Argument("true", "false leaves activation to a lifecycle manager", BOOLEAN),
}
IAI_TOPICS = [
    ("depth/image_rect_raw", "sd/image_depth_rect"),
    ("ir/image_rect", "sd/image_ir_rect"),
    ("depth/camera_info", "sd/camera_info"),
    ("unrectified/ir", "sd/image_ir"),
    ("unrectified/depth_raw", "sd/image_depth"),
]
NODES = ("bridge", "unwrap", "color")
# A launch argument with one of these values was not set, and does not override the parameter file.
UNSET_VALUES = ("", "auto", False)
# The player waits this long after it starts, so that DDS can connect it to the nodes.
PLAY_DELAY_S = 2
# The player's clock runs while it fills its queue. With the default queue, which holds 3 GB of
# packets, it then sends a burst to catch up.
PLAY_QUEUE_MESSAGES = 40


class Config(NamedTuple):
    """The values of the launch arguments, and what is derived from them."""

    source: str
    recording: str
    serial: str
    namespace: str  # absolute, or empty for the root namespace
    params_file: str
    calibration: str
    record: str
    play: str
    color: bool
    lazy: bool
    unwrap: bool
    composed: str
    iai_topics: bool
    publish_tf: bool
    rviz: bool
    use_sim_time: bool
    autostart: bool
    frame_prefix: str
    sections: Sections  # the content of `params_file`

    def full_name(self, name: str) -> str:
        return f"{self.namespace}/{name}"


def _read_config(context: LaunchContext) -> Config:
    values: dict[str, Any] = {}
    for name, argument in ARGUMENTS.items():
        text = context.launch_configurations[name]
        values[name] = text.lower() == "true" if argument.choices is BOOLEAN else text
    namespace = values["namespace"].strip("/")
    frame_prefix = namespace.replace("/", "_") or "kinect2"
    if not values["namespace"].startswith("/"):
        # An including launch file may have pushed a namespace.
        pushed = context.launch_configurations.get("ros_namespace", "")
        namespace = f"{pushed}/{namespace}".strip("/")
    values["namespace"] = f"/{namespace}".rstrip("/")
    if values["play"]:
        values |= {"source": "none", "use_sim_time": True}
    file = values["params_file"]
    sections = read_sections(Path(file).expanduser()) if file else {}
    return Config(**values, frame_prefix=frame_prefix, sections=sections)


def _stop_all(event: object, context: LaunchContext) -> list[Shutdown]:
    # launch_ros fails on a second shutdown.
    return [] if context.is_shutdown else [Shutdown(reason="one of its processes ended")]


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute()) if path else ""


def _remappings(config: Config) -> list[tuple[str, str]]:
    if not config.iai_topics:
        return []
    # With colour, the colour node publishes sd/points.
    return IAI_TOPICS if config.color else [*IAI_TOPICS, ("depth/points", "sd/points")]


def _arguments_by_node(config: Config) -> dict[str, dict[str, Any]]:
    """Return the launch arguments that become parameters, for each node that is to be started."""
    by_node: dict[str, dict[str, Any]] = {}
    if config.source != "none":
        by_node["bridge"] = {
            "source": config.source,
            "color": config.color,
            "recording": _absolute(config.recording),
        }
        if config.source == "device" or (config.source == "auto" and not config.recording):
            by_node["bridge"] |= {"serial": config.serial, "lazy": config.lazy}
    if not config.unwrap:
        return by_node

    given = str(calibration_path(config.calibration)) if config.calibration else ""
    calibration = {"calibration": _absolute(given)}
    if config.calibration or any("calibration" in each for each in config.sections.values()):
        calibration["serial"] = config.serial
    # The colour node ignores the IR camera's file, but the unwrap node would reject the colour's.
    path = Path(calibration["calibration"])
    is_for_color = config.color and path.is_file() and not is_ir_camera_file(path)
    by_node["unwrap"] = {**({} if is_for_color else calibration), "lazy": config.lazy}
    if config.color:
        by_node["color"] = {**calibration, "iai_topics": config.iai_topics}
    return by_node


def _node_parameters(config: Config) -> dict[str, dict[str, Any]]:
    """Return each node's parameters. The launch arguments that are set override the file."""
    by_node = {}
    for name, arguments in _arguments_by_node(config).items():
        values: dict[str, Any] = {}
        if name == "bridge":
            values["frame_id"] = f"{config.frame_prefix}_ir_optical_frame"
        values |= values_for_node(config.sections, config.full_name(name))
        arguments["use_sim_time"] = config.use_sim_time
        values |= {key: value for key, value in arguments.items() if value not in UNSET_VALUES}
        if name == "color" and not config.publish_tf:
            values["publish_tf"] = False
        if name != "color" and not config.autostart:
            values["autostart"] = False
        for key, value in values.items():
            if value == []:  # launch rejects an empty list, and the nodes accept it as text
                values[key] = "[]"
            if isinstance(value, dict):
                raise InputError(f"{config.params_file}: {key} must be one value, not a mapping")
        by_node[name] = values
    return by_node


def _typed(values: dict[str, Any]) -> list[dict[str, Any]]:
    """Mark strings as such. launch would read a serial as an integer, and "none" as no value."""
    typed = {
        name: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for name, value in values.items()
    }
    return [{"use_sim_time": False, **typed}]


def _package_nodes(config: Config) -> list[Any]:
    """Start this package's nodes in one process, in separate processes or in a container."""
    nodes = _node_parameters(config)
    remappings = _remappings(config)
    shared = {"package": PACKAGE, "namespace": config.namespace or "/"}
    process = {**shared, "output": "screen", "on_exit": _stop_all}
    if config.composed == "auto" and nodes:
        arguments = [*nodes, "--ros-args"]
        for name, values in nodes.items():
            for key, value in values.items():
                arguments += ["-p", f"{name}:{key}:={json.dumps(value, ensure_ascii=False)}"]
        return [Node(executable="nodes", arguments=arguments, remappings=remappings, **process)]
    each_node = [
        {"name": name, "parameters": _typed(values), "remappings": remappings}
        for name, values in nodes.items()
    ]
    if config.composed.lower() != "true":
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


def _optical_frame(config: Config) -> Node:
    """By REP 103 the link has x forward and z up, and the optical frame z forward and y down."""
    quarter_turn = str(-math.pi / 2)
    prefix = config.frame_prefix
    given = values_for_node(config.sections, config.full_name("bridge")).get("frame_id")
    optical = str(given or f"{prefix}_ir_optical_frame")
    if optical == f"{prefix}_link":
        raise InputError(f"frame_id is an optical frame, with z forward, so it cannot be {optical}")
    frames = ["--frame-id", f"{prefix}_link", "--child-frame-id", optical]
    return Node(
        package="tf2_ros",
        executable="static_transform_publisher",
        name="optical_frame",
        namespace=config.namespace,
        arguments=["--roll", quarter_turn, "--yaw", quarter_turn, *frames],
    )


def _rviz(config: Config) -> Node | LogInfo:
    if "rviz2" not in get_packages_with_prefixes():
        return LogInfo(msg="warning: RViz is not started, since the package rviz2 is missing")
    renamed = dict(_remappings(config))
    topics = (messages.PRODUCT_TOPICS | messages.EXTRA_TOPICS | messages.COLOR_TOPICS).values()
    fixed_frame = f"{config.frame_prefix}_link"
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config_folder() / "kinect2.rviz"), "-f", fixed_frame],
        parameters=[{"use_sim_time": config.use_sim_time}],
        remappings=[
            (f"/kinect2/{topic}", config.full_name(renamed.get(topic, topic))) for topic in topics
        ],
    )


def _recorder(config: Config) -> ExecuteProcess:
    # `--regex` is the only way to select topics that every distribution supports.
    topics = "|".join(re.escape(config.full_name(topic)) for topic in messages.RAW_TOPICS)
    command = ["ros2", "bag", "record", "-o", _absolute(config.record), "--regex", f"^({topics})$"]
    return ExecuteProcess(cmd=command, output="screen", on_exit=_stop_all)


def _player(config: Config) -> Node | ExecuteProcess:
    """Play the bag once every node is ready, so that no packet is lost."""
    command = ["ros2", "bag", "play", _absolute(config.play), "--delay", str(PLAY_DELAY_S)]
    command += ["--clock", "--read-ahead-queue-size", str(PLAY_QUEUE_MESSAGES)]
    command += ["--disable-keyboard-controls"]
    # The player may start after an including file's group has ended and restored the environment.
    player = ExecuteProcess(cmd=command, output="screen", additional_env=profile_environment())
    names = [config.full_name(name) for name in _arguments_by_node(config)]
    if not names:
        return player

    def play_if_ready(event: Any, context: LaunchContext) -> list[Any]:
        if event.returncode == 0 and not context.is_shutdown:
            return [player]
        return _stop_all(event, context)

    return Node(
        package=PACKAGE,
        executable="wait_for_nodes",
        namespace=config.namespace or "/",
        arguments=names,
        output="screen",
        on_exit=play_if_ready,
    )


def _warnings(config: Config) -> list[LogInfo]:
    """Warn of the arguments that have no effect."""
    warnings = []
    names = [config.full_name(name) for name in NODES]
    if config.params_file and (unused := unused_file(config.params_file, config.sections, names)):
        warnings.append(unused)
    if config.recording and config.source == "none":
        warnings.append("recording has no effect with play, or with source none")
    if config.calibration and not config.unwrap:
        warnings.append("calibration has no effect unless unwrap is true")
    return [LogInfo(msg=f"warning: {each}") for each in warnings]


def _actions(context: LaunchContext) -> list[Any]:
    config = _read_config(context)
    actions = [SetEnvironmentVariable(name, value) for name, value in profile_environment().items()]
    actions += _warnings(config)
    actions += _package_nodes(config)
    if config.publish_tf:
        actions.append(_optical_frame(config))
    if config.rviz:
        actions.append(_rviz(config))
    if config.record:
        actions.append(_recorder(config))
    if config.play:
        actions.append(_player(config))
    return actions


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text, choices=choices)
        for name, (default, text, choices) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_actions)])
