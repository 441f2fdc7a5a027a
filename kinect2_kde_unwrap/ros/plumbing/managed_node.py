"""The base class of the nodes that have ROS's lifecycle."""

from collections.abc import Callable
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from .base_node import BaseNode, Report
from .startup import INACTIVE, READY


class ManagedNode(BaseNode, LifecycleNode):
    """`start` does all the set-up, so configuring and cleaning up change only the state.

    The node activates itself unless its parameter `autostart` is false.
    """

    is_active = False

    def update_activity(self) -> None:
        """Start or stop the work, according to `is_active`."""
        raise NotImplementedError

    def on_started(self) -> None:
        for service in self.services:
            if service.srv_type is ChangeState:
                service.callback = partial(self._change_state, service.callback)
        if self.get_parameter("autostart").value:
            self.trigger_configure()
            self.trigger_activate()
        else:
            self._startup.publish(INACTIVE)

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._set_active(True)

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._set_active(False)

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._set_active(False)

    def on_error(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._set_active(False)

    def destroy_node(self) -> None:
        # rclpy leaves this to the garbage collector, and the node stays in the graph until then.
        self._state_machine.destroy_when_not_in_use()
        super().destroy_node()

    def status(self) -> Report:
        level, summary, values = self.report()
        if not self.is_active:
            level, summary = DiagnosticStatus.WARN, "the node is not active"
        return level, summary, values

    def _set_active(self, is_active: bool) -> TransitionCallbackReturn:
        if is_active == self.is_active:
            return TransitionCallbackReturn.SUCCESS
        self.is_active = is_active
        try:
            self.update_activity()
        except Exception as error:  # rclpy would not log it
            self.get_logger().error(f"the lifecycle transition failed: {error!r}")
            return TransitionCallbackReturn.ERROR
        self._startup.publish(READY if is_active else INACTIVE)
        return TransitionCallbackReturn.SUCCESS

    def _change_state(self, serve: Callable[[Any, Any], Any], request: Any, response: Any) -> Any:
        """Refuse a transition that the state does not allow. rclpy would raise and never reply."""
        try:
            serve(request, response)
        except RuntimeError:
            response.success = False
        if not response.success:
            transition = request.transition.label or request.transition.id
            _, state = self._state_machine.current_state
            hint = "; under a lifecycle manager, set autostart to false" if self.is_active else ""
            self.get_logger().warning(f"refused transition {transition} in state {state}{hint}")
        return response
