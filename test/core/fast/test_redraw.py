"""Outlines are drawn where they were found, and change nothing else."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros.core.fast.redraw import redraw

ROWS, COLS, CELL_PX = 4, 6, 10


def drawn(lattice, outlines, size=(COLS * CELL_PX, ROWS * CELL_PX)):
    image = cv2.resize(lattice, size)
    redraw(lattice[..., None], np.array(outlines, np.float32).T.copy(), image[..., None])
    return image


@pytest.mark.parametrize("cut", [-0.4, 0.0, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("way", ["right", "left", "down"])
def test_a_straight_outline_is_a_step_at_its_cut(way, cut):
    nodes = np.arange(ROWS * COLS).reshape(ROWS, COLS)
    turned = {"right": lambda a: a, "left": np.fliplr, "down": np.transpose}[way]
    near = np.isin(nodes, turned(nodes)[:, :2]).astype(np.float32)
    links = [(front, back, cut) for front, back in turned(nodes)[:, 1:3]]
    image = turned(drawn(near.repeat(2, axis=0).repeat(2, axis=1), links))
    assert (image == (np.arange(image.shape[1]) < round((1.5 + cut) * CELL_PX))).all()


@given(
    st.integers(0, ROWS - 2),
    st.integers(0, COLS - 2),
    st.sampled_from([1, COLS]),
    st.sampled_from([1, -1]),
    st.floats(-0.5, 1.5),
    st.integers(40, 90),
)
def test_a_plane_stays_a_plane_wherever_it_is_cut(row, col, step, order, cut, width):
    y, x = (np.mgrid[: 2 * ROWS, : 2 * COLS] + 0.5).astype(np.float32)
    nodes = [row * COLS + col, row * COLS + col + step][::order]
    image = drawn(3 * x - 2 * y, [(*nodes, cut)], (width, 40))
    y, x = np.mgrid[:40, :width] + 0.5
    plane = 3 * x * 2 * COLS / width - 2 * y * 2 * ROWS / 40
    assert image[4:-4, 4:-4] == pytest.approx(plane[4:-4, 4:-4], abs=1e-3)
