"""Faults of a flight. The node stays up, counts what it dropped, and recovers in ten windows."""

import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from event_camera_msgs.msg import EventPacket
from rclpy.serialization import deserialize_message, serialize_message

from opcm_ros.core.types import Events
from opcm_ros.ros.process import NodeProcess

BEGIN_S, END_S, TEN_WINDOWS_S = 0.4, 1.4, 0.2
SECOND_NS = 10**9


@pytest.fixture(scope="module")
def usual(live, drone):
    """The error of each window when nothing is wrong."""
    live.send(drone.messages(), patience_s=1.0)
    counts = live.report()
    assert counts["lost_packets"] == counts["dropped_events"] == counts["resets"] == 0
    errors = drone.errors(live.flows)
    assert np.mean(list(errors.values())) < 0.3
    return errors


@pytest.fixture
def survive(live, drone, usual):
    """Send a flight whose fault is over at `end_s`, check the recovery, and give the counts."""

    def fly(messages, end_s, shift_ns=0):
        before = live.reset()
        live.send(messages, patience_s=0.5)
        after = live.report()
        assert all(np.isfinite(flow).all() for flow in live.flows.values())
        assert "failed window" not in live.child.log
        errors = drone.errors(live.flows, shift_ns)
        late = sorted(t for t in errors.keys() & usual if t >= end_s + TEN_WINDOWS_S)[:5]
        assert len(late) >= 3
        assert np.mean([errors[t] for t in late]) < 1.3 * np.mean([usual[t] for t in late])
        return {k: v - before[k] if isinstance(v, float) else v for k, v in after.items()}

    return fly


def is_batch(t_s, item, at_s=BEGIN_S):
    return isinstance(item, Events) and at_s <= t_s < at_s + 0.01


def test_every_second_packet_lost(drone, survive):
    messages = drone.messages()
    faulty = [m for m in messages if m[0] == "events" and BEGIN_S < drone.seconds(m[2]) < END_S]
    lost = {id(message) for message in faulty[::2]}
    counts = survive([message for message in messages if id(message) not in lost], END_S)
    assert (counts["lost_packets"], counts["resets"]) == (50, 0)


def test_stray_events_are_dropped_without_a_reset(drone, survive):
    def stray(t_s, item):
        if not is_batch(t_s, item):
            return item
        t_ns, x = item.t_ns.copy(), item.x.copy()
        t_ns[10] -= SECOND_NS
        x[20] = 346
        return replace(item, t_ns=t_ns, x=x)

    counts = survive(drone.messages(stray, until_s=0.9), BEGIN_S)
    assert (counts["dropped_events"], counts["resets"]) == (2, 0)


@pytest.mark.parametrize("jump_s", [-30, 3600])
def test_a_jump_of_the_whole_stream_gives_one_reset(live, drone, survive, jump_s):
    def jump(t_s, item):
        return drone.shifted(item, jump_s * SECOND_NS) if t_s >= BEGIN_S else item

    counts = survive(drone.messages(jump, until_s=0.9), BEGIN_S, jump_s * SECOND_NS)
    assert counts["resets"] == 1
    assert counts["windows"] + counts["skipped_windows"] <= 45
    assert "jumped" in live.said


def test_the_drivers_jump_to_host_time_leaves_stamps_in_ros_time(live, drone, survive):
    def from_zero(t_s, item):
        if t_s >= BEGIN_S or getattr(item, "source", "") == "odom":
            return item
        early = drone.shifted(item, -drone.t0_ns)
        return replace(early, stamp_ns=int(item.t_ns[-1])) if isinstance(item, Events) else early

    assert survive(drone.messages(from_zero, until_s=0.9), BEGIN_S)["resets"] == 1
    seconds = [drone.seconds(stamp) for stamp in live.flows]
    assert 0 < min(seconds) < BEGIN_S < max(seconds) <= 0.9


def rewrite(raw, **fields):
    packet = deserialize_message(raw, EventPacket)
    for name, value in fields.items():
        setattr(packet, name, value(packet) if callable(value) else value)
    return serialize_message(packet)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"events": lambda packet: packet.events[:-3]}, "truncated"),
        ({"encoding": "evt2"}, "unknown encoding 'evt2'"),
        ({"width": 640, "height": 480}, "640x480"),
    ],
)
def test_bad_packets_get_one_message_that_names_the_fault(live, drone, survive, fields, named):
    messages = [
        (*m[:3], rewrite(m[3], **fields))
        if m[0] == "events" and BEGIN_S < drone.seconds(m[2]) < BEGIN_S + 0.1
        else m
        for m in drone.messages(until_s=1.0)
    ]
    assert survive(messages, BEGIN_S + 0.1)["bad_messages"] == 10
    assert named in live.said
    assert live.child.log.count(named) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda item: item[:0] if isinstance(item, Events) else item,
        lambda item: item[:1] if isinstance(item, Events) else item,
        lambda item: (
            replace(item, t_ns=np.full(len(item), item.t_ns[0]))
            if isinstance(item, Events)
            else item
        ),
    ],
    ids=["no event", "one event", "equal stamps"],
)
def test_a_degenerate_window_leaves_the_next_unharmed(live, drone, survive, usual, change):
    def spoil(t_s, item):
        return change(item) if BEGIN_S <= round(t_s, 6) < BEGIN_S + 0.02 else item

    assert survive(drone.messages(spoil, until_s=0.9), BEGIN_S + 0.02)["resets"] == 0
    errors = drone.errors(live.flows)
    following = min(t for t in errors.keys() & usual if t > BEGIN_S + 0.03)
    assert errors[following] < 2 * usual[following] + 0.1


def test_zero_velocity_leaves_the_next_window_unharmed(live, drone, survive, usual):
    def hovering(t_s, item):
        if isinstance(item, Events):
            return drone.shifted(item[::100], -SECOND_NS // 10)
        return replace(item, t_ns=item.t_ns - SECOND_NS // 10, linear=[0] * 3, angular=[0] * 3)

    before = [(*m[:2], m[2] - SECOND_NS // 10, m[3]) for m in drone.messages(hovering, 0.0999)]
    assert survive(before + drone.messages(until_s=0.5), 0.0)["resets"] == 0
    errors = drone.errors(live.flows)
    following = min(errors.keys() & usual)
    assert errors[following] < 2 * usual[following] + 0.1


@pytest.mark.parametrize(
    "fault",
    [
        lambda t_s, odom: None,
        lambda t_s, odom: replace(odom, linear=np.full(3, np.nan)),
        lambda t_s, odom: replace(odom, t_ns=odom.t_ns + round((t_s - BEGIN_S) * SECOND_NS)),
    ],
    ids=["stops", "holds NaN", "runs at twice the pace"],
)
def test_faulty_odometry_is_set_aside_and_taken_back(live, drone, survive, fault):
    def spoil(t_s, item):
        faulty = getattr(item, "source", "") == "odom" and BEGIN_S < t_s < END_S
        return fault(t_s, item) if faulty else item

    counts = survive(drone.messages(spoil), END_S)
    assert "odom: set aside" in live.said
    assert (counts["linear_source"], counts["prior"], counts["resets"]) == ("odom", "rigid", 0)


def test_ten_times_the_events_are_thinned_in_bounded_memory(live, drone, survive):
    def flood(t_s, item):
        if not (isinstance(item, Events) and BEGIN_S < t_s < END_S):
            return item
        return item[np.repeat(np.arange(len(item)), max(10, 80_000 // len(item)))]

    def resident_mb():
        return int(Path(f"/proc/{live.child.process.pid}/statm").read_text().split()[1]) / 256

    messages = drone.messages(flood)
    assert survive(messages, END_S)["thinned_events"] > 0
    assert "thinned" in live.said
    after_one_mb = resident_mb()
    for _ in range(3):  # Each holds 100 MB of events.
        live.send(messages, patience_s=0.1)
    live.report()
    assert resident_mb() < after_one_mb + 100


class SlowNode(NodeProcess):
    program = (
        sys.executable,
        "-c",
        "import sys, time\n"
        "from opcm_ros.core.estimator import Estimator\n"
        "from opcm_ros.ros.main import main\n"
        "estimate = Estimator.estimate\n"
        "Estimator.estimate = lambda *given: time.sleep(0.1) or estimate(*given)\n"
        "sys.exit(main())",
    )


def test_a_slow_solve_costs_skipped_windows_and_not_delay(start, drone):
    def every_millisecond(t_s, item):
        if not isinstance(item, Events):
            return item
        cuts = [0, *(np.flatnonzero(np.diff(item.t_ns // 10**6)) + 1), len(item)]
        return [item[a:b] for a, b in pairwise(cuts)]

    rig = start(drone.settings, process=SlowNode)
    drone.advertise(rig)
    rig.connect()
    messages = drone.messages(every_millisecond)
    sent = rig.send(messages)
    counts = rig.report()

    assert counts["events"] == len(drone.events)
    assert counts["twists"] == sum(message[0] != "events" for message in messages)
    assert counts["windows"] + counts["skipped_windows"] >= 98
    assert counts["skipped_windows"] > 60
    busy = [
        s for s in rig.statuses if any(v.key == "solve_ms" and v.value != "nan" for v in s.values)
    ]
    assert len(busy) >= 2
    # A queue would still hold most of the flight when the last packet is sent.
    assert sum(arrived_s > sent[-1][1] for arrived_s in rig.arrivals.values()) <= 4
    assert drone.seconds(max(rig.flows)) > 1.95
