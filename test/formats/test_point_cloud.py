from array import array
from types import SimpleNamespace as Message

import numpy as np
import pytest

from opcm_ros import InputError
from opcm_ros.formats.messages.point_cloud import scan_from_cloud


def cloud(kind="<f4", names="xyz", cut=0):
    """Two padded rows of two points, with a field before x."""
    point = np.dtype([("ring", "u2"), *((name, kind) for name in names)])
    rows = np.zeros(2, [("points", point, 2), ("pad", "V5")])
    rows["points"] = [[(9, 1, 2, 3), (9, 0, 0, 0)], [(9, 4, np.nan, 6), (9, 7, 0, 9)]]
    datatype = {"4": 7, "8": 8}[kind[-1]]
    return Message(
        header=Message(stamp=Message(sec=3, nanosec=5)),
        fields=[Message(name=n, offset=point.fields[n][1], datatype=datatype) for n in names],
        **{"height": 2, "width": 2, "point_step": point.itemsize, "row_step": rows.itemsize},
        is_bigendian=kind[0] == ">",
        data=array("B", rows.tobytes()[: rows.nbytes - cut]),
    )


@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8"])
def test_only_points_with_a_return_are_kept(kind):
    scan = scan_from_cloud(cloud(kind))
    assert (scan.t_ns, scan.points.tolist()) == (3_000_000_005, [[1, 2, 3], [7, 0, 9]])


@pytest.mark.parametrize(
    ("bad", "cause"), [(cloud(cut=9), "truncated"), (cloud(names="xyi"), "x, y, i")]
)
def test_a_bad_cloud_is_named(bad, cause):
    with pytest.raises(InputError, match=cause):
        scan_from_cloud(bad)
