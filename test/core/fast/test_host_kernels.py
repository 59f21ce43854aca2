"""The kernels around a step, against the array code that states what they do."""

import cv2
import numpy as np
import pytest

from opcm_ros import Camera
from opcm_ros.core.fast import standstill
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.digest import Digest
from opcm_ros.core.fast.lattice import Lattice, spread
from opcm_ros.core.fast.state import INVERSE_DEPTH
from opcm_ros.core.view import View

RNG = np.random.default_rng(0)
LENSES = {
    "pinhole": ("radtan", ()),
    "barrel": ("radtan", (-0.37, 0.15, -0.0003, -0.0008, 0.0)),
    "folding": ("radtan", (-0.4, 0.0, 0.0, 0.0)),
    "fisheye": ("equidistant", (-0.05, 0.01, -0.05, 0.02)),
}


@pytest.mark.parametrize("lens", LENSES)
def test_the_lattice_projects_as_the_camera_does(lens):
    camera = Camera(346, 260, 226.0, 224.0, 173.0, 133.0, *LENSES[lens])
    view = View(camera, rectify=False)
    lattice = Lattice.fit(view, Canvas.fit(view, 10))
    ends = lattice.rays[:3] + np.float32(0.05)
    flow, finite = lattice.flow(ends, 1.0)
    assert finite
    true = np.dstack(camera.project(*ends[:2].astype(float)) - lattice.pixels)
    assert np.abs(flow - true).max() < 0.002
    for diverged in (np.nan, np.inf, -np.inf, -1e12):
        ends[0, -1, -1] = diverged
        assert not lattice.flow(ends, 1.0)[1]


def test_nodes_are_spread_bilinearly():
    nodes, lattice = RNG.random((2, 15), np.float32), np.empty((2, 6, 10), np.float32)
    spread(nodes, lattice)
    assert lattice[1] == pytest.approx(cv2.resize(nodes[1].reshape(3, 5), (10, 6)), abs=1e-6)


@pytest.mark.parametrize("reach", [1, 3])
def test_the_share_near_marks_is_that_of_a_dilation(reach):
    marked, side = RNG.random((26, 35)) < 0.02, 2 * reach + 1
    near = cv2.dilate(marked.view(np.uint8), np.ones((side, side), np.uint8))
    assert standstill._spread(marked, reach, np.zeros(35, np.int32)) == pytest.approx(near.mean())


def test_the_digest_finds_the_median_of_a_skewed_depth():
    scene = RNG.random((7, 910), np.float32) ** 6
    digest = Digest.of(scene, np.zeros((9, 910), np.float32))
    assert digest.mean == pytest.approx(scene[INVERSE_DEPTH].mean(), rel=1e-4)
    assert digest.median == pytest.approx(np.sort(scene[INVERSE_DEPTH, ::7])[65], rel=1e-3)
