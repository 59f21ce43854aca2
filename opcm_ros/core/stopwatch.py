"""Where a window's time goes."""

from __future__ import annotations

from time import perf_counter


class Stopwatch:
    """Adds the milliseconds since the last lap to a named stage."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.stage_ms: dict[str, float] = {}
        self._last = perf_counter()

    def lap(self, stage: str) -> None:
        before, self._last = self._last, perf_counter()
        self.stage_ms[stage] = self.stage_ms.get(stage, 0.0) + (self._last - before) * 1e3
