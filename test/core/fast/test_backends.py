"""The plain JAX path, which is the GPU's, run on the CPU."""

import re

import jax
import numpy as np
import pytest

from opcm_ros import Config
from opcm_ros.core.fast.schedule import COLD
from opcm_ros.core.fast.solver import FastSolver
from opcm_ros.core.fast.state import set_task
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window
from opcm_ros.core.view import View


@pytest.mark.parametrize("prior", ["rigid", "paper", "none"])
def test_both_paths_give_the_same_flow(prior, flight, pipeline):
    scene = flight(seed=3, duration_s=1.0, mover=True)
    windows = [(t, t + 32_000_000) for t in scene.t_first_ns + 32_000_000 * np.arange(10, 18)]
    tuned, plain = (
        list(pipeline(prior=prior, backend=backend).run(scene, windows))
        for backend in ("cpu", "jax")
    )
    assert [result.prior for result in plain] == [prior] * 8
    for ours, theirs in zip(tuned, plain, strict=True):
        assert np.linalg.norm(ours.flow - theirs.flow, axis=-1).mean() * 0.032 < 0.01
        if prior == "rigid":
            assert np.abs(ours.confidence - theirs.confidence).mean() < 0.01
            assert (ours.moving != theirs.moving).mean() < 0.01


@pytest.fixture(scope="module")
def program(flight):
    view = View(flight().camera, rectify=False)
    backend = FastSolver(Config(), view, jax.devices("cpu")[0], Stopwatch()).backend
    pixels = np.arange(200, dtype=np.uint16)
    window = Window(0, 0, 10**7, pixels, pixels, np.linspace(0, 1, 200, dtype="f"), pixels % 2 > 0)
    return backend, (window, set_task(Config(), window, "none", None), COLD, backend.blank)


def test_a_window_exports_for_cuda_as_one_program_without_callbacks(program):
    backend, given = program
    exported = jax.export.export(backend.program, platforms=["cuda"])(*backend.arguments(*given))
    assert exported.platforms == ("cuda",)
    calls = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert all(name.startswith("cu") for name in calls), "only CUDA's own linear algebra"
    assert "f64>" not in exported.mlir_module()


def test_a_window_is_one_transfer_in_and_one_out(program, monkeypatch):
    backend, given = program
    backend.run(*given)
    moved = []
    for name in ("device_put", "device_get"):

        def counted(value, *rest, name=name, real=getattr(jax, name)):  # noqa: B008
            moved.append((name, len(jax.tree.leaves(value))))
            return real(value, *rest)

        monkeypatch.setattr(jax, name, counted)
    with jax.transfer_guard("disallow"):  # Any transfer but those two would raise.
        backend.run(*given)
    assert moved == [("device_put", 1), ("device_get", 1)]
