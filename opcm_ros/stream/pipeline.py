"""Events, twists and scans in; one flow result a window out."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from opcm_ros.core.amend import amended
from opcm_ros.core.camera import Camera
from opcm_ros.core.config import SETTINGS, Config, split_form
from opcm_ros.core.errors import InputError
from opcm_ros.core.interrupts import unwrapping_interrupts
from opcm_ros.core.readings import Acceleration, Range
from opcm_ros.core.result import FlowResult
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.stream.estimation import CalibratedEstimation, GuessedEstimation
from opcm_ros.stream.frames import transform
from opcm_ros.stream.history import WindowTwist
from opcm_ros.stream.intake import Counts, Intake, Job
from opcm_ros.stream.lidar_feed import LidarFeed
from opcm_ros.stream.schedule import Grid, Listed, Segment
from opcm_ros.stream.span import WindowCutter

Item = Events | Twist | Scan | Acceleration | Range

_MAX_DRIFT_PPM = 20_000
_OWN_SOURCES = ("imu", "lidar")
"""Any other may be an autopilot's estimate, which flow for that autopilot must not echo."""
_NO_LIDAR_MOUNT = (
    "its place on the camera is unknown; set lidar_mount, or add it to the calibration"
)


class Pipeline:
    """Cuts a stream into windows and solves them. Making one compiles all that it will run.

    For a recording, iterate over `run`. Live, `push` from any thread and `poll` from one.
    """

    def __init__(self, config: Config, camera: Camera) -> None:
        self.config = config
        estimation = CalibratedEstimation if camera.calibrated else GuessedEstimation
        with unwrapping_interrupts():
            self._estimation = estimation(config, camera)
            self._cutter = WindowCutter(config, camera)
        self.device: str = self._estimation.estimator.device
        """Where windows are solved."""
        self.notes: tuple[str, ...] = (*self._estimation.estimator.notes, *camera.notes)
        """What was unusual at start-up."""

        _, pose = split_form(config.lidar_mount)
        self._T_cam_lidar = transform(pose[:3], pose[3:]) if pose else camera.T_cam_lidar
        self._lidar: LidarFeed | None = None
        self._counts = Counts()
        # Input waits for `_lock` alone, which is never held while a window is cut or solved.
        self._lock = threading.RLock()
        self._solving = threading.Lock()
        self._warm_on: Segment | None = None
        self._warm_in: Intake | None = None
        self._begin(Grid(config.window_ms), config.realtime)

    def push(self, item: Item) -> None:
        """Take input. Each source's must be in time order; the sources may interleave freely."""
        with self._lock:
            if isinstance(item, Events):
                self._intake.add_events(item)
            elif isinstance(item, Twist):
                self._counts.twists += 1
                self._counts.dropped_twists += not self._add_twist(item)
            elif isinstance(item, Scan):
                self._add_scan(item)
            elif isinstance(item, Acceleration):
                self._counts.accelerations += 1
                self._intake.add_reading(item)
            elif isinstance(item, Range):
                self._counts.ranges += 1
                self._intake.add_reading(item)
            else:
                raise InputError(
                    f"a pipeline takes Events, Twist, Acceleration, Range or Scan, not {type(item)}"
                )

    def poll(self) -> FlowResult | None:
        """Solve a window, if one is ready: the newest, or with `realtime` off the oldest."""
        with self._solving:
            if (lidar := self._lidar) is not None:
                lidar.drain()
            while True:
                with self._lock:
                    began = time.perf_counter()
                    intake, job = self._intake, self._intake.take_job()
                if job is None:
                    return None
                result = self._solve(intake, job, began)
                if job.wanted:
                    return result

    def finish(self) -> None:
        """Stop waiting for velocity, so that `poll` gives what is left. More events undo it."""
        with self._lock:
            self._intake.ended = True

    def run(
        self, items: Iterable[Item], windows: Iterable[Sequence[int]] | None = None
    ) -> Iterator[FlowResult]:
        """Solve every complete window of a recording, from a fresh start.

        Args:
            items: The input, roughly in time order. A recording gives its `with_readings()`.
            windows: Start and end in nanoseconds on the events' clock, in place of the regular
                ones. They may overlap or be empty. Each gives one result, in the order given.
                Up to 2 s before each are solved too, so that it starts as warm as it would live.
        """
        if hasattr(items, "with_readings"):
            items = items.with_readings()
        if windows is None:
            return self._replay(items, Grid(self.config.window_ms))
        # The reference solver takes seconds a window, and remembers only the last.
        listed = Listed(windows, self.config.window_ms if self.config.solver == "fast" else None)
        return _in_given_order(self._replay(items, listed), listed.order)

    def reset(self) -> None:
        """Forget all input and all that was learnt from it. The counts go on."""
        with self._lock:
            self._counts.resets += 1
            self._begin(Grid(self.config.window_ms), self.config.realtime)

    def reconfigure(self, config: Config) -> None:
        """Change the settings that may change while running; refuse if any other differs."""
        for name, setting in SETTINGS.items():
            if not setting.live and getattr(config, name) != getattr(self.config, name):
                raise InputError(f"{name} cannot change while running: restart with the new value")
        with self._lock:
            if config.realtime != self.config.realtime:
                self._intake.live = config.realtime
            self.config = self._cutter.config = config

    def close(self) -> None:
        """End the background matching of LiDAR scans, if any."""
        with self._lock:
            if self._lidar is not None:
                self._lidar.close()
            self._lidar = None

    @property
    def camera(self) -> Camera:
        """The one given; or for a guess, the one fitted to the gyro, once there is one."""
        return self._estimation.camera

    @property
    def ready(self) -> bool:
        """Whether `poll` has work to do."""
        with self._lock:
            return bool(self._intake.next_window() or (self._lidar and self._lidar.queued))

    @property
    def backlog(self) -> int:
        """Complete windows still to solve; 0 while it is more input that they wait for."""
        with self._lock:
            return self._intake.backlog

    @property
    def counts(self) -> Counts:
        with self._lock:
            return replace(self._counts)

    @property
    def sources(self) -> dict[str, str]:
        """Who gave the last window's `linear` and `angular` velocity, where it had them."""
        return dict(self._velocity.sources)

    @property
    def source_offsets_ns(self) -> dict[str, int]:
        """What was taken off the stamps of each source in use that has a clock of its own."""
        return dict(self._velocity.offsets_ns)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong with the input at present, each as `keyword: explanation`."""
        with self._lock:
            faults = self._velocity.faults | self._lidar_fault
            warnings = _set_aside(faults)
            if abs(drift_ppm := self.clock_drift_ppm) > _MAX_DRIFT_PPM:
                warnings.append(f"clock: ROS time runs {drift_ppm / 1e4:+.0f} % off the events'")
            return tuple(warnings)

    @property
    def clock_offset_ns(self) -> int:
        """ROS time less the events' time."""
        with self._lock:
            return self._intake.newest.clock.offset_ns

    @property
    def clock_drift_ppm(self) -> float:
        """How much faster ROS time runs than the events' clock."""
        with self._lock:
            return self._intake.newest.clock.drift_ppm

    def _begin(self, schedule: Grid | Listed, live: bool) -> None:
        with self._lock:
            self.close()
            self._intake = Intake(self.camera, schedule, self._cutter.reach_ns, live, self._counts)
            self._velocity = WindowTwist()
            self._lidar_fault: dict[str, str] = {}

    def _replay(self, items: Iterable[Item], schedule: Grid | Listed) -> Iterator[FlowResult]:
        self._begin(schedule, live=False)
        for item in items:
            self.push(item)
            while self.ready and (result := self.poll()) is not None:
                yield result
        self.finish()
        yield from iter(self.poll, None)

    def _solve(self, intake: Intake, job: Job, began: float) -> FlowResult:
        try:
            if job.segment is not self._warm_on:
                self._cutter.reset()
                self._estimation.reset(wholly=intake is not self._warm_in)
                self._warm_on, self._warm_in = job.segment, intake
            window = self._cutter.cut(
                job.events, job.start_ns, job.end_ns, job.velocity, intake.live
            )
        finally:
            with self._lock:
                job.segment.buffer.take_back()
        result = self._estimation.estimate(window, job.readings)
        self._cutter.follow(result.flow)
        notes = job.notes + job.velocity.notes + _set_aside(job.velocity.faults)
        if window.thinned:
            notes.append(f"thinned: {window.thinned} events were left out to cap the work")
        with self._lock:
            self._velocity = job.velocity
            if job.wanted:
                self._counts.windows += 1
                self._counts.thinned_events += window.thinned
                self._counts.filtered_events += window.filtered
            else:
                self._counts.lead_in_windows += 1
        solve_ms = (time.perf_counter() - began) * 1e3
        return amended(
            result,
            stamp_ns=job.end_ns + job.offset_ns,
            notes=(*result.notes, *notes),
            solve_ms=solve_ms,
            stage_ms={"cut and filter": solve_ms - result.solve_ms, **result.stage_ms},
        )

    def _add_twist(self, twist: Twist) -> bool:
        """Returns whether any part was of use."""
        if self.config.autopilot != "none" and twist.source not in _OWN_SOURCES:
            return False
        if twist.linear is not None and not self.camera.calibrated:
            twist = replace(twist, linear=None)  # Depth in metres would follow from it.
        return self._intake.add_twist(twist)

    def _add_scan(self, scan: Scan) -> None:
        self._counts.scans += 1
        if not self.camera.calibrated:
            self._counts.dropped_scans += 1
            return
        if self._T_cam_lidar is None:
            self._matched(self._intake, _NO_LIDAR_MOUNT)
            return
        if self._lidar is None:
            self._lidar = LidarFeed(self._T_cam_lidar, partial(self._matched, self._intake))
        taken = self._lidar.offer(scan) if self._intake.live else self._lidar.enqueue(scan)
        self._counts.dropped_scans += not taken

    def _matched(self, intake: Intake, outcome: Twist | str) -> None:
        with self._lock:
            if isinstance(outcome, Twist):
                intake.add_twist(outcome)
                self._lidar_fault = {}
            elif outcome:
                self._counts.dropped_scans += 1
                self._lidar_fault = {"lidar": outcome}


def _set_aside(faults: dict[str, str]) -> list[str]:
    return [f"{source}: set aside, since {reason}" for source, reason in faults.items()]


def _in_given_order(results: Iterator[FlowResult], order: list[int]) -> Iterator[FlowResult]:
    """Stops at the last window, so that the rest of the recording is not read."""
    early: dict[int, FlowResult] = {}
    due = 0
    for place, result in zip(order, results, strict=False):
        early[place] = result
        while due in early:
            yield early.pop(due)
            due += 1
