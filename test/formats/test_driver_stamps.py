"""Packets as both drivers fill them: stamped at the first read, sent once a threshold is past."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.messages.camera_info import refuse_made_up
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.messages.packets import PacketDecoder
from opcm_ros.stream.clock import SensorClock

MS, EPOCH = 10**6, 1_700_000_000 * 10**9


def driver(encoding, read_ms, threshold_ms, stall_ms):
    """The time of sending and the bytes of each packet of 2 s. The host stalls twice."""
    rng, encoder = np.random.default_rng(0), PacketEncoder(64, 48, encoding)
    sent_ns, begun = 0, None
    for end_ms in range(read_ms, 2000, read_ms):
        stalled_ms = max(at + stall_ms if end_ms >= at else 0 for at in (500, 1200))
        arrived_ns = EPOCH + max(end_ms, stalled_ms) * MS + 300_000 + rng.integers(300_000)
        begun = begun or ((end_ms - read_ms) * MS, int(arrived_ns))
        if arrived_ns - sent_ns > threshold_ms * MS:
            t_ns = np.arange(begun[0], end_ms * MS, 50_000)
            events = Events(t_ns, t_ns % 64, t_ns % 48, t_ns % 2)
            yield int(arrived_ns) + 50_000, encoder.encode(replace(events, stamp_ns=begun[1]))
            sent_ns, begun = arrived_ns, None


def worst_error_ms(packets, replayed):
    decoder, clock, errors = PacketDecoder(), SensorClock(), []
    for sent_ns, raw in packets:
        events = decoder.decode(raw, sent_ns + replayed * 10**15)
        clock.observe(int(events.t_ns[-1]), events.stamp_ns)
        errors.append(abs(clock.offset_ns - EPOCH) / MS)
    return max(errors)


@pytest.mark.parametrize("replayed", [False, True])
@pytest.mark.parametrize(
    ("threshold_ms", "stall_ms"), [(1, 0), (1, 10), (1, 60), (25, 0), (25, 10)]
)
@pytest.mark.parametrize(
    ("encoding", "read_ms"), [("libcaer", 10), ("libcaer_cmp", 10), ("evt3", 4)]
)
def test_stamps_stay_within_2_ms(encoding, read_ms, threshold_ms, stall_ms, replayed):
    assert worst_error_ms(driver(encoding, read_ms, threshold_ms, stall_ms), replayed) < 2


@pytest.mark.parametrize("read_ms", [1, 2, 10, 20])
@pytest.mark.parametrize("threshold_ms", [1, 10, 25])
def test_the_time_of_sending_serves_for_reads_of_any_length(read_ms, threshold_ms):
    assert worst_error_ms(driver("evt3", read_ms, threshold_ms, 10), replayed=False) < 2


def test_only_the_drivers_ideal_pinhole_is_refused():
    def info(focal, k1):
        return SimpleNamespace(
            width=346, k=[focal, 0, 173, 0, focal, 130, 0, 0, 1], d=[k1, 0, 0, 0]
        )

    with pytest.raises(InputError, match="fx and fy are the width"):
        refuse_made_up(info(346.0, 0.0))
    refuse_made_up(info(346.0, -0.3))
    refuse_made_up(info(345.2, 0.0))
