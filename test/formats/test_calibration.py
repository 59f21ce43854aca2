import json
import shutil
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml

from opcm_ros import Camera, InputError
from opcm_ros.formats.calibration import camera_from_info, is_calibration, load_calibration
from opcm_ros.formats.recordings.replay import camera_info_fields

INFO = """\
image_width: 346
image_height: 260
camera_matrix:
  rows: 3
  cols: 3
  data: [250.5, 0, 170, 0, 251, 128, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.2, 0.05, 1e-4, 0, 0]
"""
FIGURES = (346, 260, 250.5, 251, 170, 128, "radtan", (-0.2, 0.05, 1e-4, 0, 0))
KALIBR = """\
cam0:
  camera_model: pinhole
  intrinsics: [250.5, 251, 170, 128]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 1e-4, 0, 0]
  resolution: [346, 260]
"""
ROW = "250.5 251 170 128 -0.2 0.05 1e-4 0 0\n"


def figures(c):
    return c.width, c.height, c.fx, c.fy, c.cx, c.cy, c.model, c.distortion


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.yaml", INFO.encode()),
        ("a.yaml", INFO.replace("\n", "\r\n").encode("utf-8-sig")),
        ("a.yaml", INFO.encode("utf-16")),
        ("a.yaml", INFO.encode("utf-16-le")),
        ("a.yaml", f"# Caméra\n{INFO}".encode("cp1252")),
        ("a.yaml", INFO.replace("  ", "\t").encode()),
        ("a.yaml", f"%YAML:1.0\n{INFO}".encode()),
        ("a.yaml", f"%YAML:1.0\n---\n{KALIBR}".encode()),
        ("a.json", json.dumps(yaml.safe_load(INFO)).encode()),
        ("calib.txt", ROW.encode()),
        ("calib.txt", ROW.replace(" ", "\n").encode()),
        ("calib.txt", ROW.replace(" ", ";").replace(".", ",").encode()),
        ("calib.csv", b"cx,cy,fx,fy,k1,k2,k3,p1,p2\n170,128,250.5,251,-0.2,0.05,0,1e-4,0"),
    ],
)
def test_one_lens_however_it_is_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert figures(load_calibration(tmp_path / name, size=(346, 260))) == FIGURES


def test_what_opencv_writes(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "a.yml"), cv2.FILE_STORAGE_WRITE)
    storage.write("image_width", 346)
    storage.write("image_height", 260)
    storage.write("camera_matrix", np.array([[250.5, 0, 170], [0, 251, 128], [0, 0, 1]]))
    storage.write("distortion_coefficients", np.array([FIGURES[-1]]).T)
    storage.release()
    assert figures(load_calibration(tmp_path / "a.yml")) == FIGURES


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.yaml", "", "is empty"),
        ("a.yaml", INFO[:80], "line 6, is not YAML"),
        ("a.yaml", "just words", "is not a calibration"),
        ("a.yaml", "speed: 3", "has no camera_matrix"),
        ("a.yaml", "cam0: 3", "not laid out as a calibration"),
        ("a.yaml", INFO.replace("346", "640"), "for 640x260 pixels, but the events are 346x260"),
        ("a.yaml", INFO.replace("250.5", "250,5"), "camera matrix must be 4 or 9 numbers"),
        ("a.yaml", INFO.replace("250.5", "0"), "positive focal lengths"),
        ("a.yaml", INFO.replace("plumb_bob", "fov"), "'fov' is not supported"),
        ("a.yaml", KALIBR.replace("pinhole", "omni"), "'omni' is not supported"),
        ("calib.txt", "250 251 170", "has 3 numbers"),
        ("calib.txt", "550 550 320 240", "does not fit a 346x260 sensor"),
    ],
)
def test_a_bad_calibration_is_named(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        load_calibration(tmp_path / name, size=(346, 260))


@pytest.mark.parametrize(
    ("model", "lens"), [("equidistant", (0.1, 0.2, 0.3, 0.4)), ("radtan", tuple(range(8)))]
)
def test_camera_info_round_trips(model, lens):
    camera = Camera(346, 260, 250.0, 251.0, 170.0, 128.0, model, lens, (200.0, 201.0, 160.0, 120.0))
    again = camera_from_info(SimpleNamespace(**camera_info_fields(camera)))
    assert figures(again) == figures(camera)
    assert again.rectified_intrinsics == (200, 201, 160, 120)


def test_the_camera_info_of_an_uncalibrated_driver_is_refused():
    with pytest.raises(InputError, match="calibrate the camera"):
        camera_from_info(SimpleNamespace(K=[0] * 9, D=[], R=[0] * 9, P=[0] * 12))


def test_mvsec_camchain(shared):
    path = shared / "samples/mvsec-calibration/camchain-imucam-indoor_flying.yaml"
    left, right = load_calibration(path), load_calibration(path, "right")
    assert (left.model, round(left.fx, 2), round(left.rectified.fx, 2)) == (
        "equidistant",
        226.38,
        199.65,
    )
    for name in ("T_cam_imu", "T_cam_lidar"):
        between = getattr(left, name) @ np.linalg.inv(getattr(right, name))
        assert between[0, 3] == pytest.approx(0.1, abs=3e-3)


def test_dsec_calibration_takes_in_the_lidar_and_a_separate_imu_download(shared, tmp_path):
    folder = tmp_path / "train/zurich_city_04_a/calibration"
    shutil.copytree(shared / "samples/dsec-calibration", folder)
    (imu := tmp_path / "lidar_imu/imu_calibration").mkdir(parents=True)
    (imu / "cam0_to_imu0.yaml").write_text(f"T_cam0_imu0: {np.diag([-1, -1, 1, 1]).tolist()}")
    left, right = (load_calibration(folder / "cam_to_cam.yaml", side) for side in ("left", "right"))
    assert (left.width, round(left.fx, 2), round(left.rectified.fx, 2)) == (640, 553.47, 569.29)
    assert np.diag(left.T_cam_imu).tolist() == [-1, -1, 1, 1]
    # The LiDAR's x is forward and its z up; the right camera is 0.6 m along.
    assert left.T_cam_lidar[:3, :3] == pytest.approx(
        np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]), abs=0.05
    )
    assert left.T_cam_lidar[0, 3] - right.T_cam_lidar[0, 3] == pytest.approx(0.6, abs=0.03)


def opencv_xml(path):
    """As DV saves a pair: OpenCV's names under each camera's own."""
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for name, fx in (("DAVIS346_1", 250.5), ("DAVIS346_2", 260)):
        file.startWriteStruct(name, cv2.FileNode_MAP)
        file.write("camera_matrix", np.array([[fx, 0, 170], [0, 251, 128], [0, 0, 1]]))
        file.write("distortion_coefficients", np.array(FIGURES[-1])[:, None])
        file.write("image_width", 346)
        file.write("image_height", 260)
        file.endWriteStruct()
    file.write("use_fisheye_model", 0)
    file.release()
    return path.read_text()


def metavision(fx=250.5):
    matrix = [fx, 0, 170, 0, 251, 128, 0, 0, 1]
    return {"type": "PINHOLE", "width": 346, "height": 260, "K": matrix, "D": FIGURES[-1]}


def dv_processing(fx, position):
    return {
        "position": position,
        "resolution": ["346", "260"],
        "principalPoint": ["170", "128"],
        "focalLength": [str(fx), "251"],
        "distortionCoefficients": list(map(str, FIGURES[-1])),
        "distortionModel": "radialTangential",
    }


PAIRS = {
    "metavision.json": {"proj_master": metavision(), "proj_slave": metavision(260)},
    "dv.json": {"cameras": {"C0": dv_processing(260, "right"), "C1": dv_processing(250.5, "left")}},
}


@pytest.mark.parametrize("name", [*PAIRS, "dv.xml"])
def test_the_makers_calibrations_give_either_camera_or_a_clear_error(tmp_path, name):
    file = tmp_path / name
    text = json.dumps(PAIRS[name], indent="\t") if name in PAIRS else opencv_xml(file)
    file.write_text(text)
    assert is_calibration(file)
    assert figures(load_calibration(file)) == FIGURES
    assert load_calibration(file, "right").fx == 260
    rng, refused = np.random.default_rng(0), 0
    for start in rng.integers(0, len(text), 100):
        file.write_text(text[:start] + rng.choice(list('[{<>:,"0x ')) + text[start + 3 :])
        try:
            assert load_calibration(file).fx > 0
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("tree", [metavision(), {"intrinsics": metavision()}])
def test_metavisions_single_camera(tmp_path, tree):
    (tmp_path / "a.json").write_text(json.dumps(tree))
    assert figures(load_calibration(tmp_path / "a.json")) == FIGURES


def test_inivations_own_files(shared):
    folder = shared / "samples/inivation-calibration"
    dv, processing = (load_calibration(folder / name) for name in ("dv.xml", "dv-processing.json"))
    assert (dv.width, dv.fx, dv.distortion[0]) == pytest.approx((640, 680.77, -0.5504), rel=1e-4)
    assert (processing.height, processing.fx, processing.cx) == (260, 250, 173)
    assert processing.distortion[0] == pytest.approx(-0.3)


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k},*a{k}]\n" for k in range(25))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(99))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ALIASES, "100,000 values"),
        ("a: &a [*a]", "100,000 values"),
        (CHAIN, "32 levels"),
        ("a: " + "[" * 100_000, "32 levels"),
        (INFO + "#" * 2_000_000, "1,000,000 characters"),
        ("<a>" * 999 + "</a>" * 999, "32 levels"),
        ('<!DOCTYPE a [<!ENTITY b "1">]><a>&b;</a>', "XML entities"),
    ],
    ids=lambda value: value[:12],
)
def test_a_file_past_the_limits_is_refused(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_calibration(tmp_path / "a.yaml")
