"""Our stand-ins give the bytes of ROS's own libraries."""

import json
import os
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from opcm_ros.ros import messages

HEADER = messages.make_header(1_500_000_007, "camera")
BRIDGE = """
import json, sys, numpy, cv_bridge
for values, dtype, encoding in json.load(sys.stdin):
    m = cv_bridge.CvBridge().cv2_to_imgmsg(numpy.array(values, dtype), encoding)
    print(json.dumps([m.height, m.width, m.step, m.encoding, int(m.is_bigendian), list(m.data)]))
"""


def test_images_have_the_bytes_that_cv_bridge_gives(monkeypatch):
    """The system's Python has the NumPy that its cv_bridge was built for."""
    monkeypatch.setattr(messages, "load_bridge", lambda: None)
    numbers = np.random.default_rng(0).uniform(0, 255, (5, 14, 3))[:, ::2]
    cases = {
        "32FC1": numbers.astype(np.float32)[..., 0],
        "32FC2": numbers.astype(np.float32)[..., :2],
        "mono8": numbers.astype(np.uint8)[..., 0],
        "bgr8": numbers.astype(np.uint8),
    }
    system = {"env": os.environ if "ROS_DISTRO" in os.environ else {}, "text": True}
    if subprocess.run(["env", "/usr/bin/python3", "-c", "import cv_bridge"], **system).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("install python3-cv-bridge")
    given = json.dumps([(image.tolist(), image.dtype.name, name) for name, image in cases.items()])
    lines = subprocess.check_output(["/usr/bin/python3", "-c", BRIDGE], input=given, **system)
    for image, line in zip(cases.values(), lines.splitlines(), strict=True):
        m = messages.image_message(image, HEADER)
        ours = [m.height, m.width, m.step, m.encoding, m.is_bigendian, list(m.data)]
        assert ours == json.loads(line)
        assert np.array_equal(messages.image_array(m), image)


@given(arrays(np.float32, st.tuples(st.integers(0, 20), st.just(3))))
def test_a_cloud_is_read_back_less_the_points_without_a_return(points):
    scan = messages.read_scan(messages.cloud_message(points, HEADER))
    kept = [point for point in points.tolist() if np.isfinite(point).all() and any(point)]
    assert (scan.t_ns, scan.points.tolist()) == (1_500_000_007, kept)
