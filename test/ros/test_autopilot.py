"""What the vehicle is handed, over real DDS: flow for each autopilot, and the twist.

The decoders below undo each message as MAVROS and the autopilots do, by their sources.
"""

import subprocess
import sys
from copy import copy

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opcm_ros import Config, InputError
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.ros.autopilot import AutopilotOutput
from opcm_ros.ros.transport import open_node
from opcm_ros.simulation.synthetic import SyntheticFlight

FLOW, TWIST = "opcm/autopilot_flow", "opcm/twist"
HEIGHT_M, SECONDS = 1.6, 0.5
FRD_FROM_FLU = np.array([1, -1, -1])
# Velocity and angular velocity, forward, left and up; then the flow in rad/s that PX4 documents.
MANOEUVRES = {
    "forward": ((0.8, 0, 0), (0, 0, 0), (0, 0.8 / HEIGHT_M)),
    "right": ((0, -0.8, 0), (0, 0, 0), (-0.8 / HEIGHT_M, 0)),
    "rolling right": ((0, 0, 0), (0.5, 0, 0), (0.5, 0)),
}


class Manoeuvre(SyntheticFlight):
    def __init__(self, velocity, turn):
        super().__init__(seed=3, duration_s=SECONDS, speed=2.0, mount="down")
        self.velocity, self.turn = np.array(velocity), np.array(turn)

    def _pose(self, t_s):
        t_s -= SECONDS / 2
        return Rotation.from_rotvec(self.turn * t_s).as_matrix() @ self._mount, self.velocity * t_s


def px4(message):
    assert np.isnan([message.max_flow_rate, message.max_ground_distance]).all()
    assert message.delta_angle_available
    assert not message.distance_available
    seconds = message.integration_timespan_us * 1e-6
    return message.pixel_flow / seconds, message.delta_angle / seconds


def px4_mavros(message):
    assert message.distance < 0
    flow = (message.integrated_x, message.integrated_y)
    turn = (message.integrated_xgyro, message.integrated_ygyro, message.integrated_zgyro)
    seconds = message.integration_time_us * 1e-6
    return FRD_FROM_FLU[:2] * flow / seconds, FRD_FROM_FLU * turn / seconds


def ardupilot_mavros(message):
    return FRD_FROM_FLU[:2] * (message.flow_rate.x, message.flow_rate.y), None


ROUTES = {
    px4: "px4_msgs/msg/SensorOpticalFlow",
    px4_mavros: "mavros_msgs/msg/OpticalFlowRad",
    ardupilot_mavros: "mavros_msgs/msg/OpticalFlow",
}


@pytest.fixture(scope="module")
def manoeuvres(drone):
    """Their odometry is that of a camera that looks forward: wrong, and to be ignored."""
    messages = {}
    for name, (velocity, turn, _) in MANOEUVRES.items():
        sender = copy(drone)
        sender.items = list(Manoeuvre(velocity, turn))
        messages[name] = sender.messages()
    return messages


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.__name__)
def test_each_route_has_its_autopilots_signs_and_units(route, start, drone, manoeuvres):
    rig = start(drone.settings | {"mount": "down", "autopilot": route.__name__, "realtime": False})
    drone.advertise(rig)
    rig.listen(FLOW, ROUTES[route])
    rig.connect()
    for name, (_, turn, expected) in MANOEUVRES.items():
        rig.reset()
        rig.send(manoeuvres[name])
        rig.until(lambda: len(rig.received[FLOW]) >= 24)
        for message in rig.received[FLOW][8:]:
            flow, gyro = route(message)
            assert flow == pytest.approx(expected, abs=0.06), name
            assert gyro is None or gyro == pytest.approx(FRD_FROM_FLU * turn, abs=0.06), name
            assert message.quality > 100, name
        assert "velocity_rejected" not in rig.said


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"mount": "forward"}, "looks 90° away"),
        ({"mount": "camera"}, "mount=down"),
        ({"mount": "down", "prior": "paper"}, "movers"),
    ],
)
def test_settings_that_cannot_serve_an_autopilot_are_refused(settings, reason):
    with open_node("refuser") as node, pytest.raises(InputError, match=reason):
        AutopilotOutput(node, Config(autopilot="px4", **settings), print)


def test_a_replayed_hover_gives_px4_its_flow_and_a_twist_in_metres(shared, start):
    case = shared / "cases/sim-hover"
    truth = np.load(case / "truth.npz")
    settings = {"preset": "davis346", "mount": "down"}
    rig = start(settings | {"autopilot": "px4", "realtime": False})
    rig.listen(FLOW, ROUTES[px4])
    rig.listen(TWIST, "geometry_msgs/msg/TwistWithCovarianceStamped")
    play = [sys.executable, "-m", "opcm_ros.cli.main", "play", case, "--rate=100"]
    play += ["--set", "mount=down", "--namespace", rig.node.get_namespace()]
    subprocess.run(play, check=True, timeout=300)
    rig.until(lambda: "ready" in rig.child.log, 300)
    rig.until(lambda: min(len(rig.received[FLOW]), len(rig.received[TWIST])) >= 124)

    def by_window(messages, time_ns):
        found = {round(time_ns(message), -7): message for message in messages}
        return [found[round(end_ns, -7)] for end_ns in truth["t_end"].tolist()]

    # The top of the image is ahead, so the optical x is right and y is back.
    (vx, vy, _), (wx, wy, _) = truth["linear"].T, truth["angular"].T
    central = np.linalg.norm(truth["xy"] - (169, 128), axis=1) < 50
    height = [np.median(truth["depth"][central & (truth["window"] == k)]) for k in range(len(vx))]
    expected = np.column_stack([-wy - vx / height, wx - vy / height])
    flows = by_window(rig.received[FLOW], lambda message: message.timestamp_sample * 1000)
    miss = np.linalg.norm([px4(message)[0] for message in flows] - expected, axis=1)
    usable = np.array([message.quality > 0 for message in flows])
    assert (usable & (miss < 0.15 * np.linalg.norm(expected, axis=1))).mean() >= 0.8

    twists = by_window(rig.received[TWIST], lambda message: stamp_ns(message.header))
    parts = [(each.twist.twist.linear, each.twist.twist.angular) for each in twists]
    found = np.array([[v.x, v.y, v.z, w.x, w.y, w.z] for v, w in parts])
    sigma = np.sqrt([each.twist.covariance[::7] for each in twists])
    miss = np.abs(found - np.hstack([truth["linear"], truth["angular"]]))
    assert twists[0].header.frame_id == Config().frame_id
    assert np.isfinite(found).all()
    assert rig.received[TWIST][0].twist.covariance[0] > 1e3
    assert np.linalg.norm(miss[:, :3], axis=1).mean() < 0.04
    assert (miss < 2 * sigma).mean() > 0.9
