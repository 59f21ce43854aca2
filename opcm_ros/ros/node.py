"""The node: input topics, a `Pipeline`, and output topics.

Three threads share the work. The reader decodes messages and appends them. The solver takes the
newest complete window and publishes it. The executor's thread serves parameters, `~/reset` and
diagnostics. With `realtime` false the reader solves each window itself before it reads on, so
that messages wait undecoded and none is dropped.
"""

from __future__ import annotations

import gc
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.types import Events
from opcm_ros.ros.autopilot import AutopilotOutput
from opcm_ros.ros.camera_source import CameraSource
from opcm_ros.ros.diagnostics import PERIOD_S, Diagnostics
from opcm_ros.ros.inputs import Inputs
from opcm_ros.ros.outputs import Outputs
from opcm_ros.ros.parameters import declare_config, follow_changes
from opcm_ros.stream.memory import reserve
from opcm_ros.stream.pipeline import Pipeline

_POLL_S, _IDLE_POLL_S = 0.002, 0.02
"""Waking for each sample of a 1 kHz IMU would delay the solver by more than this wait does."""
_GRAPH_PERIOD_S = 0.2
_BURST_S = 0.005
"""The solver lets this much reading go first: a packet's velocity may be just behind it."""
_IDLE_S = 1.0
"""After this long without input, windows no longer wait for their velocity."""
_RESERVED_BYTES, _RESERVED_A_PIXEL = 16 << 20, 160
"""About what the events and images of a busy stream will take."""

_Found = TypeVar("_Found")


class FlowNode:
    """Runs on a node that has declared its parameter overrides, until `stopping` is set."""

    def __init__(self, node: Node, stopping: threading.Event) -> None:
        self.error: Exception | None = None
        """Why the node stopped by itself."""
        self._node, self._stopping = node, stopping
        self._config = config = declare_config(node)
        self._pipeline: Pipeline | None = None
        self._diagnostics = Diagnostics(node)
        self._inputs = Inputs(node, config, self._diagnostics.warn)
        self._cameras = CameraSource(config, self._inputs, self._diagnostics.warn)
        self._autopilot = AutopilotOutput(node, config, self._diagnostics.warn)
        self._outputs = Outputs(node, config.realtime)
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=2000)
        """The last event's time and the time of arrival, of recent packets."""
        self._has_input, self._solving = threading.Event(), threading.Lock()
        self._threads: list[threading.Thread] = []

        follow_changes(node, config, self._reconfigure)
        node.create_service(Trigger, "~/reset", self._reset)
        # A steady clock keeps diagnostics going while simulated time stands still.
        node.create_timer(PERIOD_S, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._start(self._read)

    def join(self, timeout_s: float) -> None:
        """Give its threads this long to end. Compilation cannot be interrupted."""
        for thread in self._threads:
            thread.join(timeout_s)

    def _start(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:
                self.error = error
                self._stopping.set()

        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def _read(self) -> None:
        if not self._config.calibration:
            self._node.get_logger().info(
                f"waiting for {self._inputs.camera_info.resolved} or events"
            )
        camera = self._await(self._cameras.first)
        while camera and (pipeline := self._prepare(camera)):
            try:
                camera = self._listen(pipeline)
            finally:
                self._pipeline = None
                pipeline.close()

    def _await(self, find: Callable[[], _Found | None]) -> _Found | None:
        while (found := find()) is None:
            self._hold_input()
            if self._stopping.wait(_IDLE_POLL_S):
                break
        return found

    def _prepare(self, camera: Camera) -> Pipeline | None:
        self._start(lambda: self._solve_when_ready(self._build_pipeline(camera)))
        return self._await(lambda: self._pipeline)

    def _listen(self, pipeline: Pipeline) -> Camera | None:
        """Feed the pipeline until the node stops, or a calibration comes to replace a guess."""
        heard_s = graph_s = 0.0
        while not self._stopping.is_set():
            now_s = time.monotonic()
            if now_s > graph_s + _GRAPH_PERIOD_S:
                self._inputs.follow_publishers(lossless=not self._config.realtime)
                graph_s = now_s
                if not pipeline.camera.calibrated and (camera := self._cameras.calibrated()):
                    return camera
            if self._feed(pipeline):
                heard_s = time.monotonic()
            elif heard_s and now_s > heard_s + _IDLE_S:
                pipeline.finish()
                self._has_input.set()
                heard_s = 0.0
            time.sleep(_POLL_S if heard_s else _IDLE_POLL_S)
        return None

    def _hold_input(self) -> None:
        """Live, a subscription means that the node is ready. Otherwise input may wait for it."""
        if not self._config.realtime:
            self._inputs.hold()

    def _build_pipeline(self, camera: Camera) -> Pipeline:
        log = self._node.get_logger()
        log.info(f"compiling for {camera.width}x{camera.height} pixels")
        pipeline = Pipeline(self._config, camera)
        reserve(_RESERVED_BYTES + _RESERVED_A_PIXEL * camera.width * camera.height)
        # A search of all that the imports have made would stop every thread for several windows.
        gc.collect()
        gc.freeze()
        self._pipeline = pipeline
        pipeline.reconfigure(self._config)  # It may have changed meanwhile.
        for note in pipeline.notes:
            log.info(note)
        log.info(
            f"ready: {self._config.window_ms:g} ms windows, prior {self._config.prior}, "
            f"solver {self._config.solver}, on {pipeline.device}"
        )
        return pipeline

    def _feed(self, pipeline: Pipeline) -> bool:
        """Push what has arrived, for at most one period of the graph. False if nothing had."""
        started_s, fed = time.monotonic(), False
        for item in self._inputs.read(pipeline.camera):
            fed, now_s = True, time.monotonic()
            if isinstance(item, Events):
                self._arrivals.append((int(item.t_ns[-1]), now_s))
            pipeline.push(item)
            if not self._config.realtime and pipeline.ready:
                self._solve(pipeline)
            elif now_s > started_s + _BURST_S and pipeline.ready:
                self._has_input.set()
            if now_s > started_s + _GRAPH_PERIOD_S or self._stopping.is_set():
                break
        if fed and pipeline.ready:
            self._has_input.set()
        return fed

    def _solve_when_ready(self, pipeline: Pipeline) -> None:
        while pipeline is self._pipeline and not self._stopping.is_set():
            if self._has_input.wait(0.1):
                self._has_input.clear()
                self._solve(pipeline)

    def _solve(self, pipeline: Pipeline) -> None:
        with self._solving:
            try:
                while not self._stopping.is_set() and (result := pipeline.poll()):
                    self._autopilot.publish(result, pipeline.camera, self._inputs.motion.mount)
                    self._outputs.publish(result, self._config, pipeline.camera)
                    self._diagnostics.record(result, self._delay_ms(result.t_end_ns), self._inputs)
            except Exception:
                # On a vehicle, one window that fails must not end the flow.
                self._diagnostics.warn(f"failed window: starting afresh\n{traceback.format_exc()}")
                pipeline.reset()

    def _delay_ms(self, t_end_ns: int) -> float:
        """Time since the packet arrived that took the events past the window's end."""
        arrived_s = now_s = time.monotonic()
        for t_last_ns, then_s in reversed(self._arrivals.copy()):
            if t_last_ns >= t_end_ns:
                arrived_s = then_s
            elif arrived_s < now_s:  # Otherwise the clock has jumped back since.
                break
        return (now_s - arrived_s) * 1e3

    def _reconfigure(self, config: Config) -> None:
        self._config = config
        if pipeline := self._pipeline:
            pipeline.reconfigure(config)

    def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if (pipeline := self._pipeline) is None:
            response.message = "the node is still starting, and has nothing to forget"
        else:
            pipeline.reset()
            response.success, response.message = True, "the next window starts afresh"
        return response

    def _report(self) -> None:
        self._diagnostics.report(self._config, self._inputs, self._pipeline)
