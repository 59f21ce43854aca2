"""A data set's rules for scoring, and the scoring of a stream of flow by them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int64

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, events_between
from opcm_ros.core.view import rectified_pixels
from opcm_ros.evaluation.metrics import endpoint_error, flow_warp_loss
from opcm_ros.stream.buffer import EventBuffer
from opcm_ros.stream.gate import EventGate

Windows = Int64[np.ndarray, "n 2"]
Truth = tuple[Float[np.ndarray, "rows columns 2"], Bool[np.ndarray, "rows columns"]]
"""Displacement in pixels over a window, and where it is valid, within the protocol's crop."""

SAME_TIME_NS = 100_000
_MAX_EVENTS = 30_000_000


class WindowFlow(NamedTuple):
    start_ns: int
    end_ns: int
    flow_px_s: Float[np.ndarray, "height width 2"]

    @property
    def displacement_px(self) -> Float[np.ndarray, "height width 2"]:
        return self.flow_px_s * ((self.end_ns - self.start_ns) * 1e-9)


@dataclass
class Protocol:
    """Which windows and pixels are scored, and against what."""

    name: str
    mask: str
    """The scored pixels, in words."""
    windows: Windows | None = None
    """In time order. None leaves them to `window_ms`."""
    truth: Callable[[int, int], Truth] | None = None
    """Of the window with this start and end. It is read as asked for, so ask in time order."""
    truth_name: str = ""
    truth_span_ns: tuple[int, int] | None = None
    """Where there is ground truth for any window at all, and not only for those listed."""
    margin_px: tuple[int, int] = (0, 0)
    """Columns and rows cropped from each side."""
    last_row: int | None = None
    """Events in this row of the crop and below are left out."""
    dense: bool = False
    """Whether pixels without an event are scored too."""
    rectified: bool | None = None
    """The pixels that the ground truth is in; None if either kind will do."""
    file_numbers: list[int] = field(default_factory=list)
    """DSEC's name for each window."""
    warnings: list[str] = field(default_factory=list)


class Scorer:
    """Averages the metrics over windows, reading the events along with them.

    Args:
        events: The recording's, in time order.
        size: Width and height of the sensor.
        camera: Given if the flow is in its rectified pixels.
    """

    def __init__(
        self,
        protocol: Protocol,
        events: Iterable[Events],
        size: tuple[int, int],
        camera: Camera | None = None,
    ) -> None:
        self._protocol, self._size = protocol, size
        self._events = _EventReader(events, *size)
        self._rectified_xy = None if camera is None else rectified_pixels(camera)
        self._errors: list[tuple[float, float]] = []
        self._losses: list[float] = []
        self._scored: list[tuple[int, int]] = []
        self.unscored = 0
        """Windows without a single pixel to score."""

    def add(self, window: WindowFlow) -> None:
        protocol, (width, height) = self._protocol, self._size
        left, top = protocol.margin_px
        displacement = window.displacement_px[top : height - top, left : width - left]
        if not np.isfinite(displacement).all():
            raise InputError(
                f"the flow of the window that ends at {window.end_ns * 1e-9:.6f} s is not finite: "
                "flow must be dense, so write zero where it is unknown"
            )
        xy, phase = self._cropped_events(window, *displacement.shape[:2])
        loss, error = flow_warp_loss(xy, phase, displacement), None
        if protocol.truth is not None:
            truth, mask = protocol.truth(window.start_ns, window.end_ns)
            if not protocol.dense:
                fired = np.zeros_like(mask)
                fired[tuple(np.rint(xy).astype(np.intp).T[::-1])] = True
                mask = mask & fired
            error = endpoint_error(displacement, truth, mask)
        if (loss if protocol.truth is None else error) is None:
            self.unscored += 1
            return
        self._scored.append((window.start_ns, window.end_ns))
        self._errors += [] if error is None else [error]
        self._losses += [] if loss is None else [loss]

    def summary(self) -> dict[str, float | int | None]:
        """The means; None for those that need ground truth if there is none."""
        if not self._scored:
            raise InputError(
                "no window has a pixel to score: check that the events, the ground truth and any "
                "flow file are of the same sequence, and that it is longer than a window"
            )
        aee, outliers = map(fmean, zip(*self._errors, strict=True)) if self._errors else (None,) * 2
        return {
            "aee": aee,
            "outliers_percent": outliers,
            "fwl": fmean(self._losses) if self._losses else None,
            "windows": len(self._scored),
            "t_start_ns": min(self._scored)[0],
            "t_end_ns": max(self._scored)[1],
        }

    def _cropped_events(
        self, window: WindowFlow, rows: int, columns: int
    ) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, " n"]]:
        events = self._events.between(window.start_ns, window.end_ns)
        if self._rectified_xy is None:
            xy = np.column_stack([events.x, events.y]).astype(np.float64)
        else:
            xy = self._rectified_xy[events.y, events.x]
        xy -= self._protocol.margin_px
        pixel = np.rint(xy)
        inside = ((pixel >= 0) & (pixel < (columns, self._protocol.last_row or rows))).all(axis=1)
        phase = (events.t_ns[inside] - window.start_ns) / (window.end_ns - window.start_ns)
        return xy[inside], phase


class _EventReader:
    """The events of one window after another, as the pipeline would admit them."""

    def __init__(self, batches: Iterable[Events], width: int, height: int) -> None:
        gate = EventGate(width, height)
        self._runs: Iterator[tuple[bool, Events]] = (
            run for batch in batches for run in gate.admit(batch)
        )
        self._coming = next(self._runs, None)
        self._buffer = EventBuffer(_MAX_EVENTS)
        self._head_ns = self._end_ns = -(2**62)

    def between(self, start_ns: int, end_ns: int) -> Events:
        """Valid until the next call."""
        self._buffer.take_back()
        looped, self._end_ns = end_ns < self._end_ns, end_ns
        while self._coming and (looped or self._head_ns < end_ns):
            jumped, run = self._coming
            if jumped and run.t_ns[0] < self._head_ns:
                if not looped:
                    break
                self._buffer, looped = EventBuffer(_MAX_EVENTS), False
            self._buffer.append(run)
            self._buffer.forget_before(start_ns)
            self._head_ns, self._coming = int(run.t_ns[-1]), next(self._runs, None)
        return events_between(self._buffer.lend(), start_ns, end_ns)


def between_frames(frames_ns: Int64[np.ndarray, " n"], dt: int) -> Windows:
    """From each grey frame to the `dt`-th after it."""
    return np.column_stack([frames_ns[:-dt], frames_ns[dt:]])
