"""A video of the labelled panels."""

from __future__ import annotations

from pathlib import Path

import cv2

from opcm_ros.core.errors import InputError
from opcm_ros.core.result import FlowResult
from opcm_ros.formats.files import check_output, draft_of
from opcm_ros.formats.results.disk import DiskError, check_room, disk_of, writing
from opcm_ros.formats.results.output import Size
from opcm_ros.pictures.panels import Painter

_CODECS = {".mp4": "mp4v", ".avi": "MJPG"}
"""Those that OpenCV's wheels can write."""
_MAX_FRAMES_PER_S = 60.0
_FRAME_BYTES = 400_000
"""Generous: most frames take a quarter of it."""
_BUFFER_BYTES, _INDEX_BYTES_A_FRAME = 300_000, 32
"""What the encoder still has to write when it is closed. Without it, the video does not play."""


class VideoWriter:
    """An `Output`: one frame for each window, at the recording's pace or slower.

    Args:
        max_px_s: The speed drawn in full colour; 0 adapts to the flow.
    """

    def __init__(self, path: Path, overwrite: bool = False, max_px_s: float = 0.0) -> None:
        if path.suffix.lower() not in _CODECS:
            raise InputError(f"cannot write the video {path}: end its name with .mp4 or .avi")
        check_output(path, overwrite)
        self.goal, self._painter = path, Painter(max_px_s)
        self.path, self.count = draft_of(path) if path.exists() else path, 0
        self._video: cv2.VideoWriter | None = None
        self._made = False

    def size(self, height: int, width: int) -> Size:
        return Size(0, _FRAME_BYTES)

    def append(self, result: FlowResult) -> None:
        frame = self._painter.draw(result)
        with writing(self.goal):  # OpenCV says nothing of a write that fails.
            if not self._made:
                self._made = True
                self.path.touch()
            check_room(self.path, _FRAME_BYTES + _BUFFER_BYTES + _INDEX_BYTES_A_FRAME * self.count)
        if self._video is None:
            rate = min(round(1e9 / (result.t_end_ns - result.t_start_ns), 2), _MAX_FRAMES_PER_S)
            codec = cv2.VideoWriter.fourcc(*_CODECS[self.path.suffix.lower()])
            # An absolute path cannot be taken for an address.
            video = cv2.VideoWriter(str(self.path.absolute()), codec, rate, frame.shape[1::-1])
            if not video.isOpened():
                raise InputError(f"this OpenCV cannot write {self.goal}: try .avi")
            self._video = video
        self._video.write(frame)
        self.count += 1

    def close(self, complete: bool) -> None:
        if self._video is not None:
            self._video.release()
        if self.count and not self._plays():  # Something else took the last of the room.
            self.count = 0
            self.path.unlink()
            raise DiskError(
                f"cannot write {self.goal}: the disk at {disk_of(self.path)} is full or failing; "
                "free some space, or write elsewhere"
            )
        if self._made and not self.count:
            self.path.unlink(missing_ok=True)
        elif self.count and complete:
            self.path = self.path.replace(self.goal)

    def _plays(self) -> bool:
        video = cv2.VideoCapture(str(self.path.absolute()))
        frames = video.get(cv2.CAP_PROP_FRAME_COUNT)
        video.release()
        return frames >= self.count
