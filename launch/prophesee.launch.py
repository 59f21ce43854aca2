"""Flow from a Prophesee sensor: ros2 launch opcm_ros prophesee.launch.py driver:=true"""

from launch_ros.actions import Node

from opcm_ros.ros.launching import describe


def generate_launch_description():
    # Not through the driver's own launch file, which queues only one packet.
    driver = Node(
        package="metavision_driver",
        executable="driver_node",
        name="event_camera",
        output="screen",
        parameters=[{"encoding": "evt3", "send_queue_size": 1000}],
    )
    return describe("hd", {"events": "/event_camera/events"}, driver)
