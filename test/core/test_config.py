from dataclasses import asdict, replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros.core.config import PRESETS, SETTINGS, Config
from opcm_ros.core.errors import InputError


def test_presets_have_their_windows():
    windows = {name: Config(preset=name).window_ms for name in PRESETS}
    assert windows == {
        "mvsec": 32,
        "mvsec_outdoor": 22,
        "dsec": 100,
        "ecd": 30,
        "davis346": 20,
        "hd": 20,
    }


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_passes_the_checks_and_survives_text(preset):
    config = Config(preset=preset)
    assert Config(**{name: str(value) for name, value in asdict(config).items()}) == config


def test_a_keyword_beats_the_preset():
    config = Config(preset="dsec", rectify="false", calibration=Path("a.yaml"))
    assert (config.rectify, config.window_ms, config.calibration) == (False, 100, "a.yaml")
    assert replace(config, prior="none").rectify is False


def test_the_reference_solver_defaults_to_the_papers_prior():
    assert Config(solver="reference").prior == "paper"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": 10}, "did you mean window_ms"),
        ({"window_ms": 1001}, "from 1.0 to 1000.0"),
        ({"window_ms": "nan"}, "from 1.0 to 1000.0"),
        ({"window_ms": True}, "a number"),
        ({"threads": 1.5}, "a whole number"),
        ({"realtime": "maybe"}, "true or false"),
        ({"prior": "best"}, "rigid, paper, none"),
        ({"solver": "reference", "prior": "rigid"}, "no rigid prior"),
        ({"mount": "up"}, "'forward', 'down'"),
        ({"mount": "forward 1 2"}, "forward x y z"),
        ({"mount": "down 0 nan 0"}, "finite"),
        ({"mount": "0 0 0 0 0 0 0"}, "unit quaternion"),
        ({"imu_axes": "frd"}, "set mount"),
        ({"lidar_mount": "1 2 3"}, "x y z qx qy qz qw"),
    ],
)
def test_a_bad_setting_is_refused_with_the_way_out(settings, message):
    with pytest.raises(InputError, match=message):
        Config(**settings)


@given(st.sampled_from(list(SETTINGS)), st.text(max_size=12) | st.floats() | st.integers())
def test_any_value_is_taken_as_its_type_or_refused(name, value):
    try:
        config = Config(**{name: value})
    except InputError:
        return
    assert type(getattr(config, name)) is type(SETTINGS[name].default)
