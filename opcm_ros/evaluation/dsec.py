"""DSEC's protocol: ground truth in PNG files, and the zip that its benchmark server takes."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.errors import InputError
from opcm_ros.evaluation.protocol import Protocol, Truth, WindowFlow
from opcm_ros.formats.files import draft_of, first_bytes
from opcm_ros.formats.results.disk import DiskError, writing
from opcm_ros.formats.table import UNIT_NS, Table, to_ns
from opcm_ros.stream.schedule import check_windows

TEST_SEQUENCES = (
    "interlaken_00_b",
    "interlaken_01_a",
    "thun_01_a",
    "thun_01_b",
    "zurich_city_12_a",
    "zurich_city_14_c",
    "zurich_city_15_a",
)
_TIMES = "forward_timestamps.txt"
_TEST_TIMES = "test_forward_optical_flow_timestamps"
_ZERO, _STEPS_PER_PX = 2**15, 128


def find_times(folder: Path, sequence: str) -> Path | None:
    """A training sequence's list of windows, or a test sequence's CSV, in or near a folder."""
    folder = folder.resolve()
    places = [folder / "flow" / _TIMES, folder / _TIMES]
    places.append(folder / f"{sequence}_optical_flow_{_TIMES}")
    for near in (folder, *list(folder.parents)[:2]):
        places += [
            near / f"{sequence}.csv",
            near / _TEST_TIMES / f"{sequence}.csv",
            near / "train_optical_flow" / sequence / "flow" / _TIMES,
        ]
    return next(filter(Path.is_file, places), None)


def dsec_protocol(times: Path | None, size: tuple[int, int]) -> Protocol:
    """The windows listed in `times`, scored against the PNG files beside it if there are any."""
    protocol = Protocol("DSEC", "events in the rectified view", rectified=True)
    if times is None:
        protocol.warnings.append(
            f"only FWL is scored, on regular windows: put flow/{_TIMES} and flow/forward, or a "
            "test sequence's CSV, in the sequence's folder, or name the list with --truth"
        )
        return protocol
    rows = [cells for _, cells in Table(times).rows()]
    if len(rows[0]) not in (2, 3):
        raise InputError(f"{times} must have rows of from, to and perhaps a file index")
    windows = [(to_ns(row[0], UNIT_NS["us"]), to_ns(row[1], UNIT_NS["us"])) for row in rows]
    protocol.windows = np.array(check_windows(windows), np.int64)
    if len(rows[0]) == 3:
        protocol.file_numbers = [int(float(row[2])) for row in rows]
        protocol.warnings.append("only FWL is scored: DSEC keeps its test set's ground truth")
        return protocol

    # A single sequence's download names the list and the folder of PNG files after it.
    prefix = times.name.removesuffix(_TIMES)
    folder = times.with_name(f"{prefix}forward_event" if prefix.endswith("_flow_") else "forward")
    files = sorted(path for path in folder.glob("*.png") if path.stem.isdigit())
    if len(files) != len(windows):
        raise InputError(
            f"{times} lists {len(windows)} windows, but {folder} has {len(files)} PNG files: "
            "download the sequence's optical flow again"
        )
    by_window = dict(zip(windows, files, strict=True))
    protocol.truth = lambda start_ns, end_ns: read_flow_png(by_window[start_ns, end_ns], size)
    protocol.truth_name, protocol.dense = str(folder), True
    protocol.mask = "every pixel of the rectified view with valid ground truth"
    protocol.file_numbers = [int(path.stem) for path in files]
    return protocol


def read_flow_png(path: Path, size: tuple[int, int]) -> Truth:
    first_bytes(path)
    image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if image is None or image.dtype != np.uint16 or image.shape != (size[1], size[0], 3):
        raise InputError(
            f"{path} is not a 16-bit colour PNG of {size[0]}x{size[1]}: download it again"
        )
    # OpenCV's order is blue (valid), green (y), red (x).
    return (image[..., :0:-1].astype(np.float32) - _ZERO) / _STEPS_PER_PX, image[..., 0] == 1


def encode_flow_png(displacement_px: Float[np.ndarray, "height width 2"]) -> bytes:
    image = np.ones((*displacement_px.shape[:2], 3), np.uint16)
    image[..., :0:-1] = np.clip(np.rint(displacement_px * _STEPS_PER_PX + _ZERO), 0, 0xFFFF)
    return cv2.imencode(".png", image)[1].tobytes()


class Submission:
    """One sequence's folder in the zip."""

    def __init__(self, archive: zipfile.ZipFile, sequence: str, protocol: Protocol) -> None:
        assert protocol.windows is not None
        self._archive, self._sequence = archive, sequence
        self.unwritten = dict(zip(protocol.windows[:, 1], protocol.file_numbers, strict=True))
        """The file's number for the end of each window still to come."""

    def add(self, window: WindowFlow) -> None:
        name = f"{self._sequence}/{self.unwritten.pop(window.end_ns):06d}.png"
        self._archive.writestr(name, encode_flow_png(window.displacement_px))

    @property
    def missing(self) -> list[str]:
        """The test sequences that the zip does not have yet."""
        held = {name.partition("/")[0] for name in self._archive.namelist()}
        return [name for name in TEST_SEQUENCES if name not in held]


@contextmanager
def open_submission(
    path: Path, sequence: str, protocol: Protocol, overwrite: bool
) -> Iterator[Submission]:
    """Add a sequence to a zip, which changes only once every window is written."""
    if not protocol.file_numbers:
        raise InputError(
            "a submission needs a DSEC sequence and its list of windows: name the CSV of "
            f"{_TEST_TIMES} with --truth"
        )
    draft = draft_of(path)
    try:
        with writing(path), zipfile.ZipFile(draft, "w") as archive:
            if path.exists():
                _copy_others(path, archive, sequence, overwrite)
            yield (submission := Submission(archive, sequence, protocol))
        if submission.unwritten:
            raise InputError(
                f"the flow lacks {len(submission.unwritten)} of the windows that a submission "
                "needs: leave out --flow, so that they are solved"
            )
        draft.replace(path)
    except DiskError:
        raise
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot add to {path} ({error}): choose another path") from None
    finally:
        if draft.is_file():
            draft.unlink()


def _copy_others(path: Path, archive: zipfile.ZipFile, sequence: str, overwrite: bool) -> None:
    with zipfile.ZipFile(path) as old:
        for name in old.namelist():
            if name.partition("/")[0] != sequence:
                archive.writestr(name, old.read(name))
            elif not overwrite:
                raise InputError(f"{path} already holds {sequence}: add --overwrite to replace it")
