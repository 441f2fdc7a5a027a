"""The installed data files, and the DDS profile among them. Launch files use this too."""

import fcntl
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from .errors import UnavailableError

# Of Fast DDS 2 (Humble, Jazzy) and of Fast DDS 3 (Kilted on).
PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_DEFAULT_PROFILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
SHARED_MEMORY = Path("/dev/shm")
SEGMENT_BYTES = 64 * 2**20
# A segment this new may belong to a process that has yet to lock it.
_YOUNG_S = 2.0


def config_folder() -> Path:
    """In a checkout, or under the prefix of a pip or colcon install."""
    for parent in Path(__file__).parents[1:]:
        for folder in (parent / "config", parent / "share/kinect2_kde_unwrap/config"):
            if (folder / "fastdds_localhost.xml").exists():
                return folder
    raise UnavailableError("the package's config folder is not installed")


def _has_fast_dds_3() -> bool:
    """Its library has another name."""
    prefixes = filter(
        None, [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    )
    patterns = ("lib*/libfastdds.so*", "lib/*-linux-gnu/libfastdds.so*")
    return any(any(Path(prefix).glob(pattern)) for prefix in prefixes for pattern in patterns)


def profile_environment() -> dict[str, str]:
    """What to set so that Fast DDS carries 3 MB messages; nothing if the user has a profile."""
    version = int(_has_fast_dds_3())
    # Fast DDS 3 still reads the old variable; Fast DDS 2 knows nothing of the new one.
    named = any(map(os.environ.get, PROFILE_VARIABLES[: version + 1]))
    if named or Path(_DEFAULT_PROFILES[version]).exists():
        return {}
    local = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    local |= os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    profile = config_folder() / ("fastdds_localhost.xml" if local else "fastdds.xml")
    return {PROFILE_VARIABLES[version]: str(profile)}


def private_environment() -> dict[str, str]:
    """Keeps ROS traffic on this machine, in a domain away from the default one."""
    humble = os.environ.get("ROS_DISTRO") == "humble"
    scope = (
        {"ROS_LOCALHOST_ONLY": "1"} if humble else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    )
    return {**scope, "ROS_STATIC_PEERS": "", "ROS_DOMAIN_ID": str(20 + os.getpid() % 80)}


def abandoned_segments(folder: Path = SHARED_MEMORY) -> list[Path]:
    """This user's segments of our profile's size whose process is gone.

    Fast DDS holds a lock on a file beside each one for as long as its process lives.
    """
    found = []
    for lock in folder.glob("fast*_el"):
        segment = lock.with_name(lock.name.removesuffix("_el"))
        if not re.fullmatch(r"fast(rtps|dds)_[0-9a-f]+", segment.name):
            continue
        with suppress(OSError), lock.open("rb") as file:
            stat = segment.stat()
            ours = (
                stat.st_uid == os.getuid() and SEGMENT_BYTES <= stat.st_size < 1.1 * SEGMENT_BYTES
            )
            if ours and time.time() - os.fstat(file.fileno()).st_mtime > _YOUNG_S:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                found.append(segment)
    return found


def remove_abandoned_segments(folder: Path = SHARED_MEMORY) -> None:
    for segment in abandoned_segments(folder):
        with suppress(OSError):  # another node may be doing the same
            segment.unlink()
            segment.with_name(f"{segment.name}_el").unlink()
