"""What the node publishes, and that subscribers cannot harm it."""

import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from opcm_ros.formats.calibration import camera_from_info
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.ros.messages import image_array, read_scan
from opcm_ros.ros.outputs import IMAGES

ENCODINGS = {
    "flow": "32FC2",
    "flow_color": "bgr8",
    "iwe": "mono8",
    "orientation/linear": "bgr8",
    "orientation/angular": "bgr8",
    "orientation/linear/raw": "32FC2",
    "orientation/angular/raw": "32FC2",
    "error_bound": "32FC1",
    "time_to_contact": "32FC1",
    "confidence": "32FC1",
    "depth": "32FC1",
    "moving": "mono8",
}
SUBSCRIBER = """
import pathlib, signal, sys, threading, rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Image
_, qos, found, diagnostics, *topics = sys.argv
stop = threading.Event()
signal.signal(signal.SIGTERM, lambda *_: stop.set())
rclpy.init(signal_handler_options=SignalHandlerOptions.NO)  # Its own handler can miss a signal.
node = rclpy.create_node("user")
qos = {"default": 10, "recorder": 1000, "best effort": qos_profile_sensor_data}[qos]
for topic in topics:
    node.create_subscription(Image, topic, lambda raw: print(len(raw), flush=True), qos, raw=True)
node.create_subscription(DiagnosticArray, diagnostics, lambda _: pathlib.Path(found).touch(), 1)
while not stop.is_set():
    rclpy.spin_once(node, timeout_sec=0.1)
node.destroy_node()
rclpy.shutdown()
"""


@contextmanager
def subscriber(rig, log, qos, *names):
    """A user's node, with DDS as it comes. Discovery can take seconds, and is over once the
    subscription that it made last has heard from the node."""
    found, topics = log.with_suffix(".found"), ["diagnostics", *(f"opcm/{n}" for n in names)]
    arguments = [qos, found, *map(rig.node.resolve_topic_name, topics)]
    with log.open("w") as file:
        process = subprocess.Popen([sys.executable, "-c", SUBSCRIBER, *arguments], stdout=file)
    try:
        rig.until(found.exists)
        yield process
    finally:
        process.send_signal(signal.SIGCONT)
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(30)
        finally:
            process.kill()


@pytest.mark.parametrize("qos", ["default", "best effort"])
def test_large_images_reach_another_process_without_loss(live, drone, tmp_path, qos):
    log = tmp_path / "sizes"
    with subscriber(live, log, qos, "flow"):
        before = live.reset()
        live.send(drone.messages(), patience_s=1.0)
        windows = live.report()["windows"] - before["windows"]
        live.wait(lambda: len(log.read_text().split()) >= windows, 10)
    sizes = list(map(int, log.read_text().split()))
    assert len(sizes) == windows > 50
    assert min(sizes) > 346 * 260 * 8


def test_a_stalled_subscriber_holds_up_nothing(live, drone, tmp_path):
    with subscriber(live, tmp_path / "sizes", "default", "flow", "depth", "flow_color") as process:
        live.reset()
        process.send_signal(signal.SIGSTOP)
        for _ in range(2):  # More than any queue or the shared memory holds.
            before = live.reset()
            live.send(drone.messages(), patience_s=1.0)
            windows = live.report()["windows"] - before["windows"]
            assert len(live.flows) == windows > 50
    assert "failed window" not in live.child.log


def test_a_recorder_that_pauses_gets_all_of_a_node_that_solves_every_window(start, drone, tmp_path):
    rig, log = start(drone.settings | {"realtime": False}), tmp_path / "sizes"
    drone.advertise(rig)
    rig.connect()
    with subscriber(rig, log, "recorder", "flow") as process:
        process.send_signal(signal.SIGSTOP)
        rig.send(drone.messages())
        windows = rig.report()["windows"]
        process.send_signal(signal.SIGCONT)
        rig.wait(lambda: len(log.read_text().split()) >= windows, 20)
    assert len(log.read_text().split()) == windows > 90


def test_every_output_of_a_window_agrees(live, drone):
    assert ENCODINGS.keys() == IMAGES.keys()
    for name in ENCODINGS.keys() - {"flow"}:
        live.listen(f"opcm/{name}")
    live.listen("opcm/points", "sensor_msgs/msg/PointCloud2")
    live.listen("opcm/camera_info", "sensor_msgs/msg/CameraInfo")
    live.connect()
    live.reset()
    live.send(drone.messages(until_s=0.8), patience_s=1.0)
    live.report()
    last = {name: live.received[f"opcm/{name}"][-1] for name in [*IMAGES, "points", "camera_info"]}

    end_ns = drone.t0_ns + 780_000_000
    headers = {(stamp_ns(m.header), m.header.frame_id) for m in last.values()}
    assert headers == {(end_ns, "camera_optical_frame")}
    assert {name: last[name].encoding for name in IMAGES} == ENCODINGS
    images = {name: image_array(last[name]) for name in IMAGES}
    assert {image.shape[:2] for image in images.values()} == {(260, 346)}
    assert 0 <= images["confidence"].min() < images["confidence"].max() <= 1
    assert (images["error_bound"] > 0).all()
    assert not (images["time_to_contact"] <= 0).any()
    assert set(np.unique(images["moving"])) <= {0, 255}
    assert np.median(np.linalg.norm(images["orientation/angular/raw"], axis=-1)) == pytest.approx(1)
    truth = drone.flight.truth(end_ns - drone.window_ns, end_ns).depth
    assert np.nanmedian(np.abs(images["depth"] / truth - 1)) < 0.2

    camera = camera_from_info(last["camera_info"])
    assert camera.matrix == pytest.approx(drone.flight.camera.matrix)
    x, y, z = read_scan(last["points"]).points.T
    column, row = np.clip(np.rint(camera.project(x / z, y / z)).T, 0, (345, 259)).astype(int).T
    assert len(z) > 100
    assert np.median(np.abs(z / truth[row, column] - 1)) < 0.2


def test_strided_images_are_those_of_the_camera_that_is_published_with_them(live, drone):
    live.listen("opcm/camera_info", "sensor_msgs/msg/CameraInfo")
    live.listen("opcm/moving")
    live.connect()
    seen = {}
    for stride in (3, 1):
        assert live.set("image_stride", stride).successful
        live.reset()
        live.send(drone.messages(until_s=0.4), patience_s=1.0)
        live.report()
        camera = camera_from_info(live.received["opcm/camera_info"][-1])
        flow = image_array(live.received["opcm/flow"][-1])
        mask = image_array(live.received["opcm/moving"][-1])
        assert flow.shape[:2] == mask.shape == (camera.height, camera.width)
        seen[stride] = camera.rays, flow / (camera.fx, camera.fy)
    assert seen[3][0] == pytest.approx(seen[1][0][::3, ::3])
    assert np.median(np.abs(seen[3][1] - seen[1][1][::3, ::3])) < 0.1 * np.abs(seen[1][1]).mean()


def test_diagnostics_and_the_log_tell_rates_solve_time_and_delay_apart(live, drone):
    assert live.set("log_period_s", 1).successful
    live.reset()
    live.send(drone.messages(), patience_s=1.0)
    live.report()
    reports = [{pair.key: pair.value for pair in status.values} for status in live.statuses]
    busy = max(reports, key=lambda values: float(values["flow_per_s"]))
    rates = {name: float(busy[f"{name}_per_s"]) for name in ("packets", "imu", "odom", "flow")}
    assert rates["imu"] == pytest.approx(2 * rates["packets"], rel=0.3)
    assert rates["odom"] == pytest.approx(rates["flow"], rel=0.5)
    assert 0 < float(busy["solve_ms"]) < float(busy["delay_ms"])
    assert (busy["prior"], busy["angular_source"]) == ("rigid", "imu")
    assert "cpu" in busy["device"].lower()
    assert " events/s, out " in live.child.log
