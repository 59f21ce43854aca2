"""Get scans matched without holding up the flow.

small_gicp keeps Python's global lock for the tenth of a second that a scan takes, so a thread
is not enough: live, the matching runs in a child process, which is this module.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from opcm_ros.core.types import Scan, Twist
from opcm_ros.stream.frames import Transform
from opcm_ros.stream.lidar import LidarOdometry

_MAX_QUEUED = 64


class LidarFeed:
    """Hands `deliver` the twist of each scan, or the reason why it gave none."""

    def __init__(self, T_cam_lidar: Transform, deliver: Callable[[Twist | str], None]) -> None:
        self._T_cam_lidar, self._deliver = T_cam_lidar, deliver
        self._odometry = LidarOdometry(T_cam_lidar)
        self._queue: deque[Scan] = deque()
        self._newest: Scan | None = None
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._closed = False

    @property
    def queued(self) -> int:
        return len(self._queue)

    def enqueue(self, scan: Scan) -> bool:
        """Keep the scan for `drain`. Returns whether there was room."""
        if len(self._queue) >= _MAX_QUEUED:
            return False
        self._queue.append(scan)
        return True

    def drain(self) -> None:
        """Match every queued scan here and now, which gives the same result in every run."""
        while self._queue:
            self._deliver(self._odometry.add(self._queue.popleft()))

    def offer(self, scan: Scan) -> bool:
        """Match the scan in the background. Returns false if it displaced one still waiting."""
        with self._changed:
            displaced, self._newest = self._newest, scan
            if self._thread is None:
                self._thread = threading.Thread(target=self._relay, name="lidar", daemon=True)
                self._thread.start()
            self._changed.notify()
        return displaced is None

    def close(self) -> None:
        """Let the child process end after the scan in hand. Nothing more is delivered."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _take(self) -> Scan | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._newest is not None)
            scan, self._newest = self._newest, None
            return None if self._closed else scan

    def _relay(self) -> None:
        while not self._closed:
            try:
                self._talk_to_child()
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                self._deliver(f"the scan matcher ended ({error}) and is started again")
                with self._changed:
                    self._changed.wait_for(lambda: self._closed, timeout=1.0)

    def _talk_to_child(self) -> None:
        # In a session of its own the child is spared Ctrl-C. It ends when its input does.
        with subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            cwd=os.sep,  # Or `-m` would import from the working folder.
            start_new_session=True,
        ) as child:
            assert child.stdin
            assert child.stdout
            pickle.dump(self._T_cam_lidar, child.stdin)
            while (scan := self._take()) is not None:
                pickle.dump(scan, child.stdin, pickle.HIGHEST_PROTOCOL)
                child.stdin.flush()
                outcome = pickle.load(child.stdout)
                if not self._closed:
                    self._deliver(outcome)


def _serve() -> None:
    os.nice(5)  # The flow comes first.
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        replies = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)  # What small_gicp prints must not mix with the replies.
        odometry = LidarOdometry(pickle.load(sys.stdin.buffer))
        while True:
            replies.write(pickle.dumps(odometry.add(pickle.load(sys.stdin.buffer))))


if __name__ == "__main__":
    _serve()
