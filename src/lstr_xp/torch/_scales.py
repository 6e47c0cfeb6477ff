"""The shape of the trust region. No rule here depends on the units of a parameter."""

from .._typing import Array, PerItem
from ._model import Model
from ._rows import Rows

MANY = 64  # parameters
BAND = 100.0  # among so many, columns within this factor of a typical one count as equal
FAINT = 1e-2  # of the largest effect: a smaller one does not lower what is typical
OFFSET = 100.0  # of ‖r‖: a larger effect comes from a far origin, as for a peak at 1e9 ± 1
MOST = 1e6  # the factor by which a scale may exceed its column


def natural(model: Model, columns: Array, autoscale: bool) -> Array:
    """The norms of J's columns. Among many, a modest spread is chance, as it is in a network."""
    rows, xp = model.rows, model.rows.xp
    if not autoscale:
        return xp.zeros_like(columns) + rows.peaks(columns)[:, None]
    if model.n <= MANY:
        return columns
    typical = _typical(rows, columns)
    nearest = xp.minimum(xp.maximum(typical, columns / BAND), columns * BAND)
    return xp.where(columns > 0, nearest, typical)


def curbed(rows: Rows, columns: Array, extent: Array, norm: PerItem) -> Array:
    """No parameter may move by far more, beside its own size, than a typical one does.

    One with little effect would take huge steps, whose curvature keeps the region small for all.
    """
    xp, effects = rows.xp, rows.xp.minimum(columns * extent, OFFSET * rows.column(norm))
    typical = _typical(rows, xp.maximum(effects, FAINT * rows.peaks(effects)[:, None]))
    return xp.maximum(
        columns, xp.minimum(xp.where(extent > 0, typical / extent, 0.0), MOST * columns)
    )


def _typical(rows: Rows, sizes: Array) -> Array:
    """The geometric mean of those that are not zero."""
    xp, live = rows.xp, sizes > 0
    logarithms = xp.log(xp.where(live, sizes, 1.0)).sum(-1)
    return xp.exp(logarithms / xp.clip(live.sum(-1), 1, None))[:, None]
