"""Drives a simulated robot with the real Nav2 and the shipped configuration, in closed loop.

Source a ROS 2 that has Nav2 (Jazzy or later), and choose a ROS_DOMAIN_ID that no robot uses.
Simulated time stands still while a frame is rendered and decoded, and otherwise runs no faster than
real time. This script takes the place of Nav2's behaviour tree: it plans again each second.
"""

import argparse
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseStamped, Quaternion, Transform, TransformStamped, Twist, Vector3
from nav2_course import GOAL_X_M, Course, covered_packet
from nav2_msgs.action import ComputePathToPose, FollowPath
from nav2_msgs.msg import CollisionMonitorState
from nav2_msgs.srv import ManageLifecycleNodes
from nav2_stack import BASE_FRAME, CRUISE_M_PER_S, ROBOT_RADIUS_M, Stack
from nav_msgs.msg import Odometry
from rclpy.action import ActionClient
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, LaserScan, PointCloud2
from tf2_msgs.msg import TFMessage

from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.ros.plumbing.conversion import LATCHED, builder, stream_qos
from kinect2_kde_unwrap.simulation.simulator import synthetic_calibration
from kinect2_kde_unwrap.transport import profile_environment

# One cycle of the controller. A packet also arrives this long after its stamp.
STEP_S = 0.05
# Steps between frames: 10 Hz as shipped for the faults, and fewer frames for the long courses.
FAULT_FRAME_STEPS = 2
COURSE_FRAME_STEPS = 6
PLAN_STEPS = 20
# The base speeds up and brakes at this rate. It keeps its last command, without a timeout.
ACCELERATION_M_PER_S2 = 1.0
GOAL_TOLERANCE_M = 0.3
# Simulated seconds that a fault lasts, and after which a course or a restart has failed.
FAULT_S = 2.0
MAX_DRIVE_S = 45.0
MAX_RESUME_S = 10.0
# Real seconds after which a program is taken to hang.
PATIENCE_S = 180.0
# Real seconds after which a packet is taken to be lost.
DECODE_TIMEOUT_S = 5.0
# The albedo of each lens cover.
COVERS = {"black cover": 0.0, "white cover": 0.8}
FAULTS = ("unplugged", *COVERS, "killed")

build = builder(TFMessage, TransformStamped, Transform, Vector3, Quaternion)


class Client(Node):
    def __init__(self, stack: Stack) -> None:
        super().__init__("nav2_drive", enable_rosout=False)
        self._stack = stack
        self._manager = self.create_client(ManageLifecycleNodes, "lifecycle_manager/manage_nodes")

    def spin(self, seconds: float, until: Callable[[], object] = bool) -> None:
        end = time.monotonic() + seconds
        while not until() and (left := end - time.monotonic()) > 0:
            rclpy.spin_once(self, timeout_sec=min(left, STEP_S))

    def idle(self) -> None:
        self.spin(STEP_S)

    def wait(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError("a program does not answer; see the logs")
            self._stack.check()
            self.idle()

    def manage(self, command: str) -> None:
        self.wait(self._manager.service_is_ready)
        self.spin(1.0)  # a reply is lost if the server has not discovered this client yet
        request = ManageLifecycleNodes.Request
        reply = self._manager.call_async(request(command=getattr(request, command)))
        self.wait(reply.done)
        if not reply.result().success:
            raise RuntimeError(f"the lifecycle manager's {command} failed; see the logs")


class Robot(Client):
    """The clock, the base and the sensor. Without `has_monitor` it obeys the controller."""

    def __init__(self, stack: Stack, course: Course, has_monitor: bool = True) -> None:
        super().__init__(stack)
        self._course = course
        self._steps = 0
        self._packet: Image | None = None  # rendered, and sent in the next step
        self._decoded_ns = 0
        self._is_driving = False
        self.x = self.y = self.yaw = self.speed = 0.0
        self.command = Twist()
        self.frame_steps = COURSE_FRAME_STEPS
        self.fault = ""
        self.is_blind = False
        self.zone = ""  # what the Collision Monitor is acting on
        self.clearance_m = math.inf

        self._clock_out = self.create_publisher(Clock, "/clock", 10)
        self._tf = self.create_publisher(TFMessage, "/tf", 100)
        self._odometry = self.create_publisher(Odometry, "/odom", 10)
        self._packets = self.create_publisher(Image, "/kinect2/raw/packet", stream_qos())
        self._planner = ActionClient(self, ComputePathToPose, "compute_path_to_pose")
        self._controller = ActionClient(self, FollowPath, "follow_path")
        topic = "cmd_vel" if has_monitor else "cmd_vel_smoothed"
        self.create_subscription(Twist, topic, lambda twist: setattr(self, "command", twist), 10)
        self.create_subscription(PointCloud2, "/kinect2/costmap/obstacle_points", self._on_marks, 1)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self.create_subscription(
            CollisionMonitorState, "collision_monitor_state", self._on_zone, 10
        )

        pose, optical = course.sensor_pose, messages.OPTICAL_FRAME
        mount = build.transform(build.header(0, BASE_FRAME), optical, pose[:3, :3], pose[:3, 3])
        raw = build.calibration(build.header(0, optical), synthetic_calibration())
        for topic, message in {**raw, "/tf_static": mount}.items():
            name = topic if topic.startswith("/") else f"/kinect2/{topic}"
            self.create_publisher(type(message), name, LATCHED).publish(message)

    @property
    def seconds(self) -> float:
        return self._steps * STEP_S

    @property
    def has_arrived(self) -> bool:
        return math.hypot(self.x - GOAL_X_M, self.y) < GOAL_TOLERANCE_M

    def start(self) -> None:
        self._stack.start_nav2()
        self.start_node()
        self.manage("STARTUP")
        self.wait(lambda: self._planner.server_is_ready() and self._controller.server_is_ready())
        self.run(1.0)
        self._is_driving = True

    def start_node(self) -> None:
        self.wait(lambda: not self._packets.get_subscription_count())
        boxes = self._course.body_boxes
        self.node = self._stack.start_nodes(
            "unwrap", use_sim_time=True, base_frame=BASE_FRAME, body_boxes=boxes
        )
        self.wait(self._packets.get_subscription_count)

    def idle(self) -> None:
        """Repeat the time and the pose, for programs that are just starting."""
        self._publish_state()
        super().idle()

    def run(self, seconds: float, until: Callable[[], object] = bool) -> float:
        """Return the simulated seconds until the condition held, or NaN if it never did."""
        for step in range(round(seconds / STEP_S)):
            if until():
                return step * STEP_S
            self._step()
        return math.nan

    @property
    def _stamp_ns(self) -> int:
        return 10**9 + self._steps * round(STEP_S * 1e9)

    def _step(self) -> None:
        self._steps += 1
        limit = ACCELERATION_M_PER_S2 * STEP_S
        change = self.command.linear.x - self.speed
        self.speed += min(max(change, -limit), limit)
        self.yaw += self.command.angular.z * STEP_S
        self.x += self.speed * math.cos(self.yaw) * STEP_S
        self.y += self.speed * math.sin(self.yaw) * STEP_S
        clearance_m = self._course.distance_m(self.x, self.y) - ROBOT_RADIUS_M
        self.clearance_m = min(self.clearance_m, clearance_m)
        self._publish_state()
        self._sense()
        if self._is_driving and self._steps % PLAN_STEPS == 0:
            self._plan()
        self.spin(STEP_S)

    def _publish_state(self) -> None:
        header = build.header(self._stamp_ns, "odom")
        self._clock_out.publish(Clock(clock=header.stamp))
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        position = np.array([self.x, self.y, 0.0])
        self._tf.publish(build.transform(header, BASE_FRAME, rotation, position))
        odometry = Odometry(header=header, child_frame_id=BASE_FRAME)
        odometry.twist.twist.linear.x = self.speed
        odometry.twist.twist.angular.z = self.command.angular.z
        self._odometry.publish(odometry)

    def _sense(self) -> None:
        packet, self._packet = self._packet, None
        if self.fault in ("unplugged", "killed"):
            return
        if packet:
            self._packets.publish(packet)
            stamp_ns = messages.stamp_ns(packet.header)
            self.spin(DECODE_TIMEOUT_S, lambda: self._decoded_ns == stamp_ns)
        if self._steps % self.frame_steps == 0:
            if self.fault in COVERS:
                data = covered_packet(COVERS[self.fault])
            else:
                has_person = self.fault == "person"
                data = self._course.packet(self.x, self.y, self.yaw, self._steps, has_person)
            self._packet = build.packet(build.header(self._stamp_ns, messages.OPTICAL_FRAME), data)

    def _plan(self) -> None:
        def follow(future: Any) -> None:
            if (path := future.result().result.path).poses:
                self._controller.send_goal_async(FollowPath.Goal(path=path))

        def await_path(future: Any) -> None:
            if future.result().accepted:
                future.result().get_result_async().add_done_callback(follow)

        goal = PoseStamped(header=build.header(self._stamp_ns, "odom"))
        goal.pose.position.x = GOAL_X_M
        request = ComputePathToPose.Goal(goal=goal)
        self._planner.send_goal_async(request).add_done_callback(await_path)

    def _on_marks(self, cloud: PointCloud2) -> None:
        self._decoded_ns = messages.stamp_ns(cloud.header)

    def _on_zone(self, state: CollisionMonitorState) -> None:
        self.zone = state.polygon_name

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name == "/kinect2/unwrap":
                self.is_blind = status.level == DiagnosticStatus.ERROR


@contextmanager
def started(prefix: Path, logs: Path, course: Course, has_monitor: bool = True) -> Iterator[Robot]:
    with closing(Stack(prefix, logs)) as stack:
        robot = Robot(stack, course, has_monitor)
        try:
            robot.start()
            yield robot
        finally:
            robot.destroy_node()


def drive_course(prefix: Path, logs: Path, seed: int) -> bool:
    course = Course(seed)
    with started(prefix, logs / f"course_{seed}", course) as robot:
        seconds = robot.run(MAX_DRIVE_S, lambda: robot.has_arrived)
        end = f"arrived after {seconds:.1f} s"
        if not robot.has_arrived:
            end = f"STUCK at ({robot.x:.2f}, {robot.y:.2f})"
        print(
            f"course {seed}: {' and '.join(course.names)}, lens {course.mount.height:.2f} m up: "
            f"{end}, least clearance {robot.clearance_m:.2f} m"
        )
        return robot.has_arrived and robot.clearance_m > 0


def inject_fault(robot: Robot, fault: str) -> bool:
    """Start it at full speed, and end it after `FAULT_S`. Return whether the robot drove on."""

    def is_cruising() -> bool:
        return robot.speed > 0.95 * CRUISE_M_PER_S

    robot.run(MAX_RESUME_S, lambda: is_cruising() and not robot.is_blind)
    robot.run(0.5)
    robot.fault, began, x = fault, robot.seconds, robot.x
    if fault == "killed":
        robot.node.kill()
    first_s: dict[str, float] = {}

    def note_events() -> None:
        has_happened = {
            "zero command": robot.command == Twist(),
            "standstill": robot.speed == 0,
            "diagnostics ERROR": robot.is_blind and fault in COVERS,
            f"monitor's '{robot.zone}'": bool(robot.zone),
        }
        for event in filter(has_happened.get, has_happened):
            first_s.setdefault(event, robot.seconds - began)

    robot.run(FAULT_S, note_events)
    has_stopped, distance_m = robot.speed == 0, robot.x - x
    if fault == "killed":
        robot.start_node()
    robot.fault = ""
    events = ", ".join(f"{event} after {seconds:.2f} s" for event, seconds in first_s.items())
    print(f"  {fault}: {events or 'NO STOP'}, {distance_m:.2f} m")
    if fault == "person":  # such near marks stay in the costmaps, and block the robot
        return has_stopped
    print(f"    full speed {robot.run(MAX_RESUME_S, is_cruising):.2f} s after its end")
    return has_stopped and is_cruising()


def inject_faults(prefix: Path, logs: Path, has_monitor: bool) -> bool:
    print("with the Collision Monitor" if has_monitor else "with the costmaps alone")
    folder = logs / ("monitor" if has_monitor else "costmaps")
    with started(prefix, folder, Course(0, has_hazards=False), has_monitor) as robot:
        robot.frame_steps = FAULT_FRAME_STEPS
        faults = (*FAULTS, "person") if has_monitor else FAULTS
        results = [inject_fault(robot, fault) for fault in faults]
        return all(results)


def supervise(prefix: Path, logs: Path) -> bool:
    """Take the bridge and the unwrap node through each of the lifecycle manager's commands."""
    with closing(Stack(prefix, logs / "lifecycle")) as stack:
        client, scans, results = Client(stack), [], []
        client.create_subscription(LaserScan, "/kinect2/scan", scans.append, stream_qos())
        stack.start_nodes("bridge", source="simulator", frames=1, autostart=False)
        stack.start_nodes("unwrap", autostart=False)
        stack.start_manager("kinect2/bridge", "kinect2/unwrap")
        for command in ("STARTUP", "PAUSE", "RESUME", "RESET", "STARTUP", "SHUTDOWN"):
            client.manage(command)
            is_active = command in ("STARTUP", "RESUME")
            client.spin(0.5)
            scans.clear()
            client.spin(PATIENCE_S if is_active else 2.0, lambda: scans)
            print(f"{command}: {'scans arrive' if scans else 'no scans'}")
            results.append(bool(scans) == is_active)
    client.destroy_node()
    return all(results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", type=Path, help="where Nav2 is installed, such as /opt/ros/jazzy")
    parser.add_argument("trial", choices=("faults", "courses", "lifecycle"))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10), help="of the courses")
    parser.add_argument("--logs", type=Path, help="a folder for the programs' logs")
    arguments = parser.parse_args()
    prefix, logs = arguments.prefix, arguments.logs or Path(tempfile.mkdtemp(prefix="nav2_drive"))
    print(f"logs are in {logs}")
    # The velocity commands must never reach a real robot.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.update(profile_environment())
    rclpy.init(args=[])
    if arguments.trial == "faults":
        results = [inject_faults(prefix, logs, has_monitor) for has_monitor in (True, False)]
    elif arguments.trial == "courses":
        results = [drive_course(prefix, logs, seed) for seed in arguments.seeds]
    else:
        results = [supervise(prefix, logs)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    raise SystemExit(main())
