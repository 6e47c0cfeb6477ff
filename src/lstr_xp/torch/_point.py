"""The points of a fit, and what is measured at each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, PerItem
from ._formed import form
from ._implicit import Implicit
from ._model import Model, Trial
from ._rows import Rows, merged


@dataclass
class Point(Trial):
    """Some items at x, with their Jacobians."""

    J: Any  # an `Implicit`, or the transposed matrices
    columns: Array  # their norms
    gradient: Array  # Jᵀr/‖r‖
    free: Array  # the parameters that no bound holds back
    noise: PerItem  # a bound on the error of a measured gain
    usable: PerItem  # whether a fit can end here, or go on from here

    def image(self, rows: Rows, p: Array) -> Array:
        """Jp."""
        return self.J.forward(p[0])[None] if isinstance(self.J, Implicit) else rows.times(self.J, p)

    def gain(self, rows: Rows, change: Array) -> PerItem:
        """The share of the cost that is saved if r changes so, with no cancellation in the sum."""
        norm = rows.column(self.norm)
        change = change / norm
        gain = -rows.host(rows.dots(change, 2 * (self.r / norm) + change))
        return np.where(np.isnan(gain), -np.inf, gain)

    def rounding(self, model: Model, sizes: Array) -> PerItem:
        """How much r changes when a vector of these sizes is rounded."""
        return model.eps * model.rows.norms(self.columns * sizes)

    def is_negligible(self, model: Model, sizes: Array) -> Array:
        """Which parameters change r by little more than its rounding if they move by `sizes`."""
        return self.columns * sizes <= model.eps**0.75 * model.rows.column(self.norm)


def linearized(model: Model, trial: Trial, known: Array | None = None) -> Point:
    """If J is not formed, the `known` norms of its columns at an earlier point save a probe."""
    rows, xp, x = model.rows, model.rows.xp, trial.x
    unit = trial.r / rows.column(np.where(trial.norm > 0, trial.norm, 1.0))
    if model.formed:
        J = form(model, trial)
        columns, gradient = rows.lengths(J), rows.dots(J, unit[:, None, :])
    else:
        J = Implicit(model, trial)
        columns = J.columns()[None] if known is None else known
        gradient = J.adjoint(unit[0])[None]
    smooth = ~rows.any(~xp.isfinite(columns + gradient))
    usable = (trial.norm < np.inf) & ~rows.any(~xp.isfinite(x)) & (smooth | (trial.norm == 0))
    free = model.bounds.room(trial.items, x, gradient) > 0 if model.bounds else xp.isfinite(x)
    point = Point(
        trial.items, x, trial.r, trial.norm, trial.call, J, columns, gradient, free, 0.0, usable
    )
    point.noise = 2 * (model.eps + point.rounding(model, x) / trial.norm)
    if not (model.layout.lead or smooth[0]):
        bad = ~xp.isfinite(point.image(rows, xp.ones_like(x)))
        model.bad_rows = model.outputs.labels()(np.flatnonzero(rows.host(bad)).tolist())
    return point


def checked_start(model: Model, known: Array | None = None) -> Point:
    """In a batch, an item that cannot start fails by itself."""
    if not (model.layout.lead or (norm := model.start.norm[0]) < np.inf):
        raise ValueError(f"fn(params) must be finite at the start, but its norm is {norm}")
    start = linearized(model, model.start, known)
    if not (model.layout.lead or start.usable[0]):
        where = f" at {model.bad_rows}" if model.bad_rows else ""
        raise ValueError(f"the Jacobian of fn must be finite at the start, but is not{where}")
    return start


def ventured(
    model: Model, point: Point, p: Array, tried: PerItem, least: PerItem
) -> tuple[PerItem, Point | None]:
    """Which of the `tried` items gain more than `least` by the step p, and their new points."""
    some = point[tried]
    trial = model.evaluate(some.items, model.clip(some.items, some.x + p[tried]))
    if not (lower := some.gain(model.rows, trial.r - some.r) > least[tried]).any():
        return merged(tried, tried, lower), None
    there = linearized(model, trial[lower])
    moved = merged(tried, tried, merged(lower, lower, there.usable))
    return moved, there[there.usable] if moved.any() else None
