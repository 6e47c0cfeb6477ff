"""The scales of A's rows and columns, which tell a small singular value from rounding error.

Rounding is relative to each column. So a unit vector z is a null vector only if ‖Az‖ is about
eps‖Dz‖, with the column norms in D. In an unscaled table that can be far below eps‖A‖.
"""

from math import sqrt

import numpy as np

from .._backends.vectors import Vectors
from .._basis.basis import Basis, unit_rows
from .._operators.probes import Prober
from .._operators.requests import Steps, read
from .._subproblem.assurance import Assurance
from .._subproblem.space import GRADED, Space
from .._subproblem.tracker import Point
from .._typing import Array


class Grading:
    """Measures the scales when a search first depends on them."""

    def __init__(self, vectors: Vectors, space: Space, rows: int) -> None:
        self._vectors, self._space, self._rows = vectors, space, rows
        self._columns: Array | None = None  # D over its largest entry, if the columns differ

    def review(self, assurance: Assurance, prober: Prober, basis: Basis) -> Steps[bool]:
        """Whether a search that has stopped should decide again."""
        if assurance.needs_probe():
            spread, self._columns = yield from prober.columns(self._rows, GRADED)
            if spread >= GRADED and (rows := (yield from prober.row_spread())) < GRADED / 10:
                spread = rows
            self._space.learn(spread)
            return True
        if not assurance.null or self._columns is None or basis.compression or not basis.holding:
            return False
        # The step that met the null vector lies almost along it.
        step = Point(np.array(assurance.scout.projection.last_direction()), 0.0, False)
        (z,) = basis.rows.combine(unit_rows(step))
        (square,) = yield from read(self._vectors, self._vectors.square(z * self._columns))
        return assurance.revises(sqrt(square))
