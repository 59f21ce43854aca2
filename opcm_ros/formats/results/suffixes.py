"""Which writer a file's name asks for."""

from __future__ import annotations

from pathlib import Path

from opcm_ros.core.errors import InputError
from opcm_ros.formats.results.arrays import ArrayWriter
from opcm_ros.formats.results.flow_file import FlowWriter

_WAYS_OUT = {
    "flo": "use --flo DIR, which writes one file a window",
    "mp4 avi mov mkv webm gif": "use --video F.mp4",
    "npy pkl pickle pt pth mat": "end it with .npz for NumPy's arrays, or with .h5",
    "png jpg jpeg bmp tif tiff exr pfm pgm ppm webp svg pdf ply pcd "
    "txt csv tsv json yaml yml xml html md xlsx parquet zarr nc "
    "bag mcap db3 raw dat aedat aedat4 zip gz bz2 xz zst tar 7z": "end it with .h5 or .npz",
}
"""Suffixes of other formats. Any that is not listed, or none, gives HDF5."""


def writer_for(path: Path) -> type[FlowWriter | ArrayWriter]:
    suffix = path.suffix.lower().removeprefix(".")
    for suffixes, way_out in _WAYS_OUT.items():
        if suffix in suffixes.split():
            raise InputError(f"{path} names a format that --out does not write: {way_out}")
    return ArrayWriter if suffix == "npz" else FlowWriter
