"""The scale filter on made-up flights, with a stand-in for the solver that errs as it does."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from opcm_ros import Acceleration, Camera, Range
from opcm_ros.core.motion import Motion
from opcm_ros.stream.readings import ReadingHistory
from opcm_ros.stream.scale import ScaleTracker
from opcm_ros.stream.track import Progress

CAMERA = Camera(346, 260, 240.0, 240.0, 173.0, 130.0)
STEP_S, WINDOW = 0.002, 10
CRUISE = {"drift": (1.3, 0, 0), "sway": (0.5, 0.35, 0.2)}
HOVER = {"drift": (0, 0, 0), "sway": (0.28, 0.28, 0.1), "ranges": True}


def keep(t_s, value):
    return value


def fly(
    drift, sway, seconds=4.0, seed=0, ranges=False, imu=True, steady_from_s=np.inf,
    force=keep, distance=keep, motion=keep, beam=(0, 0, 1),
):  # fmt: skip
    """A camera 1.6 m above a floor. The three functions may spoil what each source reports."""
    rng, t = np.random.default_rng(seed), np.arange(0, seconds, STEP_S)

    def waves(sizes):
        rates = 2 * np.pi * np.c_[[0.4, 1.0, 2.4]] * rng.uniform(0.8, 1.2, (3, 3))
        angles = rates * t[:, None, None] + rng.uniform(0, 7, (3, 3))
        fade = np.clip(steady_from_s - t, 0, 1)[:, None] ** 2
        return fade * (np.c_[[1.15, 0.7, 0.3]] * sizes * np.sin(angles)).sum(axis=1)

    def lasting(spread, lasts_s, axes=3):
        kept = np.exp(-STEP_S / lasts_s)
        noise = rng.normal(0, spread * np.sqrt(1 - kept**2), (len(t), axes))
        noise[0] = rng.normal(0, spread, axes)
        return lfilter([1], [1, -kept], noise, axis=0)

    velocity, tilt = drift + waves(sway), np.cumsum(waves((0.2, 0.2, 0.3)), axis=0) * STEP_S
    turn = Rotation.from_rotvec(tilt)
    linear = turn.inv().apply(velocity)
    angular = np.vstack([(turn[:-2].inv() * turn[2:]).as_rotvec() / (2 * STEP_S)] * 2)
    angular = np.roll(angular, 1, axis=0)[: len(t)] + lasting(0.007, 0.5)
    forces = turn.inv().apply(np.gradient(velocity, STEP_S, axis=0) - (0, 0, 9.81))
    forces += rng.normal(rng.normal(0, 0.1, 3), 0.3, forces.shape)
    depth = (1.6 - np.cumsum(velocity[:, 2]) * STEP_S) / turn.apply((0, 0, 1))[:, 2]
    units = rng.uniform(0.2, 1.5) * np.exp(np.cumsum(lasting(0.02, 2.0, 1)) * STEP_S)
    travel = units[:, None] * (linear + lasting(0.016, 0.2) + rng.normal(0, 0.012, linear.shape))
    seen = units * depth * (1 + lasting(0.02, 0.5, 1)[:, 0])

    history, tracker, rows = ReadingHistory(), ScaleTracker(CAMERA), []
    for i, t_s in enumerate(t):
        t_ns = round(t_s * 1e9)
        now = Progress(t_ns, 0, t_ns, t_ns)
        if imu and (value := force(t_s, forces[i])) is not None:
            history.add(Acceleration(t_ns, value), now)
        if ranges and i % 25 == 0 and (value := distance(t_s, rng.normal(depth[i], 0.015))):
            history.add(Range(t_ns, value, beam), now)
        if i % WINDOW == WINDOW // 2:
            spread = (0.02 * units[i]) ** 2 * np.eye(3)
            found = motion(t_s, Motion(angular[i], np.full(3, 0.007**2), travel[i], spread))
            if found is not None:
                z = seen[i] * np.linalg.norm(found.travel) / np.linalg.norm(travel[i])
                scale = tracker.follow(t_ns, found, lambda x, y, z=z: z, history.select(t_ns, 0))
                sigma, notes = np.sqrt(scale.linear_variance), "; ".join(tracker.notes)
                rows.append(
                    (
                        t_s,
                        scale.linear,
                        linear[i],
                        sigma,
                        scale.metres_per_unit * z / depth[i],
                        notes,
                    )
                )
    names = ("t", "linear", "truth", "sigma", "depth_ratio", "notes")
    log = SimpleNamespace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))
    log.known = np.isfinite(log.linear).all(axis=1)
    log.miss = np.abs(np.nan_to_num(log.linear) - log.truth)
    log.error = np.linalg.norm(log.miss, axis=1)
    log.between = lambda start, end: (log.t >= start) & (log.t < end)
    assert (log.miss < 5 * log.sigma).all(), "a wrong velocity came with a small variance"
    return log


def during(start_s, end_s, change):
    return lambda t_s, value: change(value) if start_s <= t_s < end_s else value


@pytest.mark.parametrize(("flight", "most"), [(CRUISE, 0.07), (HOVER, 0.035)])
def test_the_velocity_is_right_and_its_variance_honest(flight, most):
    logs = [fly(**flight, seed=seed) for seed in range(6)]
    assert all(log.known[log.t > 1.5].all() for log in logs)
    assert np.mean([log.error[log.t > 1.5].mean() for log in logs]) < most
    assert np.mean([np.abs(log.depth_ratio[log.t > 1.5] - 1).mean() for log in logs]) < 0.05
    sigmas = np.concatenate([(log.miss / log.sigma)[log.known] for log in logs])
    assert 0.92 < (sigmas < 2).mean() < 0.995


def test_a_rangefinder_alone_gives_scale_at_once():
    log = fly(**HOVER, imu=False)
    assert log.known[log.t > 0.1].all()
    assert log.error[log.known].mean() < 0.05


@pytest.mark.parametrize("beam", [(0, 1, 0), (0, 0, -1), (1, 0, 1)])
def test_a_rangefinder_that_looks_elsewhere_gives_none(beam):
    log = fly(**HOVER, seconds=1, imu=False, beam=beam)
    assert not log.known.any()
    assert "does not see" in log.notes[-1]


@pytest.mark.parametrize("imu", [False, True])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda d: None, "stopped"),
        (lambda d: np.inf, "measures nothing"),
        (lambda d: 1.6, "stuck"),
        (lambda d: d - 0.7, "at odds"),
    ],
    ids=["drops out", "out of range", "sticks", "table"],
)
def test_a_faulty_rangefinder_widens_the_variance_and_moves_nothing(fault, said, imu):
    flight = HOVER | {"drift": (1, 0, 0), "seconds": 6, "imu": imu}
    log, sound = fly(**flight, distance=during(3, 5, fault)), fly(**flight)
    assert log.known[log.t > 0.2].all()
    assert np.abs(np.diff(log.linear - log.truth, axis=0))[log.between(2.5, 5)[1:]].max() < 0.1
    assert log.error[log.t > 3].max() < 0.2
    late = log.between(4.5, 5)
    assert log.sigma[late, 0].mean() > 1.2 * sound.sigma[late, 0].mean()
    assert said in log.notes[late][-1]
    assert not log.notes[-1]


def test_a_scale_from_a_first_wrong_range_is_outvoted():
    log = fly(**HOVER, imu=False, distance=during(0, 0.04, lambda d: d / 2))
    assert log.known[log.t > 0.4].all()


def test_an_accelerometer_in_g_is_converted():
    log = fly(**CRUISE, force=lambda t_s, force: force / 9.81)
    assert log.linear == pytest.approx(fly(**CRUISE).linear, abs=1e-3, nan_ok=True)
    assert "in g" in log.notes[-1]


@pytest.mark.parametrize("limit", [9.0, 10.0, 19.6])
def test_an_accelerometer_that_clips_is_set_aside(limit):
    rng = np.random.default_rng(0)
    shaken = during(2, 3, lambda f: rng.normal(f, 0.01 if limit < 15 else 9).clip(-limit, limit))
    log = fly(**CRUISE, force=shaken)
    assert np.mean(["clips" in notes for notes in log.notes[log.between(2, 3)]]) > 0.4
    assert not any(log.notes[~log.between(2, 3.2)])
    assert log.error[log.t > 1.5].max() < 0.2


@pytest.mark.parametrize(
    "fault",
    [
        lambda f: f * 102,
        lambda f: f + np.array([0, 0, 9.81]),
        lambda f: -f,
        lambda f: f[[1, 0, 2]],
        lambda f: f * np.nan,
    ],
    ids=["milli-g", "without gravity", "negated", "axes swapped", "NaN"],
)
def test_an_accelerometer_that_is_wrong_gives_no_wrong_velocity(fault):
    for seed in range(3):
        log = fly(**CRUISE, seed=seed, force=lambda t_s, f: fault(f))
        assert not log.known.any()
        assert "accelerometer" in log.notes[-1]


def test_a_rangefinder_goes_on_without_an_accelerometer_that_is_wrong():
    log = fly(**HOVER, seconds=5, force=lambda t_s, force: force[[1, 0, 2]])
    assert log.known[log.t > 3].all()
    assert log.error[log.t > 3].mean() < 0.05
    assert "at odds" in log.notes[-1]


def test_a_constant_speed_gives_no_scale():
    assert not fly(**CRUISE, seconds=12, steady_from_s=0).known.any()


def test_at_constant_speed_a_scale_once_found_fades():
    log = fly(**CRUISE, seconds=16, steady_from_s=3)
    assert log.sigma[log.between(7, 8), 0].mean() > 2 * log.sigma[log.between(2, 3), 0].mean()
    assert log.sigma[-1, 0] > 0.15


def test_standing_still_is_zero_and_makes_up_no_scale():
    def still(t_s, found):
        return replace(found, travel=np.zeros(3), still=True)

    log = fly((0, 0, 0), (0, 0, 0), steady_from_s=0, motion=still)
    assert not log.linear.any()
    assert np.isnan(log.depth_ratio).all()


@pytest.mark.parametrize("flight", [CRUISE, HOVER])
def test_after_darkness_the_scale_is_back_within_ten_windows(flight):
    def dark(t_s, found):
        if t_s < 2.5:
            return found
        if t_s < 3:
            return Motion(found.angular, found.angular_variance)
        spread = 9 * found.travel_covariance
        return replace(found, travel=3 * found.travel, travel_covariance=spread, epoch=1)

    log = fly(**flight, motion=dark)
    assert (log.sigma[log.between(2.5, 3)] > 100).all()
    assert log.known[log.t > 3.2].all()
    assert log.error[log.t > 3.2].mean() < 0.15


def test_silence_at_speed_is_no_standstill():
    def silent(found):
        return replace(found, travel=np.zeros(3), still=True, epoch=1)

    log = fly(**CRUISE, seconds=6, steady_from_s=2.5, motion=during(3, 9, silent))
    assert log.known[log.between(2, 3)].all()
    assert not log.known[log.t > 3].any()


def test_skipped_windows_are_bridged():
    log = fly(**CRUISE, motion=lambda t_s, found: found if t_s % 0.08 < 0.02 else None)
    assert log.error[log.t > 2].mean() < 0.1


NUMBERS = st.one_of(st.floats(), st.floats(-20, 20))
VECTORS = st.tuples(NUMBERS, NUMBERS, NUMBERS)
STEPS_MS = st.one_of(st.just(20), st.integers(-500, 500))


@pytest.mark.filterwarnings("error")
@given(
    st.lists(st.tuples(STEPS_MS, VECTORS, NUMBERS, st.floats(-9, 9), st.booleans()), max_size=40)
)
def test_any_readings_give_a_velocity_or_none_and_a_finite_variance(steps):
    history, tracker, t_ns = ReadingHistory(), ScaleTracker(CAMERA), 0
    for step_ms, force, distance, speed, anew in steps:
        t_ns += step_ms * 10**6
        for reading in (Acceleration(t_ns, force), Range(t_ns, distance)):
            history.add(reading, Progress(t_ns, 0, t_ns, t_ns))
        spread = 1e-4 * np.eye(3)
        motion = Motion(np.zeros(3), spread[0], np.array([speed, 0, 0]), spread, epoch=anew)
        scale = tracker.follow(t_ns, motion, lambda x, y: 2.0, history.select(t_ns, 0))
        assert not scale.metres_per_unit <= 0
        assert ((scale.linear_variance > 0) & (scale.linear_variance < np.inf)).all()
        assert np.isfinite(scale.linear).all() or scale.linear_variance.min() >= 1e6
