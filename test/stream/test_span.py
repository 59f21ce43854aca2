import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros import Camera, Config, Events
from opcm_ros.stream.chosen import Chosen
from opcm_ros.stream.noise import NoiseFilter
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


@given(count=st.integers(0, 300), share=st.floats(0, 1), seed=st.integers(0, 2**32))
def test_leaving_out_keeps_exactly_the_others(count, share, seed):
    events = steady(count, seed)
    span = Chosen(events.x, events.y, np.arange(count, dtype=np.float32), events.polarity)
    dropped = np.random.default_rng(seed).random(count) < share
    kept = span.without(np.flatnonzero(dropped).astype(np.uint32))
    for after, before in zip(kept, span, strict=True):
        assert np.array_equal(after, before[~dropped])


def test_a_window_outlives_its_events_and_the_next_cut():
    events, cutter = steady(3000), WindowCutter(Config(**UNFILTERED), CAMERA)
    window = cutter.cut(events, 200 * MS, 232 * MS, lambda t_ns: (None, None))
    x, phase = window.x.copy(), window.phase.copy()
    events.x.fill(0)
    cutter.cut(events, 20 * MS, 52 * MS, lambda t_ns: (None, None))
    assert np.array_equal(window.x, x)
    assert np.array_equal(window.phase, phase)


def test_pixels_whose_counts_are_full_are_not_taken_for_hot():
    events = steady(2_000_000)
    span = Chosen(events.x, events.y, np.zeros(len(events), np.float32), events.polarity)
    hot = NoiseFilter(64, 48).find(span, lone=True, hot=True)
    assert set(zip(span.x[hot], span.y[hot], strict=True)) == {(0, 0), (63, 47)}  # Half a ring.
