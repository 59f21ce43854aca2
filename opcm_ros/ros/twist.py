"""`~/twist`: the camera's own velocity, for a filter such as robot_localization's."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import TwistWithCovarianceStamped, Vector3
from rclpy.node import Node

from opcm_ros.core.config import Config
from opcm_ros.core.motion import UNKNOWN_VARIANCE
from opcm_ros.core.result import FlowResult
from opcm_ros.ros.messages import make_header


class TwistOutput:
    def __init__(self, node: Node, depth: int) -> None:
        self._publisher = node.create_publisher(TwistWithCovarianceStamped, "~/twist", depth)

    def publish(self, result: FlowResult, config: Config) -> None:
        """An unknown part is zero with a vast variance: one NaN would ruin a filter for good."""
        if not self._publisher.get_subscription_count():
            return
        values, variances = np.concatenate([result.linear, result.angular]), result.twist_variance
        known = np.isfinite(values + variances)
        vx, vy, vz, wx, wy, wz = np.where(known, values, 0.0).tolist()
        message = TwistWithCovarianceStamped(header=make_header(result.stamp_ns, config.frame_id))
        message.twist.twist.linear = Vector3(x=vx, y=vy, z=vz)
        message.twist.twist.angular = Vector3(x=wx, y=wy, z=wz)
        message.twist.covariance = np.diag(np.where(known, variances, UNKNOWN_VARIANCE)).ravel()
        self._publisher.publish(message)
