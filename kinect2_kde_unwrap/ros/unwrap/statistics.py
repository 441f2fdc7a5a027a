"""Collects the unwrap node's frame counts and timings for its diagnostics."""

import threading
import time
from collections import defaultdict

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from ...sensor.clock import lost_by_intervals
from ..plumbing.base_node import Report

# The input is reported as stale after this long without a packet.
_STALE_S = 2.0
# A longer gap is a restart or a seek, not a run of lost frames.
_MAX_GAP_NS = 2 * 10**9
# The measurements that are reported as their median since the last report.
MEASURES = (
    *("decode_ms", "publish_ms", "node_latency_ms", "latency_ms", "valid_share"),
    *("noise_counts", "pixel_offset_counts", "turn_columns"),
)
# Warn if another sensor's light affects more than this share of a frame's pixels.
_MAX_FOREIGN_LIGHT_SHARE = 0.01
# Warn if the sample sums were unusable in more than this share of the frames.
_MAX_SUMS_IGNORED_SHARE = 0.5


class Statistics:
    """Thread-safe: the executor and the worker add to it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reported_at = self._last_input = time.monotonic()
        self._last_stamp_ns: int | None = None
        self._totals = dict.fromkeys(("received", "published", "lost", "dropped", "rejected"), 0)
        self._reported = dict(self._totals)
        self._samples: defaultdict[str, list] = defaultdict(list)

    def count(self, name: str) -> None:
        with self._lock:
            self._totals[name] += 1

    def resume(self) -> None:
        """Call this after a pause, so that its packets count as neither lost nor late."""
        with self._lock:
            self._last_stamp_ns = None
            self._last_input = time.monotonic()

    def received(self, stamp_ns: int) -> None:
        with self._lock:
            self._totals["received"] += 1
            self._last_input = time.monotonic()
            if self._last_stamp_ns is not None and stamp_ns - self._last_stamp_ns < _MAX_GAP_NS:
                self._samples["intervals"].append(stamp_ns - self._last_stamp_ns)
            self._last_stamp_ns = stamp_ns

    def published(self, **measures: float | None) -> None:
        with self._lock:
            self._totals["published"] += 1
            for name, value in measures.items():
                if value is not None:
                    self._samples[name].append(value)

    def report(self, dropped: int, expecting: bool, health: Report) -> Report:
        """Return the diagnostics since the last call.

        `dropped` is the total so far. If the node is not `expecting` packets, it is never stale.
        A problem in `health` takes precedence over the other warnings.
        """
        now = time.monotonic()
        with self._lock:
            samples, self._samples = self._samples, defaultdict(list)
            self._totals["lost"] += lost_by_intervals(samples["intervals"])
            totals = self._totals | {"dropped": dropped}
        new = {name: totals[name] - self._reported[name] for name in totals}
        seconds = now - self._reported_at
        self._reported_at = now
        self._reported = totals
        if not expecting:
            self._last_input = now
        stale = now - self._last_input > _STALE_S
        # Take the worst frame, because another sensor interferes only intermittently.
        foreign = float(max(samples["foreign_light_share"], default=0))
        ignored = float(np.mean(samples["sums_ignored"] or [0]))
        level, problem, health_values = health
        values: dict[str, object] = {
            "input_hz": new["received"] / seconds,
            "output_hz": new["published"] / seconds,
            **{f"{name}_frames": total for name, total in totals.items()},
            **{name: float(np.median(samples[name] or [np.nan])) for name in MEASURES},
            "foreign_light_share": foreign,
            "sums_ignored_share": ignored,
            "stale_input": stale,
            **health_values,
        }
        if stale:
            return DiagnosticStatus.STALE, f"no packet for {now - self._last_input:.0f} s", values
        if foreign > _MAX_FOREIGN_LIGHT_SHARE:
            summary = f"another sensor's light affects up to {foreign:.0%} of the pixels"
            if problem:  # that light may be its cause
                return level, f"{problem}; {summary}", values
            return DiagnosticStatus.WARN, summary, values
        if problem:
            return level, problem, values
        if ignored > _MAX_SUMS_IGNORED_SHARE:
            summary = "the sample sums are unusable, so motion and foreign light are not detected"
            return DiagnosticStatus.WARN, f"{summary}; run kinect2-kde check", values
        problems = [f"{new[name]} {name}" for name in ("rejected", "dropped", "lost") if new[name]]
        if problems:
            return DiagnosticStatus.WARN, f"frames: {', '.join(problems)}", values
        return DiagnosticStatus.OK, "decoding" if new["published"] else "idle", values
