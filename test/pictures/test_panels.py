from types import SimpleNamespace

import numpy as np
import pytest

from opcm_ros.pictures import drawing
from opcm_ros.pictures.colors import counts_to_gray, flow_to_color
from opcm_ros.pictures.panels import MOVER, NOT_NEARING, UNKNOWN, Painter

SCENE = ("depth", "time_to_contact", "moving")


def result(shape=(260, 346), speed=100.0, **changes):
    ones = np.ones(shape, np.float32)
    fields = {"flow": np.dstack([speed * ones, 0 * ones]), "error_bound": ones, "notes": ()}
    fields |= {"depth": 4 * ones, "time_to_contact": 2 * ones, "moving": ones < 0}
    fields |= {"event_image": 0 * ones, "warped_image": 0 * ones}
    return SimpleNamespace(t_start_ns=0, t_end_ns=20_000_000, **fields | changes)


def halves(left, right):
    return np.tile(np.repeat([left, right], 173), (260, 1))


@pytest.fixture
def panels(monkeypatch):
    """Gives the panels of the next picture, by title."""
    monkeypatch.setattr(drawing, "sheet", lambda _, panels: {each.title: each for each in panels})
    return Painter().draw


def test_colours():
    flow = np.array([[(10.0, 0), (0, 0), (-5, 0)]])
    assert flow_to_color(flow, 10.0)[0] == pytest.approx(
        np.array([(0, 0, 255), (255, 255, 255), (255, 255, 128)]), abs=4
    )
    assert counts_to_gray(np.array([[0.0, 2.0]])).tolist() == [[255, 0]]
    assert (counts_to_gray(np.zeros((2, 2))) == 255).all()


def test_flow_that_is_not_to_be_trusted_is_grey_and_has_no_arrows(panels):
    image = panels(result(error_bound=halves(1.0, 500.0)))["Optical flow"].image
    assert (image[:, 180:] == UNKNOWN).all()
    assert image[0, 0].tolist() == [0, 0, 255]
    assert (image[16, 8:24, 2] < 128).all()


def test_what_is_unknown_endless_or_moving_has_the_colour_of_its_key(panels):
    maps = halves(np.nan, 2.0), halves(np.inf, 2.0), halves(True, False)
    drawn = list(panels(result(**dict(zip(SCENE, maps, strict=True)))).values())[3:]
    for panel, color in zip(drawn, (UNKNOWN, NOT_NEARING, MOVER), strict=True):
        assert panel.image[100, 0].tolist() == pytest.approx(color, abs=30)
        assert panel.image[100, 300].tolist() != pytest.approx(color, abs=30)
        assert (panel.key == color).all(axis=-1).any()


def test_a_depth_has_the_colour_of_its_tick(panels):
    depth = np.where(np.arange(346) < 10, 1.0, 4.0) * np.ones((260, 1))
    panel = panels(result(depth=depth))["Depth"]
    assert panel.image[0, 0].tolist() == panel.key[10, 12].tolist()  # 1 m, of 1 to 16.
    assert panel.image[0, 99].tolist() == pytest.approx(panel.key[10, 12 + 95].tolist(), abs=3)


def test_the_speed_scale_holds_through_small_changes_and_follows_a_leap(panels):
    keys = [panels(result(speed=speed))["Optical flow"].key for speed in (100, 150, 60, 1000)]
    assert [np.array_equal(key, keys[0]) for key in keys] == [True, True, True, False]


@pytest.mark.parametrize("shape", [(32, 32), (181, 241), (720, 1280), (2048, 32), (32, 2048)])
def test_any_sensor_gives_frames_of_one_even_size_that_fits_a_screen(shape):
    unknown = np.full(shape, np.nan, np.float32)
    painter, notes = Painter(), tuple(f"keyword_{k}: {'long ' * 9}" for k in range(30))
    lost = result(shape, 0.0, depth=unknown, error_bound=unknown, notes=notes)
    (height, width, _), other = painter.draw(lost).shape, painter.draw(result(shape)).shape
    assert other == (height, width, 3)
    assert height % 2 == width % 2 == 0
    assert max(height, width) < 2000


def test_without_the_rigid_prior_there_is_one_row(panels):
    assert len(panels(result(**dict.fromkeys((*SCENE, "error_bound"))))) == 3
