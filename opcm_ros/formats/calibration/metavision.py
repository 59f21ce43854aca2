"""The JSON that Prophesee's Metavision saves."""

from __future__ import annotations

from opcm_ros.core.camera import Camera
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
)

_HOLDERS = {"left": ("intrinsics", "proj_master", "proj"), "right": ("proj_slave",)}


def recognises(tree: Tree) -> bool:
    return any("K" in part for part in [tree, *(tree.get(key, "") for key in _HOLDERS["left"])])


def read(tree: Tree, query: Query) -> Camera:
    part = next((tree[key] for key in _HOLDERS[query.side] if key in tree), tree)
    if part is tree and "K" not in tree:
        raise KeyError(_HOLDERS[query.side][0])
    size = query.size if query.size and "width" not in part else [part["width"], part["height"]]
    model = part.get("type", "").lower().replace("pinhole", "radtan")
    return camera_of(size, part["K"], model, part["D"])
