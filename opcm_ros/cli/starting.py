"""Make a command's pipeline, with a bar while it compiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.core.interrupts import unwrapping_interrupts

if TYPE_CHECKING:
    from opcm_ros.core.camera import Camera
    from opcm_ros.core.config import Config
    from opcm_ros.stream.pipeline import Pipeline

_IMPORTED_FUNCTIONS, _AT_IMPORT = 50, 0.3
"""About how many the stream compiles as it is imported, and their share of a first start."""


def start_pipeline(config: Config, camera: Camera) -> Pipeline:
    """Make one, and say what was unusual. Call it while no other bar is shown."""
    from opcm_ros.core.progress import compiling, listen

    with _bar() as advance_to, unwrapping_interrupts():
        with listen(lambda done: advance_to(_AT_IMPORT * done)), compiling(_IMPORTED_FUNCTIONS):
            from opcm_ros.stream.pipeline import Pipeline
        with listen(lambda done: advance_to(_AT_IMPORT + (1 - _AT_IMPORT) * done)):
            pipeline = Pipeline(config, camera)
    stop_if_interrupted()
    for note in pipeline.notes:
        options.say(note)
    return pipeline


@contextmanager
def _bar() -> Iterator[Callable[[float], None]]:
    """It appears only if something has to be compiled."""
    bars: list[Callable[[float], None]] = []
    with ExitStack() as stack:

        def advance_to(share: float) -> None:
            if not bars:
                bars.append(stack.enter_context(options.progress("Compiling, this once", 1.0)))
            bars[0](share)

        yield advance_to
