"""jAER's AEDAT 2.0 recordings of a DVS128 or a DAVIS, with their IMU."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.codecs.records import DavisDecoder, DavisImuDecoder, Dvs128Decoder
from opcm_ros.formats.files import warn
from opcm_ros.formats.recordings.beside import with_files_beside
from opcm_ros.formats.recordings.binary import WordFile, read_header
from opcm_ros.formats.recordings.contents import Contents, Source, davis_imu, stated_size
from opcm_ros.formats.recordings.sensor import DVS128_SIZE, Extent, inivation_size, note_guess

_LINE = rb"#[^\x00-\x08\x0a\x0e-\x1f]*\n"
_FULL_SCALE_COUNTS = 32768
_USUAL_DPS, _USUAL_G = 1000, 8
"""jAER's default ranges."""


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"#!AER-DAT2")


def read(path: Path, config: Config) -> Contents:
    header, start = read_header(path, _LINE, last=b"#End Of ASCII Header")
    chip = found[1] if (found := re.search(r"AEChip: *(?:\w+\.)*(\w+)", header)) else ""
    notes: list[str] = []
    words = WordFile(path, start, partial(DavisDecoder, None), notes)
    addresses = next(words.blocks(), np.empty(0, DavisDecoder.word))["address"]
    size = stated_size(config) or inivation_size(chip)
    if re.match("(?i)dvs128|tmpdiff128", chip) or (not chip and (addresses < 1 << 16).all()):
        words, size, imu = replace(words, new_decoder=Dvs128Decoder), DVS128_SIZE, None
    elif chip and not re.search("(?i)davis|sbret|dvs240|dvs346", chip):
        raise InputError(
            f"{path} is of the chip {chip[:40]}, which is neither a DVS128 nor a DAVIS: "
            "export its events as text with jAER"
        )
    else:
        if size is None:
            size = Extent.of(words.events()).likely
            note_guess(size, notes)
        words = replace(words, new_decoder=partial(DavisDecoder, size))
        imu = _imu(words, header)
    return with_files_beside(
        "aedat2", path, config, words.read, words.duration_ns(), size, notes, imu
    )


def _imu(words: WordFile, header: str) -> Source | None:
    def counts(skim: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return map(DavisImuDecoder().decode, words.blocks(skim))

    if not any(len(t_ns) for t_ns, _ in counts(skim=True)):
        return None
    dps, g = _full_scale(header, "gyro", 250), _full_scale(header, "accel", 2)
    if not (dps and g):
        warn(
            words.notes,
            f"{words.path} does not state the IMU's ranges: took {dps or _USUAL_DPS} °/s and "
            f"{g or _USUAL_G} g",
        )
    scales = np.repeat([dps or _USUAL_DPS, g or _USUAL_G], 3) / _FULL_SCALE_COUNTS
    return davis_imu(lambda: ((t, rows[:, [4, 5, 6, 0, 1, 2]] * scales) for t, rows in counts()))


def _full_scale(header: str, sensor: str, least: int) -> int | None:
    """From the preferences, whose keys changed over the years; the newest counts."""
    header = header.lower()
    if step := re.search(rf'imu\.?{sensor}fullscale" value="([0-3])"', header):
        return least << int(step[1])
    if named := re.search(rf'imu{sensor}scale" value="[a-z]+([0-9]{{1,4}})"', header):
        return int(named[1])
    if register := re.search(rf'imu\d_{sensor}_config" value="([0-9]{{1,3}})"', header):
        return least << (int(register[1]) >> 3 & 3)
    return None
