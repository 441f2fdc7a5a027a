"""The nodes' working threads."""

import threading

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap.ros import worker
from kinect2_kde_unwrap.ros.mailbox import Mailbox


def test_nice_work_waits_while_urgent_work_is_behind(monkeypatch):
    monkeypatch.setattr(worker, "_YIELD_STEPS", 10**5)
    go_on, done = threading.Event(), [threading.Event() for _ in range(2)]
    urgent = worker.Worker("urgent", Mailbox(5, 1e3), lambda _: go_on.wait(), print)
    nice = worker.Worker("nice", Mailbox(5, 1e3), threading.Event.set, print, niceness=1)
    try:
        for _ in done:
            urgent.mailbox.put(None)
        for each in done:
            nice.mailbox.put(each)
        assert done[0].wait(60) and not done[1].wait(0.2)
    finally:
        go_on.set()
        finished = done[1].wait(60)
        urgent.close()
        nice.close()
    assert finished
