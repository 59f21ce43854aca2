"""The Fast DDS profile, in the dialect of each version."""

from xml.etree import ElementTree

import pytest

from opcm_ros.ros.transport import FASTDDS_2, FASTDDS_3, fastdds_dialect, fastdds_profile


@pytest.mark.parametrize(
    ("dialect", "path"),
    [
        (FASTDDS_2, "publisher/times/heartbeatPeriod"),
        (FASTDDS_3, "data_writer/times/heartbeat_period"),
    ],
)
def test_each_version_gets_its_own_tags(dialect, path):
    profile = ElementTree.fromstring(fastdds_profile({}, dialect))
    assert profile.find("/".join(f"{{*}}{tag}" for tag in path.split("/"))) is not None


@pytest.mark.parametrize(
    "variable", ["FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"]
)
def test_a_users_profile_is_left_alone(variable):
    assert fastdds_profile({variable: "mine.xml"}, FASTDDS_3) is None


def test_the_dialect_is_the_one_that_the_loaded_library_speaks():
    if (dialect := fastdds_dialect()) is None:
        pytest.skip("ROS uses another DDS")
    with open("/proc/self/maps") as maps:
        path = next(
            line.split()[-1] for line in maps if "/libfastrtps." in line or "/libfastdds." in line
        )
    with open(path, "rb") as file:
        library = file.read()
    assert all(word.encode() + b"\0" in library for word in dialect)
