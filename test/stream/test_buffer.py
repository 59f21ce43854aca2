import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from opcm_ros.core.types import Events
from opcm_ros.stream.buffer import EventBuffer


def numbered(start, end):
    t_ns = np.arange(start, end)
    return Events(t_ns, t_ns % 346, t_ns % 260, t_ns % 2)


def assert_holds(events, start, end):
    for name in ("t_ns", "x", "y", "polarity"):
        assert_array_equal(getattr(events, name), getattr(numbered(start, end), name))


@given(st.lists(st.tuples(st.integers(0, 150), st.integers(0, 150), st.booleans()), max_size=30))
def test_it_holds_the_newest_and_never_touches_what_is_lent(steps):
    buffer, first, end, loan = EventBuffer(limit=100), 0, 0, None
    for count, keep, lend in steps:
        lost = buffer.append(numbered(end, end + count))
        end += count
        assert lost == max(end - first - 100, 0)
        assert not lost or buffer.lost_until_ns == end - 101
        buffer.forget_before(end - keep)
        first = max(first + lost, end - keep)
        if loan:
            assert_holds(*loan)
        if lend or not loan:
            loan = buffer.lend(), first, end
        else:
            buffer.take_back()
            loan = None
        assert len(buffer) == end - first
        assert buffer.capacity <= 150
    assert_holds(buffer.lend(), first, end)


def test_a_steady_stream_allocates_nothing():
    buffer, batches = EventBuffer(), [numbered(k * 8000, (k + 1) * 8000) for k in range(300)]
    for k, batch in enumerate(batches):
        if k == 100:
            tracemalloc.start()
        buffer.lend() if k % 3 == 0 else buffer.take_back()
        buffer.append(batch)
        buffer.forget_before(batch.t_ns[0] - 100_000)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 20_000


def test_it_holds_a_dsec_window_and_what_that_borrows():
    buffer = EventBuffer()
    assert sum(buffer.append(numbered(k * 150_000, (k + 1) * 150_000)) for k in range(25)) == 0
    assert len(buffer) == 3_750_000
