"""The figures that the OPCM paper reports for its method, to print beside ours."""

from __future__ import annotations

# (sequence, dt): AEE in pixels, percentage of errors above 3 px, FWL.
_FIGURES: dict[tuple[str, int], tuple[float | None, float | None, float | None]] = {
    ("indoor_flying1", 1): (0.334, 0.040, None),
    ("indoor_flying2", 1): (0.477, 0.118, None),
    ("indoor_flying3", 1): (0.406, 0.019, None),
    ("outdoor_day1", 1): (0.383, 0.143, None),
    ("indoor_flying1", 4): (1.333, 6.341, 1.242),
    ("indoor_flying2", 4): (1.952, 17.073, 1.228),
    ("indoor_flying3", 4): (1.603, 11.177, 1.309),
    ("outdoor_day1", 4): (1.604, 15.075, 1.194),
    ("slider_depth", 1): (None, None, 1.93),
    ("thun_00_a", 1): (None, None, 1.487),
    ("zurich_city_07_a", 1): (None, None, 1.616),
    ("thun_01_a", 1): (2.014, 16.474, 1.369),
    ("thun_01_b", 1): (2.436, 21.048, 1.349),
    ("zurich_city_15_a", 1): (2.827, 25.025, 1.518),
}


def published(sequence: str, dt: int) -> dict[str, float]:
    """Those of `aee`, `outliers_percent` and `fwl` that the paper gives for a sequence."""
    figures = _FIGURES.get((sequence.lower().replace("-", "_"), dt), (None, None, None))
    named = zip(("aee", "outliers_percent", "fwl"), figures, strict=True)
    return {name: figure for name, figure in named if figure is not None}
