"""Time: the event buffer, twist history, clocks, LiDAR velocity and the pipeline."""
