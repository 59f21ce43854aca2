import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from numba.core import event as numba_events

from opcm_ros import Camera, Config, Events, InputError, Pipeline, Twist
from opcm_ros.core.estimator import Estimator
from opcm_ros.core.types import POSES, Window

MS = 1_000_000
SMALL = Camera(96, 64, 100.0, 100.0, 47.5, 31.5)
no_gpu = pytest.mark.skipif(
    os.path.exists("/dev/nvidiactl"), reason="describes a machine without a GPU"
)


def window_of(x, y, phase, polarity, linear):
    x, y, order = np.round(x), np.round(y), np.argsort(phase)
    order = order[((x >= 0) & (x < 96) & (y >= 0) & (y < 64))[order]]
    columns = x[order].astype("u2"), y[order].astype("u2"), phase[order].astype("f4")
    velocity = np.tile(np.float32(linear), (POSES, 1))
    return Window(0, 0, 100 * MS, *columns, polarity[order], linear=velocity)


def sliding_stripes(linear):
    """Edges at 45 degrees that move 3 px across themselves. Their motion along them is open."""
    rng = np.random.default_rng(0)
    edge, phase = rng.integers(0, 3, 6000), rng.random(6000)
    across, along = np.array([-17, 0, 13])[edge] + 3 * phase, rng.uniform(-70, 70, 6000)
    x, y = 48 + (across + along) / np.sqrt(2), 32 + (across - along) / np.sqrt(2)
    return window_of(x, y, phase, edge % 2 == 0, linear)


def drifting_dots(px, linear=(0, 0, 0)):
    rng = np.random.default_rng(0)
    dot, phase = rng.integers(0, 40, 2000), rng.random(2000)
    x, y = rng.uniform(8, (88, 56), (40, 2))[dot].T + rng.normal(0, 0.7, (2, 2000))
    return window_of(x + px * phase, y, phase, dot % 2 == 0, linear)


@pytest.mark.parametrize("solver", ["fast", "reference"])
def test_the_paper_prior_settles_a_direction_that_the_events_leave_open(solver):
    def flow(prior, linear):
        # Whole pixels leave some noise in the open direction, which the weight must exceed.
        config = Config(solver=solver, prior=prior, reference_events=6000, beta_linear=6)
        result = Estimator(config, SMALL).estimate(sliding_stripes(linear))
        assert result.prior == prior
        return np.median(result.flow[16:48, 30:66].reshape(-1, 2), axis=0)

    def degrees(vector):
        return np.degrees(np.arctan2(vector[1], vector[0]))

    rightwards, downwards = flow("paper", (-1, 0, 0)), flow("paper", (0, -1, 0))
    assert degrees(rightwards) == pytest.approx(0, abs=12)
    assert degrees(downwards) == pytest.approx(90, abs=12)
    assert rightwards.sum() / np.sqrt(2) == pytest.approx(30, rel=0.25)
    assert np.array_equal(flow("none", (-1, 0, 0)), flow("none", (0, -1, 0)))


@pytest.mark.parametrize(("backend", "sensor"), [("cpu", {}), ("jax", {"size": (96, 64)})])
def test_200_windows_compile_nothing(backend, sensor, flight):
    scene = flight(seed=0, duration_s=3.0, **sensor)
    solver = Pipeline(Config(backend=backend, window_ms=12, max_events=20_000), scene.camera)
    # Velocity comes and goes, and so do the events.
    items = [i for i in scene if np.max(i.t_ns) // (400 * MS) % 4 != isinstance(i, Twist)]
    compiled = []

    def listen(name, *_, **__):
        compiled.extend([name] * ("compile" in name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with numba_events.install_recorder("numba:compiler_lock") as numba_work:
        results = list(solver.run(items))
        for result in results[::20]:  # These maps are made on demand.
            assert result.error_bound.shape == result.time_to_contact.shape == result.moving.shape
    during = list(compiled)
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled, "the listener must hear a real compilation"
    assert len(results) >= 200
    assert (during, numba_work.buffer) == ([], [])


def test_two_runs_give_the_same_bits(flight):
    scene = flight(seed=3, duration_s=1.0, mover=True)
    first, second = (list(Pipeline(Config(), scene.camera).run(scene)) for _ in range(2))
    for one, other in zip(first, second, strict=True):
        assert np.array_equal(one.flow, other.flow)
        assert np.array_equal(one.depth, other.depth, equal_nan=True)


@pytest.mark.parametrize("solver", ["fast", "reference"])
def test_degenerate_windows_give_finite_flow_and_spare_the_next(solver):
    estimator = Estimator(Config(solver=solver, prior="paper", reference_events=6000), SMALL)
    good = drifting_dots(3, linear=(-1, 0, 0))
    before = estimator.estimate(good).flow
    assert np.median(before, axis=(0, 1)) == pytest.approx((30, 0), abs=2)
    for count, linear in ((0, None), (1, good.linear), (500, 0 * good.linear)):
        events = {name: getattr(good, name)[:count] for name in ("x", "y", "polarity")}
        odd = replace(good, **events, phase=np.full(count, 0.5, "f4"), linear=linear)
        assert np.isfinite(estimator.estimate(odd).flow).all()
    after = estimator.estimate(good).flow
    assert np.median(np.linalg.norm(after - before, axis=-1)) < 0.05 * 30


def test_an_absurd_velocity_gives_finite_flow():
    estimator = Estimator(Config(), SMALL)
    for size in (1e3, 1e20, 1.0):
        window = sliding_stripes((-size, 0, 0))
        result = estimator.estimate(replace(window, angular=window.linear * np.float32(size > 1)))
        assert np.isfinite(result.flow).all()
    assert np.median(result.flow.sum(axis=-1)) / np.sqrt(2) == pytest.approx(30, rel=0.25)


def test_without_velocity_it_runs_on_events_alone_and_says_so(flight, pipeline, judge):
    scene = flight(seed=0, duration_s=1.0)
    result = list(pipeline().run(i for i in scene if isinstance(i, Events)))[-1]
    assert (result.prior, result.status) == ("none", "no_velocity: running on events alone")
    assert judge(result, scene).error.mean() < 0.35
    assert not result.orientation_linear.any()


def test_only_the_rigid_prior_has_scene_maps(flight, pipeline):
    result = list(pipeline(prior="none").run(flight(seed=0, duration_s=1.0)))[-1]
    assert (result.confidence, result.depth, result.moving) == (None, None, None)
    assert result.points().shape == (0, 3)


def test_warped_events_are_sharper(flight, pipeline):
    result = list(pipeline().run(flight(seed=12, speed=3.0, duration_s=1.0)))[10]
    assert result.warped_image.sum() == pytest.approx(result.event_image.sum(), rel=0.03)
    assert result.warped_image.var() > 1.5 * result.event_image.var()


def test_the_reference_solver_hands_over_and_smooths():
    def flows(*shifts_px, **settings):
        config = Config(solver="reference", prior="none", reference_events=6000, **settings)
        estimator = Estimator(config, SMALL)
        return [estimator.estimate(drifting_dots(px)).flow[..., 0] for px in shifts_px]

    first, second = flows(3, 5, reference_grid=1)
    assert first.mean() == pytest.approx(30, abs=3)
    assert second.mean() == pytest.approx(0.67 * first.mean() + 0.33 * 50, abs=2)
    assert flows(3, tv_weight=300.0)[0].std() < 0.5 * flows(3)[0].std()


@no_gpu
def test_auto_falls_back_with_a_message_and_gpu_refuses():
    estimator = Estimator(Config(backend="auto"), SMALL)
    assert (estimator.device, estimator.notes) == ("cpu", ("JAX finds no GPU: solving on the CPU",))
    with pytest.raises(InputError, match=r"JAX finds no GPU.*gpu extra"):
        Estimator(Config(backend="gpu"), SMALL)


@pytest.mark.parametrize(("given", "used"), [(None, "false"), ("true", "true")])
def test_gpu_memory_is_preallocated_only_if_the_user_says_so(given, used, tmp_path):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    env = {k: v for k, v in os.environ.items() if k != name} | ({name: given} if given else {})
    code = (
        "import os, jax; from opcm_ros.core.devices import prepare_jax; prepare_jax(); "
        f"jax.jit(lambda x: x + 1)(1.0); print(os.environ['{name}'])"
    )
    env["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == used
    assert list((tmp_path / "opcm_ros/jax").iterdir()), (
        "compiled programs are kept for the next start"
    )
