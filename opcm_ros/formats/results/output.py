"""What every output of a run can do, and several of them written together."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from opcm_ros.core.errors import InputError
from opcm_ros.formats.results.disk import DiskError, disk_of, in_words

if TYPE_CHECKING:
    from opcm_ros.core.result import FlowResult


class Size(NamedTuple):
    """Bytes of one window. The first two differ where it is compressed."""

    least: float
    most: float
    while_writing: float = 0.0
    """What is at least needed besides, and given back at the end."""


class Output(Protocol):
    """Nothing is made before the first result, and what is written can be read however it ends."""

    goal: Path
    path: Path
    """Where the windows are. What is at `goal` already is replaced only by a complete run."""
    count: int

    def size(self, height: int, width: int) -> Size: ...

    def append(self, result: FlowResult) -> None:
        """Raises `DiskError` if there is no room. The windows before are then kept."""

    def close(self, complete: bool) -> None: ...


class Outputs:
    """One whose disk fills is closed, and the others go on. Its error is raised at the end."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._open = list(outputs)
        self._errors: list[DiskError] = []

    def __enter__(self) -> Outputs:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with ExitStack() as stack:
            for output in self._open:
                stack.callback(self._close, output, kind is None)
        if self._errors and kind is None:
            raise self._errors[0]

    def append(self, result: FlowResult) -> None:
        for output in list(self._open):
            try:
                output.append(result)
            except DiskError as error:
                self._errors.append(error)
                self._open.remove(output)
                self._close(output, complete=False)
        if not self._open:
            raise self._errors[0]

    def _close(self, output: Output, complete: bool) -> None:
        try:
            output.close(complete)
        except DiskError as error:
            self._errors.append(error)


def check_space(outputs: Sequence[Output], windows: int, height: int, width: int) -> None:
    """Refuse a run that is sure to fill a disk."""
    sizes = [(output.goal, output.size(height, width)) for output in outputs]
    for disk in {disk_of(goal) for goal, _ in sizes}:
        here = [(goal, size) for goal, size in sizes if size.least and disk_of(goal) == disk]
        needed = windows * sum(size.least + size.while_writing for _, size in here)
        if here and needed > (free := _free(here[0][0])):
            raise InputError(
                f"{windows} windows need at least {in_words(needed)} for "
                f"{' and '.join(str(goal) for goal, _ in here)}, but the disk at {disk} has "
                f"{in_words(free)} free: use --out with --compress or --maps none, fewer "
                "--windows, or another disk"
            )


def _free(path: Path) -> int:
    return shutil.disk_usage(path if path.exists() else path.parent).free
