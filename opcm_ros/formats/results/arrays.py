"""The flow file's data sets as NumPy arrays in one `.npz`."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.formats.files import check_output, draft_of
from opcm_ros.formats.results.disk import writing
from opcm_ros.formats.results.flow_file import FlowWriter
from opcm_ros.formats.results.output import Size

if TYPE_CHECKING:
    from opcm_ros.core.result import FlowResult


class ArrayWriter:
    """An `Output`, with the arguments of `FlowWriter`.

    A zip takes one array after another, so the windows gather in a flow file beside it. If the
    zip cannot be made, that file stays, and is `path`.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        overwrite: bool = False,
        maps: Iterable[str] | None = None,
        compress: bool = False,
    ) -> None:
        check_output(path, overwrite)
        self.goal, self._config, self._compress = path, config, compress
        self.path, self.count = draft_of(path.with_suffix(".h5")), 0
        self._gathered = FlowWriter(self.path, config, False, maps, compress)
        self._most_bytes = 0.0

    def size(self, height: int, width: int) -> Size:
        size = self._gathered.size(height, width)
        return size._replace(while_writing=size.least)

    def append(self, result: FlowResult) -> None:
        self._gathered.append(result)
        self.count += 1
        self._most_bytes += self.size(*result.flow.shape[:2]).most

    def close(self, complete: bool) -> None:
        self._gathered.close(complete)
        if not self.count:
            return
        draft = draft_of(self.goal)
        try:
            with writing(self.goal):
                self._pack(draft, zipfile.ZIP_DEFLATED if self._compress else zipfile.ZIP_STORED)
                # A zip cannot shuffle bytes as HDF5 does. LZMA makes up for that, but slowly.
                if self._compress and draft.stat().st_size > self._most_bytes:
                    self._pack(draft, zipfile.ZIP_LZMA)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        gathered, replaces = self.path, complete or not self.goal.exists()
        self.path = draft.replace(self.goal) if replaces else draft
        gathered.unlink()

    def _pack(self, path: Path, method: int) -> None:
        with (
            h5py.File(self.path, "r", locking=False) as file,
            zipfile.ZipFile(path, "w", method) as archive,
        ):
            columns = dict(file.items())
            columns["status"] = np.array(file["status"].asstr()[: self.count], np.str_)
            columns["settings"] = np.array(json.dumps(asdict(self._config)))
            columns |= {name: np.array(file.attrs[name]) for name in ("format_version", "complete")}
            for name, column in columns.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = {"descr": column.dtype.str, "fortran_order": False}
                    np.lib.format.write_array_header_1_0(member, header | {"shape": column.shape})
                    for part in column if column.ndim > 2 else [column[...]]:
                        member.write(part.tobytes())
