"""Light that flickers, and the noise of a dark sensor, on a flight that is otherwise the same."""

import numpy as np
import pytest

from opcm_ros import Config, Events, Pipeline

LAMP = (((2.8, 0.3, 0.5), (0.05, 0.45, 0.2), (0, 0, 0)),)
KINDS = {
    "lamp": ({"light": (100, 0.0, 0.6)}, "flicker: "),
    "led": ({"light": (170, 0.0, 0.9)}, "flicker: "),
    "mains": ({"light": (100, 0.08, 0.08)}, "flicker: light pulses at 100 Hz"),
    "american mains and a lamp": ({"light": (120, 0.08, 0.6)}, "flicker: "),
    "dark": ({"noise_hz": 1.5}, "noise: "),
}


@pytest.mark.parametrize(("prior", "harm_px"), [("rigid", 0.05), ("none", 0.15)])
@pytest.mark.parametrize("kind", KINDS)
def test_flow_is_unharmed_and_the_status_says_why(kind, prior, harm_px, staged, solve, judge_all):
    trouble, said = KINDS[kind]
    clean, troubled = (staged(11, 0.5, boxes=LAMP, **more) for more in ({}, trouble))
    items = [item for item in troubled if prior == "rigid" or isinstance(item, Events)]
    usual = solve(clean, prior)[6:]
    results = list(Pipeline(Config(), clean.camera).run(items))[6:]
    # Both are judged where the scene itself makes events.
    errors = []
    for ours, theirs in zip(results, usual, strict=True):
        truth = clean.truth(ours.t_start_ns, ours.t_end_ns).flow
        errors.append(np.linalg.norm(ours.flow - truth, axis=-1)[theirs.event_image > 0] * 0.032)
    assert np.concatenate(errors).mean() < judge_all(usual, clean).error.mean() + harm_px
    assert np.mean([said in result.status for result in results]) > 0.8
    assert {result.prior for result in results} == {prior}
    assert np.mean([result.moving.mean() for result in results]) < 0.01
    assert not any(said in result.status for result in usual)


def test_a_second_run_finds_the_lamp_as_the_first_did(staged):
    scene = staged(11, 0.5, boxes=LAMP, **KINDS["lamp"][0])
    solver = Pipeline(Config(), scene.camera)
    for first, second in zip(list(solver.run(scene)), list(solver.run(scene)), strict=True):
        assert first.status == second.status
        assert np.array_equal(first.flow, second.flow)


@pytest.mark.parametrize(
    "kind",
    [
        {"seed": 12, "speed": 3.0, "duration_s": 1.0},
        {"seed": 5, "speed": 10.0, "mount": "down", "duration_s": 0.3},
    ],
)
def test_fast_texture_is_not_flicker(kind, flight):
    scene = flight(**kind)
    results = list(Pipeline(Config(window_ms=20), scene.camera).run(scene))
    assert len(results) > 10
    assert [result.status for result in results if "flicker" in result.status] == []
