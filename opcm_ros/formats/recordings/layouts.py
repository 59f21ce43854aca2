"""From the file or folder that the user names, to the reader of its layout."""

from __future__ import annotations

from pathlib import Path

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import first_bytes, open_hdf5
from opcm_ros.formats.recordings import dsec, ecd, mvsec
from opcm_ros.formats.recordings.bag import storage_files
from opcm_ros.formats.recordings.bag_recording import read_bag
from opcm_ros.formats.recordings.contents import Contents

_KNOWN = "a ROS bag, an MVSEC or DSEC sequence, an AEDAT 4 file, or events as text"
_HDF5, _ROS1, _AEDAT = b"\x89HDF", b"#ROSBAG", b"#!AER-DAT"


def read_contents(path: Path, config: Config) -> Contents:
    if path.is_dir():
        path = _recording_in(path, config)
    if path.is_dir():
        return read_bag(path, config)
    start = first_bytes(path)
    if path.name == "metadata.yaml" or path.suffix == ".zstd":
        return read_bag(path.absolute().parent, config)
    if match := mvsec.PART.fullmatch(path.name):
        data = mvsec.parts(path, match[1], "data")
        if not data and path.suffix != ".bag":
            raise InputError(f"{path} has no events: put {match[1]}_data.bag or .hdf5 beside it")
        if data and (match[2] != "data" or _is_mvsec_bag(path, match[1])):
            return mvsec.read_mvsec(data[0], config)
    if start.startswith(_ROS1) or path.suffix in (".bag", ".mcap", ".db3"):
        return read_bag(path, config)
    if start.startswith(_HDF5) or path.suffix in (".h5", ".hdf5"):
        with open_hdf5(path) as file:
            is_mvsec, is_dsec, groups = "davis" in file, "events/t" in file, ", ".join(file)
        if not (is_mvsec or is_dsec):
            raise InputError(
                f"{path} holds {groups or 'nothing'}, but neither MVSEC's davis/left/events nor "
                f"DSEC's events/t: give {_KNOWN}"
            )
        return (mvsec.read_mvsec if is_mvsec else dsec.read_dsec)(path, config)
    if start.startswith(_AEDAT) or path.suffix == ".aedat4":
        from opcm_ros.formats.recordings.aedat4 import read_aedat4

        return read_aedat4(path, config)
    if path.suffix.lower() in (*ecd.SUFFIXES, ""):
        return ecd.read_ecd(path, config)
    way_out = "unpack it first" if path.suffix in (".zip", ".gz", ".tar") else f"give {_KNOWN}"
    raise InputError(f"{path} is not a recording that can be read: {way_out}")


def _is_mvsec_bag(path: Path, name: str) -> bool:
    """Anyone may call a bag `flight_data.bag`."""
    if path.suffix != ".bag":
        return False
    names_davis = b"topic=/davis/" in first_bytes(path, 1 << 20)
    beside = mvsec.parts(path, name, "gt") or path.with_name(f"{name}_odom.npz").is_file()
    return names_davis or bool(beside) or name.startswith(("indoor_", "outdoor_", "motorcycle"))


def _recording_in(folder: Path, config: Config) -> Path:
    """The one recording in a folder, or in the folders right below it."""
    found = _recordings(folder, config)
    if not found:
        below = sorted(child for child in folder.glob("[!.]*") if child.is_dir())
        found = [each for child in below for each in _recordings(child, config)]
    if not found:
        raise InputError(f"no recording in {folder}: give {_KNOWN}")
    if len(found) > 1:
        names = ", ".join(str(each.relative_to(folder)) for each in found[:8])
        raise InputError(f"{folder} holds {len(found)} recordings: name one, such as {names}")
    return found[0]


def _recordings(folder: Path, config: Config) -> list[Path]:
    files = sorted(file for file in folder.glob("[!.]*") if file.is_file())
    sequences: dict[str, Path] = {}
    for file in files:
        if (match := mvsec.PART.fullmatch(file.name)) and match[2] == "data":
            sequences.setdefault(match[1], mvsec.parts(folder / match[1], match[1], "data")[0])
    parts = storage_files(folder)
    stems = {part.name.partition(".")[0].rstrip("0123456789") for part in parts}
    texts = [f for f in files if f.suffix.lower() in ecd.SUFFIXES and "event" in f.stem.lower()]
    return (
        list(sequences.values())
        or dsec.find_events(folder, config.camera)
        or ([folder] if len(stems) == 1 else parts)
        or [file for file in texts if file.stem == "events"][:1]
        or [file for file in files if file.suffix in (".bag", ".aedat4", ".hdf5")]
        or texts
    )
