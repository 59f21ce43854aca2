"""Go on from a step without the host: its change of the twist, worked into the next one's orders.

The change is small, and steady over the span. What it would do to the gyro's lag, to the twist's
rate and to the unit of length waits for the host.
"""

from __future__ import annotations

from opcm_ros.core.fast.canvas import Field
from opcm_ros.core.fast.state import GLOBALS, Poses, Prior, Task
from opcm_ros.core.pointwise import Value, for_each, index, where
from opcm_ros.core.types import POSES


def onward(task: Task, prior: Prior, poses: Poses, earlier: Field) -> tuple[Task, Prior, Poses]:
    """`earlier` is the change that this program has made to the `GLOBALS` so far."""
    twist, knots = _twist(6, task, earlier)[0], _knots(12, task, earlier)[0]
    return (
        task._replace(twist=twist, knots=knots),
        prior._replace(pull=_pull(GLOBALS, prior, earlier)[0]),
        _poses(POSES, task, poses, earlier),
    )


@for_each(1)
def summed(n: Value, earlier: Field, change: Field) -> tuple:
    return (earlier[n] + change[n],)


@for_each(1)
def _twist(n: Value, task: Task, earlier: Field) -> tuple:
    return (task.twist[n] + earlier[n],)


@for_each(1)
def _knots(n: Value, task: Task, earlier: Field) -> tuple:
    further = earlier[3 + index(n % 4, 2)] * task.knots[n | 3]
    return (task.knots[n] + where(n % 4 < 3, further, 0.0),)


@for_each(1)
def _pull(n: Value, prior: Prior, earlier: Field) -> tuple:
    """The shift of inverse depth is in the scene by now, and is held anew in each step."""
    return (prior.pull[n] - sum(prior.precision[k, n] * earlier[k] for k in range(GLOBALS - 1)),)


@for_each(12)
def _poses(n: Value, task: Task, poses: Poses, earlier: Field) -> tuple:
    seconds = ((n + 0.5) / POSES - 0.5 - task.start) * task.span_s
    x, y, z = (earlier[axis] * seconds for axis in range(3))
    rotation = []
    for row in range(3):
        a, b, c = (poses[3 * row + col, n] for col in range(3))
        rotation += [a + b * z - c * y, b + c * x - a * z, c + a * y - b * x]
    return *rotation, *(poses[9 + axis, n] + earlier[3 + axis] * seconds for axis in range(3))
