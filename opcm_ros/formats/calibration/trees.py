"""YAML, JSON and XML as nested mappings of text, within limits that are checked first."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration.fields import Tree
from opcm_ros.formats.files import open_text

MAX_CHARACTERS, MAX_VALUES, MAX_DEPTH = 1_000_000, 100_000, 32
KNOWN = (
    "a calibration as Kalibr, ROS (camera_info), OpenCV, DV, dv-processing, Metavision, DSEC or "
    "ECD saves it"
)
_IGNORED = r"\A\s*%YAML.*|[\x1a\ufeff]|```.*|\\u[dD][89a-fA-F]\w\w"
"""OpenCV's first line, stray marks, a pasted code fence, and JSON's halves of a character."""
# This loader builds no objects, ignores tags such as !!opencv-matrix, and leaves numbers to
# `float`, which unlike YAML 1.1 reads 1e-5.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
    _check(path, len(text), MAX_CHARACTERS, "characters")
    return text


def read_tree(path: Path) -> Tree:
    """The file's first mapping, with every scalar as text. OpenCV's dialects are understood."""
    text = re.sub(_IGNORED, "", read_text(path)).expandtabs(2)
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    tree = _from_xml(text, path) if text.lstrip().startswith("<") else _from_yaml(text, path)
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a calibration: give {KNOWN}")
    return tree


def _from_yaml(text: str, path: Path) -> Any:
    try:
        _check_yaml(text, path)
        return next((tree for tree in list(yaml.load_all(text, _LOADER)) if tree), None)
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {min(mark.line + 1, len(text.splitlines()))}," if mark else ""
        problem = getattr(error, "problem", "not text")
        if "nesting" in str(problem):  # The parser looks ahead, and has a limit of its own.
            _check(path, MAX_DEPTH + 1, MAX_DEPTH, "levels of nesting")
        raise InputError(f"{path}{where} is not YAML ({problem}): give {KNOWN}") from None


def _check_yaml(text: str, path: Path) -> None:
    """An alias counts as all that it stands for, so a few lines cannot unfold into millions."""
    values = 0
    anchors: dict[str | None, tuple[int, int]] = {}
    """The values and levels under each."""
    unclosed: list[tuple[str | None, int]] = []
    deepest = [0]
    for event in yaml.parse(text, _LOADER):
        depth = len(unclosed)
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = (MAX_VALUES, 0)  # An alias inside itself has no end.
            unclosed.append((event.anchor, values))
            deepest.append(depth + 1)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), below = unclosed.pop(), deepest.pop()
            anchors[anchor] = values - before, below - depth + 1
            deepest[-1] = max(deepest[-1], below)
        elif isinstance(event, yaml.AliasEvent):
            count, levels = anchors.get(event.anchor, (1, 0))
            values, deepest[-1] = values + count, max(deepest[-1], depth + levels)
        elif isinstance(event, yaml.ScalarEvent):
            # A long text that is repeated takes room as many values would.
            anchors[event.anchor] = 1 + len(event.value) // 64, 0
            values += 1
        _check(path, values, MAX_VALUES, "values, its aliases unfolded")
        _check(path, deepest[-1], MAX_DEPTH, "levels of nesting")


def _from_xml(text: str, path: Path) -> Any:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which are not read: write them out")
    _check(path, text.count("<"), MAX_VALUES, "tags")

    def plain(element: ElementTree.Element, depth: int) -> Any:
        _check(path, depth, MAX_DEPTH, "levels of nesting")
        if len(element):
            return {child.tag: plain(child, depth + 1) for child in element}
        words = (element.text or "").replace('"', "").split()
        return words[0] if len(words) == 1 else words

    try:
        return plain(ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text)), 1)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not XML ({error}): give {KNOWN}") from None


def _check(path: Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{path} has more than the limit of {limit:,} {what}: check that it is the right file"
        )
