"""The Numba kernels against their JAX twins, and the step against autodiff."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import convolve2d

from opcm_ros import Camera, Config
from opcm_ros.core.fast import cpu
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.cpu import evidence as evidence_cpu
from opcm_ros.core.fast.cpu import linear as linear_cpu
from opcm_ros.core.fast.cpu.backend import CpuBackend
from opcm_ros.core.fast.cpu.evidence import EventPass
from opcm_ros.core.fast.cpu.motion import plan_warp
from opcm_ros.core.fast.cpu.pixels import block_sums
from opcm_ros.core.fast.portable import evidence, linear
from opcm_ros.core.fast.portable.backend import JaxBackend
from opcm_ros.core.fast.pyramid import pyramid
from opcm_ros.core.fast.schedule import WARM
from opcm_ros.core.fast.state import PRIORS, Warp, blank_state, set_task
from opcm_ros.core.fast.system import System
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import POSES, Window
from opcm_ros.core.view import View

CAMERA = Camera(100, 70, 80.0, 82.0, 48.0, 36.0, "radtan", (-0.2, 0.04, 0.0, 0.0))
CANVAS = Canvas.fit(View(CAMERA, rectify=False), 12)
CAPACITY = 6000
RAYS = CAMERA.rays.reshape(-1, 2).T.astype(np.float32)


@jax.jit
def plain_evidence(words, warp, gains):
    events = evidence.unpack_events(words, jnp.asarray(RAYS))
    return evidence.find(CANVAS.grid, pyramid(CANVAS), events, warp, gains)


def random_problem(seed, count):
    rng = np.random.default_rng(seed)
    x, y = (rng.integers(0, side, count).astype(np.uint16) for side in (100, 70))
    phase, polarity = np.sort(rng.random(count, np.float32)), rng.random(count) < 0.5
    velocities = (np.tile(rng.normal(0, 1, 3).astype(np.float32), (POSES, 1)) for _ in range(2))
    window = Window(0, 0, 10**8, x, y, phase, polarity, *velocities)
    state = blank_state(CANVAS, Config())
    scene = rng.uniform(0, 1, state.scene.shape) * np.array([1, 30, -30])[:, None, None]
    state = state._replace(scene=scene.astype(np.float32))
    task = set_task(Config(), window, "rigid", None)
    return window, Warp._make(plan_warp(CANVAS.grid, task, state))


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    count=st.sampled_from([0, 1, 300, CAPACITY]),
    threads=st.integers(1, 3),
    gains=st.lists(st.sampled_from([0.0, 1.0, 2.5]), min_size=4, max_size=4),
)
def test_both_passes_find_the_same_evidence(seed, count, threads, gains):
    (window, warp), gains = random_problem(seed, count), np.array(gains, np.float32)
    words = evidence.pack_events(window, CAMERA.width, CAPACITY)
    tuned = EventPass(CANVAS, threads)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evidence_cpu, "EVENTS_A_THREAD", 100)
        tuned.load(window)
    tuned.find(warp, np.ones(4, np.float32))  # What a pass leaves behind must not matter.
    found, expected = tuned.find(warp, gains), np.asarray(plain_evidence(words, warp, gains))
    for ours, theirs in zip(found, expected, strict=True):
        # An event on the border of two blocks may be counted in either.
        assert np.abs(ours - theirs).sum() <= 2e-3 * np.abs(theirs).sum() + 1e-5


@pytest.mark.parametrize("block", [2, 4])
@pytest.mark.parametrize("width", [8, 512, 516, 1284])
def test_block_sums_hold_across_a_wide_image(width, block):
    images = np.random.default_rng(0).normal(size=(1, 20, width + 4, 2)).astype(np.float32)
    blur = np.outer([1, 2, 1], [1, 2, 1]) / 16
    m0, m1 = (convolve2d(images[0, ..., k], blur, "valid") for k in range(2))
    y, x, t = (image[1:-1, 1:-1] for image in (*np.gradient(m0), m1))
    rows, cols = 16 // block, width // block
    products = np.reshape([x * x, x * y, y * y, x * t, y * t, t * t], (6, rows, block, cols, block))
    sums = np.zeros((rows, 6, cols), np.float32)
    block_sums(images, np.ones((1, rows, cols, 1), np.float32), sums)
    assert sums.swapaxes(0, 1) == pytest.approx(products.sum(axis=(2, 4)), abs=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_wild_estimate_leaves_the_next_pass_unharmed(bad):
    window, warp = random_problem(0, 3000)
    tuned, gains = EventPass(CANVAS, 2), np.ones(4, np.float32)
    tuned.load(window)
    before = tuned.find(warp, gains)
    tuned.find(warp._replace(fields=np.full_like(warp.fields, bad)), gains)
    assert np.array_equal(tuned.find(warp, gains), before)


@pytest.mark.parametrize("error_px", [(1.0, 0.0), (-0.5, 1.0), (0.7, 0.7)])
def test_the_step_follows_the_gradient_of_the_contrast(error_px):
    """Blobs that drift by `error_px` over the span. Autodiff sees only the splat and the blur."""
    rng = np.random.default_rng(1)
    blobs, which = rng.uniform(12, 52, (25, 2)), rng.integers(0, 25, 40_000)
    times = rng.uniform(-0.5, 0.5, len(which))
    u, v = (blobs[which] + rng.normal(0, 1.5, (len(which), 2)) + np.outer(times, error_px)).T
    events = evidence.SpanEvents(None, None, np.where(which % 2, 1.0, -1.0), times, times.var())

    def images(shift):
        return evidence.splat(u - shift[0] * times, v - shift[1] * times, events, (16, 16))[0]

    by_autodiff = jax.grad(lambda s: (evidence.blur_images(images(s))[0] ** 2).sum())(jnp.zeros(2))
    xx, xy, yy, xt, yt, _ = evidence.block_sums(images(jnp.zeros(2)), 4).sum(axis=(1, 2))
    gradient = -np.array([xt, yt])
    assert np.linalg.norm(2 * gradient - by_autodiff) < 0.1 * np.linalg.norm(by_autodiff)
    step = np.linalg.solve(times.var() * np.array([[xx, xy], [xy, yy]]), gradient)
    assert step == pytest.approx(error_px, abs=0.15)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_both_linear_solvers_find_the_exact_solution(seed):
    rng, grid = np.random.default_rng(seed), (4, 5)

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    a, b = normal(2, *grid)
    right, down = np.abs(normal(2, 3, *grid))
    right[..., -1] = down[..., -1, :] = 0
    free = rng.random((3, *grid)) < 0.8
    free[2] = free[1]
    system = System(
        *(np.stack([a * a + 0.1, a * b, b * b + 0.1]), normal(2, *grid), normal(8, 2, *grid)),
        *(0.1 + np.abs(normal(3, *grid)), 1 + np.abs(normal(8)), np.stack([right, down])),
        *(normal(3, *grid), normal(8), free[:2].astype(np.float32)),
    )

    def cost(unknowns):
        nodes, shared = unknowns[:-8].reshape(3, *grid), unknowns[-8:]
        x, y = nodes[0] * system.along + nodes[1:] + jnp.tensordot(shared, system.moves, 1)
        xx, xy, yy = system.curvature
        terms = [xx * x * x, 2 * xy * x * y, yy * y * y, system.anchors * nodes**2]
        terms += [right[..., :-1] * jnp.diff(nodes, axis=2) ** 2, system.global_anchors * shared**2]
        return sum(term.sum() for term in [*terms, down[:, :-1] * jnp.diff(nodes, axis=1) ** 2]) / 2

    kept = np.append(free.ravel(), [True] * 8)
    matrix = np.asarray(jax.hessian(cost)(jnp.zeros(len(kept))))[np.ix_(kept, kept)]
    exact = np.zeros(len(kept))
    exact[kept] = np.linalg.solve(matrix, np.append(system.pull, system.global_pull)[kept])
    for solve in (linear_cpu.solve, jax.jit(linear.solve)):
        assert np.asarray(solve(system, 60)) == pytest.approx(exact, abs=2e-3)


@pytest.fixture(scope="module")
def backends():
    config = Config(max_events=CAPACITY)
    return CpuBackend(CANVAS, config, Stopwatch()), JaxBackend(CANVAS, config, jax.devices()[0])


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), prior=st.sampled_from(list(PRIORS)), warm=st.booleans())
def test_a_whole_step_is_the_same_on_both_back_ends(backends, seed, prior, warm):
    """From a random state, so that every term of every prior has a part in it."""
    rng, (window, _) = np.random.default_rng(seed), random_problem(seed, CAPACITY // 3)
    thrice = {name: getattr(window, name).repeat(3) for name in ("x", "y", "phase", "polarity")}
    ramp = np.linspace(0.1, 0.3, POSES, dtype=np.float32)[:, None]
    window = replace(window, **thrice, angular=ramp * window.angular, t_start_ns=6 * 10**7)
    task, blank = set_task(Config(), window, prior, 0.03 if warm else None), backends[0].blank
    state = blank._make(np.float32(rng.uniform(0.2, 1, np.shape(part)))[()] for part in blank)
    state = state._replace(
        scene=state.scene * np.float32([1, 40, -20])[:, None, None],
        correction=state.correction / 100,
        suspect=np.float32(state.suspect > 0.7),
    )
    tuned, plain = (backend.run(window, task, WARM, state) for backend in backends)
    # On random events the solve is far from converged, which magnifies rounding.
    for ours, theirs in zip(jax.tree.leaves(tuned), jax.tree.leaves(plain), strict=True):
        assert np.abs(ours - theirs).sum() <= 0.03 * np.abs(theirs).sum() + 1e-4


@pytest.mark.parametrize(
    "name", ["types.py", "fast/canvas.py", "fast/costs.py", "fast/cpu/steps.py"]
)
def test_cached_kernels_are_left_behind_when_their_source_changes(name, tmp_path, monkeypatch):
    core = shutil.copytree(Path(cpu.__file__).parents[2], tmp_path / "core")
    monkeypatch.setattr(cpu, "__file__", str(core / "fast/cpu/__init__.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cpu._kernel_folder.__wrapped__
    before = folder()
    assert folder() == before
    (core / name).write_text((core / name).read_text() + "\n")
    assert folder() != before
