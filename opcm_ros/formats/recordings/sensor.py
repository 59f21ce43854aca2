"""The size of the sensor, for files that only hint at it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opcm_ros.core.camera import MAX_SIDE_PX
from opcm_ros.core.config import Config
from opcm_ros.core.types import Events
from opcm_ros.formats.calibration import ECD_SIZE, Size, states_no_size
from opcm_ros.formats.recordings.contents import calibrations_for

_COMMON = (ECD_SIZE, (304, 240), (346, 260), (640, 480), (1280, 720))
DVS128_SIZE = (128, 128)
_RARE = (DVS128_SIZE, (320, 240), (320, 320), (1280, 800), (1280, 960))
"""Taken only where the events reach their edges."""
SENSORS = _COMMON + _RARE
_STRAYS = 1e-3
"""The share of events that may lie anywhere without telling of the sensor."""
_EDGE_PX = 4
_ENOUGH_EVENTS = 5_000_000
_INIVATION = {
    "128": DVS128_SIZE,
    "132": (132, 104),
    "208": (208, 192),
    "240|sbret": ECD_SIZE,
    "346": (346, 260),
    "lite": (320, 240),
    "640|xplorer|cdavis|davisrgb": (640, 480),
}


def inivation_size(chip: str) -> Size | None:
    """From a name such as DAVIS240C."""
    return next((size for name, size in _INIVATION.items() if re.search(name, chip.lower())), None)


def size_in(text: str) -> Size | None:
    """From words such as `geometry: 1280,720`, `x@346,y@260` or `height=480;width=640`."""
    text = text.lower()
    names = (r"(?:width\b[ :=]{1,3}|x@)", r"(?:height\b[ :=]{1,3}|y@)")
    sides = [re.search(rf"\b{name}([0-9]{{1,9}})\b", text) for name in names]
    if sides[0] and sides[1]:
        return int(sides[0][1]), int(sides[1][1])
    pair = re.search(
        r"\b(?:geometry|resolution|sensor.size)[ :=]{1,3}([0-9]{2,9}) ?[x,;\t ] ?([0-9]{2,9})\b",
        text,
    )
    return (int(pair[1]), int(pair[2])) if pair else None


@dataclass(frozen=True)
class Extent:
    """How many of a recording's first events lie in each column and each row."""

    counts: np.ndarray

    @staticmethod
    def of(blocks: Iterable[Events], enough: int = _ENOUGH_EVENTS) -> Extent:
        """Reads until the events fill a usual sensor, or until there are `enough`."""
        extent, seen = Extent(np.zeros((2, MAX_SIDE_PX + 2), np.int64)), 0
        for block in blocks:
            for counts, axis in zip(extent.counts, (block.x, block.y), strict=True):
                counts += np.bincount(axis[axis < len(counts)], minlength=len(counts))
            seen += len(block)
            if seen >= enough or (extent.filled and extent.counts[:, 0].any()):
                break
        return extent

    @property
    def reach(self) -> Size:
        """The width and height that hold all but strays."""
        sums = self.counts.cumsum(axis=1)
        width, height = (int(each.searchsorted((1 - _STRAYS) * each[-1])) + 1 for each in sums)
        return width, height

    @property
    def filled(self) -> Size | None:
        """The usual sensor whose edges the events reach."""
        return next((size for size in SENSORS if _fills(self.reach, size)), None)

    @property
    def transposed(self) -> bool:
        """Whether they would fill one with x and y exchanged."""
        return any(_fills(self.reach[::-1], size) for size in _COMMON)

    @property
    def likely(self) -> Size:
        """The smallest common sensor that holds them."""
        fitting = (size for size in _COMMON if np.less_equal(self.reach, size).all())
        return next(fitting, self.reach)

    def counted_from_one(self, sizes: Iterable[Size]) -> bool:
        """Whether no event is at 0, and they span one of these sensors and end just past it."""
        if self.counts[:, 0].any() or not self.counts.any(axis=1).all():
            return False
        first, last = np.array([np.flatnonzero(counts)[[0, -1]] for counts in self.counts]).T
        spans = (np.subtract(size, last) for size in sizes)
        return any(spare.min() == 0 and (first + spare).min() <= _EDGE_PX for spare in spans)


def size_or_guess(extent: Extent, path: Path, config: Config, notes: list[str]) -> Size | None:
    """The sensor that the events fill; else None, if a calibration will tell; else a guess."""
    if extent.filled or calibration_tells_size(path, config):
        return extent.filled
    note_guess(extent.likely, notes)
    return extent.likely


def calibration_tells_size(events: Path, config: Config) -> bool:
    return not all(map(states_no_size, calibrations_for(events, config)))


def note_guess(size: Size, notes: list[str]) -> None:
    notes.append(f"took the sensor to be {size[0]}x{size[1]}; sensor_size says otherwise")


def _fills(reach: Size, size: Size) -> bool:
    return all(0 <= side - far <= _EDGE_PX for far, side in zip(reach, size, strict=True))
