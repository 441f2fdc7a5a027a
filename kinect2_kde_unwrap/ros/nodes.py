"""Runs several nodes in one process, where they pass messages to each other without copying.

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

# The nodes are created in this order, so that each finds the publishers of its inputs at once.
NODES = {"bridge": BridgeNode, "unwrap": UnwrapNode, "color": ColorNode}


def _create_nodes(arguments: list[str]) -> Iterator[Node]:
    own = arguments[: arguments.index("--ros-args")] if "--ros-args" in arguments else arguments
    names = set(own or ("bridge", "unwrap"))
    if unknown := sorted(names - NODES.keys()):
        raise InputError(f"unknown node '{unknown[0]}'; choose from {', '.join(NODES)}")
    known = {parameter for name in names for parameter in NODES[name].SPECS}
    return (kind(others_parameters=known) for name, kind in NODES.items() if name in names)


def main() -> int:
    return run_all(lambda executor: _create_nodes(sys.argv[1:]))


if __name__ == "__main__":
    sys.exit(main())
