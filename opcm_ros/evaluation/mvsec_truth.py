"""MVSEC's ground-truth flow, read a map at a time: a sequence's maps take many gigabytes."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.errors import InputError
from opcm_ros.evaluation.protocol import Truth
from opcm_ros.formats.files import first_bytes, open_hdf5
from opcm_ros.formats.recordings.mvsec import seconds_to_ns

Map = Float[np.ndarray, "height width 2"]

HDF5_FLOW = "davis/left/flow_dist"
# Times, x and y. The second set of names is outdoor_night1's.
_NPZ_NAMES = (
    ("timestamps", "x_flow_dist", "y_flow_dist"),
    ("ts", "x_flow_tensor", "y_flow_tensor"),
)


class FlowMaps:
    """Map k is the displacement in pixels from time k to time k + 1."""

    def __init__(
        self, t_s: Float[np.ndarray, " n"], shape: tuple[int, ...], read: Callable[[int], Map]
    ) -> None:
        if len(shape) != 3 or len(t_s) != shape[0] or len(t_s) < 2 or not (np.diff(t_s) > 0).all():
            raise InputError(
                f"ground truth of shape {shape} with {len(t_s)} times is not two or more maps at "
                "rising times: download it again"
            )
        self.t_ns = seconds_to_ns(t_s)
        self.height, self.width = shape[1:]
        # Windows overlap, and a compressed file can only be read forwards cheaply.
        self._read = lru_cache(maxsize=32)(read)

    def displacement(self, start_ns: int, end_ns: int, margin_px: tuple[int, int]) -> Truth:
        """Carry each pixel of the crop through the maps that the window covers.

        A component that meets a zero, which marks missing depth, or leaves the crop becomes zero.
        A window shorter than a map's interval takes the map at its start alone, scaled.
        """
        left, top = margin_px
        rows, columns = self.height - 2 * top, self.width - 2 * left
        first = max(int(self.t_ns.searchsorted(start_ns, "right")) - 1, 0)
        last = min(int(self.t_ns.searchsorted(end_ns)), len(self.t_ns) - 1)
        if end_ns - start_ns < self.t_ns[first + 1] - self.t_ns[first]:
            start_ns, end_ns = self.t_ns[first], self.t_ns[first] + end_ns - start_ns
            last = first + 1
        pixels = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))).astype(np.float32)
        moved = np.zeros_like(pixels)
        known = np.ones(pixels.shape, bool)
        for k in range(first, last):
            begins, ends = self.t_ns[k : k + 2]
            share = float((min(ends, end_ns) - max(begins, start_ns)) / (ends - begins))
            crop = self._read(k)[top : top + rows, left : left + columns]
            x, y = cv2.split(pixels + moved)
            step = cv2.remap(crop, x, y, cv2.INTER_NEAREST)
            known &= step != 0
            moved += share * step
        moved[~known] = 0
        return moved, (moved[..., 0] != 0) | (moved[..., 1] != 0)


@contextmanager
def open_flow_maps(path: Path) -> Iterator[FlowMaps]:
    """From `<sequence>_gt.hdf5` or `<sequence>_gt_flow_dist.npz`."""
    with (_open_npz if first_bytes(path).startswith(b"PK") else _open_hdf5)(path) as maps:
        yield maps


def _as_map(x: np.ndarray, y: np.ndarray) -> Map:
    flow = np.dstack([x, y]).astype(np.float32)
    flow[~np.isfinite(flow).all(axis=-1)] = 0
    return flow


@contextmanager
def _open_hdf5(path: Path) -> Iterator[FlowMaps]:
    with open_hdf5(path) as file:
        flow, t_s = file[HDF5_FLOW], file[f"{HDF5_FLOW}_ts"][:].ravel()
        yield FlowMaps(t_s, (len(flow), *flow.shape[2:]), lambda k: _as_map(*flow[k]))


@contextmanager
def _open_npz(path: Path) -> Iterator[FlowMaps]:
    with ExitStack() as stack:
        with _naming_damage(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            held = {name.removesuffix(".npy") for name in archive.namelist()}
            names = next((names for names in _NPZ_NAMES if held.issuperset(names)), None)
            if names is None:
                raise InputError(
                    f"{path} holds {', '.join(sorted(held))}, but not {', '.join(_NPZ_NAMES[0])}: "
                    "use the sequence's _gt_flow_dist.npz"
                )
            times, *flows = (stack.enter_context(archive.open(f"{name}.npy")) for name in names)
            t_s = np.lib.format.read_array(times).ravel()
            x, y = map(_Stack, flows)

        def read(k: int) -> Map:
            with _naming_damage(path):
                return _as_map(x[k], y[k])

        yield FlowMaps(t_s, x.shape, read)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}): download it again") from None


class _Stack:
    """The images of a `.npy` array inside a zip, which NumPy could only load whole."""

    def __init__(self, file: IO[bytes]) -> None:
        npy = np.lib.format
        old = npy.read_magic(file) == (1, 0)
        header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        self.shape, column_major, self._dtype = header
        if column_major:
            raise ValueError("its maps are stored column by column")
        self._file, self._start = file, file.tell()

    def __getitem__(self, k: int) -> np.ndarray:
        size = int(np.prod(self.shape[1:])) * self._dtype.itemsize
        self._file.seek(self._start + k * size)
        return np.frombuffer(self._file.read(size), self._dtype).reshape(self.shape[1:])
