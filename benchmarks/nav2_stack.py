"""Runs Nav2's programs and this package's nodes as processes, for `nav2_drive.py`."""

import itertools
import json
import signal
import subprocess
import sys
from pathlib import Path

CONFIG = Path(__file__).resolve().parents[1] / "config"
BASE_FRAME = "base_footprint"
ROBOT_RADIUS_M = 0.2
CRUISE_M_PER_S = 0.45
# A process that ignores SIGINT for this long is killed.
EXIT_TIMEOUT_S = 10

# What a user's own Nav2 parameters would hold. The shipped files are loaded unchanged on top.
_COSTMAP = {
    "global_frame": "odom",
    "robot_base_frame": BASE_FRAME,
    "robot_radius": ROBOT_RADIUS_M,
    "resolution": 0.05,
    "plugins": ["kinect2_layer", "inflation"],
    "inflation": {
        "plugin": "nav2_costmap_2d::InflationLayer",
        "inflation_radius": 0.8,
        "cost_scaling_factor": 3.0,
    },
}
_NAV2 = {
    "/global_costmap/global_costmap": _COSTMAP
    | {"update_frequency": 1.0, "width": 12, "height": 6, "origin_x": -2.0, "origin_y": -3.0},
    "/local_costmap/local_costmap": _COSTMAP
    | {"update_frequency": 5.0, "width": 4, "height": 4, "rolling_window": True},
    "/planner_server": {
        "planner_plugins": ["navfn"],
        "navfn": {"plugin": "nav2_navfn_planner::NavfnPlanner"},
    },
    "/controller_server": {
        "controller_frequency": 20.0,
        "controller_plugins": ["pursuit"],
        "pursuit": {
            "plugin": "nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController",
            "desired_linear_vel": CRUISE_M_PER_S,
            "rotate_to_heading_angular_vel": 0.8,
        },
    },
}


class Stack:
    """`prefix` is where Nav2 is installed. Each process writes its log into `folder`."""

    def __init__(self, prefix: Path, folder: Path) -> None:
        self._prefix = prefix
        self._folder = folder
        self._processes: list[subprocess.Popen] = []
        folder.mkdir(parents=True, exist_ok=True)

    def start_nav2(self) -> None:
        own = self._folder / "nav2.yaml"
        own.write_text(
            json.dumps({node: {"ros__parameters": each} for node, each in _NAV2.items()})
        )
        flags = ["-p", "use_sim_time:=true"]
        for file in (own, CONFIG / "nav2_costmap.yaml", CONFIG / "nav2_collision_monitor.yaml"):
            flags += ["--params-file", str(file)]
        self._nav2("controller", "controller_server", *flags, "-r", "cmd_vel:=cmd_vel_smoothed")
        self._nav2("planner", "planner_server", *flags)
        self._nav2("collision_monitor", "collision_monitor", *flags)
        self.start_manager("controller_server", "planner_server", "collision_monitor")

    def start_manager(self, *nodes: str) -> None:
        flags = "-p", f"node_names:=[{', '.join(nodes)}]", "-p", "bond_timeout:=0.0"
        self._nav2("lifecycle_manager", "lifecycle_manager", *flags)

    def start_nodes(self, *names: str, **parameters: object) -> subprocess.Popen:
        command = [sys.executable, "-m", "kinect2_kde_unwrap.ros.nodes", *names, "--ros-args"]
        command += ["-r", "__ns:=/kinect2", "--params-file", str(CONFIG / "navigation.yaml")]
        for node, (name, value) in itertools.product(names, parameters.items()):
            command += ["-p", f"{node}:{name}:={value}"]
        return self._start("kinect2", command)

    def check(self) -> None:
        for process in self._processes:
            if process.poll() not in (None, -signal.SIGKILL):
                raise RuntimeError(f"{process.args[0]} has ended; see the logs")

    def close(self) -> None:
        for process in self._processes:
            process.send_signal(signal.SIGINT)
        for process in self._processes:
            try:
                process.wait(EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()

    def _nav2(self, package: str, name: str, *flags: str) -> None:
        program = self._prefix / "lib" / f"nav2_{package}" / name
        self._start(name, [str(program), "--ros-args", *flags])

    def _start(self, name: str, command: list[str]) -> subprocess.Popen:
        with (self._folder / f"{name}.log").open("a") as log:
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log))
        return self._processes[-1]
