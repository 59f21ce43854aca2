"""The plain JAX path, which is the GPU's, run on the CPU."""

import re
from itertools import islice

import jax
import numpy as np
import pytest

from opcm_ros import Events
from opcm_ros.core.fast.portable.backend import JaxBackend

WINDOWS = 8


@pytest.fixture
def start(flight):
    """The first windows of a flight with a mover: cold starts, and then warm ones."""
    scene = flight(seed=3, duration_s=1.0, mover=True)
    end_ns = scene.t_first_ns + (32 * WINDOWS + 15) * 1_000_000
    return [item for item in scene if np.max(item.t_ns) < end_ns]


@pytest.mark.parametrize("prior", ["rigid", "gyro", "paper", "none"])
def test_both_paths_give_the_same(prior, start, solve):
    tuned, plain = solve(start, prior, backend="cpu"), solve(start, prior, backend="jax")
    assert [result.prior for result in plain] == [prior] * WINDOWS
    for ours, theirs in zip(tuned, plain, strict=True):
        assert ours.status == theirs.status
        assert np.linalg.norm(ours.flow - theirs.flow, axis=-1).mean() * 0.032 < 0.01
        assert np.median(np.abs(ours.error_bound / theirs.error_bound - 1)) < 0.05
        assert ours.angular == pytest.approx(theirs.angular, abs=0.003)
        assert ours.heading == pytest.approx(theirs.heading, abs=0.02, nan_ok=True)
        if prior != "paper":
            assert np.abs(ours.confidence - theirs.confidence).mean() < 0.01
            assert (ours.moving != theirs.moving).mean() < 0.01
            same = np.isclose(1 / ours.time_to_contact, 1 / theirs.time_to_contact, 0.1, 1e-3, True)
            assert same.mean() > 0.95


def test_a_step_exports_for_cuda_as_one_program_without_callbacks(start, pipeline, monkeypatch):
    solver, calls, real = pipeline(backend="jax"), [], JaxBackend.arguments

    def noted(backend, *given):
        calls.append((backend.program, real(backend, *given)))
        return calls[-1][1]

    monkeypatch.setattr(JaxBackend, "arguments", noted)
    next(solver.run(start))
    program, arguments = calls[-1]
    exported = jax.export.export(program, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    names = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert all(name.startswith("cu") for name in names), "only CUDA's own linear algebra"
    assert "f64>" not in exported.mlir_module()


@pytest.mark.parametrize("prior", ["rigid", "none"])
def test_a_warm_window_is_one_transfer_in_and_one_out(prior, start, pipeline, monkeypatch):
    items = [item for item in start if prior == "rigid" or isinstance(item, Events)]
    results, moved = pipeline(backend="jax").run(items), []
    assert len(list(islice(results, WINDOWS - 1))) == WINDOWS - 1
    for name in ("device_put", "device_get"):

        def counted(value, *rest, name=name, real=getattr(jax, name)):  # noqa: B008
            moved.append((name, len(jax.tree.leaves(value))))
            return real(value, *rest)

        monkeypatch.setattr(jax, name, counted)
    with jax.transfer_guard("disallow"):  # Any transfer but those two would raise.
        assert np.isfinite(next(results).error_bound).all()
    assert moved == [("device_put", 1), ("device_get", 1)]


def test_threads_do_not_change_the_flow(start, solve):
    for one, two in zip(solve(start, threads=1), solve(start, threads=2), strict=True):
        assert np.array_equal(one.flow, two.flow)
