"""The nodes' working threads, and the memory that they share."""

import threading

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2")

from kinect2_kde_unwrap import Settings
from kinect2_kde_unwrap.ros.plumbing import worker
from kinect2_kde_unwrap.ros.plumbing.conversion import build, message_array
from kinect2_kde_unwrap.ros.plumbing.job_queue import JobQueue
from kinect2_kde_unwrap.ros.unwrap import thread_count


def test_a_low_priority_worker_waits_while_a_high_priority_one_has_a_backlog(monkeypatch):
    monkeypatch.setattr(worker, "_YIELD_STEPS", 10**5)
    go_on, done = threading.Event(), [threading.Event() for _ in range(2)]
    urgent = worker.Worker("urgent", JobQueue(5, 1e3), lambda _: go_on.wait(), print)
    nice = worker.Worker("nice", JobQueue(5, 1e3), threading.Event.set, print, niceness=1)
    try:
        for _ in done:
            urgent.queue.put(None)
        for each in done:
            nice.queue.put(each)
        assert done[0].wait(60) and not done[1].wait(0.2)
    finally:
        go_on.set()
        finished = done[1].wait(60)
        urgent.close()
        nice.close()
    assert finished


def test_a_low_priority_worker_still_runs_if_the_backlog_persists(monkeypatch):
    monkeypatch.setattr(worker, "_YIELD_STEPS", 10**5)
    allowed, done = threading.Semaphore(0), [threading.Event() for _ in range(2)]
    urgent = worker.Worker("urgent", JobQueue(5, 1e3), lambda _: allowed.acquire(), print)
    nice = worker.Worker(
        "nice", JobQueue(5, 1e3), threading.Event.set, print, 1, max_yielded_jobs=2
    )
    try:
        for _ in range(5):
            urgent.queue.put(None)
        for each in done:
            nice.queue.put(each)
        assert done[0].wait(60) and not done[1].wait(0.1)
        allowed.release(2)
        assert done[1].wait(60) and urgent.queue.has_backlog
    finally:
        allowed.release(5)
        urgent.close()
        nice.close()


def test_the_node_takes_more_threads_only_while_one_is_too_slow(monkeypatch):
    monkeypatch.setattr(thread_count, "default_threads", lambda: 2)
    selector, auto = thread_count.ThreadCountSelector(), Settings()

    def threads_after(decode_s, is_behind=False, frames=9):
        for _ in range(frames):
            selector.add_frame(decode_s, 0.004, is_behind)
        return selector.settings_for(auto).threads

    assert threads_after(0.1, frames=2) == threads_after(0.012, frames=7) == 1
    assert selector.settings_for(auto) is selector.settings_for(auto)
    assert [threads_after(each) for each in (0.022, 0.03, 0.011, 0.008)] == [1, 0, 0, 1]
    assert selector.settings_for(Settings(threads=3)).threads == 3
    assert threads_after(0.008, is_behind=True) == 0


def test_a_message_holds_its_pixels_without_a_copy():
    for name, shape in (("depth_rect", (4, 8)), ("points", (4, 8, 3))):
        pixels = message_array(shape, "float32")
        assert build.product(build.header(1, "eye"), name, pixels).data is pixels.base
