"""Loads nodes of the `rclpy_components` entry-point group into the container's executor."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import entry_points

from rclpy.exceptions import NameValidationException
from rclpy.executors import Executor
from rclpy.node import Node
from rclpy.parameter import Parameter

from ..errors import InputError
from .plumbing.startup import FAILED, StartupPublisher

GROUP = "rclpy_components"


class Components:
    """`host` is the container's own node, which reports the components that fail to load."""

    def __init__(self, executor: Executor, host: Node | None = None) -> None:
        self._executor = executor
        self._host = host
        self._failures: dict[str, StartupPublisher] = {}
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
        """Create a node, add it to the executor, and return its id."""
        full_name = "/" + f"{namespace.strip('/')}/{name}".lstrip("/")
        if full_name in self._failures:
            self._failures.pop(full_name).close()
        try:
            node = self._create(package, plugin, name, namespace, remap_rules, parameters)
        except Exception as error:
            # The container keeps running, so no process exit shows that this node will not start.
            if self._host and name:
                with suppress(NameValidationException):  # an invalid name may be the cause
                    failure = StartupPublisher(self._host, full_name, f"{FAILED}{error}")
                    self._failures[full_name] = failure
            raise
        self._executor.add_node(node)
        unique_id = next(self._ids)
        self.nodes[unique_id] = node
        return unique_id

    def _create(
        self,
        package: str,
        plugin: str,
        name: str,
        namespace: str,
        remap_rules: Sequence[str],
        parameters: Sequence[Parameter],
    ) -> Node:
        known = {
            entry.name: entry
            for entry in entry_points(group=GROUP)
            if entry.module.partition(".")[0] == package
        }
        if plugin not in known:
            raise InputError(f"{package} has no component '{plugin}'; it has {sorted(known)}")
        rules = [*remap_rules]
        if name:
            rules.append(f"__node:={name}")
        if namespace:
            rules.append(f"__ns:=/{namespace.lstrip('/')}")
        return known[plugin].load()(
            context=self._executor.context,
            cli_args=["--ros-args", *(part for rule in rules for part in ("-r", rule))],
            # Otherwise the container's own name and parameters would apply to every component.
            use_global_arguments=False,
            parameter_overrides=list(parameters),
        )

    def unload(self, unique_id: int) -> None:
        if unique_id not in self.nodes:
            raise InputError(f"no component has id {unique_id}")
        node = self.nodes.pop(unique_id)
        self._executor.remove_node(node)
        node.destroy_node()
