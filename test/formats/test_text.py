"""Text events, the files beside them, and lists of windows."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros import Config, Events, InputError, Twist, open_recording
from opcm_ros.formats.windows import read_windows

RNG = np.random.default_rng(0)
T_US = 1_000_000 + RNG.integers(0, 6, 3000).cumsum()
X, Y, ON = (RNG.integers(0, high, 3000) for high in (240, 180, 2))
DATE_S = 1_600_000_000


def text(row="{s:.6f} {x} {y} {p}", head=""):
    cells = [
        {
            "s": t / 1e6,
            "ms": t / 1e3,
            "us": t,
            "x": x,
            "y": y,
            "x1": x + 1,
            "y1": y + 1,
            "p": p,
            "sign": 2 * p - 1,
            "on": p == 1,
        }
        for t, x, y, p in zip(T_US.tolist(), X.tolist(), Y.tolist(), ON.tolist(), strict=True)
    ]
    return head + "".join(row.format(**each) + "\n" for each in cells)


def opened(folder, content, **settings):
    (folder / "events.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_recording(folder, Config(preset="ecd", **settings))


def columns(recording):
    events = Events.concatenate(list(recording.events()))
    return np.stack([events.t_ns, events.x, events.y, events.polarity])


SAVED = {
    "clean": text(),
    "crlf and mark": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": text().replace("\n", "\r"),
    "utf-16": text().encode("utf-16"),
    "no last newline": text().strip(),
    "commas": text("{s:.6f}, {x}, {y}, {p}"),
    "tabs": text("{s:.6f}\t{x}\t{y}\t{p}\t"),
    "semicolons and decimal commas": text("{s:.6f};{x};{y};{p}").replace(".", ","),
    "spaces and decimal commas": text().replace(".", ","),
    "quotes": text('"{s:.6f}","{x}","{y}","{on}"', '"t","x","y","on"\n'),
    "title, header, comments": text("{s:.6f} {x} {y} {p} # seen\n", "Run 3\n\n% t x y p\n")
    + "# end",
    "size first": text(head="240 180\n"),
    "signed polarity": text("{s:.6f} {x} {y} {sign:+d}"),
    "scientific": text("{s:.18e} {x:.18e} {y:.18e} {p:.18e}"),
    "microseconds": text("{us} {x} {y} {p}"),
    "milliseconds": text("{ms:.3f} {x} {y} {p}", "t_ms x y p\n"),
    "nanoseconds": text("{us}000 {x} {y} {p}"),
    "x y t p": text("{x} {y} {s:.6f} {p}"),
    "x y p t": text("{x},{y},{p},{us}"),
    "named order": text("{p};{y};{x};{us}", "Polarity;Y;X;Time (µs)\n").encode(),
    "geometry": text("{x},{y},{p},{us}", "%geometry:240,180\n"),
    "quoted geometry": text('"{x}","{y}","{p}","{us}"', '"%geometry:240","180"\n'),
    "sizes in the header": text("{us},{x},{y},{p}", "t,x@240,y@180,on\n"),
    "counted from 1": text("{s:.6f} {x1} {y1} {p}"),
    "more columns": text("7,{us},{x},{y},{p},fine", "id,timestamp_us,x,y,pol,remark\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_events_however_they_are_saved(tmp_path, form):
    recording = opened(tmp_path, SAVED[form])
    assert np.array_equal(columns(recording), [1000 * T_US, X, Y, ON])
    assert (recording.width, recording.height) == (240, 180)
    assert recording.t_last_ns == pytest.approx(1000 * T_US[-1], abs=10)


@pytest.mark.parametrize("row", ["160000000{s:.6f}001", "160000000{us}001"])
def test_dates_keep_their_nanoseconds(tmp_path, row):
    t_ns = columns(opened(tmp_path, text(row + " {x} {y} {p}")))[0]
    assert np.array_equal(t_ns, DATE_S * 10**9 + 1000 * T_US + 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("t x y p\n", "no row of numbers"),
        (text()[:-4], "line 3000: .* cut short"),
        ("n/a 1 1 1\n" + text(), "line 1: expected 4"),
        ("#REF! 1 1 1\n" + text(), "line 1: expected 4"),
        ("nan 1 1 1\n" + text(), "NaN"),
        (text("{s:.6f} {x} {y}"), "3 columns"),
        (text("{s:.6f} {x} {y} {p} {x}"), "5 columns and no header"),
        (text("{s:.6f} {y} {x} {p}"), "y seems to come before x"),
        (text("{s:.6f} {x} {y} {p}5"), "polarities 0, 1 or -1"),
        (text("-{s:.6f} {x} {y} {p}", "t x y p\n"), "not in time order"),
        (text("{ms:.3f} {x} {y} {p}"), "set text_time_unit"),
        ("0.1 1 2 1" + " " * 5000, "line 1: longer than the limit"),
        ("".join(sorted(text("{x} {y} {us}00 {p}").splitlines(True))), "sort it by time"),
        ("t;x;y;p\n998;1;2;1\n1.000;3;4;0\n1.002;5;6;1\n", "mark thousands, as in 1.000"),
        (text("{x};{y};{p};{ms:.3f}", "%geometry:240;180\n"), "not whole microseconds"),
        ("1 1 1 1\n5000 2 2 0\n9000 3 3 1\n", "set text_time_unit"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        columns(opened(tmp_path, content))


def test_settings_settle_what_is_ambiguous(tmp_path):
    settings = {"text_columns": "_ y x t p", "text_time_unit": "ms", "sensor_size": "64x48"}
    recording = opened(tmp_path, "0 1 2 5 1\n0 3 4 9 0\n", **settings)
    assert columns(recording).T.tolist() == [[5_000_000, 2, 1, 1], [9_000_000, 4, 3, 0]]
    assert (recording.width, recording.height) == (64, 48)


@pytest.mark.parametrize("head", ["", "t x y p\n"])
def test_events_in_rough_order_are_read_as_they_stand(tmp_path, head):
    order = np.argsort(T_US + np.random.default_rng(1).integers(0, 200, len(T_US)))
    rows = np.array(text("{us} {x} {y} {p}").splitlines(True))[order]
    recording = opened(tmp_path, head + "".join(rows))
    assert np.array_equal(columns(recording), np.array([1000 * T_US, X, Y, ON])[:, order])


def test_one_axis_is_enough_to_show_that_pixels_are_counted_from_1(tmp_path):
    rows = "".join(f"{t} {x + 1} {y // 2 + 41} 1\n" for t, x, y in zip(T_US, X, Y, strict=True))
    recording = opened(tmp_path, "t_us x y p\n" + rows)
    assert np.array_equal(columns(recording)[1:3], [X, Y // 2 + 40])
    assert (recording.width, recording.height) == (240, 180)


def test_a_jump_of_the_clock_does_not_hide_the_unit(tmp_path):
    t_ns = columns(opened(tmp_path, text() + text("5000{s:.6f} {x} {y} {p}")))[0]
    assert np.array_equal(t_ns, 1000 * np.concatenate([T_US, 50_000_000_000 + T_US]))


def test_rectified_events_off_the_sensor_are_dropped_and_counted(tmp_path):
    x, y = 1.2 * X - 24.3, 1.2 * Y - 18.3
    rows = "".join(f"{t} {a:.1f} {b:.1f} 1\n" for t, a, b in zip(T_US, x, y, strict=True))
    recording = opened(tmp_path, "t_us x y p\n" + rows)
    inside = (abs(x - 119.5) < 120) & (abs(y - 89.5) < 90)
    assert abs(columns(recording).shape[1] - inside.sum()) < 30
    assert (recording.width, recording.height) == (240, 180)
    assert f"{3000 - columns(recording).shape[1]} of 3000 events lie off" in recording.notes[-1]


def test_a_stated_geometry_counts_before_the_reach_of_the_events(shared):
    recording = open_recording(shared / "faults/geometry-line")
    assert (recording.width, recording.height, recording.preset) == (1280, 720, "hd")


def test_an_endless_line_is_refused_without_reading_it(tmp_path):
    with (tmp_path / "events.txt").open("wb") as file:
        file.write(b"0.1 1 2 1 " * 20)
        file.truncate(100 << 20)
    tracemalloc.start()
    with pytest.raises(InputError, match="longer than the limit"):
        open_recording(tmp_path)
    assert tracemalloc.get_traced_memory()[1] < 20e6
    tracemalloc.stop()


def test_a_gyro_of_two_units_is_not_guessed_at(tmp_path):
    (tmp_path / "imu.txt").write_text("# deg/s made into rad/s\n1.0 0 9.8 0 1 2 3\n")
    with pytest.raises(InputError, match="both degrees and radians"):
        opened(tmp_path, text())


def test_events_beyond_the_stated_sensor_are_refused(tmp_path):
    with pytest.raises(InputError, match="beyond a sensor of 128x128"):
        columns(opened(tmp_path, text(), sensor_size="128x128"))


@given(noise=st.one_of(st.binary(max_size=60), st.text("0123456789 ,;.-e#\nnaif", max_size=60)))
def test_any_file_gives_events_or_a_clear_error(tmp_path_factory, noise):
    try:
        outcome = columns(opened(tmp_path_factory.mktemp("noise"), noise))
    except InputError as error:
        outcome = str(error)
    assert len(outcome)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", "{s:.3f} 0 9.8 0 0.1 0.2 0.3"),
        ("", "{us},0.1,0.2,0.3,0,9.8,0"),
        ("wz;wy;wx;time [ms]\n", "0,3;0,2;0,1;{ms}"),
        ("t,gx (deg/s),gy (deg/s),gz (deg/s)\n", "{s:.3f},5.729578,11.459156,17.188734"),
        ("t,gx_dps,gy_dps,gz_dps\n", "{s:.3f},5.729578,11.459156,17.188734"),
        ("t gyro_x_mdps gyro_y_mdps gyro_z_mdps\n", "{s:.3f} 5729.578 11459.156 17188.734"),
        ("# gyro in deg/s\n", "{s:.3f} 0 9.8 0 5.729578 11.459156 17.188734"),
        ("Units: s, °/s, g\n", "{s:.3f} 5.729578 11.459156 17.188734 0 1 0"),
        ("# degrees per second\nt gx gy gz\n", "{s:.3f} 5.729578 11.459156 17.188734"),
        ("# at 20 degrees C, gyro in rad/s\n", "{s:.3f} 0 9.8 0 0.1 0.2 0.3"),
        ("# was in deg/s\nt,gx_rad_s,gy_rad_s,gz_rad_s\n", "{s:.3f},0.1,0.2,0.3"),
    ],
)
def test_the_same_gyro_however_it_is_saved(tmp_path, head, row):
    rows = [row.format(s=ms / 1e3, ms=ms, us=1000 * ms) for ms in range(1000, 1005)]
    (tmp_path / "imu.txt").write_text(head + "\n".join(rows))
    twists = [item for item in opened(tmp_path, text()) if isinstance(item, Twist)]
    assert [twist.t_ns for twist in twists] == [ms * 10**6 for ms in range(1000, 1005)]
    assert twists[0].angular == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", "{t} {t} 0 0 0 0 0.7071 0.7071"),
        ("#t,qw,qx,qy,qz,x,y,z\n", "{t},.7071,0,0,.7071,{t},0,0"),
    ],
)
def test_poses_give_the_velocity_in_the_cameras_axes(tmp_path, head, row):
    rows = [row.format(t=k / 100) for k in range(100)]
    (tmp_path / "groundtruth.txt").write_text(head + "\n".join(rows))
    twists = [item for item in opened(tmp_path, text()) if isinstance(item, Twist)]
    assert twists[-1].linear == pytest.approx([0, -1, 0], abs=1e-3)


@pytest.mark.parametrize(
    "content",
    [
        "1504645201.500200 1504645201.724550001\n",
        "\ufeffstart;end\r\n1504645201,5002;1504645201,724550001\r\n\r\n",
        "# from_timestamp_us, to_timestamp_us, index\n1504645201500200, 1504645201724550.001, 8",
    ],
)
def test_windows_are_exact(tmp_path, content):
    (tmp_path / "w.txt").write_bytes(content.encode())
    assert read_windows(tmp_path / "w.txt") == [(1504645201500200000, 1504645201724550001)]


@pytest.mark.parametrize(
    "content", ["2 1", "1 2 3", "nan 2", "1 1e99", "1 2\n3", 'start,end\n"1,000.1","1,000.2"']
)
def test_bad_windows_are_refused(tmp_path, content):
    (tmp_path / "w.txt").write_text(content)
    with pytest.raises(InputError, match=r"w\.txt"):
        read_windows(tmp_path / "w.txt")
