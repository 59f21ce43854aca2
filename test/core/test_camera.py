import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from opcm_ros import Acceleration, Camera, Events, InputError, Range, Twist
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import MARGIN_PX, project
from opcm_ros.core.view import View

LENSES = {
    "radtan": (-0.3, 0.12, 0.001, -0.002, 0.0),
    "equidistant": (-0.05, 0.01, -0.055, 0.02),
}


def camera(model, **more):
    return Camera(346, 260, 226.0, 228.0, 170.0, 133.0, model, LENSES[model], **more)


@pytest.mark.parametrize("model", LENSES)
@given(x=st.floats(-0.8, 0.8), y=st.floats(-0.6, 0.6))
def test_projection_is_opencvs_and_unprojection_undoes_it(model, x, y):
    lens, point = camera(model), np.array([[[x, y, 1.0]]])
    opencv = cv2.projectPoints if model == "radtan" else cv2.fisheye.projectPoints
    pixel = opencv(point, np.zeros(3), np.zeros(3), lens.matrix, np.array(LENSES[model]))[0].ravel()
    assert lens.project(x, y) == pytest.approx(pixel, abs=1e-4)
    assert lens.unproject(pixel) == pytest.approx([x, y], abs=1e-6)


def test_rectified_view_is_opencvs():
    turn = Rotation.from_rotvec((0.02, -0.03, 0.01)).as_matrix()
    lens = camera("radtan", rectification=turn, rectified_intrinsics=(200, 200, 175, 128))
    expected = cv2.initUndistortRectifyMap(
        lens.matrix,
        np.array(lens.distortion),
        turn,
        lens.rectified.matrix,
        (346, 260),
        cv2.CV_32FC2,
    )[0]
    view = View(lens, rectify=True)
    assert np.abs(view.sensor_pixels - expected).max() < 0.01
    there = view.event_pixels[100:101, 60:61]
    assert cv2.remap(expected, there, None, cv2.INTER_LINEAR)[0, 0] == pytest.approx(
        (60, 100), abs=0.05
    )


@pytest.mark.parametrize("model", LENSES)
def test_the_canvas_holds_the_whole_sensor_and_little_more(model):
    lens = camera(model)
    canvas = Canvas.fit(View(lens, rectify=False), 12)
    u, v = project(canvas.grid.lens, *np.moveaxis(lens.rays, -1, 0))
    assert 0 < u.min() < u.max() < canvas.width
    assert 0 < v.min() < v.max() < canvas.height
    within_margin = (canvas.width - 2 * MARGIN_PX) * (canvas.height - 2 * MARGIN_PX)
    assert within_margin < 1.15 * lens.width * lens.height
    focal, bend, *centre = canvas.grid.lens
    bent = (np.dstack([u, v]) - centre) / focal
    rays = bent / (1 - bend * (bent**2).sum(axis=-1, keepdims=True))  # The division model.
    assert np.abs(rays - lens.rays).max() < 1e-5


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((10, 260, 200, 200, 5, 130), "10x260"),
        ((346, 260, 0, 200, 170, 130), "positive focal"),
        ((346, 260, 200, 200, np.nan, 130), "finite"),
        ((346, 260, 200, 200, 170, 130, "fov"), "fov"),
        ((346, 260, 200, 200, 170, 130, "equidistant", (0.1,)), "4 coefficients"),
    ],
)
def test_a_bad_camera_is_refused(arguments, named):
    with pytest.raises(InputError, match=named):
        Camera(*arguments)


def test_events_convert_numbers_without_wrapping_into_the_sensor():
    events = Events([1, 2, 3], [-1, 65536 + 5, 7.0], [0, 0, 0], [-1, 0, 1])
    assert events.x.tolist() == [65535, 65535, 7]
    assert events.polarity.tolist() == [False, False, True]


def test_bad_events_and_twists_are_refused():
    with pytest.raises(InputError, match="integer nanoseconds"):
        Events([0.5], [0], [0], [1])
    with pytest.raises(InputError, match="one length"):
        Events([1, 2], [0], [0], [1])
    with pytest.raises(InputError, match="3 numbers"):
        Twist(0, linear=[1, 2])
    with pytest.raises(InputError, match="3 numbers"):
        Acceleration(0, [0, 9.8])
    with pytest.raises(InputError, match="not zero"):
        Range(0, 1.0, direction=(0, 0, 0))


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("radtan", (-0.37, 0, 0, 0, 0)),
        ("radtan", (-0.3, 0.1, 0.002, -0.001, -0.2)),
        ("equidistant", (-0.27, 0, 0, 0)),
    ],
)
def test_a_lens_that_folds_is_continued_and_says_so(model, distortion):
    lens = Camera(240, 180, 199, 199, 120, 90, model, distortion)
    assert lens.notes[0].startswith("lens: ")
    assert (
        np.abs(np.dstack(lens.project(*np.moveaxis(lens.rays, -1, 0))) - lens.pixels).max() < 0.01
    )
    steps = np.diff(lens.rays[0, :, 0]) * lens.fx
    assert steps.min() > 0.9
    assert np.abs(np.diff(np.log(steps))).max() < 0.05


@pytest.mark.parametrize("model", LENSES)
def test_a_sound_lens_has_nothing_to_say(model):
    assert camera(model).notes == ()


def test_a_guess_stays_a_guess_when_rectified():
    assert camera("radtan").calibrated
    assert not Camera.guess(346, 260).rectified.calibrated
