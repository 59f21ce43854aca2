"""Where a window's time goes."""

from __future__ import annotations

from time import monotonic_ns


class Stopwatch:
    """Adds the milliseconds since the last lap to a named stage."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.stage_ms: dict[str, float] = {}
        self._first_ns = self._last_ns = monotonic_ns()

    @property
    def elapsed_s(self) -> float:
        return (monotonic_ns() - self._first_ns) * 1e-9

    def lap(self, stage: str, ended_ns: int | None = None) -> None:
        """The stage has ended now, or at that time on the monotonic clock."""
        before_ns, self._last_ns = self._last_ns, ended_ns or monotonic_ns()
        self.stage_ms[stage] = self.stage_ms.get(stage, 0.0) + (self._last_ns - before_ns) * 1e-6
