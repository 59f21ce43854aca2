"""The maps and the solver's motion model, against the motion of projected 3D points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from opcm_ros import Camera
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import project
from opcm_ros.core.orientation import orientation_map
from opcm_ros.core.view import View

PINHOLE = Camera(64, 48, 300.0, 280.0, 31.3, 24.6)
WIDE = Camera(120, 90, 80.0, 80.0, 60.0, 44.0, "equidistant", (-0.05, 0.01, 0.0, 0.0))
vectors = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array).filter(lambda v: np.abs(v).max() > 0.1)


def image_motion(to_pixels, x, y, linear, angular, depth=2.0, dt=1e-6):
    points = np.stack([x, y, np.ones_like(x)], axis=-1).astype(float) * depth
    later = (points - linear * dt) @ Rotation.from_rotvec(angular * dt).as_matrix()
    before, after = (
        np.array(to_pixels(p[..., 0] / p[..., 2], p[..., 1] / p[..., 2])) for p in (points, later)
    )
    return (after - before) / dt


@pytest.mark.parametrize("kind", ["linear", "angular"])
@given(velocity=vectors)
def test_each_map_points_where_the_scene_moves(kind, velocity):
    twist = (velocity, np.zeros(3)) if kind == "linear" else (np.zeros(3), velocity)
    motion = np.dstack(image_motion(PINHOLE.project, *np.moveaxis(PINHOLE.rays, -1, 0), *twist))
    speed = np.linalg.norm(motion, axis=-1)
    clear = speed > 0.3 * speed.max()
    cosine = (orientation_map(PINHOLE, kind, velocity) * motion).sum(axis=-1)[clear] / speed[clear]
    assert cosine.min() > 0.999


@pytest.mark.parametrize("velocity", [None, np.zeros(3)])
def test_no_velocity_has_no_direction(velocity):
    assert not orientation_map(WIDE, "linear", velocity).any()


@given(linear=vectors, angular=vectors)
def test_the_rigid_model_is_exact_through_a_wide_lens(linear, angular):
    grid = Canvas.fit(View(WIDE, rectify=False), 12).grid
    lens = grid.lens.astype(float)
    motion = image_motion(lambda x, y: project(lens, x, y), *grid.rays, linear, angular)
    model = (
        np.tensordot(angular, grid.per_angular, 1) + np.tensordot(linear, grid.per_linear, 1) / 2
    )
    assert model == pytest.approx(motion, abs=0.02)
