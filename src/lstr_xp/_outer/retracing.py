"""A test of x by experiment: displace it at random, and see whether a correction brings it back.

A small correction shows that x is stationary, but not that x is determined: the iteration is blind
to a direction in which the gradient is already below rounding. And Wedin's estimate is normwise, so
it overstates the error if rows or columns differ in size. A random displacement p has a part in
every direction. If the correction d from x − p returns p, then no direction is hidden, and p − d
is a sample of the rounding error. If not, p − d lies in the numerical null space of [A; √λ L].

This is a small-sample statistical estimate (Kenney and Laub, SIAM J. Sci. Comput. 15, 1994).
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._subproblem.errors import MAX_ERROR
from .._typing import Array
from .correction import CAREFUL, Corrector
from .pencil import Pencil, Point

# One sample of the rounding error may understate it by this factor, with a probability of 8%.
MARGIN = 10.0

# The most of the displacement that may be lost, in units of one entry. A hidden direction loses the
# magnitude of a standard normal number, which is below this only with a probability of 0.8%.
MOST_LOST = 0.01

# A matrix of deficient rank has a gap between its null space and its other singular values, and a
# discretised integral operator has none. There is a gap if the condition number outside the null
# space is below eps to this power: 600 in single precision and 2e6 in double.
# `tests/support/spectra.py` checks the number.
GAP_POWER = -0.4


class Retracing(NamedTuple):
    """What the experiment has shown."""

    returned: bool  # x came back, so it is determined to well within `MAX_ERROR`.
    has_gap: bool  # Any direction that was lost is a true null vector.


def retrace(
    pencil: Pencil, corrector: Corrector, point: Point, lam: float, face: Array | None
) -> Retracing:
    """Displace and correct the entries of a nonzero x that are on the `face`, or all for None."""
    count = pencil.n if face is None else pencil.count(face)
    if not count:
        return Retracing(returned=False, has_gap=True)
    sizes = _entry_sizes(pencil, point, lam) / sqrt(count)
    normal = pencil.vectors.from_host(np.random.default_rng(1).standard_normal(pencil.n))
    p = pencil.masked(normal * sizes, face)
    displaced = pencil.shifted(point, point.x - p, -p)
    correction = corrector.solve(displaced, lam, face, CAREFUL)
    lost = p - correction.d
    lost_norm, lost_entries = pencil.norms(lost, lost / sizes)
    is_accurate = MARGIN * lost_norm <= MAX_ERROR * point.norm
    is_complete = lost_entries <= MOST_LOST
    has_ended = correction.finished or correction.unseen <= MAX_ERROR * correction.norm
    has_gap = has_ended and correction.condition <= pencil.eps**GAP_POWER
    return Retracing(is_accurate and is_complete, has_gap)


def _entry_sizes(pencil: Pencil, point: Point, lam: float) -> Array:
    """The relative displacement of each entry: ‖x‖, reduced for a column above the typical norm.

    The product of such a column would otherwise swamp the residual with its rounding.
    """
    xp = pencil.vectors.xp
    columns = pencil.columns(pencil.A)
    if lam:
        columns = xp.hypot(columns, pencil.columns(pencil.L) * sqrt(lam))
    (product,) = pencil.norms(columns * point.x)
    typical_column = max(product, pencil.b_norm) / point.norm
    excess = xp.maximum(columns / typical_column, xp.ones_like(columns))
    return point.norm / excess
