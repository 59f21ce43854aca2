"""Live, a long job is spread over windows. The clock here is a count of steps."""

from dataclasses import replace

import numpy as np
import pytest

from opcm_ros.core.estimator import Estimator
from opcm_ros.core.fast import solver
from opcm_ros.core.fast.cpu.backend import CpuBackend
from opcm_ros.core.stopwatch import Stopwatch


@pytest.fixture
def go_live(monkeypatch):
    """Makes every window a live one, whose steps take that long. Gives each window's steps."""

    def switch(step_s):
        steps, estimate, run = [], Estimator.estimate, CpuBackend.run

        def live(estimator, window):
            steps.append(0)
            return estimate(estimator, replace(window, live=True))

        def counted(backend, window, orders, scene):
            steps[-1] += len(orders)
            return run(backend, window, orders, scene)

        monkeypatch.setattr(Estimator, "estimate", live)
        monkeypatch.setattr(CpuBackend, "run", counted)
        monkeypatch.setattr(Stopwatch, "elapsed_s", property(lambda _: steps[-1] * step_s))
        return steps

    return switch


def test_with_time_to_spare_a_live_stream_gives_the_offline_flow(flight, solve, go_live):
    scene = flight(seed=0, duration_s=1.0)
    offline = solve(scene)
    go_live(0.0)
    for ours, theirs in zip(solve(scene), offline, strict=True):
        assert np.array_equal(ours.flow, theirs.flow)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("prior", ["rigid", "gyro", "none"])
def test_a_cold_start_is_spread_and_ends_as_well(
    prior, dense, flight, solve, judge_all, go_live, monkeypatch
):
    scene = flight(seed=0, duration_s=1.0)
    offline = solve(scene, prior)
    monkeypatch.setattr(solver, "DENSE_EVENTS", 0 if dense else 10**9)
    steps = go_live(0.004)
    live = solve(scene, prior)
    assert max(steps) <= 6, "a whole cold start has twelve"
    ours, theirs = (judge_all(results[-10:], scene).error.mean() for results in (live, offline))
    assert ours < 1.2 * theirs


def test_a_wrong_velocity_is_found_out_over_several_windows(flight, solve, judge_all, go_live):
    scene = flight(seed=0, duration_s=1.0)
    items = [
        replace(i, angular=np.degrees(i.angular)) if getattr(i, "source", "") == "imu" else i
        for i in scene
    ]
    alone = solve(scene, "none")
    steps = go_live(0.003)
    live = solve(items)
    assert max(steps) <= 7, "a cross-examination has up to 24"
    assert all("degrees" in result.status for result in live[-10:])
    ours, theirs = (judge_all(results[-10:], scene).error.mean() for results in (live, alone))
    assert ours < 1.2 * theirs
