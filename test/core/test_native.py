"""Tapes, and the formulas and routines on them, against NumPy."""

import numpy as np
import pytest

from opcm_ros import Camera, Config, Events, Pipeline
from opcm_ros.core.fast.cpu import arrays, linear
from opcm_ros.core.native.tape import Memory, Tape
from opcm_ros.core.pointwise import at_least, for_each, index, sqrt, where, within

RNG = np.random.default_rng(0)


@for_each(7)
def every_operation(n, values, places, gain):
    x, y, last = values[0, n], values[-1, places[n]], values.shape[1] - 1
    return (
        (x * gain - y / 3) ** 3 + 2 / (1 + abs(y)) ** 0.3,
        sqrt(at_least(-x, 0.0)) + within(y, -0.5, gain),
        where((x > 0) & ~(y >= gain) | (n == 1), x, 7),
        (x <= y) * np.float32(2) + where(gain, n // 3, 0) + n % 5,
        values[index(3 * y, 1), index(x * 1e4, last)],
        places[n] != n,
        0.5,
    )


@for_each(1)
def looked_up(n, values):
    return (index(values[n], 5),)


def played(record, *given, threads=1):
    """What `record(tape, *given)` returns, once the tape has been played."""
    tape = Tape(Memory())
    with tape.recording():
        result = record(tape, *map(tape.memory.copy, given))
    tape.player().play(threads)
    return result


def routine(function, *given, parts=1):
    """Calls it on copies of the arrays, and gives the last."""

    def record(tape):
        copies = [value if type(value) is int else tape.memory.copy(value) for value in given]
        tape.call(function, *copies, parts=parts)
        return copies[-1]

    return played(record)


def normal(*shape):
    return RNG.normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("count", [1, 7, 8, 13, 5003])
def test_a_compiled_formula_gives_what_numpy_gives(count):
    given = normal(2, count), RNG.integers(0, count, count, np.int32), np.array(0.7, np.float32)
    found = played(lambda _, *copies: every_operation(count, *copies), *given, threads=2)
    assert found == pytest.approx(every_operation(count, *given), rel=1e-4, abs=1e-5)


def test_an_index_stays_within_its_bounds():
    values = np.array([np.nan, np.inf, -np.inf, 1e30, -1e30, 2.9, -0.5, 5.5], np.float32)
    assert played(lambda _, copy: looked_up(8, copy), values).tolist() == [[0, 5, 0, 5, 0, 2, 0, 5]]


@pytest.mark.parametrize("derived", [lambda a: a + 1, lambda a: a[::2], lambda a: a[0]])
def test_a_tape_refuses_a_value_that_it_would_not_see_change(derived):
    with pytest.raises(TypeError, match="views"):
        played(lambda _, copy: looked_up(8, derived(copy)), normal(16))


def test_threads_keep_the_order_of_calls_over_many_plays():
    tape = Tape(Memory())
    values = tape.memory.zeros((2, 9000))
    places, gain = tape.memory.copy(np.arange(9000, dtype=np.int32)[::-1]), values[0, 0, ...]
    with tape.recording():
        found = every_operation(
            9000, every_operation(9000, values, places, gain)[1:3], places, gain
        )
    player = tape.player()
    for _ in range(200):
        values[:] = normal(2, 9000)
        player.play(3)
        together = found.copy()
        player.play(1)
        assert np.array_equal(together, found)


@pytest.mark.parametrize(
    ("rows", "terms", "cols"), [(3, 3, 3), (5, 7, 7), (12, 8, 8), (26, 35, 35)]
)
def test_products(rows, terms, cols):
    one, other, out = normal(rows, terms), normal(terms, cols), normal(rows, cols)
    assert routine(arrays.product, one, other, out) == pytest.approx(one @ other, abs=1e-4)
    assert routine(arrays.inner, one, other.T, out) == pytest.approx(one @ other, abs=1e-4)


@pytest.mark.parametrize("count", [1, 20, 99, 100])
def test_the_top_are_in_order_of_place_and_ties_go_to_the_first(count):
    values = normal(100).round(1) + np.float32(0)
    room = np.zeros(100, np.int32)
    chosen = routine(arrays.top, values.view(np.int32), room, room[:count])
    assert chosen.tolist() == sorted(np.argsort(-values, kind="stable")[:count])


@pytest.mark.parametrize(("n", "apart", "shared"), [(9, [1, 3], 8), (70, [1, 7, 35], 0)])
def test_relaxing_solves_the_system(n, apart, shared):
    own, links = 1 + normal(n) ** 2, normal(len(apart), n) ** 2
    coupling, block = normal(shared, n) / 10, 2 * np.eye(shared, dtype=np.float32)
    matrix, pull = np.block([[np.diag(own), coupling.T], [coupling, block]]), normal(n + shared)
    for link, far in zip(links, apart, strict=True):
        link[-far:] = 0
        steps = np.eye(n, n + shared) - np.eye(n, n + shared, far)
        matrix = matrix + steps.T @ (link[:, None] * steps)
    given = own, links, np.array(apart), pull[:n], coupling, block, pull[n:]
    found = routine(linear.relax, *given, 30, normal(6, n + shared))[0]
    assert found == pytest.approx(np.linalg.solve(matrix, pull), abs=1e-3)


def test_the_smallest_grid_has_fewer_nodes_than_a_vector_has_lanes():
    """Dots slide at 100 px/s over a sensor of 3 by 3 nodes."""
    t_s, dot = np.sort(RNG.uniform(0, 0.2, 20_000)), RNG.integers(0, 30, 20_000)
    x, y = RNG.uniform(0, 32, (30, 2))[dot].T + RNG.normal(0, 0.5, (2, 20_000))
    events = Events((t_s * 1e9).astype(np.int64), (x + 100 * t_s) % 32, y % 32, dot % 2)
    pipeline = Pipeline(Config(prior="none"), Camera(32, 32, 30.0, 30.0, 15.5, 15.5))
    flow = list(pipeline.run([events]))[-1].flow
    assert np.median(flow, axis=(0, 1)) == pytest.approx((100, 0), abs=10)
