"""A video of events, flow and warped events side by side."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np

from opcm_ros.core.errors import InputError
from opcm_ros.core.result import FlowResult
from opcm_ros.formats.files import check_output, draft_of
from opcm_ros.pictures.panels import panel

_CODECS = {".mp4": "mp4v", ".avi": "MJPG"}
"""Those that OpenCV's wheels can write."""
_MAX_FRAMES_PER_S = 60.0


class VideoWriter:
    """One frame for each window, at the recording's pace or slower.

    As with the flow file, a video that is there already is replaced only by a complete one.
    """

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        if path.suffix.lower() not in _CODECS:
            raise InputError(f"cannot write the video {path}: end its name with .mp4 or .avi")
        check_output(path, overwrite)
        self._goal, self._path = path, draft_of(path) if path.exists() else path
        self._video: cv2.VideoWriter | None = None

    def __enter__(self) -> VideoWriter:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._video is not None:
            self._video.release()
            if kind is None:
                self._path.replace(self._goal)

    def append(self, result: FlowResult) -> None:
        frame = panel(result)
        # The codecs take only even sizes.
        frame = np.pad(frame, [(0, frame.shape[0] % 2), (0, frame.shape[1] % 2), (0, 0)])
        if self._video is None:
            rate = min(round(1e9 / (result.t_end_ns - result.t_start_ns), 2), _MAX_FRAMES_PER_S)
            codec = cv2.VideoWriter.fourcc(*_CODECS[self._path.suffix.lower()])
            # An absolute path cannot be taken for an address.
            video = cv2.VideoWriter(str(self._path.absolute()), codec, rate, frame.shape[1::-1])
            if not video.isOpened():
                raise InputError(f"this OpenCV cannot write {self._goal}: try .avi")
            self._video = video
        self._video.write(frame)
