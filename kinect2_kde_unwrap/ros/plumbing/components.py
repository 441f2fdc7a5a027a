"""Loads the nodes of the `rclpy_components` entry-point group into one executor."""

import itertools
from collections.abc import Sequence
from importlib.metadata import entry_points

from rclpy.executors import Executor
from rclpy.node import Node
from rclpy.parameter import Parameter

from ...errors import InputError

GROUP = "rclpy_components"


class Components:
    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._ids = itertools.count(1)
        self.nodes: dict[int, Node] = {}

    def load(
        self,
        package: str,
        plugin: str,
        name: str = "",
        namespace: str = "",
        remap_rules: Sequence[str] = (),
        parameters: Sequence[Parameter] = (),
    ) -> int:
        """Returns the new node's id."""
        known = {
            entry.name: entry
            for entry in entry_points(group=GROUP)
            if entry.module.partition(".")[0] == package
        }
        if plugin not in known:
            raise InputError(f"{package} has no component '{plugin}'; it has {sorted(known)}")
        rules = [*remap_rules]
        rules += [f"__node:={name}"] if name else []
        rules += [f"__ns:=/{namespace.lstrip('/')}"] if namespace else []
        node = known[plugin].load()(
            context=self._executor.context,
            cli_args=["--ros-args", *(part for rule in rules for part in ("-r", rule))],
            # Or the container's own name and parameters would apply to every component.
            use_global_arguments=False,
            parameter_overrides=list(parameters),
        )
        self._executor.add_node(node)
        unique_id = next(self._ids)
        self.nodes[unique_id] = node
        return unique_id

    def unload(self, unique_id: int) -> None:
        if unique_id not in self.nodes:
            raise InputError(f"no component has id {unique_id}")
        node = self.nodes.pop(unique_id)
        self._executor.remove_node(node)
        node.destroy_node()
