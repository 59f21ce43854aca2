"""The node, the player and message conversion; the only importer of rclpy."""
