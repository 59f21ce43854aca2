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
    ("environment", "transports"),
    [
        ({}, ["memory", "network"]),
        ({"ROS_LOCALHOST_ONLY": "1"}, ["memory"]),
        ({"ROS_LOCALHOST_ONLY": "0", "ROS_DISCOVERY_SERVER": "localhost"}, ["memory", "network"]),
    ],
)
def test_the_profile_has_a_network_unless_ros_is_to_add_a_local_one(environment, transports):
    used = ElementTree.fromstring(fastdds_profile(environment, FASTDDS_2)).find(
        ".//{*}userTransports"
    )
    assert [transport.text for transport in used] == transports


@pytest.mark.parametrize("dialect", [FASTDDS_2, FASTDDS_3])
def test_a_users_own_transport_is_left_alone(dialect, tmp_path, monkeypatch):
    assert fastdds_profile({dialect.variable: "mine.xml"}, dialect) is None
    assert fastdds_profile({"FASTDDS_BUILTIN_TRANSPORTS": "LARGE_DATA"}, dialect) is None
    monkeypatch.chdir(tmp_path)
    (tmp_path / dialect.default_file).touch()
    assert fastdds_profile({}, dialect) is None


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
