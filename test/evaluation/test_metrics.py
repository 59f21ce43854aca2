import numpy as np
import pytest

from opcm_ros.evaluation.metrics import endpoint_error, flow_warp_loss


def test_endpoint_error_is_over_the_mask_and_outliers_are_above_3_px():
    flow = np.array([[[3.0, 4], [3, 0]], [[0, 0], [99, 99]]])
    mask = np.array([[True, True], [True, False]])
    assert endpoint_error(flow, 0 * flow, mask) == pytest.approx((8 / 3, 100 / 3))
    assert endpoint_error(flow, flow, np.zeros_like(mask)) is None


def test_the_true_flow_sharpens_most():
    rng = np.random.default_rng(0)
    phase, true = rng.uniform(size=4000), np.array([8.0, -4.0])
    xy = np.repeat(rng.uniform(10, 50, (40, 2)), 100, axis=0) + phase[:, None] * true

    def loss(share):
        return flow_warp_loss(xy, phase, np.full((64, 64, 2), share * true))

    assert loss(0) == 1
    assert loss(-1) < 1 < loss(0.5) < loss(1) > loss(1.5)
    assert flow_warp_loss(xy[:0], phase[:0], np.zeros((64, 64, 2))) is None
