import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros import Camera, Config, Events
from opcm_ros.stream.span import WindowCutter

MS = 1_000_000
CAMERA = Camera(64, 48, 50.0, 50.0, 32.0, 24.0)
UNFILTERED = {"noise_filter": False, "hot_pixel_filter": False}


def cut(events, start_ms=200, end_ms=232, **settings):
    cutter = WindowCutter(Config(**settings), CAMERA)
    return cutter.cut(events, start_ms * MS, end_ms * MS, lambda t_ns: (None, None))


def steady(count, seed=0):
    rng = np.random.default_rng(seed)
    t_ns = np.linspace(0, 300 * MS, count, endpoint=False).astype(np.int64)
    return Events(
        t_ns, rng.integers(0, 64, count), rng.integers(0, 48, count), rng.random(count) < 0.5
    )


@given(count=st.integers(0, 200_000), most=st.integers(1000, 50_000), borrow=st.integers(0, 50_000))
def test_a_window_is_causal_bounded_and_accounts_for_its_events(count, most, borrow):
    events = steady(count)
    window = cut(events, max_events=most, borrow_events=borrow, borrow_ms=100)
    own = np.count_nonzero((events.t_ns >= 200 * MS) & (events.t_ns < 232 * MS))
    kept = np.count_nonzero(window.phase >= np.float32(window.start_phase))
    assert len(window.phase) <= min(most, max(own, borrow))
    assert 132 * MS <= window.t_span_ns <= 200 * MS
    assert ((window.phase >= 0) & (window.phase <= 1)).all()
    assert (np.diff(window.phase) >= 0).all()
    assert kept + window.thinned + window.filtered == own


def test_a_slow_scene_borrows_by_time_and_a_busy_one_by_count():
    assert cut(steady(3000), borrow_ms=100, **UNFILTERED).span_s == pytest.approx(0.1, abs=1e-3)
    assert len(cut(steady(300_000), borrow_events=50_000, **UNFILTERED).phase) == 50_000


@pytest.mark.parametrize(("lone", "hot"), [(True, True), (True, False), (False, True)])
def test_filters_keep_an_edge_and_drop_what_they_are_asked_to(lone, hot):
    edge = [(x, y) for x in (10, 11, 12) for y in range(5, 40)] * 12
    pixels = np.array([*edge, (40, 40), *[(50, 20), (51, 20)] * 100])
    t_ns = 200 * MS + np.arange(len(pixels))
    window = cut(Events(t_ns, *pixels.T, t_ns % 2), noise_filter=lone, hot_pixel_filter=hot)
    counts = np.bincount(window.x, minlength=64)
    assert counts[10:13].sum() >= len(edge) - 24
    assert (counts[40], counts[50], counts[51]) == (not lone, 100 * (not hot), 100 * (not hot))
