"""Before the first window: the camera to solve with, and a bar while the solver compiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.cli.signals import stop_if_interrupted

if TYPE_CHECKING:
    from opcm_ros.core.camera import Camera
    from opcm_ros.core.config import Config
    from opcm_ros.formats.recordings.recording import Recording
    from opcm_ros.stream.pipeline import Pipeline

_NO_CALIBRATION = (
    "no calibration: the lens is guessed, so there is flow but nothing in metres. One given with "
    "--calibration FILE adds depth and velocity, and lets a gyro or odometry guide the flow fully"
)


def camera_of(recording: Recording) -> Camera:
    """The recording's calibration, or a guess and a note of what that costs."""
    from opcm_ros.core.camera import Camera

    if recording.calibrated:
        return recording.camera
    options.say(_NO_CALIBRATION)
    return Camera.guess(recording.width, recording.height)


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
