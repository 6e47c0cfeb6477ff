"""A step: p minimises ‖r + Jp‖ subject to ‖scale ⊙ p‖ ≤ radius, and stops at the bounds."""

from dataclasses import dataclass

import numpy as np

from .._subproblem.goal import Radius
from .._typing import Array, PerItem
from ._linear import Linear
from ._model import Model
from ._point import Point
from ._rows import Record, merged

PINNINGS = 3  # of the parameters that a step carries past their bounds


@dataclass
class Step(Record):
    """A step, and what the linear model says of it."""

    x: Array  # where it leads
    image: Array  # Jp
    weights: Array  # 1/scale for the parameters that it was solved for, and 0 for the others
    length: PerItem  # ‖scale ⊙ p‖, before any bound
    change: PerItem  # ‖Jp‖/‖r‖
    predicted: PerItem  # the gain
    multiplier: PerItem
    iterations: PerItem
    pinned: PerItem  # whether a bound is in its way


def step_within(model: Model, linear: Linear, point: Point, scale: Array, radius: PerItem) -> Step:
    """A parameter that would pass its bound is put on it, and the others are solved for again."""
    rows, xp, x = model.rows, model.rows.xp, point.x
    used = point.free & ((point.columns if model.formed else scale) > 0)
    weights = xp.where(used, 1 / scale, 0.0)
    first = linear.solve(point, weights, point.r, Radius, radius)
    wanted, pinned = x + first.p, np.zeros(len(radius), bool)
    for _ in range(PINNINGS if model.bounds else 0):
        inside = model.clip(point.items, wanted)
        if not (again := rows.any(cut := (inside < wanted) | (inside > wanted))).any():
            break
        weights, pinned, some = xp.where(cut, 0.0, weights), pinned | again, point[again]
        base, w = xp.where(weights == 0, inside, x)[again], weights[again]
        r = some.r + some.image(rows, base - some.x)
        wanted = merged(wanted, again, base + linear.solve(some, w, r, Radius, radius[again]).p)
    wanted = model.clip(point.items, wanted)
    image = point.image(rows, wanted - x if pinned.any() else first.p)
    change, predicted = rows.norms(image) / point.norm, point.gain(rows, image)
    scalars = first.length, change, predicted, first.multiplier, first.iterations
    return Step(wanted, image, weights, *scalars, pinned)
