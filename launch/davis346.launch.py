"""Flow from a DAVIS346 on a drone: ros2 launch opcm_ros davis346.launch.py driver:=true"""

from launch_ros.actions import Node

from opcm_ros.ros.launching import describe


def generate_launch_description():
    driver = Node(
        package="libcaer_driver",
        executable="driver_node",
        name="event_camera",
        output="screen",
        parameters=[
            {
                "device_type": "davis",
                # The default, libcaer_cmp, moves a few events in a hundred by up to 7 pixels.
                "encoding": "libcaer",
                # Reading frames disturbs the events.
                "aps_enabled": False,
                # The IMU comes in bursts that fill the default queue.
                "imu_send_queue_size": 1000,
            }
        ],
    )
    return describe(
        "davis346",
        {
            "events": "/event_camera/events",
            "imu": "/event_camera/imu",
            "camera_info": "/event_camera/camera_info",
            "odom": "/mavros/local_position/odom",
        },
        driver,
    )
