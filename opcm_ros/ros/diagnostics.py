"""What the node says of itself: `/diagnostics`, a periodic log line, and throttled warnings."""

from __future__ import annotations

import re
import statistics
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from opcm_ros.core.config import Config
from opcm_ros.core.result import FlowResult
from opcm_ros.ros.inputs import Inputs
from opcm_ros.ros.messages import make_header
from opcm_ros.stream.pipeline import Pipeline

PERIOD_S = 1.0
_SILENCE_S = 3.0
_REPEAT_S = 30.0
"""Least time between two log messages of one kind."""
_LOG_LINE = (
    "in {events_per_s:.0f} events/s, out {flow_per_s:.1f} Hz, solve {solve_ms:.1f} ms, "
    "delay {delay_ms:.1f} ms, prior {prior}; {skipped_windows} windows skipped and "
    "{lost_packets} packets lost so far"
)
_ENDED = (
    "the recording has ended: {events} events in, {windows} windows out, {skipped_windows} "
    "skipped, {lost_packets} packets lost"
)
_SETTLED_S = 1.5
"""After the last input, the windows that waited for their velocity have been let go by then."""


class _Timing(NamedTuple):
    solve_ms: float
    delay_ms: float
    """From the arrival of the events that completed the window to its last output."""
    age_ms: float
    """From the window's stamp to its last output, in ROS time."""


class Diagnostics:
    """`warn` and `record` may be called from any thread."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._lock = threading.Lock()
        self._warnings: dict[str, str] = {}
        self._logged_s: dict[str, float] = {}
        self._timings: deque[_Timing] = deque(maxlen=10_000)
        self._prior, self._status = "none yet", "no window yet"
        self._totals: dict[str, int] = {}
        self._assumptions: set[str] = set()
        self._ended = False
        self._reported_s = self._line_s = self._listening_s = time.monotonic()

    def warn(self, text: str) -> None:
        """Put a `keyword: explanation` in the next report and, unless it repeats, in the log."""
        # Texts that differ only in their numbers and quotations are of one kind.
        kind = re.sub(r"'.*'|[^a-z]", "", text)[:32]
        now_s = time.monotonic()
        with self._lock:
            self._warnings[kind] = text
            if now_s < self._logged_s.get(kind, -_REPEAT_S) + _REPEAT_S:
                return
            self._logged_s[kind] = now_s
        self._node.get_logger().warning(text)

    def record(self, result: FlowResult, delay_ms: float, inputs: Inputs) -> None:
        """Take note of a window that has been published."""
        age_ms = (self._node.get_clock().now().nanoseconds - result.stamp_ns) * 1e-6
        with self._lock:
            self._timings.append(_Timing(result.solve_ms, delay_ms, age_ms))
            self._prior, self._status = result.prior, result.status
        for note in result.notes:
            doubted = inputs.motion.assumptions if note.startswith("velocity_rejected") else ()
            self.warn("; ".join([note, *doubted]))

    def report(self, config: Config, inputs: Inputs, pipeline: Pipeline | None) -> None:
        """Publish the state, with the rates and medians since the last report."""
        now_s = time.monotonic()
        if pipeline is None:
            self._listening_s, self._totals = now_s, {}
            self._publish(DiagnosticStatus.WARN, self._take_warnings() or "starting", {})
            return
        values = self._rates(inputs, pipeline, now_s) | self._state(inputs, pipeline)
        if not inputs.replay_has_ended:
            self._ended = False
            self._check(config, inputs, pipeline, now_s)
        elif not self._ended and _is_idle(inputs, pipeline, values, now_s):
            self._ended = True
            self._node.get_logger().info(_ENDED.format(**values))
        warnings = self._take_warnings()
        level = DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK
        self._publish(level, warnings or (_ENDED.format(**values) if self._ended else "ok"), values)
        # Reports come once a period, give or take a little.
        if config.log_period_s and now_s + PERIOD_S / 2 > self._line_s + config.log_period_s:
            self._line_s = now_s
            if values["events_per_s"]:
                self._node.get_logger().info(_LOG_LINE.format(**values))

    def _check(self, config: Config, inputs: Inputs, pipeline: Pipeline, now_s: float) -> None:
        for text in (*pipeline.warnings, *inputs.motion.warnings):
            self.warn(text)
        if inputs.replay_is_starting:
            self._listening_s = now_s
        if now_s > self._listening_s + _SILENCE_S:
            for text in _silences(config, inputs, now_s):
                self.warn(text)
        for text in set(inputs.motion.assumptions) - self._assumptions:
            self._assumptions.add(text)
            self._node.get_logger().info(text)

    def _rates(self, inputs: Inputs, pipeline: Pipeline, now_s: float) -> dict[str, Any]:
        totals = {"events": pipeline.counts.events, "packets": inputs.events.received}
        totals |= {topic.name: topic.received for topic in inputs.velocities}
        with self._lock:
            timings = list(self._timings)
            self._timings.clear()
        added = {name: total - self._totals.get(name, 0) for name, total in totals.items()}
        added["flow"] = len(timings)
        rates = {f"{name}_per_s": n / (now_s - self._reported_s) for name, n in added.items()}
        self._totals, self._reported_s = totals, now_s
        return rates | {
            name: statistics.median([timing[i] for timing in timings] or [float("nan")])
            for i, name in enumerate(_Timing._fields)
        }

    def _state(self, inputs: Inputs, pipeline: Pipeline) -> dict[str, Any]:
        return {
            "lost_packets": inputs.lost_packets,
            "bad_messages": inputs.bad_messages,
            **asdict(pipeline.counts),
            "status": self._status,
            "prior": self._prior,
            "linear_source": pipeline.sources.get("linear") or "none",
            "angular_source": pipeline.sources.get("angular") or "none",
            "mount": inputs.motion.mount_origin,
            "assumed_axes": "; ".join(inputs.motion.assumptions) or "none",
            "calibrated": pipeline.camera.calibrated,
            "clock_offset_ms": pipeline.clock_offset_ns * 1e-6,
            "clock_drift_ppm": pipeline.clock_drift_ppm,
            **{f"{name}_offset_ms": ns * 1e-6 for name, ns in pipeline.source_offsets_ns.items()},
            "device": pipeline.device,
        }

    def _take_warnings(self) -> str:
        with self._lock:
            warnings, self._warnings = self._warnings, {}
        return "; ".join(warnings.values())

    def _publish(self, level: bytes, message: str, values: dict[str, Any]) -> None:
        status = DiagnosticStatus(
            level=level,
            name=f"{self._node.get_fully_qualified_name().lstrip('/')}: flow",
            message=message,
            hardware_id=values.get("device", ""),
            values=[
                KeyValue(key=key, value=f"{value:.1f}" if isinstance(value, float) else str(value))
                for key, value in values.items()
            ],
        )
        header = make_header(self._node.get_clock().now().nanoseconds, "")
        self._publisher.publish(DiagnosticArray(header=header, status=[status]))


def _is_idle(inputs: Inputs, pipeline: Pipeline, values: dict[str, Any], now_s: float) -> bool:
    quiet = now_s > inputs.events.last_heard_s + _SETTLED_S
    return quiet and not (pipeline.ready or values["flow_per_s"] or values["events_per_s"])


def _silences(config: Config, inputs: Inputs, now_s: float) -> Iterator[str]:
    """A warning for each silent topic that the user seems to count on."""
    expected = [t for t in inputs.velocities if t.is_remapped or t.published_types or t.received]
    if not expected:  # A bare camera has none, but a vehicle's may have been overlooked.
        expected = [t for t in inputs.velocities if t.name in ("imu", "odom") and t.replacements()]
    if config.autopilot != "none":  # Its flow must not rest on its own estimate.
        expected = [topic for topic in expected if topic.name not in ("odom", "twist", "pose")]
    for topic in [inputs.events, *([] if config.prior == "none" else expected)]:
        if now_s > topic.last_heard_s + _SILENCE_S:
            yield f"silent {topic.name}: {topic.why_silent()}"
