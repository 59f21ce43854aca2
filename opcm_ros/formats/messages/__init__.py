"""ROS messages to the project's types, without ROS."""
