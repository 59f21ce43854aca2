"""What is used of a `sensor_msgs/Imu`, from a message or straight from its bytes."""

from __future__ import annotations

from typing import Any, NamedTuple

from opcm_ros.formats.messages.wire import Bytes, FieldReader, stamp_ns

IMU_TYPE = "sensor_msgs/msg/Imu"


class ImuReading(NamedTuple):
    """A part is marked as missing by a covariance that begins with -1."""

    t_ns: int
    frame_id: str
    orientation: tuple[float, ...]
    """A quaternion, (x, y, z, w)."""
    has_orientation: bool
    angular: tuple[float, ...]
    """Radians per second, in the IMU's axes."""
    has_angular: bool
    force: tuple[float, ...]
    """The accelerometer's reading in m/s², gravity included, in the IMU's axes."""
    has_force: bool

    @staticmethod
    def of(message: Any) -> ImuReading:
        q, rate, force = message.orientation, message.angular_velocity, message.linear_acceleration
        return ImuReading(
            stamp_ns(message.header),
            message.header.frame_id,
            (q.x, q.y, q.z, q.w),
            bool(message.orientation_covariance[0] != -1),
            (rate.x, rate.y, rate.z),
            bool(message.angular_velocity_covariance[0] != -1),
            (force.x, force.y, force.z),
            bool(message.linear_acceleration_covariance[0] != -1),
        )

    @staticmethod
    def decode(raw: Bytes) -> ImuReading:
        """From CDR. Building a thousand messages a second would starve the solver's thread."""
        fields = FieldReader(raw, ros1=False, kind="IMU message")
        t_ns, frame_id = fields.header()
        # Orientation, angular velocity and acceleration, each followed by its 3x3 covariance.
        values = fields.numbers("d", (4 + 9) + (3 + 9) + (3 + 9))
        return ImuReading(
            t_ns,
            frame_id,
            values[:4],
            values[4] != -1,
            values[13:16],
            values[16] != -1,
            values[25:28],
            values[28] != -1,
        )
