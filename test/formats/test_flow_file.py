from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from opcm_ros import Config, InputError
from opcm_ros.core.config import SETTINGS
from opcm_ros.formats.results.flow_file import FlowFile, FlowWriter

VERSION_1 = Path(__file__).parent / "data/version1.h5"


def result(k, **changes):
    plane = np.full((3, 4), k, np.float32)
    fields = {"flow": np.dstack([plane, -plane]), "status": "thinned: ½", "solve_ms": 1.5}
    fields |= {"confidence": plane, "depth": plane * np.nan, "moving": plane > 0}
    return SimpleNamespace(t_start_ns=2**60 + k, t_end_ns=2**60 + k + 1, **fields | changes)


def write(path, results, overwrite=False, **settings):
    with FlowWriter(path, Config(**settings), overwrite) as writer:
        for each in results:
            writer.append(each)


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
        assert file.t_end.tolist() == [2**60 + 1, 2**60 + 2, 2**60 + 3]
        assert file.flow(2)[0, 0].tolist() == [2, -2]
        assert file.config.keys() == SETTINGS.keys()
        assert Config(**file.config) == Config(preset="dsec")
    with h5py.File(tmp_path / "f.h5") as file:
        assert file["status"].asstr()[0] == "thinned: ½"


def test_only_the_rigid_prior_has_the_three_maps(tmp_path):
    write(tmp_path / "f.h5", [result(0)], prior="paper")
    assert layout(tmp_path / "f.h5").keys() == {"flow", "t_start", "t_end", "status", "solve_ms"}


def test_a_stored_version_1_file_is_still_read_and_still_written(tmp_path):
    with FlowFile(VERSION_1) as file:
        assert file.t_start.tolist() == [100_000_000, 130_000_000]
        assert (file.config["prior"], file.flow(1).shape) == ("rigid", (32, 48, 2))
    write(tmp_path / "f.h5", [result(0)])
    assert layout(tmp_path / "f.h5") == layout(VERSION_1)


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
