"""Flow from an MVSEC sequence: ros2 launch opcm_ros mvsec.launch.py recording:=indoor_flying1"""

from opcm_ros.ros.launching import describe


def generate_launch_description():
    return describe(
        "mvsec",
        {"events": "/davis/left/events", "imu": "/davis/left/imu", "pose": "/davis/left/odometry"},
    )
