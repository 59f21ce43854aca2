"""Flow from a DSEC sequence: ros2 launch opcm_ros dsec.launch.py recording:=zurich_city_04_a"""

from opcm_ros.ros.launching import describe


def generate_launch_description():
    # DSEC has no bag of events, and so no topics of its own to listen to.
    return describe("dsec", {})
