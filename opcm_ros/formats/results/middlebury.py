"""A folder of Middlebury `.flo` files: each window's displacement in pixels."""

from __future__ import annotations

import re
import struct
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_folder, draft_of
from opcm_ros.formats.results.disk import writing
from opcm_ros.formats.results.output import Size

if TYPE_CHECKING:
    from opcm_ros.core.result import FlowResult

_TIMES = "flo_times.txt"
_OURS = re.compile(rf"\d{{6,}}\.flo|{re.escape(_TIMES)}")
_HEADER = struct.Struct("<4sii")


class FloWriter:
    """An `Output`: `000000.flo` and on, and a list of their windows. Other files are left alone."""

    def __init__(self, folder: Path, overwrite: bool = False) -> None:
        if folder.suffix.lower() == ".flo" or (folder.exists() and not folder.is_dir()):
            raise InputError(f"{folder} names a file, but each window gets its own: name a folder")
        check_folder(folder if folder.exists() else folder.parent)
        earlier = _ours(folder)
        if earlier and not overwrite:
            raise InputError(f"{earlier[0]} exists: choose another folder, or add --overwrite")
        self.goal, self._made = folder, False
        self.path, self.count = draft_of(folder / "flo") if earlier else folder, 0

    def size(self, height: int, width: int) -> Size:
        exact = _HEADER.size + 8 * height * width
        return Size(exact, exact)

    def append(self, result: FlowResult) -> None:
        span_ns, (height, width, _) = (result.t_start_ns, result.t_end_ns), result.flow.shape
        shift_px = result.flow * np.float32((span_ns[1] - span_ns[0]) * 1e-9)
        file = self.path / f"{self.count:06d}.flo"
        with writing(self.goal):
            if not self.path.exists():
                self.path.mkdir()
                self._made = True
            try:
                pixels = shift_px.astype("<f4").tobytes()
                file.write_bytes(_HEADER.pack(b"PIEH", width, height) + pixels)
                with (self.path / _TIMES).open("a") as times:
                    print(*(f"{Decimal(int(t_ns)).scaleb(-9):f}" for t_ns in span_ns), file=times)
            except BaseException:
                file.unlink(missing_ok=True)
                raise
        self.count += 1

    def close(self, complete: bool) -> None:
        if not self.count:
            (self.path / _TIMES).unlink(missing_ok=True)
            if self._made:
                self.path.rmdir()
        elif complete and self.path != self.goal:
            for file in _ours(self.goal):
                file.unlink()
            for file in _ours(self.path):
                file.rename(self.goal / file.name)
            self.path.rmdir()
            self.path = self.goal


def _ours(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*") if _OURS.fullmatch(file.name))
