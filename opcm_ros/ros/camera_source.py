"""Where the node's camera comes from: a file, `camera_info`, or a guess until that arrives."""

from __future__ import annotations

import time
from collections.abc import Callable

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.formats.calibration import load_calibration
from opcm_ros.formats.recordings.contents import stated_size
from opcm_ros.ros.inputs import Inputs

_GRACE_S = 2.0
"""For `camera_info` to be discovered and to speak: first by itself, then once events have come."""
_PATIENCE_S = 10.0
"""For any word of the camera, before a warning: a player may still be opening its recording."""


class CameraSource:
    """Polled by the thread that reads the inputs."""

    def __init__(self, config: Config, inputs: Inputs, warn: Callable[[str], None]) -> None:
        self._inputs, self._warn, self._lossless = inputs, warn, not config.realtime
        self._file: Camera | None = None
        if config.calibration not in ("", "none"):
            self._file = load_calibration(config.calibration, config.camera, stated_size(config))
        self._started_s = time.monotonic()
        self._size: tuple[int, int] | None = None
        self._sized_s = 0.0

    def first(self) -> Camera | None:
        """The camera to start with; None until there is one."""
        if self._file:
            return self._file
        camera, reason = self._inputs.read_camera() or self._guess_from_events() or (None, "")
        if camera and not self._lossless:
            # Live, a subscription means that the node is ready, and a player waits for that.
            self._inputs.events.forget()
        if reason:
            self._warn(
                "no calibration: the flow comes from a guessed lens, less exactly and with no "
                f"depth or velocity in metres; {reason}"
            )
        return camera

    def calibrated(self) -> Camera | None:
        """A calibration that has arrived since the guess."""
        camera, _ = self._inputs.read_camera() or (None, "")
        return camera if camera and camera.calibrated else None

    def _guess_from_events(self) -> tuple[Camera, str] | None:
        now_s = time.monotonic()
        if self._size is None and now_s > self._started_s + _GRACE_S:
            self._size, self._sized_s = self._inputs.sensor_size(self._lossless), now_s
            if self._size is None and now_s > self._started_s + _PATIENCE_S:
                self._warn(f"silent events: {self._inputs.events.why_silent()}")
        if self._size is None or now_s < self._sized_s + _GRACE_S:
            return None
        silence = self._inputs.camera_info.why_silent()
        return Camera.guess(*self._size), f"set the calibration parameter to a file ({silence})"
