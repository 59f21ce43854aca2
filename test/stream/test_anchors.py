"""The anchors against a made-up solver whose unit drifts, above a slanted floor."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opcm_ros import Camera
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import INVERSE_DEPTH, MOVER, WEIGHT
from opcm_ros.core.motion import Motion
from opcm_ros.core.view import View
from opcm_ros.stream.anchors import Anchors, Nodes

GRID = Canvas.fit(View(Camera(346, 260, 240.0, 240.0, 173.0, 130.0), False), 12).grid
VELOCITY, TURN, FLOOR = np.array([0.6, 0.2, 0.3]), np.array([0.05, -0.1, 0.3]), (0.1, 0.0, 0.4)


def floor_at(t_s, units):
    """The nodes and the motion, for the plane FLOOR·p = 1."""
    turn = Rotation.from_rotvec(TURN * t_s).inv()
    normal = turn.apply(FLOOR) / (1 - VELOCITY @ FLOOR * t_s)
    scene = np.zeros((7, GRID.rays.shape[1]), np.float32)
    scene[INVERSE_DEPTH] = (normal[:2] @ GRID.rays + normal[2]) / units
    scene[WEIGHT] = 100 / scene[INVERSE_DEPTH] ** 2
    motion = Motion(TURN, np.zeros(3), turn.apply(VELOCITY) * units, 1e-4 * np.eye(3))
    return Nodes(GRID.rays, GRID.near, scene, 1.0), motion


@pytest.mark.parametrize("drift", [0.0, 0.5, -0.5])
def test_the_speed_stays_steady_while_the_unit_drifts_and_jumps(drift):
    anchors, rng, speeds = Anchors(), np.random.default_rng(0), []
    for t_s in np.arange(0, 3, 0.02):
        nodes, motion = floor_at(t_s, np.exp(drift * t_s) * (0.7 if t_s > 1.5 else 1))
        nodes.scene[INVERSE_DEPTH, rng.random(len(nodes.scene[0])) < 0.2] *= 3  # Poles pass by.
        speeds.append(np.linalg.norm(anchors.steady(round(t_s * 1e9), motion, nodes).travel))
    assert speeds[15:] == pytest.approx(np.full(135, speeds[15]), rel=0.04)


def test_a_bare_spot_has_a_depth_but_an_edge_or_a_mover_has_none():
    nodes, _ = floor_at(0.0, 1.0)
    spot = np.hypot(*GRID.rays) < 0.06
    nodes.scene[WEIGHT, spot] = 0
    assert nodes.depth_along(0.0, 0.0) == pytest.approx(2.5, rel=0.02)
    nodes.scene[INVERSE_DEPTH, GRID.rays[0] > 0.2] *= 2
    assert np.isnan(nodes.depth_along(0.2, 0.0))
    nodes.scene[MOVER, spot] = 1
    assert np.isnan(nodes.depth_along(0.0, 0.0))
