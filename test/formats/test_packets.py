import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from opcm_ros import Events, InputError
from opcm_ros.formats.messages.event_array import EventArrayDecoder, encode_event_array
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.messages.packets import PacketDecoder
from opcm_ros.formats.messages.wire import FieldWriter

ENCODINGS = ["mono", "libcaer", "libcaer_cmp", "evt3"]
EVT3_WRAP_US, LIBCAER_WRAP_US = 2**24, 2**31


def packet(encoding, payload, seq=0, time_base=0, stamp_ns=0, big_endian=False, size=(260, 346)):
    fields = FieldWriter(stamp_ns, "camera", ros1=False)
    fields.numbers("I", *size)
    fields.numbers("Q", seq, time_base)
    fields.text(encoding)
    fields.numbers("B", big_endian)
    fields.array(payload)
    return bytes(fields.raw)


def rows(events):
    return np.column_stack([events.t_ns, events.x, events.y, events.polarity]).tolist()


@st.composite
def streams(draw, starts=(0, EVT3_WRAP_US - 3000, LIBCAER_WRAP_US - 3000, 1_700_000_000_000_000)):
    event = st.tuples(st.integers(0, 5000), st.integers(0, 345), st.integers(0, 259), st.booleans())
    step_us, x, y, on = np.array(draw(st.lists(event, min_size=1, max_size=60))).T
    return Events(1000 * (draw(st.sampled_from(starts)) + step_us.cumsum()), x, y, on)


EVT3 = (517, 125183, 218291, 116731888, 80879209, 7139845000, 9218023000)
SAMPLES = {
    "test_events_1": EVT3,
    "test_events_1.bag": EVT3,
    "test_events_2/test_events_2_0.mcap": (
        *(100, 211043, 360223, 118469679, 78763572),
        *(1744227144732712000, 1744227145732708000),
    ),
    "test_data_libcaer_rollover": (
        *(201, 181908, 152423, 111651612, 82801007),
        *(1702309120762236018, 1702309122762222018),
    ),
    "test_data_mono_cd": (2, 50, 50, 34450, 26450, 0, 99000),
}
TIME_SUMS_NS = [2851601611994000] * 2 + [
    335555680277000 + 571266 * 1744227144732712000,
    15762826572202229126,
    4950000,
]


@pytest.mark.parametrize(("name", "t_sum"), list(zip(SAMPLES, TIME_SUMS_NS, strict=True)))
def test_the_drivers_own_recordings_give_their_known_figures(shared, name, t_sum):
    ros1 = name.endswith(".bag")
    decoder = PacketDecoder(ros1)
    with (rosbag1 if ros1 else rosbag2).Reader(shared / "samples/event-packets" / name) as bag:
        batches = [decoder.decode(raw) for _, _, raw in bag.messages()]
    events = Events.concatenate(batches)
    on = events.polarity.sum()
    figures = (len(batches), on, len(events) - on, events.x.sum(), events.y.sum())
    assert (*figures, events.t_ns[0], events.t_ns[-1]) == SAMPLES[name]
    assert events.t_ns.astype(np.uint64).sum() == t_sum % 2**64
    assert decoder.lost == 0


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(events=streams(), cuts=st.lists(st.integers(0, 60), max_size=5), ros1=st.booleans())
def test_a_stream_round_trips_however_it_is_cut(encoding, events, cuts, ros1):
    encoder, decoder = PacketEncoder(346, 260, encoding, ros1=ros1), PacketDecoder(ros1)
    bounds = [0, *sorted(cuts), None]
    parts = [events[a:b] for a, b in pairwise(bounds)]
    decoded = Events.concatenate([decoder.decode(encoder.encode(part)) for part in parts])
    if encoding == "evt3":  # Its clock starts at the wrap before the first event.
        decoded.t_ns[:] += events.t_ns[0] - events.t_ns[0] % (1000 * EVT3_WRAP_US)
    assert rows(decoded) == rows(events)
    assert (decoder.width, decoder.height, decoder.lost) == (346, 260, 0)


@given(words=st.lists(st.integers(0, 0xFFFF), max_size=300), cut=st.integers(0, 300))
def test_evt3_state_carries_over_a_cut_between_any_two_words(words, cut):
    payload = np.array([0x8001, 0x6002, 0x0005, 0x2001, *words], "<u2").tobytes()
    size = (2048, 2048)
    whole, decoder = PacketDecoder().decode(packet("evt3", payload, size=size)), PacketDecoder()
    halves = enumerate([payload[: 2 * cut], payload[2 * cut :]])
    parts = [decoder.decode(packet("evt3", half, seq, size=size)) for seq, half in halves]
    assert rows(Events.concatenate(parts)) == rows(whole)
    assert rows(whole)[0] == [4098000, 1, 5, 0]


def test_evt3_counts_wraps_through_a_long_silence():
    events = Events(np.array([1, 40, 41, 100]) * 10**9, *np.ones((3, 4), int))
    encoder, decoder = PacketEncoder(346, 260, "evt3"), PacketDecoder()
    decoded = [decoder.decode(encoder.encode(part)) for part in (events[:3], events[3:])]
    assert rows(Events.concatenate(decoded)) == rows(events)


def test_evt3_waits_for_the_time_after_a_lost_packet():
    decoder = PacketDecoder()
    decoder.decode(packet("evt3", struct.pack("<3H", 0x8001, 0x6000, 0x0005), seq=0))
    late = struct.pack("<4H", 0x2001, 0x8009, 0x6000, 0x2002)
    assert rows(decoder.decode(packet("evt3", late, seq=2))) == [[9 * 4096000, 2, 5, 0]]


@pytest.mark.parametrize("start_us", [5_000_000, LIBCAER_WRAP_US + 100])
def test_one_early_libcaer_event_is_not_a_wrap(start_us):
    t_ns = 1000 * (start_us + np.array([0, 1, -1_000_000, 2, 3]))
    raw = PacketEncoder(346, 260, "libcaer").encode(Events(t_ns, *np.ones((3, 5), int)))
    assert np.diff(PacketDecoder().decode(raw).t_ns).tolist() == np.diff(t_ns).tolist()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_stamp_is_that_of_the_last_event(encoding):
    events = Events(np.array([1000, 9000]), *np.ones((3, 2), int), stamp_ns=77 * 10**9)
    raw = PacketEncoder(346, 260, encoding).encode(events)
    assert PacketDecoder().decode(raw).stamp_ns == 77 * 10**9
    header_ns = np.dot(struct.unpack_from("<II", raw, 4), [10**9, 1])
    assert header_ns == 77 * 10**9 - (8000 if encoding == "mono" else 0)


def test_gaps_in_the_sequence_are_counted_and_a_restart_is_not():
    decoder = PacketDecoder()
    for seq in (7, 8, 10, 14, 0, 1):
        decoder.decode(packet("libcaer", b"", seq))
    assert decoder.lost == 4


def test_triggers_hold_no_events():
    assert len(PacketDecoder().decode(packet("trigger", bytes(16), size=(0, 0)))) == 0


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (packet("libcaer", bytes(16))[:-3], "truncated"),
        (packet("libcaer", bytes(12)), "truncated"),
        (b"", "truncated"),
        (packet("evt2", bytes(8)), "unknown encoding 'evt2'"),
        (packet("mono", bytes(8), big_endian=True), "big-endian"),
        (bytes(4) + packet("mono", bytes(8))[4:], "big-endian"),
        (packet("mono", bytes(8), size=(90000, 90000)), "90000x90000"),
        (packet("mono", bytes(8), time_base=2**64 - 1), "time_base"),
    ],
)
def test_a_bad_packet_is_named(raw, cause):
    with pytest.raises(InputError, match=cause):
        PacketDecoder().decode(raw)


@pytest.mark.parametrize("encoding", [*ENCODINGS, "dvs_msgs"])
@given(events=streams(), at=st.integers(0, 120), noise=st.binary(max_size=64), ros1=st.booleans())
def test_arbitrary_bytes_give_events_or_a_clear_error(encoding, events, at, noise, ros1):
    if encoding == "dvs_msgs":
        raw, decoder = encode_event_array(events, 346, 260, ros1), EventArrayDecoder(ros1)
    else:
        raw = PacketEncoder(346, 260, encoding, ros1=ros1).encode(events)
        decoder = PacketDecoder(ros1)
    for damaged in (noise, raw[:at], raw[:at] + noise + raw[at + len(noise) :]):
        try:
            outcome = decoder.decode(damaged)
        except InputError as error:
            outcome = str(error)
        assert isinstance(outcome, str) or len(outcome) <= 6 * len(damaged)


def event_array_types(store):
    types = get_typestore(store)
    event = "uint16 x\nuint16 y\nbuiltin_interfaces/Time ts\nbool polarity"
    array = "std_msgs/Header header\nuint32 height\nuint32 width\ndvs_msgs/Event[] events"
    types.register(get_types_from_msg(event, "dvs_msgs/msg/Event"))
    types.register(get_types_from_msg(array, "dvs_msgs/msg/EventArray"))
    return types


STORES = {True: event_array_types(Stores.ROS1_NOETIC), False: event_array_types(Stores.ROS2_JAZZY)}


@given(
    events=streams(), count=st.integers(0, 60), ros1=st.booleans(), frame=st.text("ab", max_size=5)
)
def test_event_arrays_are_laid_out_as_rosbags_has_them(events, count, ros1, frame):
    events, store, name = events[:count], STORES[ros1], "dvs_msgs/msg/EventArray"
    raw = encode_event_array(events, 346, 260, ros1, frame)
    message = (store.deserialize_ros1 if ros1 else store.deserialize_cdr)(raw, name)
    theirs = [[e.ts.sec * 10**9 + e.ts.nanosec, e.x, e.y, e.polarity] for e in message.events]
    assert theirs == rows(events)
    again = (store.serialize_ros1 if ros1 else store.serialize_cdr)(message, name)
    assert rows(EventArrayDecoder(ros1).decode(bytes(again) + bytes(3))) == rows(events)
