import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from opcm_ros.stream.frames import FrameTree, Mount, imu_rotation, transform

FORWARD, LEFT, UP = np.eye(3)


@pytest.mark.parametrize(
    ("mount", "body", "optical"),
    [
        ("forward", FORWARD, (0, 0, 1)),
        ("forward", LEFT, (-1, 0, 0)),
        ("forward", UP, (0, -1, 0)),
        ("down", FORWARD, (0, -1, 0)),
        ("down", LEFT, (-1, 0, 0)),
        ("down", UP, (0, 0, -1)),
        ("camera", LEFT, (0, 1, 0)),
        ("[0, 0, 0, -0.5, 0.5, -0.5, 0.5]", FORWARD, (0, 0, 1)),
    ],
)
def test_mounts_turn_the_body_into_the_optical_frame(mount, body, optical):
    assert_allclose(Mount.parse(mount).twist(0, body, None).linear, optical, atol=1e-12)


@given(st.integers(0, 10_000))
def test_the_twist_is_the_rate_of_the_cameras_own_pose(seed):
    rng = np.random.default_rng(seed)
    place, linear, angular = rng.normal(size=(3, 3))
    turn = Rotation.from_rotvec(rng.normal(size=3)).as_quat()
    twist = Mount.parse(" ".join(map(str, [*place, *turn]))).twist(0, linear, angular)

    dt, on_body = 1e-7, transform(place, turn)
    body = transform(linear * dt, Rotation.from_rotvec(angular * dt).as_quat())
    step = np.linalg.inv(on_body) @ body @ on_body
    assert_allclose(twist.linear, step[:3, 3] / dt, atol=1e-5)
    assert_allclose(twist.angular, Rotation.from_matrix(step[:3, :3]).as_rotvec() / dt, atol=1e-5)


@pytest.mark.parametrize(
    ("axes", "optical"),
    [
        ("optical", (1, 2, 3)),
        ("libcaer", (-1, 2, -3)),
        ("flu", (-2, -3, 1)),
        ("frd", (2, 3, 1)),
        ("calibration", (-2, 1, 3)),
        ("1 0 0 0", (1, -2, -3)),
    ],
)
def test_imu_axes(axes, optical):
    quarter_turn = transform((1, 1, 1), Rotation.from_rotvec([0, 0, np.pi / 2]).as_quat())
    rotation = imu_rotation(axes, Mount.parse("forward"), quarter_turn)
    assert_allclose(rotation @ (1, 2, 3), optical, atol=1e-12)


def test_frames_are_joined_through_a_common_parent_and_a_cycle_ends():
    tree, still = FrameTree(), (0, 0, 0, 1)
    tree.add("/frame", "base_link", transform((1, 0, 0), still))
    tree.add("frame", "/camera", transform((0, 2, 0), still))
    tree.add("a", "b", np.eye(4))
    tree.add("b", "a", np.eye(4))
    assert_allclose(tree.pose("camera", within="base_link")[:3, 3], (-1, 2, 0))
    assert tree.pose("a", within="base_link") is None
