import json
import resource
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import cv2
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros import Config, InputError
from opcm_ros.core.config import SETTINGS
from opcm_ros.formats.results.arrays import ArrayWriter
from opcm_ros.formats.results.columns import MAPS, MOTION, rounded
from opcm_ros.formats.results.disk import DiskError
from opcm_ros.formats.results.flow_file import FlowFile, FlowWriter
from opcm_ros.formats.results.middlebury import FloWriter
from opcm_ros.formats.results.output import Outputs, check_space
from opcm_ros.formats.results.suffixes import writer_for
from opcm_ros.formats.windows import read_windows

VERSION_1 = Path(__file__).parent / "data/version1.h5"
ALWAYS = {"flow", "t_start", "t_end", "status", "solve_ms", *MOTION}


def result(k, shape=(3, 4), **changes):
    plane, start_ns = np.full(shape, k, np.float32), 2**60 + k * 20_000_000
    fields = {"flow": np.dstack([plane, -plane]), "status": "thinned: ½", "solve_ms": 1.5}
    fields |= {"confidence": plane, "depth": plane * np.nan, "moving": plane > 0}
    fields |= {"error_bound": plane + 1, "time_to_contact": plane + np.inf}
    fields |= {"angular": (k, 2, 3), "heading": (0, 0, 1), "linear": np.full(3, np.nan)}
    return SimpleNamespace(t_start_ns=start_ns, t_end_ns=start_ns + 20_000_000, **fields | changes)


def feed(results, *writers):
    with Outputs(writers) as outputs:
        for each in results:
            outputs.append(each)


def write(path, results, overwrite=False, maps=None, compress=False, **settings):
    feed(results, writer_for(path)(path, Config(**settings), overwrite, maps, compress))


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def interrupted(count):
    yield from map(result, range(count))
    raise KeyboardInterrupt


def layout(path):
    with h5py.File(path) as file:
        return {name: (column.dtype.str, column.ndim) for name, column in file.items()}


def test_what_is_written_is_read_back(tmp_path):
    write(tmp_path / "f.h5", map(result, range(3)), preset="dsec")
    with FlowFile(tmp_path / "f.h5") as file:
        assert (len(file), file.width, file.height, file.complete) == (3, 4, 3, True)
        assert file.t_end.tolist() == [2**60 + k * 20_000_000 for k in (1, 2, 3)]
        assert file.flow(2)[0, 0].tolist() == [2, -2]
        assert file.config.keys() == SETTINGS.keys()
        assert Config(**file.config) == Config(preset="dsec")
    with h5py.File(tmp_path / "f.h5") as file:
        assert file["status"].asstr()[0] == "thinned: ½"
        assert file["angular"][:].tolist() == [[k, 2, 3] for k in range(3)]
        assert file["heading"][2].tolist() == [0, 0, 1]
        assert np.isnan(file["linear"]).all()
        assert np.isinf(file["time_to_contact"]).all()
        assert (file["error_bound"][2] == 3).all()


@pytest.mark.parametrize(
    ("choice", "stored"),
    [
        ({}, set(MAPS)),
        ({"prior": "paper"}, {"error_bound"}),
        ({"solver": "reference"}, set()),
        ({"maps": ["none"]}, set()),
        ({"maps": ["moving", "flow", "depth"]}, {"depth", "moving"}),
    ],
)
def test_the_maps_are_those_chosen_or_all_that_there_are(tmp_path, choice, stored):
    write(tmp_path / "f.h5", [result(0)], **choice)
    assert layout(tmp_path / "f.h5").keys() == ALWAYS | stored


@pytest.mark.parametrize(("name", "cause"), [("depht", "no map"), ("depth", "the rigid prior")])
def test_a_map_that_cannot_be_had_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write(tmp_path / "f.h5", [], maps=[name], prior="none")


def test_a_stored_version_1_file_is_still_read_and_still_written(tmp_path):
    with FlowFile(VERSION_1) as file:
        assert file.t_start.tolist() == [100_000_000, 130_000_000]
        assert (file.config["prior"], file.flow(1).shape) == ("rigid", (32, 48, 2))
    write(tmp_path / "f.h5", [result(0)])
    assert layout(tmp_path / "f.h5").items() >= layout(VERSION_1).items()


@pytest.mark.parametrize(
    ("attrs", "cause"), [({}, "no format_version"), ({"format_version": 2}, "upgrade")]
)
def test_another_version_is_refused(tmp_path, attrs, cause):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.attrs.update(attrs)
    with pytest.raises(InputError, match=cause):
        FlowFile(tmp_path / "f.h5")


def test_a_row_that_was_half_written_is_dropped(tmp_path):
    with pytest.raises(TypeError):
        write(tmp_path / "f.h5", [result(0), result(1, depth=np.zeros((9, 9)))])
    with h5py.File(tmp_path / "f.h5") as file:
        assert {len(column) for column in file.values()} == {1}
        assert not file.attrs["complete"]


def test_an_existing_file_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path):
    (path := tmp_path / "f.h5").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        write(path, [result(0)])
    write(path, [], overwrite=True)
    with pytest.raises(KeyboardInterrupt):
        write(path, interrupted(2), overwrite=True)
    assert path.read_text() == "precious"
    write(path, [result(0)], overwrite=True)
    with FlowFile(path) as whole, FlowFile(tmp_path / "f.partial.h5") as part:
        assert (len(whole), len(part)) == (1, 2)


@given(
    st.lists(st.floats(-1e5, 1e5, width=32), min_size=1),
    st.lists(st.floats(2.0**-20, 2.0**40, width=32) | st.sampled_from([np.inf, np.nan, 0])),
    st.integers(10**6, 10**9),
)
def test_rounding_is_as_stated(flow, sizes, window_ns):
    flow, sizes = np.float32(flow), np.float32(sizes)
    row = {"t_start": 0, "t_end": window_ns, "flow": flow, "confidence": np.abs(flow) % 1}
    kept = rounded(row | dict.fromkeys(("depth", "time_to_contact", "error_bound"), sizes))
    assert np.abs(kept["flow"] - flow).max() * window_ns * 1e-9 <= 1.000001 / 128
    assert np.abs(kept["confidence"] - row["confidence"]).max() <= 1 / 128
    np.testing.assert_allclose(kept["depth"], sizes, rtol=0.004)
    np.testing.assert_allclose(kept["time_to_contact"], sizes, rtol=0.004)
    np.testing.assert_allclose(kept["error_bound"], sizes, rtol=0.063)
    assert not (kept["error_bound"] < sizes).any()


@pytest.mark.parametrize("compress", [False, True])
def test_the_arrays_are_the_flow_files_and_need_no_pickle(tmp_path, compress):
    for name in ("f.h5", "f.NPZ"):
        write(tmp_path / name, map(result, range(3)), compress=compress, preset="ecd")
    with h5py.File(tmp_path / "f.h5") as file, np.load(tmp_path / "f.NPZ") as arrays:
        for name in file.keys() - {"status"}:
            np.testing.assert_array_equal(arrays[name], file[name][:], strict=True)
        assert arrays["status"].tolist() == ["thinned: ½"] * 3
        assert Config(**json.loads(arrays["settings"].item())) == Config(preset="ecd")
        assert arrays["complete"]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["f.h5", "f.npz"])
def test_a_steep_flow_is_packed_into_four_bytes_a_pixel(tmp_path, name):
    y, x = np.mgrid[-1:1:120j, -1:1:160j]
    nearness = 1.5 + np.sin(3 * x) * np.cos(2 * y)
    flow = np.dstack([x, y]) * nearness[..., None] * 800  # Up to 40 px a window.
    fields = {"flow": flow, "depth": 9 / nearness, "time_to_contact": 2 / nearness}
    write(tmp_path / name, [result(k, x.shape, **fields) for k in range(4)], compress=True)
    assert (tmp_path / name).stat().st_size <= 4 * 4 * x.size
    with (h5py.File if name == "f.h5" else np.load)(tmp_path / name) as file:
        assert np.abs(file["flow"][3] - flow).max() * 0.02 <= 1 / 128


def test_interrupted_arrays_hold_the_windows_done_and_replace_nothing(tmp_path):
    (path := tmp_path / "f.npz").write_text("precious")
    with pytest.raises(KeyboardInterrupt):
        write(path, interrupted(2), overwrite=True)
    assert path.read_text() == "precious"
    with np.load(tmp_path / "f.partial.npz") as arrays:
        assert (len(arrays["flow"]), arrays["complete"]) == (2, False)


@pytest.mark.parametrize("name", ["f.flo", "f.MP4", "f.npy", "f.png", "f.h5.gz"])
def test_the_suffix_of_another_format_is_refused(name):
    with pytest.raises(InputError, match="does not write"):
        writer_for(Path(name))


@pytest.mark.parametrize("name", ["f", "f.hdf5", "run.2", "f.v1"])
def test_any_other_name_is_a_flow_file(name):
    assert writer_for(Path(name)) is FlowWriter


def test_opencv_reads_flo_files_as_the_displacement(tmp_path):
    flow = np.random.default_rng(0).normal(0, 100, (3, 4, 2)).astype(np.float32)
    results = [result(0), result(1, flow=flow)]
    feed(results, FloWriter(tmp_path / "flo"))
    assert cv2.readOpticalFlow(str(tmp_path / "flo/000001.flo")) == pytest.approx(0.02 * flow)
    spans = [(each.t_start_ns, each.t_end_ns) for each in results]
    assert read_windows(tmp_path / "flo/flo_times.txt") == spans


def test_flo_files_are_replaced_only_by_a_whole_run_and_other_files_stay(tmp_path):
    def names():
        return sorted(file.name for file in tmp_path.iterdir() if file.is_file())

    (tmp_path / "mine.flo").write_text("precious")
    feed(map(result, range(3)), FloWriter(tmp_path))
    before = names()
    with pytest.raises(InputError, match="--overwrite"):
        FloWriter(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        feed(interrupted(1), FloWriter(tmp_path, overwrite=True))
    assert names() == before
    feed([result(7)], FloWriter(tmp_path, overwrite=True))
    assert names() == ["000000.flo", "flo_times.txt", "mine.flo"]
    assert cv2.readOpticalFlow(str(tmp_path / "000000.flo"))[0, 0, 0] == pytest.approx(0.14)


@pytest.mark.parametrize("kind", [FlowWriter, ArrayWriter])
def test_a_file_that_cannot_grow_keeps_its_windows_and_the_other_outputs_go_on(tmp_path, kind):
    writer, flo = kind(tmp_path / "f.out", Config()), FloWriter(tmp_path / "flo")
    with files_of_at_most(1_000_000), pytest.raises(DiskError, match="the disk at /"):
        feed((result(k, (100, 100)) for k in range(8)), writer, flo)
    assert (writer.count, flo.count) == (3, 8)
    with (h5py.File if kind is FlowWriter else np.load)(writer.path) as file:
        assert file["flow"][:, 0, 0, 0].tolist() == [0, 1, 2]


def test_with_no_room_for_one_window_nothing_is_left(tmp_path):
    writers = FlowWriter(tmp_path / "f.h5", Config()), FloWriter(tmp_path / "flo")
    with files_of_at_most(500_000), pytest.raises(DiskError):
        feed([result(0, (300, 300))], *writers)
    assert not list(tmp_path.iterdir())


def test_the_size_is_foreseen_and_a_run_that_cannot_fit_is_refused(tmp_path):
    writer = FlowWriter(tmp_path / "f.h5", Config())
    check_space([writer], 5, 100, 200)
    with pytest.raises(InputError, match=r"need at least 480000 TB.*--compress"):
        check_space([writer], 10**12, 100, 200)
    feed((result(k, (100, 200)) for k in range(5)), writer)
    assert writer.path.stat().st_size == pytest.approx(5 * writer.size(100, 200).most, rel=0.05)
