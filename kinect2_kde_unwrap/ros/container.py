"""A component container for Python nodes. It offers the same services as rclcpp's container."""

import importlib
import sys
from typing import Any

from rclpy.executors import Executor
from rclpy.node import Node
from rclpy.parameter import Parameter

from ..errors import InputError, UnavailableError
from .components import Components
from .plumbing.process import run


class Container(Node):
    def __init__(self, executor: Executor, node_name: str = "ComponentManager") -> None:
        try:
            services = importlib.import_module("composition_interfaces.srv")
        except ImportError as error:
            raise UnavailableError(
                "the container needs composition_interfaces, which comes with a full ROS 2"
            ) from error
        super().__init__(node_name)
        self._components = Components(executor, host=self)
        self.create_service(services.LoadNode, "~/_container/load_node", self._load)
        self.create_service(services.UnloadNode, "~/_container/unload_node", self._unload)
        self.create_service(services.ListNodes, "~/_container/list_nodes", self._list)

    def destroy_node(self) -> None:
        for unique_id in list(self._components.nodes):
            self._components.unload(unique_id)
        super().destroy_node()

    def _load(self, request: Any, response: Any) -> Any:
        try:
            response.unique_id = self._components.load(
                request.package_name,
                request.plugin_name,
                request.node_name,
                request.node_namespace,
                request.remap_rules,
                [Parameter.from_parameter_msg(each) for each in request.parameters],
            )
        except (
            Exception
        ) as error:  # a component may raise anything; the container must keep running
            response.error_message = str(error)
            self.get_logger().error(f"could not load {request.plugin_name}: {error}")
            return response
        node = self._components.nodes[response.unique_id]
        if request.log_level:
            node.get_logger().set_level(request.log_level)
        response.full_node_name = node.get_fully_qualified_name()
        response.success = True
        return response

    def _unload(self, request: Any, response: Any) -> Any:
        try:
            self._components.unload(request.unique_id)
            response.success = True
        except InputError as error:
            response.error_message = str(error)
        return response

    def _list(self, request: Any, response: Any) -> Any:
        nodes = self._components.nodes
        response.unique_ids = list(nodes)
        response.full_node_names = [node.get_fully_qualified_name() for node in nodes.values()]
        return response


def main() -> int:
    return run(Container)


if __name__ == "__main__":
    sys.exit(main())
