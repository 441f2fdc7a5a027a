"""Several nodes in one process, where they hand each other messages without copying.

nodes bridge unwrap color --ros-args -p bridge:source:=simulator -p unwrap:max_depth:=8
"""

import sys
from collections.abc import Iterator

from rclpy.node import Node

from ..errors import InputError
from .bridge_node import BridgeNode
from .color_node import ColorNode
from .plumbing.process import run_all
from .unwrap_node import UnwrapNode

# Publishers first, so that their readers find them at once.
NODES = {"bridge": BridgeNode, "unwrap": UnwrapNode, "color": ColorNode}


def _make(arguments: list[str]) -> Iterator[Node]:
    own = arguments[: arguments.index("--ros-args")] if "--ros-args" in arguments else arguments
    names = set(own or ("bridge", "unwrap"))
    for name in names - NODES.keys():
        raise InputError(f"unknown node '{name}'; choose from {', '.join(NODES)}")
    known = {parameter for name in names for parameter in NODES[name].SPECS}
    return (kind(others_parameters=known) for name, kind in NODES.items() if name in names)


def main() -> int:
    return run_all(lambda executor: _make(sys.argv[1:]))


if __name__ == "__main__":
    sys.exit(main())
