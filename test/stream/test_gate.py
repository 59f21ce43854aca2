from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros.core.types import Events
from opcm_ros.stream.gate import EventGate

MS, T0 = 10**6, 1_700_000_000 * 10**9


def at(t_ns, x=0, stamp_ns=None):
    zeros = np.zeros(len(t_ns), int)
    return Events(np.array(t_ns, np.int64), zeros + x, zeros, zeros, stamp_ns)


def admit(events, cuts=()):
    """The times let through, the times at which it jumped, and the number dropped."""
    gate = EventGate(64, 48)
    edges = [0, *sorted(cuts), len(events)]
    runs = [run for a, b in pairwise(edges) for run in gate.admit(events[a:b])]
    times = Events.concatenate([run for _, run in runs]).t_ns.tolist()
    return times, [run.t_ns[0] for jumped, run in runs if jumped], gate.dropped


STEADY = (T0 + np.arange(100) * 100_000).tolist()


@given(
    place=st.integers(0, 100),
    off_ms=st.sampled_from([-(10**9), -1000, -500, 500, 1000, 10**9]),
    cuts=st.lists(st.integers(0, 100), max_size=5),
)
def test_a_stray_is_dropped_wherever_it_stands(place, off_ms, cuts):
    place = min(place, 99)
    times = [*STEADY[:place], STEADY[place] + off_ms * MS, *STEADY[place:]]
    kept, jumps, dropped = admit(at(times), cuts)
    # A stray in second place also takes the first event, which it fails to confirm.
    assert kept == STEADY or (place == 1 and kept == STEADY[1:])
    assert (jumps, dropped) == ([], len(times) - len(kept))


@given(
    jump_ms=st.sampled_from([-(10**12), -1000, -200, 1500, 10**12]),
    cuts=st.lists(st.integers(0, 200), max_size=5),
)
def test_a_jump_is_reported_once_and_loses_nothing(jump_ms, cuts):
    times = STEADY + [t + jump_ms * MS for t in STEADY]
    assert admit(at(times), cuts) == (times, [times[100]], 0)


def test_a_pause_is_no_jump():
    times = STEADY + [t + 800 * MS for t in STEADY]
    assert admit(at(times)) == (times, [], 0)


@pytest.mark.parametrize(("off_ms", "mended"), [(-1, True), (-30, False), (30, False)])
def test_jitter_is_mended_and_more_is_dropped(off_ms, mended):
    times = [*STEADY[:50], STEADY[49] + off_ms * MS, *STEADY[50:]]
    assert admit(at(times))[0] == STEADY[:50] + STEADY[49:50] * mended + STEADY[50:]


def test_events_outside_the_sensor_are_dropped():
    x = np.array([0] * 97 + [64, -1, 63])
    assert admit(at(STEADY, x), [10]) == (STEADY[:97] + STEADY[99:], [], 2)


def test_a_stamp_does_not_outlive_its_event():
    gate = EventGate(64, 48)
    assert gate.admit(at(STEADY[:50], stamp_ns=7))[0][1].stamp_ns == 7
    assert gate.admit(at([*STEADY[50:], T0 - 1000 * MS], stamp_ns=8))[0][1].stamp_ns is None


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 300 * MS), max_size=60))
def test_any_times_come_out_in_order_between_jumps(times):
    runs = EventGate(64, 48).admit(at(times))
    assert all((np.diff(run.t_ns) >= 0).all() for _, run in runs)
