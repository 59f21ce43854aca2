import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_typestore

from opcm_ros.core.errors import InputError
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading

STORE = get_typestore(Stores.ROS2_JAZZY)


def imu(t_ns, frame, values):
    def make(name, *fields):
        return STORE.types[name.replace("/", "/msg/")](*fields)

    q, q_spread, rate, rate_spread, push, push_spread = np.split(values, [4, 13, 16, 25, 28])
    return make(
        "sensor_msgs/Imu",
        make("std_msgs/Header", make("builtin_interfaces/Time", *divmod(t_ns, 10**9)), frame),
        make("geometry_msgs/Quaternion", *q),
        q_spread,
        make("geometry_msgs/Vector3", *rate),
        rate_spread,
        make("geometry_msgs/Vector3", *push),
        push_spread,
    )


@given(
    t_ns=st.integers(0, 2**31 * 10**9 - 1),
    frame=st.text("aé/_", max_size=17),
    values=st.lists(st.just(-1.0) | st.floats(-9, 9), min_size=37, max_size=37),
)
def test_the_bytes_give_what_the_message_gives(t_ns, frame, values):
    message = imu(t_ns, frame, np.array(values))
    assert ImuReading.decode(STORE.serialize_cdr(message, IMU_TYPE)) == ImuReading.of(message)


def test_a_truncated_message_is_named():
    raw = STORE.serialize_cdr(imu(0, "imu", np.zeros(37)), IMU_TYPE)
    with pytest.raises(InputError, match="truncated IMU message"):
        ImuReading.decode(raw[:-1])
