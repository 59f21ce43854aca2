"""Make a command's pipeline, with a bar while it compiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.cli.signals import stop_if_interrupted

if TYPE_CHECKING:
    from opcm_ros.core.camera import Camera
    from opcm_ros.core.config import Config
    from opcm_ros.stream.pipeline import Pipeline


def start_pipeline(config: Config, camera: Camera) -> Pipeline:
    """Make one, and say what was unusual. Call it while no other bar is shown."""
    from opcm_ros.stream.pipeline import Pipeline

    with _compiling():
        pipeline = Pipeline(config, camera)
    stop_if_interrupted()
    for note in pipeline.notes:
        options.say(note)
    return pipeline


@contextmanager
def _compiling() -> Iterator[None]:
    """The bar appears only if something has to be compiled."""
    from opcm_ros.core.progress import listen

    bars: list[Callable[[float], None]] = []
    with ExitStack() as stack:

        def advance_to(share: float) -> None:
            if not bars:
                bars.append(stack.enter_context(options.progress("Compiling, this once", 1.0)))
            bars[0](share)

        with listen(advance_to):
            yield
