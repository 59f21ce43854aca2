"""Time and error of each way to compute flow, on the same windows of the same input."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import SETTINGS, Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, events_between
from opcm_ros.core.view import View
from opcm_ros.evaluation.metrics import endpoint_error, flow_warp_loss
from opcm_ros.evaluation.peers import DisFlow
from opcm_ros.evaluation.process import Cost, run_afresh
from opcm_ros.simulation.synthetic import Truth
from opcm_ros.stream.pipeline import Item, Pipeline
from opcm_ros.stream.schedule import Span

_Run = tuple[Span, np.ndarray, float]
"""A window, its flow, and the milliseconds that it took."""

_SCALED_S = 0.8
_LEAD_IN = 4
"""Windows before the first timed one, so that there are events to borrow."""


@dataclass(frozen=True)
class Measurement:
    windows: int
    median_ms: float
    p95_ms: float
    worst_ms: float
    aee: float | None
    """Mean endpoint error in pixels over a window, at pixels with an event; None without truth."""
    fwl: float | None
    stage_ms: Mapping[str, float] = field(default_factory=dict)
    """The median of each stage."""


@dataclass(frozen=True, eq=False)
class Clip:
    """A few seconds of input in memory, so that reading it is no part of any figure."""

    camera: Camera
    config: Config
    items: list[Item]
    events: Events
    spans: list[Span]
    truth: Callable[[int, int], Truth] | None = None
    scored_every: int = 1
    """Of so many windows, one is scored. All are timed."""

    @staticmethod
    def load(source: Iterable[Item], camera: Camera, config: Config, seconds: float) -> Clip:
        window_ns, items, first_ns = round(config.window_ms * 1e6), [], None
        for item in getattr(source, "with_readings", source.__iter__)():
            items.append(item)
            if isinstance(item, Events) and len(item):
                first_ns = int(item.t_ns[0]) if first_ns is None else first_ns
                if item.t_ns[-1] > first_ns + seconds * 1e9:
                    break
        events = Events.concatenate([item for item in items if isinstance(item, Events)])
        events = events[np.argsort(events.t_ns, kind="stable")]
        events = events[(events.x < camera.width) & (events.y < camera.height)]
        first, last = (events.t_ns[[0, -1]] // window_ns).tolist() if len(events) else (0, 0)
        starts = range(first + 1, last)
        spans = [(k * window_ns, (k + 1) * window_ns) for k in starts]
        if not spans:
            raise InputError("the recording holds no whole window: use a longer one")
        return Clip(camera, config, items, events, spans[min(_LEAD_IN, len(spans) // 4) :])

    @property
    def events_per_s(self) -> float:
        return len(self.events) * 1e9 / int(self.events.t_ns[-1] - self.events.t_ns[0])

    def solve(self, most: int | None = None, **settings: object) -> Measurement:
        """Run the pipeline over the first `most` windows, with some settings changed."""
        config, stages = replace(self.config, **settings), defaultdict(list)  # type: ignore[arg-type]

        def runs(pipeline: Pipeline) -> Iterator[_Run]:
            for result in pipeline.run(self.items, self.spans[:most]):
                for name, ms in result.stage_ms.items():
                    stages[name].append(ms)
                yield (result.t_start_ns, result.t_end_ns), result.flow, result.solve_ms

        with closing(Pipeline(config, self.camera)) as pipeline:
            measured = self._summarise(runs(pipeline))
        # A stage that only some windows have takes no time in the others.
        padded = {name: ms + [0] * (measured.windows - len(ms)) for name, ms in stages.items()}
        return replace(measured, stage_ms={name: median(ms) for name, ms in padded.items()})

    def match_images(self) -> Measurement:
        """OpenCV's DIS flow, making its images included."""
        peer = DisFlow(View(self.camera, self.config.rectify), self.events)

        def run(span: Span) -> _Run:
            began = time.perf_counter()
            return span, peer.flow(*span), (time.perf_counter() - began) * 1e3

        return self._summarise(map(run, self.spans))

    def afresh(self, laps: int = 0, compiling: bool = False) -> Cost:
        """Start a new process on it, with the arguments of `run_afresh`."""
        enough_s = _LEAD_IN * self.config.window_ms / 1000
        clip = self if laps else Clip.load(self.items, self.camera, self.config, enough_s)
        return run_afresh(self.config, self.camera, clip.items, laps, compiling)

    def score(self, flows: Mapping[Span, np.ndarray]) -> tuple[float | None, float | None]:
        """The mean error and flow warp loss of flows in px/s."""
        view, losses = View(self.camera, self.config.rectify), []
        errors: list[float] = []
        for (start_ns, end_ns), flow in flows.items():
            fired = events_between(self.events, start_ns, end_ns)
            window_s, (height, width) = (end_ns - start_ns) * 1e-9, flow.shape[:2]
            pixels = view.event_pixels[fired.y, fired.x]
            inside = ((pixels >= 0) & (pixels <= (width - 1, height - 1))).all(axis=1)
            phase = (fired.t_ns - start_ns) / (end_ns - start_ns)
            losses.append(flow_warp_loss(pixels[inside], phase[inside], flow * window_s))
            if self.truth and len(fired) and not view.rectify:
                mask = np.zeros((height, width), bool)
                mask[fired.y, fired.x] = True
                truth = self.truth(start_ns, end_ns).flow
                errors += (endpoint_error(flow * window_s, truth * window_s, mask) or ())[:1]
        return _mean(errors), _mean([loss for loss in losses if loss is not None])

    def scaled(self, side: float = 1.0, copies: int = 1) -> Clip:
        """The first windows with `side` times the pixels each way and `copies` of each event,
        scattered a little. It is for timing, and has no true flow."""
        old, rng, most = self.camera, np.random.default_rng(0), SETTINGS["max_events"].limits
        assert most
        camera = replace(
            old,
            width=int(side * old.width),
            height=int(side * old.height),
            **{name: side * getattr(old, name) for name in ("fx", "fy", "cx", "cy")},
            rectified_intrinsics=None,
            rectify_map=None,
        )
        config = replace(
            self.config,
            max_events=min(copies * self.config.max_events, int(most[1])),
            borrow_events=min(copies * self.config.borrow_events, int(most[1])),
        )

        def scatter(item: Item) -> Item:
            if not isinstance(item, Events):
                return item
            many = item[np.arange(len(item)).repeat(copies)]
            x, y = (side * (at + rng.uniform(-0.5, 1.5, len(at))) for at in (many.x, many.y))
            return replace(many, x=x, y=y, stamp_ns=item.stamp_ns)

        return Clip.load(map(scatter, self.items), camera, config, _SCALED_S)

    def _summarise(self, runs: Iterable[_Run]) -> Measurement:
        times_ms, flows = [], {}
        for number, (span, flow, ms) in enumerate(runs):
            times_ms.append(ms)
            if number % self.scored_every == self.scored_every // 2:
                flows[span] = flow
        median_ms, p95_ms, worst_ms = np.percentile(times_ms, (50, 95, 100)).tolist()
        # Scored afterwards: work in between would cool the caches as no flight does.
        return Measurement(len(times_ms), median_ms, p95_ms, worst_ms, *self.score(flows))


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None
