"""The same events in every layout that is one file, whole, cut short and damaged."""

import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest

from opcm_ros import Acceleration, Config, Events, InputError, Twist, open_recording

MS = 1_000_000


def scene(count, step_us=20):
    """Times in µs, x, y and polarity on a 346x260 sensor."""
    rng = np.random.default_rng(0)
    t_us = 5000 + rng.integers(0, step_us, count).cumsum()
    return np.stack([t_us, *(rng.integers(0, high, count) for high in (346, 260, 2))])


EVENTS = scene(6000)
RAW = b"%% date 2024-01-01\n%% format %s;height=260;width=346\n%% end\n"
JAER = b"#!AER-DAT2.0\r\n# AEChip: eu.seebetter.ini.chips.davis.Davis346red\r\n"
CAER = b"#!AER-DAT3.1\r\n#Format: RAW\r\n#Source 1: DAVIS346B\r\n#!END-HEADER\r\n"


def words(kind, *columns):
    return np.column_stack(columns).astype(kind).tobytes()


def evt2_heads(t, x, y, p):
    return 8 << 28 | t >> 6 & 0xFFFFFFF, p << 28 | (t & 63) << 22 | x << 11 | y


def evt21(t, x, y, p, legacy=False):
    high, head = evt2_heads(t, x & ~31, y, p)
    if legacy:
        start = b"% evt 2.1\n% system_ID 49\n% geometry 346x260\n"
        return start + words("<u4", high, 0 * t, head, 1 << x % 32)
    return RAW % b"EVT21" + words("<u4", 0 * t, high, 1 << x % 32, head)


def evt3(t, x, y, p):
    """Events in odd columns as the second bit of a vector."""
    odd, clock = x % 2 == 1, (0x8000 | t >> 12 & 0xFFF, 0x6000 | t & 0xFFF)
    first = np.where(odd, 0x3000 | x - 1, 0x2000 | x) | p << 11
    return RAW % b"EVT3" + words("<u2", *clock, y, first, np.where(odd, 0x4002, 0xE000))


def packet(kind, records, size, wraps=0):
    count = len(records) // size
    return struct.pack("<hhiiiiii", kind, 1, size, 4, wraps, count, count, count) + records


def aedat3(t, x, y, p):
    cuts = np.union1d(np.arange(500, len(t), 500), np.flatnonzero(np.diff(t >> 31)) + 1)
    parts = np.split(np.stack([x << 17 | y << 2 | p << 1 | 1, t]), cuts.astype(int), axis=1)
    return CAER + b"".join(
        packet(1, words("<u4", data, us % 2**31), 8, us[0] >> 31) + packet(0, bytes(8), 8)
        for data, us in parts
    )


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


def hdf5(attributes=(), chunks=None, **arrays):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.attrs.update(attributes)
        for name, array in arrays.items():
            file.create_dataset(name.replace("__", "/"), data=array, chunks=chunks)
    return buffer.getvalue()


def records(**columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def text(t, x, y, p):
    return saved(np.savetxt, np.column_stack([t / 1e6, x, y, p]), fmt="%.6f %d %d %d")


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return buffer.getvalue()


WORDS = {
    "evt2.raw": lambda *e: RAW % b"EVT2" + words("<u4", *evt2_heads(*e)),
    "evt21.raw": evt21,
    "legacy.raw": lambda *e: evt21(*e, legacy=True),
    "evt3.raw": evt3,
    "a.dat": lambda t, x, y, p: b"% Version 2\n\x0c\x08" + words("<u4", t, p << 28 | y << 14 | x),
    "jaer.aedat": lambda t, x, y, p: (
        JAER + words(">u4", 259 - y << 22 | 345 - x << 12 | p << 11, t)
    ),
    "caer.aedat": aedat3,
}
STREAMS = WORDS | {
    "rows.npy": lambda t, x, y, p: saved(np.save, np.column_stack([x, y, t, p])),
    "records.npy": lambda t, x, y, p: saved(np.save, records(x=x, y=y, p=p > 0, t=t)),
    "table.npz": lambda *e: saved(np.savez_compressed, events=np.column_stack(e)),
    "rows.h5": lambda *e: hdf5(events=np.column_stack(e)),
    "chunks.h5": lambda *e: hdf5(chunks=(200, 4), events=np.column_stack(e)),
    "events.txt.gz": lambda *e: gzip.compress(text(*e), 1),
    "run.zip": lambda *e: zipped({"run/events.txt": text(*e), "run/images.txt": "0 a.png"}),
}
FILES = STREAMS | {
    "t0.dat": lambda t, x, y, p: (
        b"% Version 2\n% T0 4000\n\x0c\x08" + words("<u4", t - 4000, p << 28 | y << 14 | x)
    ),
    "seconds.npy": lambda t, x, y, p: saved(np.save, np.column_stack([t / 1e6, x, y, 2 * p - 1])),
    "columns.npy": lambda *e: saved(np.save, np.stack(e)),
    "fortran.npy": lambda *e: saved(np.save, np.stack(e).T.astype(">i8")),
    "named.npz": lambda t, x, y, p: saved(
        np.savez_compressed, polarity=p, ys=y, xs=x, timestamps=1000 * t, image=np.eye(9)
    ),
    "unnamed.npz": lambda *e: saved(np.savez, *e),
    "pairs.npz": lambda t, x, y, p: saved(
        np.savez, event_xy=np.column_stack([x, y]), event_t_ms=t / 1e3, event_p=p[:, None]
    ),
    "csv.csv.xz": lambda *e: lzma.compress(text(*e).replace(b" ", b","), preset=0),
    "group.h5": lambda t, x, y, p: hdf5(events__t=t, events__x=x, events__y=y, events__p=p),
    "offset.h5": lambda t, x, y, p: hdf5(
        events__t=t - 4000, events__x=x, events__y=y, events__p=p, t_offset=4000
    ),
    "table.hdf5": lambda *e: hdf5(events=np.column_stack(e), boxes=np.ones((5, 4))),
    "metavision.hdf5": lambda t, x, y, p: hdf5(
        {"geometry": "346x260"},
        CD__events=records(x=x, y=y, p=p, t=t),
        EXT_TRIGGER__events=records(p=p, t=t, id=p),
    ),
    "pair.h5": lambda *e: hdf5(cam__right=np.ones((9, 4)), cam__left=np.column_stack(e)),
}


def opened(folder, name, content, **settings):
    (folder / name).write_bytes(content)
    return open_recording(folder / name, Config(**settings) if settings else None)


def columns(recording):
    events = Events.concatenate(list(recording.events()))
    assert not (events.t_ns % 1000).any()
    return np.stack([events.t_ns // 1000, events.x, events.y, events.polarity])


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_events(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name](*EVENTS))
    (tmp_path / "windows.txt").write_text("0 1")
    recording = open_recording(tmp_path)
    assert np.array_equal(columns(recording), EVENTS)
    assert (recording.width, recording.height, recording.calibrated) == (346, 260, False)
    assert recording.t_last_ns == pytest.approx(1000 * EVENTS[0, -1], abs=10)
    assert not any("warning" in note for note in recording.notes)


@pytest.mark.parametrize(
    ("name", "period_us"),
    list(zip(WORDS, [2**34, 2**34, 2**34, 2**24, 2**32, 2**31, 2**31], strict=True)),
)
def test_time_goes_on_where_the_clock_wraps(tmp_path, name, period_us):
    events = scene(100_000)
    events[0] += period_us - 500_000
    recording = opened(tmp_path, name, FILES[name](*events))
    assert np.array_equal(columns(recording), events)
    assert recording.t_last_ns == 1000 * events[0, -1]


def test_the_length_of_a_large_file_is_known_over_many_wraps(tmp_path):
    events = scene(1_000_000, step_us=120)
    assert opened(tmp_path, "a.raw", evt3(*events)).t_last_ns == 1000 * events[0, -1] > 50e9


@pytest.mark.parametrize("name", STREAMS)
def test_a_file_cut_short_gives_what_it_holds(tmp_path, name):
    content = FILES[name](*EVENTS)
    recording = opened(tmp_path, name, content[: -(len(content) // 2 | 1)])
    held = columns(recording)
    assert 2000 < held.shape[1] < 3300
    assert np.array_equal(held, EVENTS[:, : held.shape[1]])
    assert sum("cut short" in note for note in recording.notes) == 1


@pytest.mark.parametrize("name", FILES)
def test_any_damage_gives_events_or_a_clear_error(tmp_path, name):
    rng, whole, outcomes = np.random.default_rng(0), FILES[name](*EVENTS[:, :300]), set()
    for trial in range(25):
        data = np.frombuffer(whole, np.uint8).copy()
        reach = (100, 300, len(data))[trial % 3]
        data[rng.integers(0, reach, 1 + trial)] = rng.integers(0, 256, 1 + trial)
        content = data[: rng.integers(len(data)) if trial % 5 == 4 else None].tobytes()
        try:
            recording = opened(tmp_path, name, content)
            for batch in recording.events():
                assert batch.x.max() < recording.width
            outcomes.add("events")
        except InputError as error:
            outcomes.add(str(error))
    assert len(outcomes) > 1


@pytest.mark.parametrize("name", [*WORDS, "columns.npy", "unnamed.npz", "group.h5"])
def test_memory_does_not_grow_with_the_file(tmp_path, name):
    peaks = []
    for count in (200_000, 600_000):
        (tmp_path / name).write_bytes(FILES[name](*scene(count)))
        recording = open_recording(tmp_path / name)
        tracemalloc.start()
        assert sum(map(len, recording.events())) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("path", "figures"),
    [
        (
            "prophesee/street_evt3.raw",
            "1280 720 219596 115532 11718656 11727457 159113225 85638051",
        ),
        (
            "prophesee/sparks_evt2.raw",
            "640 480 521252 185861 913716224 913812095 128979953 216346680",
        ),
        ("prophesee/lights.dat", "1280 720 150000 71370 5856 353900 73201077 43548398"),
        ("../cases/sim-hd", "1280 720 4954589 2289722 0 399999 3097231203 1901855688"),
        (
            "aedat2/IMU_translBoxes.aedat",
            "240 180 162771 82944 294976755 297049406 14600358 11961336",
        ),
        ("aedat2/IMU_rotDisk.aedat", "240 180 374296 163098 341678 3508437 50765220 31656030"),
        ("aedat2/dvs128.aedat", "128 128 130114 74991 113476330 119657829"),
    ],
)
def test_samples_give_their_known_figures(shared, path, figures):
    recording = open_recording(shared / "samples" / path)
    (t_us, x, y, on), width, height = columns(recording), recording.width, recording.height
    if recording.layout == "aedat2":  # The known sums are of the fields, before the flip.
        x, y = width - 1 - x, height - 1 - y
    found = [width, height, len(on), on.sum(), t_us[0], t_us[-1], x.sum(), y.sum()]
    assert " ".join(map(str, found)).startswith(figures)


def imu_of(recording):
    items = list(recording.with_readings())
    gyro = np.array([(item.t_ns, *item.angular) for item in items if isinstance(item, Twist)])
    return gyro, np.array([item.force for item in items if isinstance(item, Acceleration)])


def test_a_panning_davis_is_upright_and_its_gyro_agrees_with_its_events(shared):
    recording = open_recording(shared / "samples/aedat2/IMU_translBoxes.aedat", Config())
    (gyro, force), (t_us, x, _, _) = imu_of(recording), columns(recording)
    assert len(gyro) == 4833
    assert force.mean(axis=0) == pytest.approx([0, -9.8, 0], abs=0.3)
    t_s = (t_us - t_us[0]) / 1e6
    speeds = np.arange(-60, 60)
    sharpness = [np.bincount(np.rint(x - u * t_s + 200).astype(int)).var() for u in speeds]
    focal_px = -speeds[np.argmax(sharpness)] / gyro[:, 2].mean()
    assert 250 < focal_px < 350


def test_a_rolling_davis_turns_its_image_against_its_gyro(shared):
    recording = open_recording(shared / "samples/aedat2/IMU_rotDisk.aedat")
    (gyro, _), (t_us, x, y, _) = imu_of(recording), columns(recording)
    roll = np.interp(1000 * t_us, gyro[1:, 0], np.cumsum(gyro[1:, 3] * np.diff(gyro[:, 0]) / 1e9))
    bearing = np.arctan2(y - 93, x - 122)
    # The disk has eight spokes.
    along, against = (abs(np.exp(8j * (bearing + sign * roll)).mean()) for sign in (1, -1))
    assert len(gyro) == 7384
    assert along > 0.5 > 3 * against


def test_the_first_version_of_dat_has_narrower_fields(tmp_path):
    t, x, y, p = events = EVENTS[:, EVENTS[2] < 240]
    content = b"% Version 1\n\x00\x08" + words("<u4", t, p << 17 | y << 9 | x)
    assert np.array_equal(columns(opened(tmp_path, "a.dat", content)), events)


def test_aedat3_has_its_imu_and_leaves_invalid_events_out(tmp_path):
    imu = packet(3, struct.pack("<Ii7f", 1, 6000, 0, -1, 0, 90, 0, 0, 30), 36)
    invalid = packet(1, struct.pack("<Ii", 2, 99_000), 8)
    recording = opened(tmp_path, "a.aedat", aedat3(*EVENTS) + imu + invalid)
    gyro, force = imu_of(recording)
    assert gyro[0] == pytest.approx([6 * MS, -np.pi / 2, 0, 0])
    assert force[0] == pytest.approx([0, -9.807, 0], abs=1e-3)
    assert np.array_equal(columns(recording), EVENTS)


EUROC = "#timestamp [ns]," + ",".join(
    f"{kind}_RS_S_{axis} [{unit}]"
    for kind, unit in (("w", "rad s^-1"), ("a", "m s^-2"))
    for axis in "xyz"
)


@pytest.mark.parametrize("name", ["evt3.raw", "caer.aedat", "named.npz", "group.h5", "run.zip"])
@pytest.mark.parametrize("imu", ["imu.csv", "imu0/data.csv", "mav0/imu0/data.csv.gz"])
def test_an_imu_file_serves_beside_any_events(tmp_path, name, imu):
    rows = "".join([EUROC, *(f"\n{ms * MS},0.1,0.2,0.3,0,-9.8,1" for ms in range(5, 15))]).encode()
    (tmp_path / imu).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / imu).write_bytes(gzip.compress(rows) if imu.endswith("gz") else rows)
    recording = opened(tmp_path, name, FILES[name](*EVENTS))
    gyro, force = imu_of(recording)
    assert gyro.tolist() == [[ms * MS, 0.1, 0.2, 0.3] for ms in range(5, 15)]
    assert force.tolist() == [[0, -9.8, 1]] * 10
    assert {type(item) for item in recording} == {Events, Twist}


def test_an_imu_file_on_another_clock_is_not_announced_as_used(tmp_path):
    (tmp_path / "imu.txt").write_text("".join(f"{500 + k / 100} 0 9.8 0 1 2 3\n" for k in range(9)))
    recording = opened(tmp_path, "a.raw", evt3(*EVENTS))
    assert not recording.imu_source
    assert "from 500.000 to 500.080 s and the events from 0.005 to 0.06" in recording.notes[-1]


def test_a_zip_file_is_read_with_the_files_in_it(tmp_path):
    members = {
        "events.txt": text(*EVENTS),
        "calib.txt": "250 250 170 130 0 0 0 0 0",
        "imu.txt": "0.005 0 9.8 0 1 2 3\n0.006 0 9.8 0 1 2 3\n",
        "__MACOSX/._events.txt": "junk",
    }
    recording = opened(tmp_path, "shapes.zip", zipped(members))
    assert (recording.name, recording.camera.fx, len(imu_of(recording)[0])) == ("shapes", 250, 2)


def packed_by_prophesee():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        kind = records(**dict.fromkeys("xypt", EVENTS[0])).dtype
        file.create_dataset("CD/events", (9,), kind, compression=36559, allow_unknown_filter=True)
    return buffer.getvalue()


TABLE = EVENTS.T


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.raw", bytes(range(200)), "no header that names its encoding"),
        ("a.raw", RAW % b"HISTO3D", "encoded as 'histo3d'"),
        ("a.raw", RAW % b"EVT3", "has no events"),
        ("a.raw", b"% evt 3.0\n" * 500_000, "header .* longer than the limit"),
        ("a.raw", b"% evt 3.0\n% geometry 90000x90000\n", "each side must be"),
        ("a.dat", b"% Version 2\n\x0e\x08" + bytes(8), "does not hold a camera's events"),
        ("a.aedat", b"#!AER-DAT2.0\n# AEChip: ch.CochleaAMS1c\n", "neither a DVS128 nor a DAVIS"),
        ("a.aedat", CAER.replace(b"RAW", b"SerializedTS"), "compressed as SerializedTS"),
        ("a.raw.gz", gzip.compress(evt3(*EVENTS)), "unpack it first"),
        ("a.npy", saved(np.save, np.array({"t": 1})), "pickled objects"),
        ("a.npy", saved(np.save, np.ones((9, 9, 9))), r"holds /a \(9, 9, 9\), but no events"),
        ("a.npy", saved(np.save, np.tile(TABLE, 2)), "8 columns .*: set text_columns"),
        ("a.npy", saved(np.save, TABLE / [1e3, 1, 1, 1]), "set text_time_unit"),
        ("a.npy", saved(np.save, TABLE[:, [0, 2, 1, 3]]), "y seems to come before x"),
        ("a.npz", saved(np.savez, a=TABLE, b=TABLE), r"\(/a, /b\).* events_topic="),
        ("a.hdf5", packed_by_prophesee(), "metavision_file_to_dat"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, name, content)


def test_rows_that_are_read_out_in_turn_are_not_taken_for_times(tmp_path):
    t, x, _, p = EVENTS
    y = np.arange(len(t)) // 9 % 260
    recording = opened(tmp_path, "a.npy", saved(np.save, np.column_stack([x, y, p, t])))
    assert np.array_equal(columns(recording), [t, x, y, p])


def test_settings_settle_what_arrays_leave_open(tmp_path):
    content = saved(np.savez, a=TABLE[:9], b=(TABLE / [1e3, 1, 1, 1])[:, ::-1])
    settings = {"events_topic": "b", "text_columns": "p y x t", "text_time_unit": "ms"}
    recording = opened(tmp_path, "a.npz", content, **settings)
    assert np.array_equal(columns(recording), EVENTS)
    assert "columns: p y x t, with t in ms" in recording.notes
