"""Fixtures that every test folder uses."""

import os
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from opcm_ros import Config, Pipeline
from opcm_ros.simulation.synthetic import SyntheticFlight

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of recordings and samples that may not be shipped. CI must have it."""
    beside = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("OPCM_TEST_DATA", beside))
    if not (folder / "cases").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no test data in {folder}")
    return folder


@pytest.fixture(scope="session")
def flight():
    """Makes synthetic flights, and renders each only once."""
    return cache(SyntheticFlight)


@pytest.fixture(scope="session")
def pipeline():
    """Makes pipelines for the synthetic camera, once for each set of settings."""
    return cache(lambda **given: Pipeline(Config(**given), SyntheticFlight().camera))


@pytest.fixture(scope="session")
def judge():
    """Gives a result's error in pixels, the truth and the result's maps, where events fired."""

    def compare(result, scene):
        truth, fired = scene.truth(result.t_start_ns, result.t_end_ns), result.event_image > 0
        window_s = (result.t_end_ns - result.t_start_ns) * 1e-9
        found = {
            "error": np.linalg.norm(result.flow - truth.flow, axis=-1) * window_s,
            "true_depth": truth.depth,
            "true_moving": truth.moving,
        }
        if result.error_bound is not None:
            found["bound"] = result.error_bound * window_s
        if result.depth is not None:
            maps = "depth", "moving", "confidence", "time_to_contact"
            found |= {name: getattr(result, name) for name in maps}
        return SimpleNamespace(**{name: image[fired] for name, image in found.items()})

    return compare
