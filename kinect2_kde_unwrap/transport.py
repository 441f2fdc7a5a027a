"""The installed data files, and the DDS profile among them. Launch files use this too."""

import os
from pathlib import Path

from .errors import UnavailableError

_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")


def config_folder() -> Path:
    """In a checkout, or under the prefix of a pip or colcon install."""
    for parent in Path(__file__).parents[1:]:
        for folder in (parent / "config", parent / "share/kinect2_kde_unwrap/config"):
            if (folder / "fastdds_localhost.xml").exists():
                return folder
    raise UnavailableError("the package's config folder is not installed")


def profile_environment() -> dict[str, str]:
    """What to set so that Fast DDS carries 3 MB messages; nothing if the user has a profile."""
    if (
        any(map(os.environ.get, _PROFILE_VARIABLES))
        or Path("DEFAULT_FASTRTPS_PROFILES.xml").exists()
    ):
        return {}
    local = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    local |= os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    profile = config_folder() / ("fastdds_localhost.xml" if local else "fastdds.xml")
    return {_PROFILE_VARIABLES[0]: str(profile)}


def private_environment() -> dict[str, str]:
    """Keeps ROS traffic on this machine, in a domain away from the default one."""
    humble = os.environ.get("ROS_DISTRO") == "humble"
    scope = (
        {"ROS_LOCALHOST_ONLY": "1"} if humble else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    )
    return {**scope, "ROS_STATIC_PEERS": "", "ROS_DOMAIN_ID": str(20 + os.getpid() % 80)}
