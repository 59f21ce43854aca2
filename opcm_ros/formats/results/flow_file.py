"""The flow file: HDF5, one row of each data set for each window."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float32

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.result import FlowResult
from opcm_ros.formats.files import check_output, draft_of, open_hdf5

FORMAT_VERSION = 1


class FlowWriter:
    """Writes results as they come, so that the file can be read however the run ends.

    Nothing is made before the first result. A file that is there already is replaced only by a
    complete one: until then the results go to `path`, a draft beside it.
    """

    def __init__(
        self, path: str | os.PathLike[str], config: Config, overwrite: bool = False
    ) -> None:
        self._goal, self._config = Path(path), config
        check_output(self._goal, overwrite)
        self.path = draft_of(self._goal) if self._goal.exists() else self._goal
        self.count = 0
        self._file: h5py.File | None = None

    def __enter__(self) -> FlowWriter:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._file is None:
            return
        for column in self._file.values():  # An interruption may have left a row half written.
            column.resize(self.count, axis=0)
        self._file.attrs["complete"] = kind is None
        self._file.close()
        if not self.count:
            self.path.unlink()
        elif kind is None:
            self.path = self.path.replace(self._goal)

    def append(self, result: FlowResult) -> None:
        row: dict[str, Any] = {"flow": np.asarray(result.flow, np.float32)}
        if self._config.prior == "rigid":
            row["confidence"] = np.asarray(result.confidence, np.float32)
            row["depth"] = np.asarray(result.depth, np.float32)
            row["moving"] = np.asarray(result.moving, np.bool_)
        row["status"], row["solve_ms"] = result.status, np.float64(result.solve_ms)
        row["t_start"], row["t_end"] = np.int64(result.t_start_ns), np.int64(result.t_end_ns)
        if self._file is None:
            self._file = h5py.File(self.path, "w", locking=False, rdcc_nbytes=0)
            self._lay_out(self._file, row)
        for name, value in row.items():
            column = self._file[name]
            column.resize(self.count + 1, axis=0)
            column[self.count] = value
        self._file.flush()
        self.count += 1

    def _lay_out(self, file: h5py.File, row: dict[str, Any]) -> None:
        file.attrs.update(asdict(self._config), format_version=FORMAT_VERSION, complete=False)
        for name, value in row.items():
            shape = np.shape(value)
            file.create_dataset(
                name,
                (0, *shape),
                h5py.string_dtype() if name == "status" else value.dtype,
                maxshape=(None, *shape),
                chunks=(1, *shape) if shape else (256,),
                # Floats hardly shrink, and would take longer to pack than they took to solve.
                compression="gzip" if name == "moving" else None,
            )


class FlowFile:
    """Reads a flow file. `t_start` and `t_end` are int64 nanoseconds on the events' clock."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with ExitStack() as stack:
            self._file = file = stack.enter_context(open_hdf5(self.path))
            self.config = {
                k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()
            }
            version = self.config.pop("format_version", None)
            self.complete = self.config.pop("complete", True)
            if version is None:
                raise InputError(f"{path} has no format_version: give a file that opcm flow wrote")
            if version != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, but this opcm reads {FORMAT_VERSION}: "
                    "upgrade opcm_ros"
                )
            shape = file["flow"].shape
            if len(shape) != 4 or shape[3] != 2:
                raise InputError(f"the flow in {path} has shape {shape}, not (N, H, W, 2)")
            _, self.height, self.width, _ = shape
            count = min(len(file[name]) for name in ("flow", "t_start", "t_end"))
            self.t_start = file["t_start"][:count].astype(np.int64)
            self.t_end = file["t_end"][:count].astype(np.int64)
            self._close = stack.pop_all().close

    def __enter__(self) -> FlowFile:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def __len__(self) -> int:
        return len(self.t_end)

    def flow(self, index: int) -> Float32[np.ndarray, "height width 2"]:
        """Of one window, in px/s."""
        try:
            return self._file["flow"][index].astype(np.float32, copy=False)
        except OSError:
            raise InputError(f"window {index} of {self.path} is damaged: make it again") from None
