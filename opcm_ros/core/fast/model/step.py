"""One step of the fast solver. A warm window takes one.

It is run once, to be recorded. So between its calls to a `for_each` or to the `Loops`, it may only
take views: slices of the first axis, and other shapes.
"""

from __future__ import annotations

from typing import Protocol

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.model.carry import carry
from opcm_ros.core.fast.model.depth import blur, fit_depth
from opcm_ros.core.fast.model.evidence import weigh
from opcm_ros.core.fast.model.movers import fit_movers
from opcm_ros.core.fast.model.onward import onward, summed
from opcm_ros.core.fast.model.outlines import outline
from opcm_ros.core.fast.model.paths import trace
from opcm_ros.core.fast.model.search import search
from opcm_ros.core.fast.state import INVERSE_DEPTH, Path, Poses, Report, Scene, read_orders


class Loops(Protocol):
    """What a back end adds to the model: the loops over events and pixels, and a few others."""

    def splat(self, poses: Poses, backdrop: Field, level: Field) -> Field: ...
    def measure(self, slices: Field, paths: Path) -> Field: ...
    def match(self, slices: Field, paths: Field) -> Field: ...
    def profile(self, slices: Field, paths: Field, down: Field) -> Field: ...
    def relax(
        self, own: Field, links: Field, pull: Field, iterations: int, shared: tuple[Field, ...] = ()
    ) -> Field: ...
    def product(self, one: Field, other: Field) -> Field:
        """`one @ other`."""

    def inner(self, one: Field, other: Field) -> Field:
        """`one @ other.T`."""

    def total(self, fields: Field) -> Field:
        """The sum of each row."""

    def top(self, values: Field, count: int) -> Field: ...
    def place(self, nodes: int, chosen: Field, values: Field) -> Field: ...
    def lap(self, stage: str) -> None: ...


def step(loops: Loops, grid: Grid, orders: Field, scene: Scene, earlier: Field) -> Report:
    """`earlier` is `Report.change` of the step before it in the same program, or zero."""
    nodes = scene.shape[1]
    task, prior, poses = onward(*read_orders(orders), earlier)
    scene = carry(nodes, grid, task, scene)
    backdrop = blur(loops, grid, 1, scene[None, INVERSE_DEPTH])[0]
    course = trace(nodes, grid, task, scene, backdrop)
    loops.lap("warm start")
    slices = loops.splat(poses, backdrop, task.level)
    loops.lap("warp the events")
    scene, path = search(loops, grid, task, slices, scene, course)
    loops.lap("search")
    evidence = weigh(nodes, grid, task, scene, loops.measure(slices, path), course)
    loops.lap("measure")
    outlines = outline(loops, grid, task, slices, scene, course, path)
    loops.lap("outlines")
    changes, change, *learnt = fit_depth(loops, grid, task, prior, scene, course, evidence)
    change = summed(len(change), earlier, change)[0]
    loops.lap("fit depth and twist")
    found = fit_movers(loops, grid, task, scene, course, evidence, changes)
    loops.lap("fit movers")
    return Report._make([found[:7], evidence, found[7:], change, *learnt, outlines])
