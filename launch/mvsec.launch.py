"""Flow from an MVSEC sequence: ros2 launch opcm_ros mvsec.launch.py recording:=indoor_flying1"""

from opcm_ros.ros.launching import describe


def generate_launch_description():
    return describe(
        "mvsec",
        {"events": "/davis/left/events", "imu": "/davis/left/imu", "pose": "/davis/left/odometry"},
        caveat="In MVSEC, the velocity comes from the same poses that the true flow was made from, "
        "so an error against that flow is lower than a vehicle's own odometry would give.",
    )
