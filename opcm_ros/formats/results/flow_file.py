"""The flow file: HDF5, one row of each data set for each window."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from jaxtyping import Float32

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_output, draft_of, open_hdf5
from opcm_ros.formats.results.columns import MAPS, ROUNDING, choose_maps, rounded, row_of
from opcm_ros.formats.results.disk import check_room, writing
from opcm_ros.formats.results.output import Size

if TYPE_CHECKING:
    from opcm_ros.core.result import FlowResult

FORMAT_VERSION = 1
_PACKED_BYTES_A_PIXEL = (0.1, 4.0)
"""From a still scene to the most that a busy one takes."""
_INDEX_BYTES = 200_000
"""Room for HDF5's own tables to grow."""


class FlowWriter:
    """An `Output`. Each window is on the disk before the next is taken.

    Args:
        maps: Those to store beside the flow; by default all that the settings give.
        compress: Round as `ROUNDING` says, and pack with filters that every HDF5 has.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        config: Config,
        overwrite: bool = False,
        maps: Iterable[str] | None = None,
        compress: bool = False,
    ) -> None:
        self.goal, self._config = Path(path), config
        self._maps, self._compress = choose_maps(config, maps), compress
        check_output(self.goal, overwrite)
        self.path = draft_of(self.goal) if self.goal.exists() else self.goal
        self.count = 0
        self._file: h5py.File | None = None
        self._made = False

    def size(self, height: int, width: int) -> Size:
        if self._compress:
            return Size(*(height * width * each for each in _PACKED_BYTES_A_PIXEL))
        exact = height * width * (8 + 4 * sum(MAPS[name] is np.float32 for name in self._maps))
        return Size(exact, exact)

    def append(self, result: FlowResult) -> None:
        row = row_of(result, self._maps)
        if self._compress:
            row = rounded(row)
        with writing(self.goal):
            if not self._made:
                self._made = True
                self.path.touch()
            check_room(self.path, int(self.size(*result.flow.shape[:2]).most) + _INDEX_BYTES)
            if self._file is None:
                self._file = h5py.File(self.path, "w", locking=False, rdcc_nbytes=0)
                self._lay_out(self._file, row)
            for name, value in row.items():
                column = self._file[name]
                column.resize(self.count + 1, axis=0)
                column[self.count] = value
            self._file.flush()
        self.count += 1

    def close(self, complete: bool) -> None:
        if self._file is not None:
            with writing(self.goal), self._file as file:
                for column in file.values():  # An interruption may have left a row half written.
                    column.resize(self.count, axis=0)
                file.attrs.modify("complete", complete)
        if self._made and not self.count:
            self.path.unlink(missing_ok=True)
        elif self.count and complete:
            self.path = self.path.replace(self.goal)

    def _lay_out(self, file: h5py.File, row: dict[str, Any]) -> None:
        file.attrs.update(asdict(self._config), format_version=FORMAT_VERSION, complete=False)
        for name, value in row.items():
            shape, packed = np.shape(value), self._compress and name in ROUNDING
            chunks = (1, *shape) if len(shape) > 1 else (256, *shape)
            column = file.create_dataset(
                name,
                (0, *shape),
                h5py.string_dtype() if name == "status" else value.dtype,
                maxshape=(None, *shape),
                # The flow's x and y pack better apart.
                chunks=(*chunks[:3], 1) if packed and name == "flow" else chunks,
                # Floats that are not rounded hardly shrink, and take longer to pack than to solve.
                compression="gzip" if packed or name == "moving" else None,
                shuffle=packed,
            )
            if packed:
                column.attrs["rounding"] = ROUNDING[name]


class FlowFile:
    """Reads a flow file. `t_start` and `t_end` are int64 nanoseconds on the events' clock."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if self.path.suffix.lower() in (".npz", ".flo") or self.path.is_dir():
            raise InputError(f"{path} is an export, not a flow file: make one with --out F.h5")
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
