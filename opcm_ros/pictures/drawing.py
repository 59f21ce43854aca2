"""Text, keys and the layout of titled panels. Colour is in OpenCV's order, BGR."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from jaxtyping import UInt8

from opcm_ros.pictures.colors import flow_to_color

Picture = UInt8[np.ndarray, "height width 3"]
Color = tuple[int, int, int]

INK, FAINT, PAPER = (30, 30, 30), (95, 95, 95), (255, 255, 255)
LEAST_WIDTH_PX = 346
"""Of a panel, for its title and key to fit."""
_COLUMNS = 3
_GAP_PX, _HEADER_PX, _TITLE_PX, _KEY_PX = 10, 30, 26, 50
_FONT, _FONT_SCALE = cv2.FONT_HERSHEY_SIMPLEX, 0.45


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    image: Picture
    key: Picture


def sheet(header: str, panels: Sequence[Panel]) -> Picture:
    """Panels of one size in rows of three, under a line of text. Its sides are even, for video."""
    height, width = panels[0].image.shape[:2]
    step_x, step_y = max(width, LEAST_WIDTH_PX) + _GAP_PX, _TITLE_PX + height + _KEY_PX + _GAP_PX
    size = _HEADER_PX + -(-len(panels) // _COLUMNS) * step_y, _COLUMNS * step_x + _GAP_PX
    page = _blank(*(side + side % 2 for side in size))
    write(page, header, (_GAP_PX, 21), FAINT, 1.1)
    for number, panel in enumerate(panels):
        row, column = divmod(number, _COLUMNS)
        x, y = _GAP_PX + column * step_x, _HEADER_PX + row * step_y + _TITLE_PX
        write(page[:, : x + step_x - _GAP_PX], panel.title, (x, y - 7), INK, 1.2)
        page[y : y + height, x : x + width] = panel.image
        cv2.rectangle(page, (x - 1, y - 1), (x + width, y + height), FAINT)
        page[y + height + 4 :, x:][:_KEY_PX, :LEAST_WIDTH_PX] = panel.key
    return page


def write(
    page: Picture,
    text: str,
    at: tuple[int, int],
    color: Color = INK,
    size: float = 1.0,
    centred: bool = False,
) -> None:
    """`at` is the left end of the baseline, or its middle. Text that would not fit is shrunk."""
    scale = _FONT_SCALE * size
    length = cv2.getTextSize(text, _FONT, scale, 1)[0][0]
    x = max(at[0] - length // 2, 0) if centred else at[0]
    scale *= min(1.0, (page.shape[1] - x) / max(length, 1))
    cv2.putText(page, text, (x, at[1]), _FONT, scale, color, 1, cv2.LINE_AA)


@cache
def swatch_key(*entries: tuple[Color | None, str]) -> Picture:
    """One or two lines of text, each after its colour if it has one."""
    key = _blank(_KEY_PX, LEAST_WIDTH_PX)
    _list(key, 0, entries)
    return key


@cache
def wheel_key(full_px_s: float, *entries: tuple[Color | None, str]) -> Picture:
    """The colour of each direction and speed."""
    key, radius = _blank(_KEY_PX, LEAST_WIDTH_PX), _KEY_PX // 2 - 2
    offsets = np.dstack(np.meshgrid(*[np.arange(-radius, radius + 1)] * 2)) / radius
    inside = np.linalg.norm(offsets, axis=-1) <= 1
    key[1 : 2 * radius + 2, 1 : 2 * radius + 2][inside] = flow_to_color(offsets, 1.0)[inside]
    centre = (radius + 1, radius + 1)
    cv2.circle(key, centre, radius, FAINT, 1, cv2.LINE_AA)
    cv2.arrowedLine(key, centre, (2 * radius + 1, radius + 1), INK, 1, cv2.LINE_AA, tipLength=0.3)
    _list(key, _KEY_PX + 6, [(None, f"colour is direction; rim is {full_px_s:g} px/s"), *entries])
    return key


@cache
def bar_key(colormap: int, ticks: tuple[str, ...], *entries: tuple[Color | None, str]) -> Picture:
    """A colour map from its bright end to its dark one, with evenly spaced ticks."""
    key, left, length = _blank(_KEY_PX, LEAST_WIDTH_PX), 12, 190
    ramp = np.linspace(255, 0, length).astype(np.uint8)[None]
    key[5:17, left : left + length] = cv2.applyColorMap(ramp, colormap)
    for x, tick in zip(np.linspace(left, left + length - 1, len(ticks)), ticks, strict=True):
        cv2.line(key, (int(x), 17), (int(x), 20), INK)
        write(key, tick, (int(x), 35), centred=True)
    _list(key, left + length + 26, entries)
    return key


def _list(key: Picture, x: int, entries: Sequence[tuple[Color | None, str]]) -> None:
    for line, (color, text) in enumerate(entries):
        y = 16 + 19 * line
        if color:
            cv2.rectangle(key, (x, y - 11), (x + 12, y + 1), color, cv2.FILLED)
            cv2.rectangle(key, (x, y - 11), (x + 12, y + 1), FAINT)
        write(key, text, (x + 18 * bool(color), y))


def _blank(height: int, width: int) -> Picture:
    return np.full((height, width, 3), PAPER[0], np.uint8)
