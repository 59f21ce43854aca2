"""Parameters, bad start-ups and stopping."""

import signal
import subprocess
import sys

import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rosgraph_msgs.msg import Clock

from opcm_ros.core.config import SETTINGS
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.ros.messages import make_header, read_scan


def get(rig, name):
    return rig.call("get_parameters", GetParameters, GetParameters.Request(names=[name])).values[0]


def test_every_setting_is_a_parameter_with_its_description_and_range(live):
    request = DescribeParameters.Request(names=list(SETTINGS))
    descriptors = live.call("describe_parameters", DescribeParameters, request).descriptors
    for setting, described in zip(SETTINGS.values(), descriptors, strict=True):
        assert described.description == setting.help
        ranges = [*described.integer_range, *described.floating_point_range]
        assert [(r.from_value, r.to_value) for r in ranges] == [setting.limits] * bool(
            setting.limits
        )
    assert get(live, "window_ms").double_value == 20  # The preset's.


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("window_ms", 40.0, "restart"),
        ("min_confidence", 2, "from 0.0 to 1.0"),
        ("min_confidence", 2.0, "range"),
        ("noise_filter", "often", "true or false"),
        ("windows_ms", 20.0, "not declared|Invalid access"),
    ],
)
def test_a_change_is_refused_with_the_reason(live, name, value, reason):
    result = live.set(name, value)
    assert not result.successful
    assert any(part in result.reason for part in reason.split("|"))


def test_a_live_change_takes_effect(live, drone):
    live.listen("opcm/points", "sensor_msgs/msg/PointCloud2")
    live.connect()
    assert live.set("window_ms", 20).successful  # As it is, like `ros2 param load`.
    sizes = []
    for least in (0, 0.9):
        assert live.set("min_confidence", least).successful
        live.reset()
        live.send(drone.messages(until_s=0.4), patience_s=1.0)
        live.report()
        sizes.append(len(read_scan(live.received["opcm/points"][-1]).points))
    assert sizes[0] > sizes[1]


def test_reset_forgets_the_stream(live, drone):
    before = live.reset()
    for _ in range(2):
        live.send(drone.messages(until_s=0.2), patience_s=1.0)
        live.report()
        assert len(live.flows) >= 4
        assert "jumped" not in live.said
        after = live.reset()
    assert after["resets"] - before["resets"] == 2


def test_ros_types_are_read_as_the_setting_means_them(start, drone):
    mount = [0.1, 0.0, 0.0, -0.5, 0.5, -0.5, 0.5]
    rig = start(drone.settings | {"window_ms": 25, "mount": mount, "frame_id": 7})
    assert get(rig, "window_ms").double_value == 25
    assert get(rig, "mount").string_value == "0.1 0.0 0.0 -0.5 0.5 -0.5 0.5"
    assert get(rig, "frame_id").string_value == "7"


def test_simulated_time_stamps_diagnostics_and_may_stand_still(start, drone):
    rig = start(drone.settings | {"use_sim_time": True})
    drone.advertise(rig)
    rig.advertise("clock", "rosgraph_msgs/msg/Clock", 1)
    rig.connect()
    now_ns = drone.t0_ns + 500_000_000
    rig.publishers["clock"].publish(Clock(clock=make_header(now_ns, "").stamp))
    rig.send(drone.messages(until_s=0.5), patience_s=1.0)
    rig.report()
    assert stamp_ns(rig.received["diagnostics"][-1].header) == now_ns
    assert max(rig.flows) == now_ns - drone.window_ns


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--ros-args -p windows_ms:=20", "did you mean window_ms?"),
        ("--ros-args -p window_ms:=0", "window_ms must be from"),
        ("--ros-args -p solver:=reference -p prior:=rigid", "no rigid prior"),
        ("--ros-args -p calibration:=missing.yaml", "missing.yaml"),
        ("--ros-args -p events_topic:=/cam", "-r events:=/cam"),
        ("--ros-args --params-file missing.yaml", "missing.yaml"),
        ("preset:=dsec", "--ros-args -p NAME:=VALUE"),
    ],
)
def test_a_bad_start_gives_one_message(arguments, message):
    command = [sys.executable, "-m", "opcm_ros.ros.main", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    (line,) = [line for line in done.stderr.splitlines() if "[rcl]" not in line]
    assert done.returncode == 2
    assert message in line


def test_a_process_ends_when_it_is_stuck_and_only_then():
    program = (
        "import ctypes, time\n"
        "from opcm_ros.ros.transport import exit_if_stuck\n"
        "with exit_if_stuck(1): pass\n"
        "time.sleep(1.5)\n"
        "with exit_if_stuck(0.1): ctypes.PyDLL(None).pause()\n"  # Keeps Python's lock, as DDS does.
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 1
    assert "Timeout" in done.stderr
    assert "line 5" in done.stderr


@pytest.mark.parametrize("moment", ["waiting for", "compiling", "flying"])
def test_ctrl_c_stops_it_cleanly(start, drone, moment):
    rig = start({} if moment == "waiting for" else drone.settings)
    if moment == "flying":
        drone.advertise(rig)
        rig.connect()
        rig.send(drone.messages(until_s=0.3))
    else:
        rig.until(lambda: moment in rig.child.log)
    for _ in range(2):  # From the terminal, and again from `ros2 launch`.
        rig.child.process.send_signal(signal.SIGINT)
    assert rig.child.process.wait(30) == 0
    assert "Traceback" not in rig.child.log
