import re
import runpy
from pathlib import Path

from setuptools import find_packages, setup

NAME = "kinect2_kde_unwrap"
VERSION = re.findall(r'__version__ = "(.+)"', Path(NAME, "__init__.py").read_text("utf-8"))[0]

# The package cannot be imported before its dependencies are installed, so run this one file.
DEPENDENCIES = runpy.run_path(f"{NAME}/extras.py")
EXTRAS = {name: DEPENDENCIES["packages"](name) for name in DEPENDENCIES["EXTRAS"]}
EXTRAS["offline"] = DEPENDENCIES["packages"]("bags", "hdf5", "jpeg", "plot")
# pytest 8.4 breaks launch_pytest.
EXTRAS["test"] = [
    *EXTRAS["offline"],
    "pytest>=7,<8.4",
    "pytest-xdist",
    "import-linter>=2.5",
    "xacro",
]
# For machines with no ROS 2 of their own.
EXTRAS["ros-wheels"] = [
    "ros-jazzy-rclpy[fastrtps]==7.1.6",
    "ros-jazzy-sensor-msgs==5.3.6",
    "ros-jazzy-diagnostic-msgs==5.3.6",
]

setup(
    name=NAME,
    version=VERSION,
    description="Kinect v2 depth to 18.75 m from raw packets, by kernel density estimation",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[f"{NAME}*"]),
    package_data={
        NAME: ["py.typed"],
        f"{NAME}.backends.cuda": ["kernels/*"],
        f"{NAME}.method": ["table.npz"],
        f"{NAME}.sensor": ["shim.cpp"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", sorted(map(str, Path("launch").glob("*.py")))),
        (f"share/{NAME}/config", sorted(map(str, Path("config").glob("*.*")))),
        (f"share/{NAME}/urdf", sorted(map(str, Path("urdf").glob("*.xacro")))),
    ],
    install_requires=DEPENDENCIES["REQUIRED"],
    extras_require=EXTRAS,
    entry_points={
        "console_scripts": [
            f"kinect2-kde = {NAME}.cli.main:main",
            f"unwrap_node = {NAME}.ros.unwrap_node:main",
            f"bridge_node = {NAME}.ros.bridge_node:main",
            f"color_node = {NAME}.ros.color_node:main",
            f"nodes = {NAME}.ros.nodes:main",
            f"wait_for_nodes = {NAME}.ros.wait_for_nodes:main",
            f"component_container = {NAME}.ros.container:main",
        ],
        "rclpy_components": [
            f"{NAME}::UnwrapNode = {NAME}.ros.unwrap_node:UnwrapNode",
            f"{NAME}::BridgeNode = {NAME}.ros.bridge_node:BridgeNode",
            f"{NAME}::ColorNode = {NAME}.ros.color_node:ColorNode",
        ],
    },
)
