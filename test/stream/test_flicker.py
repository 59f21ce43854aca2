"""The filters against flicker, on events that are made for the purpose."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros import Camera, Config, Events
from opcm_ros.stream.chosen import Chosen
from opcm_ros.stream.pulses import Pairs, pulse_hertz
from opcm_ros.stream.span import WindowCutter

MS = 1_000_000
CAMERA = Camera(96, 64, 80.0, 80.0, 48.0, 32.0)
seeds = st.integers(0, 2**32)


def in_order(*parts):
    t_ns, x, y, polarity = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Events(t_ns, x, y, polarity)[np.argsort(t_ns, kind="stable")]


def lamp(hertz, left, top, rng):
    """A square of 10 px that turns on and off for 200 ms."""
    turn, y, x = np.mgrid[: int(0.4 * hertz), top : top + 10, left : left + 10].reshape(3, -1)
    t_ns = (turn + rng.uniform(0, 0.1, turn.size)) * 0.5e9 / hertz
    return t_ns.astype(np.int64), x, y, turn % 2 == 0


def edge():
    """It crosses the columns from 70 to 89 in 200 ms."""
    x, y = np.mgrid[70:90, :64].reshape(2, -1)
    return (x - 70) * 10 * MS + y, x, y, np.ones(x.size, bool)


def cut(cutter, events, end_ms, start_ns=0):
    end_ns = start_ns + end_ms * MS
    return cutter.cut(events, end_ns - 20 * MS, end_ns, lambda t_ns: (None, None))


def last_window(events, start_ns=0, **settings):
    cutter = WindowCutter(Config(noise_filter=False, **settings), CAMERA)
    return [cut(cutter, events, end_ms, start_ns) for end_ms in range(20, 201, 20)][-1]


@given(
    hertz=st.floats(90, 1000),
    left=st.integers(0, 40),
    top=st.integers(0, 54),
    start_ns=st.sampled_from([0, 2**31 * 1000 - 150 * MS, 1_700_000_000 * 10**9]),
    seed=seeds,
)
def test_a_lamp_is_left_out_named_and_counted_and_an_edge_stays(hertz, left, top, start_ns, seed):
    blinking = lamp(hertz, left, top, np.random.default_rng(seed))
    events = in_order(*((t_ns + start_ns, *rest) for t_ns, *rest in (blinking, edge())))
    window = last_window(events, start_ns)
    assert window.x.min() >= 70
    assert np.count_nonzero(window.phase >= np.float32(window.start_phase)) == 2 * 64
    assert window.filtered == np.count_nonzero(blinking[0] >= 180 * MS)
    (note,) = window.notes
    assert note.startswith("flicker: a lamp blinks at about ")
    assert float(note.split()[6]) == pytest.approx(hertz, abs=5 + 0.03 * hertz)


def test_without_the_filter_a_lamp_stays():
    events = in_order(lamp(100, 20, 20, np.random.default_rng(0)), edge())
    window = last_window(events, hot_pixel_filter=False)
    assert (window.x.min(), window.filtered, window.notes) == (20, 0, ())


def test_the_place_of_a_lamp_is_used_again_when_it_has_gone():
    t_ns, *rest = edge()
    events = in_order(lamp(100, 75, 20, np.random.default_rng(0)), (t_ns + 300 * MS, *rest))
    cutter = WindowCutter(Config(), CAMERA)
    windows = [cut(cutter, events, end_ms) for end_ms in range(20, 401, 20)]
    assert len(windows[9].x) == 0
    assert (len(windows[-1].x), windows[-1].notes) == (10 * 64, ())


def test_a_second_lamp_is_taken_out_of_the_borrowed_events_too():
    rng = np.random.default_rng(0)
    t_ns, *rest = lamp(100, 40, 40, rng)
    events = in_order(lamp(100, 10, 10, rng), (t_ns + 120 * MS, *rest), edge())
    assert last_window(events).x.min() >= 70


@given(windows=st.lists(st.tuples(st.integers(100, 200), st.integers(1, 150)), max_size=8))
def test_beside_a_lamp_any_windows_get_each_other_event_once(windows):
    events = in_order(lamp(500, 10, 10, np.random.default_rng(0)), edge())
    cutter, t_ns = WindowCutter(Config(noise_filter=False), CAMERA), edge()[0]
    for end_ms, length_ms in windows:
        end_ns, start_ns = end_ms * MS, (end_ms - length_ms) * MS
        window = cutter.cut(events, start_ns, end_ns, lambda t_ns: (None, None))
        wanted = (t_ns >= min(start_ns, end_ns - cutter.reach_ns)) & (t_ns < end_ns)
        assert len(window.x) == wanted.sum()


@given(count=st.integers(0, 40_000), bright=st.floats(0, 1), seed=seeds)
def test_chance_is_not_flicker(count, bright, seed):
    rng = np.random.default_rng(seed)
    t_ns, x, y = (rng.integers(0, most, count) for most in (200 * MS, 96, 64))
    window = last_window(in_order((t_ns, x, y, rng.random(count) < bright)))
    assert not any(note.startswith("flicker") for note in window.notes)


@given(
    hertz=st.sampled_from([100, 120]),
    span_s=st.floats(0.04, 0.105),
    count=st.integers(2000, 50_000),
    seed=seeds,
)
def test_pulsing_light_is_heard_at_its_frequency(hertz, span_s, count, seed):
    rng = np.random.default_rng(seed)
    phase = np.sort(rng.random(count, np.float32))
    brighter = 0.5 + 0.3 * np.sin(2 * np.pi * (hertz * span_s * phase + rng.random()))
    assert pulse_hertz(phase, rng.random(count) < brighter, span_s) == hertz


@given(count=st.integers(0, 500), seed=seeds)
def test_cancelling_leaves_each_pixel_its_net_change_and_nothing_else(count, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.integers(0, 5, (2, count), np.uint16)
    phase, polarity = np.arange(count, dtype=np.float32), rng.random(count) < 0.5
    span, pairs = Chosen(x, y, phase, polarity), Pairs(5, 5)
    columns = pairs.cancel(span, 0.1, 100)
    which, kept = columns.phase.astype(int), len(columns.phase)
    pixel, sign = 5 * y + x, 2 * polarity - 1
    net = np.bincount(pixel, sign, 25)
    assert np.array_equal(np.bincount(pixel[which], sign[which], 25), net)
    assert kept == np.abs(net).sum()
    assert (np.diff(which) > 0).all()
    for after, before in zip(columns, (x, y, phase, polarity), strict=True):
        assert np.array_equal(after, before[which])
    assert len(pairs.cancel(span, 0.1, 100).x) == kept


@pytest.mark.parametrize("px_s", [40, 60, 200])
def test_both_sides_of_a_thin_line_that_passes_are_kept(px_s):
    x, y, side = (a.ravel() for a in np.meshgrid(np.arange(30), np.arange(20), [0, 1]))
    line = in_order(((x + 3 * side - 3) * 1000 * MS // px_s, x, y, side == 0))
    line = line[(line.t_ns >= 0) & (line.t_ns < 100 * MS)]
    span = Chosen(line.x, line.y, (line.t_ns / 1e8).astype(np.float32), line.polarity)
    pairs = Pairs(96, 64)
    assert len(pairs.cancel(span, 0.1, 100).x) < len(line)
    pairs.follow(np.full((64, 96, 2), (px_s, 0), np.float32))
    assert len(pairs.cancel(span, 0.1, 100).x) == len(line)


def test_pairs_are_still_cancelled_while_the_image_creeps():
    phase, polarity = np.linspace(0, 1, 20, dtype=np.float32), np.arange(20) % 2 == 0
    pairs = Pairs(96, 64)
    pairs.follow(np.full((64, 96, 2), (0, 30), np.float32))
    span = Chosen(*np.full((2, 20), 7, np.uint16), phase, polarity)
    assert len(pairs.cancel(span, 0.1, 100).x) == 0
