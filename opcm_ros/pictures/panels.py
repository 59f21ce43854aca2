"""A window's results as labelled panels, for someone who has not read the manual."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np
from jaxtyping import Bool, Float

from opcm_ros.core.result import FlowResult
from opcm_ros.pictures import drawing
from opcm_ros.pictures.colors import busy_count, counts_to_gray, flow_to_color
from opcm_ros.pictures.drawing import INK, Color, Panel, Picture

UNKNOWN, NOT_NEARING, MOVER = (205, 205, 205), (240, 205, 165), (50, 50, 225)
_LONGEST_SIDE_PX = 640
_ARROW_SPACING_PX = 32
_SPEEDS_PX_S = [digit * 10**power for power in range(1, 6) for digit in (1, 2, 5)]
_MIDDLE_DEPTHS_M = [2.0**power for power in range(-1, 8)]
_MIDDLE_CONTACT_S = 4.0
_OCTAVES = (-2, -1, 0, 1, 2)
"""The ticks of a scale of depth or time, about its middle."""
_TRUSTED_PX, _TRUSTED_SHARE = 0.5, 0.25
"""Flow fades once its bound passes this much a window plus this share of the flow itself."""
_GREY_AT = 3.0
"""And is all grey at so many times that."""
_SETTLING = 0.1
"""The share of the way by which a scale follows the scene in one window, so as not to flicker."""
_SLACK_OCTAVES = 0.85
"""How far the scene may stray from a scale before it changes: over half the widest step."""


class Painter:
    """Draws one window after another, on scales that change only when the scene does.

    Args:
        max_px_s: The speed drawn in full colour; 0 adapts to the flow.
        first_ns: The time that is shown as zero; by default the first window's start.
    """

    def __init__(self, max_px_s: float = 0.0, first_ns: int | None = None) -> None:
        self._max_px_s = max_px_s
        self._speed, self._depth = _Scale(_SPEEDS_PX_S, 100), _Scale(_MIDDLE_DEPTHS_M, 4)
        self._first_ns = first_ns

    def draw(
        self,
        result: FlowResult,
        true_flow: Float[np.ndarray, "height width 2"] | None = None,
    ) -> Picture:
        """Events, flow and warped events; below them depth, time to contact and movers, if any.

        The true flow, where it is given, takes the place of the warped events.
        """
        trust, warped = _trust(result), result.warped_image
        speeds = np.linalg.norm(result.flow[::4, ::4], axis=-1)[trust[::4, ::4] > 0.5]
        full_px_s = self._max_px_s or self._speed.follow(speeds, 98)
        black = busy_count(warped)
        events = _gray(result.event_image, black)
        panels = [
            Panel("Events", events, drawing.swatch_key((INK, "pixels whose brightness changed"))),
            _flow_panel("Optical flow", result.flow, full_px_s, trust),
        ]
        if true_flow is None:
            key = drawing.swatch_key((None, "sharper than the events if the flow is right"))
            panels.append(Panel("Events moved back along the flow", _gray(warped, black), key))
        else:
            panels.append(_flow_panel("True flow", true_flow, full_px_s))
        if (depth := result.depth) is not None:
            middle_m = self._depth.follow(depth[::4, ::4][np.isfinite(depth[::4, ::4])], 50)
            panels.append(_log_panel("Depth", depth, middle_m, "m", cv2.COLORMAP_VIRIDIS))
        if (contact := result.time_to_contact) is not None:
            scale = _MIDDLE_CONTACT_S, "s", cv2.COLORMAP_INFERNO
            panels.append(_log_panel("Time to contact", contact, *scale, endless="not nearing"))
        if result.moving is not None:
            panels.append(_mover_panel(events, result.moving))
        return drawing.sheet(self._header(result), panels)

    def _header(self, result: FlowResult) -> str:
        if self._first_ns is None:
            self._first_ns = result.t_start_ns
        keywords = dict.fromkeys(note.partition(":")[0] for note in result.notes)
        return (
            f"t = {(result.t_end_ns - self._first_ns) * 1e-9:.3f} s      "
            f"window {(result.t_end_ns - result.t_start_ns) * 1e-6:.3g} ms      "
            f"status: {', '.join(keywords) or 'ok'}"
        )


class _Scale:
    """One of a few round values. It is kept until the scene has clearly left it."""

    def __init__(self, steps: Sequence[float], usual: float) -> None:
        self._steps, self._value = steps, usual
        self._level: float | None = None

    def follow(self, values: Float[np.ndarray, " n"], percentile: float) -> float:
        if len(values):
            wanted = float(np.clip(np.percentile(values, percentile), self._steps[0], None))
            level, first = math.log2(wanted), self._level is None
            if self._level is not None and level < self._level + 1:  # A leap is followed at once.
                level = self._level + _SETTLING * (level - self._level)
            self._level = level
            if first or abs(level - math.log2(self._value)) > _SLACK_OCTAVES:
                self._value = min(self._steps, key=lambda step: abs(math.log2(step) - level))
        return self._value


def _trust(result: FlowResult) -> Float[np.ndarray, "height width"]:
    """1 where the error bound is small beside the flow, down to 0."""
    if result.error_bound is None:
        return np.ones(result.flow.shape[:2], np.float32)
    speed = np.hypot(result.flow[..., 0], result.flow[..., 1])
    allowed = _TRUSTED_PX * 1e9 / (result.t_end_ns - result.t_start_ns) + _TRUSTED_SHARE * speed
    return np.nan_to_num((_GREY_AT - result.error_bound / allowed) / (_GREY_AT - 1)).clip(0, 1)


def _flow_panel(
    title: str,
    flow: Float[np.ndarray, "height width 2"],
    full_px_s: float,
    trust: Float[np.ndarray, "height width"] | None = None,
) -> Panel:
    flow, entries = _fit(flow), [] if trust is None else [(UNKNOWN, "faded: not to be trusted")]
    trust = np.ones(flow.shape[:2], np.float32) if trust is None else _fit(trust)
    image = _blend(flow_to_color(flow, full_px_s), UNKNOWN, 1 - trust)
    half = _ARROW_SPACING_PX // 2
    for y in range(half, flow.shape[0], _ARROW_SPACING_PX):
        for x in range(half, flow.shape[1], _ARROW_SPACING_PX):
            reach = 0.4 * _ARROW_SPACING_PX * flow[y, x] / max(full_px_s, np.hypot(*flow[y, x]))
            if trust[y, x] > 0.5 and (length := 2 * float(np.hypot(*reach))) > 3:
                # In sixteenths of a pixel, or short arrows would point only a few ways.
                tail, tip = np.rint(16 * np.add((x, y), (-reach, reach))).astype(int).tolist()
                cv2.arrowedLine(image, tail, tip, INK, 1, cv2.LINE_AA, 4, min(5 / length, 0.5))
    return Panel(title, image, drawing.wheel_key(full_px_s, *entries))


def _log_panel(
    title: str,
    values: Float[np.ndarray, "height width"],
    middle: float,
    unit: str,
    colormap: int,
    endless: str = "",
) -> Panel:
    """Near is bright. `endless` is what an infinite value means."""
    values = _fit(values, smooth=False)
    octaves = np.log2(np.nan_to_num(values).clip(1e-6, 1e6) / middle)
    levels = np.interp(octaves, (_OCTAVES[0], _OCTAVES[-1]), (255, 0)).astype(np.uint8)
    image = cv2.applyColorMap(levels, colormap)
    image[np.isnan(values)] = UNKNOWN
    entries = [(UNKNOWN, "unknown")]
    if endless:
        image[np.isinf(values)] = NOT_NEARING
        entries.append((NOT_NEARING, endless))
    if np.isnan(values).all():
        middle_px = image.shape[1] // 2, image.shape[0] // 2
        drawing.write(image, "not known at present", middle_px, drawing.FAINT, centred=True)
    ticks = [f"{middle * 2.0**octave:g}" for octave in _OCTAVES]
    ticks[-1] += f"+ {unit}"
    return Panel(title, image, drawing.bar_key(colormap, tuple(ticks), *entries))


def _mover_panel(events: Picture, moving: Bool[np.ndarray, "height width"]) -> Panel:
    mask = _fit(moving.astype(np.uint8), smooth=False)
    image = _blend(127 + events // 2, MOVER, mask * np.float32(0.6))
    outlines = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    cv2.drawContours(image, outlines, -1, MOVER, 1, cv2.LINE_AA)
    key = drawing.swatch_key((MOVER, "motion that the camera's own does not explain"))
    return Panel("Things that move by themselves", image, key)


def _gray(counts: Float[np.ndarray, "height width"], black: float) -> Picture:
    return cv2.cvtColor(_fit(counts_to_gray(counts, black)), cv2.COLOR_GRAY2BGR)


def _blend(image: Picture, color: Color, share: Float[np.ndarray, "height width"]) -> Picture:
    share = share.astype(np.float32)
    plain = cv2.merge([np.full(share.shape, level, np.uint8) for level in color])
    return cv2.blendLinear(image, plain, 1 - share, share)


def _fit(image: np.ndarray, smooth: bool = True) -> np.ndarray:
    """A large sensor is shrunk, and a small one enlarged by whole pixels."""
    height, width = image.shape[:2]
    zoom = min(-(-drawing.LEAST_WIDTH_PX // width), _LONGEST_SIDE_PX / max(height, width))
    method = cv2.INTER_AREA if smooth and zoom < 1 else cv2.INTER_NEAREST
    return cv2.resize(image, (round(zoom * width), round(zoom * height)), interpolation=method)
