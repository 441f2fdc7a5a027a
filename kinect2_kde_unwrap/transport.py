"""Selects the Fast DDS profile, and removes shared memory that killed processes left behind.

The launch files use this module too, so it does not import ROS.
"""

import fcntl
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from .errors import UnavailableError

# Each tuple has the name for Fast DDS 2 (Humble, Jazzy), then that for Fast DDS 3 (from Kilted on).
PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_DEFAULT_PROFILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
SHARED_MEMORY = Path("/dev/shm")
# The `segment_size` in config/fastdds*.xml.
SEGMENT_BYTES = 64 * 2**20
# A segment's file is somewhat larger than the configured size.
_MAX_SEGMENT_FILE_BYTES = 1.1 * SEGMENT_BYTES
# A newer segment may belong to a process that has not locked it yet.
_MIN_SEGMENT_AGE_S = 2.0
# Domain 0 is ROS's default, and the ports of domains above 101 collide with Linux's ephemeral ones.
_PRIVATE_DOMAINS = range(20, 100)


def config_folder() -> Path:
    """Find the package's config folder, in a checkout or in a pip or colcon installation."""
    for parent in Path(__file__).parents[1:]:
        for folder in (parent / "config", parent / "share/kinect2_kde_unwrap/config"):
            if (folder / "fastdds_localhost.xml").exists():
                return folder
    raise UnavailableError("the package's config folder is not installed")


def _has_fast_dds_3() -> bool:
    """Detect version 3 by its library's name: libfastdds, where version 2 has libfastrtps."""
    prefixes = filter(
        None, [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    )
    patterns = ("lib*/libfastdds.so*", "lib/*-linux-gnu/libfastdds.so*")
    return any(any(Path(prefix).glob(pattern)) for prefix in prefixes for pattern in patterns)


def profile_environment() -> dict[str, str]:
    """Return the environment variable that selects our profile, which carries 3 MB messages.

    The result is empty if the user has a profile of their own.
    """
    if _has_fast_dds_3():
        # Version 3 also reads the variable of version 2.
        variables, default_file = list(PROFILE_VARIABLES), _DEFAULT_PROFILES[1]
    else:
        variables, default_file = [PROFILE_VARIABLES[0]], _DEFAULT_PROFILES[0]
    if any(map(os.environ.get, variables)) or Path(default_file).exists():
        return {}
    local = (
        os.environ.get("ROS_LOCALHOST_ONLY") == "1"
        or os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    )
    profile = config_folder() / ("fastdds_localhost.xml" if local else "fastdds.xml")
    return {variables[-1]: str(profile)}


def private_environment() -> dict[str, str]:
    """Return environment variables that keep ROS on this host, in a non-default domain."""
    humble = os.environ.get("ROS_DISTRO") == "humble"
    scope = (
        {"ROS_LOCALHOST_ONLY": "1"} if humble else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    )
    domain = _PRIVATE_DOMAINS[os.getpid() % len(_PRIVATE_DOMAINS)]
    return {**scope, "ROS_STATIC_PEERS": "", "ROS_DOMAIN_ID": str(domain)}


def abandoned_segments(folder: Path = SHARED_MEMORY) -> list[Path]:
    """List this user's segments that have our profile's size and whose process has ended.

    Fast DDS locks a file beside each segment while its process runs. If the lock can be taken, the
    process has ended.
    """
    found = []
    for lock in folder.glob("fast*_el"):
        segment = lock.with_name(lock.name.removesuffix("_el"))
        if not re.fullmatch(r"fast(rtps|dds)_[0-9a-f]+", segment.name):
            continue
        with suppress(OSError), lock.open("rb") as file:
            stat = segment.stat()
            ours = (
                stat.st_uid == os.getuid()
                and SEGMENT_BYTES <= stat.st_size < _MAX_SEGMENT_FILE_BYTES
            )
            if ours and time.time() - os.fstat(file.fileno()).st_mtime > _MIN_SEGMENT_AGE_S:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                found.append(segment)
    return found


def remove_abandoned_segments(folder: Path = SHARED_MEMORY) -> None:
    for segment in abandoned_segments(folder):
        with suppress(OSError):  # another node may be doing the same
            segment.unlink()
            segment.with_name(f"{segment.name}_el").unlink()
