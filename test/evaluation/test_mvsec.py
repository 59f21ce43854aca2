import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.evaluation.mvsec import mvsec_protocol
from opcm_ros.evaluation.mvsec_truth import FlowMaps, open_flow_maps
from opcm_ros.evaluation.protocol import Scorer, WindowFlow

MS, SIZE = 10**6, (346, 260)
NPZ, NIGHT = ("timestamps", "x_flow_dist", "y_flow_dist"), ("ts", "x_flow_tensor", "y_flow_tensor")


def maps_of(count, read=lambda k: uniform(0, 0)):
    return FlowMaps(np.arange(count) * 0.05, (count, 260, 346), read)


def uniform(x, y):
    return np.full((260, 346, 2), (x, y), np.float32)


def test_a_short_window_scales_its_map_and_a_long_one_chains_them():
    maps = maps_of(5, lambda k: uniform(k + 1, -1))
    assert_allclose(maps.displacement(90 * MS, 115 * MS, (0, 0))[0][100, 100], (1, -0.5))
    chained = maps.displacement(40 * MS, 125 * MS, (0, 0))[0][100, 100]
    assert_allclose(chained, (0.2 * 1 + 2 + 0.5 * 3, -1.7), rtol=1e-6)


def test_a_pixel_is_followed_and_is_lost_where_it_meets_a_zero():
    second = uniform(1, 1)
    second[:, 110], second[:, 120], second[:, 130, 0] = (5, 1), 0, 0
    maps = maps_of(3, [uniform(10, 1), second].__getitem__)
    moved, valid = maps.displacement(0, 100 * MS, (0, 0))
    assert moved[50, [100, 110, 120, 340]].tolist() == [[15, 2], [0, 0], [0, 2], [0, 0]]
    assert valid[50, [100, 110, 120, 340]].tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("save", "names"), [(np.savez, NPZ), (np.savez_compressed, NPZ), (np.savez, NIGHT), (None, ())]
)
def test_every_container_is_read_a_map_at_a_time(tmp_path, save, names):
    t_s, flow = np.arange(600) * 0.05, np.ones((600, 2, 40, 50))
    flow[:, 0] *= np.arange(600)[:, None, None]
    flow[:, :, 0, 0] = np.inf
    path = tmp_path / "truth.npz"
    if save:
        save(path, **dict(zip(names, (t_s, flow[:, 0], flow[:, 1]), strict=True)))
    else:
        with h5py.File(path, "w") as file:
            file["davis/left/flow_dist"], file["davis/left/flow_dist_ts"] = flow, t_s
    with open_flow_maps(path):
        pass  # Imports do not count.
    tracemalloc.start()
    with open_flow_maps(path) as maps:
        for k in [*range(1, 599), 3]:
            moved, valid = maps.displacement(k * 50 * MS, (k + 1) * 50 * MS, (0, 0))
            assert (moved[5, 5].tolist(), valid[0, 0]) == ([k, 1], False)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < flow.nbytes / 8


def test_a_damaged_or_wrong_npz_is_named(tmp_path):
    path = tmp_path / "truth.npz"
    np.savez(path, lin_vel=np.zeros(300))
    with pytest.raises(InputError, match="holds lin_vel, but not"), open_flow_maps(path):
        pass
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="download it again"), open_flow_maps(path):
        pass


def test_frame_ranges_are_eincms():
    frames_ns = np.arange(12_000) * 22 * MS
    flying = mvsec_protocol("indoor_flying1", SIZE, frames_ns, 4, maps_of(1400))
    # Maps 60 to 1339 are at 3.0 to 66.95 s.
    assert (flying.windows[[0, -1]] // MS).tolist() == [[3014, 3102], [66_858, 66_946]]
    day = mvsec_protocol("outdoor_day1", SIZE, frames_ns, 1, maps_of(5100))
    assert (len(day.windows), day.windows[0, 0]) == (800, frames_ns[10_148])
    assert not flying.warnings + day.warnings
    excerpt = mvsec_protocol("indoor_flying1", SIZE, frames_ns, 1, maps_of(40))
    assert len(excerpt.windows) == 88
    assert "not the score of the whole sequence" in excerpt.warnings[0]


@pytest.mark.parametrize(("sequence", "aee"), [("outdoor_day1", 1), ("outdoor_day2", 3)])
def test_only_fired_pixels_of_the_crop_above_the_bonnet_count(sequence, aee):
    maps = maps_of(3, lambda k: uniform(1, 0))
    protocol = mvsec_protocol(sequence, SIZE, np.array([0, 50 * MS]), 1, maps)
    # In the crop; on the bonnet; left of the crop; in the crop, but after the window.
    x, y, t_ms = np.array([(5, 191, 1), (100, 192, 2), (4, 100, 3), (200, 100, 50)]).T
    displacement = uniform(100, 0)
    displacement[191, 5], displacement[192, 100] = (2, 0), (6, 0)
    scorer = Scorer(protocol, [Events(t_ms * MS, x, y, x > 0)], SIZE)
    scorer.add(WindowFlow(0, 50 * MS, displacement / 0.05))
    assert scorer.summary()["aee"] == pytest.approx(aee)
