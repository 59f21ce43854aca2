"""Prophesee's RAW (EVT2, EVT2.1, EVT3) and DAT files."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.codecs.records import DatDecoder
from opcm_ros.formats.files import first_bytes
from opcm_ros.formats.recordings.beside import with_files_beside
from opcm_ros.formats.recordings.binary import Decoder, WordFile, read_header
from opcm_ros.formats.recordings.contents import Contents, stated_size
from opcm_ros.formats.recordings.sensor import Extent, size_in, size_or_guess

_LINE = rb"%(?: [A-Za-z_]\w[^\x00-\x08\x0a-\x0c\x0e-\x1f]{0,4096}| ?\r?)\n"
_VGA, _HD = (640, 480), (1280, 720)
_SYSTEMS = {
    **dict.fromkeys((21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162), (_VGA, "2")),
    40: (_VGA, "3"),
    **dict.fromkeys((26, 31, 39), (_HD, "2")),
    **dict.fromkeys((30, 46, 48, 49, 50), (_HD, "3")),
}
"""The size and encoding that an older header leaves to its `system_ID`."""
_FIRST_LITTLE_ENDIAN_SYSTEM = 55
_LATEST_US = 2**52
_DAT_EVENTS = (b"\x00\x08", b"\x0c\x08")
"""The type and size of a DAT file's records, if they are changes of contrast."""


def recognises(path: Path, start: bytes) -> bool:
    if path.suffix.lower() == ".dat":  # People give that ending to text as well.
        return b"\0" in first_bytes(path, 1 << 14) and start.startswith((b"% ", *_DAT_EVENTS))
    return path.suffix.lower() == ".raw"


def read(path: Path, config: Config) -> Contents:
    header, start = read_header(path, _LINE, last=b"% end")
    fields = dict(re.findall(r"(?m)^% (\w+) +(.*\S)", header.lower()))
    system, t0_us = (_number(fields.get(key, "")) for key in ("system_id", "t0"))
    size, encoding = _SYSTEMS.get(system, (None, ""))
    notes: list[str] = []
    if path.suffix.lower() == ".dat":
        if first_bytes(path, start + 2)[start:] not in _DAT_EVENTS:
            raise InputError(
                f"{path} does not hold a camera's events: give the file that ends in _cd.dat or "
                "_td.dat"
            )
        words = WordFile(path, start + 2, partial(DatDecoder, fields.get("version") == "1"), notes)
    else:
        words = WordFile(path, start, _decoder(path, fields, system, encoding), notes)
    words = replace(words, offset_ns=1000 * t0_us)  # Converters keep a date there.
    size = stated_size(config) or size_in(header) or size
    size = size or size_or_guess(Extent.of(words.events()), path, config, notes)
    return with_files_beside(
        "prophesee", path, config, words.read, words.duration_ns(), size, notes
    )


def _number(text: str) -> int:
    return int(text) if re.fullmatch("[0-9]{1,16}", text) and int(text) < _LATEST_US else 0


def _decoder(path: Path, fields: dict[str, str], system: int, usual: str) -> Callable[[], Decoder]:
    from opcm_ros.formats.codecs.evt2 import Evt2Decoder, Evt21Decoder
    from opcm_ros.formats.codecs.evt3 import Evt3Decoder

    stated = fields.get("format", "").partition(";")[0] or fields.get("evt", "")
    encoding = re.sub(r"evt|\.0|\.|\s", "", stated) or usual
    if encoding == "21":
        order = re.search("legacy|little", fields.get("format", "") + fields.get("endianness", ""))
        legacy = order[0] == "legacy" if order else 0 < system < _FIRST_LITTLE_ENDIAN_SYSTEM
        return partial(Evt21Decoder, legacy)
    if encoding in ("2", "3"):
        return Evt2Decoder if encoding == "2" else Evt3Decoder
    if stated:
        raise InputError(
            f"{path} is encoded as {stated[:40]!r}, not as EVT2, EVT2.1 or EVT3: convert it with "
            "Prophesee's metavision_file_to_dat"
        )
    raise InputError(
        f"{path} has no header that names its encoding, such as '% evt 3.0': "
        "check that it is a RAW file of Prophesee's"
    )
