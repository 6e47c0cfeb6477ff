"""V = I, for an x of few entries.

There a correction may take all of n iterations, however rough it is. Once n products have been
spent, n more give AᵀA and LᵀL on the host, and with them x for every λ.
"""

import sys
from math import inf

import numpy as np

from .._basis.storage import BUDGET
from .._typing import Array, HostArray
from .curve import Curve, diagonalized
from .pencil import Pencil, Point
from .terms import Term

SHORT = 1000  # up to it, the eigenvectors cost little beside n products
LONGEST = 2048  # beyond it, the matrices on the host would exceed the budget for memory


def price(pencil: Pencil) -> float:
    """What O(n³) work costs, in products; infinite if the matrices are not to be had."""
    n, rows = pencil.n, max(pencil.A.rows, pencil.L.rows)
    inexact = pencil.inspection.mismatch or pencil.inspection.product_error
    if inexact or n > min(LONGEST, BUDGET // (8 * rows)):
        return inf
    return max(n, n**3 // SHORT**2)


def is_worthwhile(pencil: Pencil, longest: int) -> bool:
    """`longest` is the most iterations that a correction has taken."""
    return bool(price(pencil) <= pencil.A.products // (1 if 4 * longest >= pencil.n else 3))


class Dense:
    """A `Basis`. Its eigenvectors are orthogonal, so x stays clear of a null space of both."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._grams = np.nan_to_num(
            [self._gram(pencil.A), self._gram(pencil.L)], posinf=0, neginf=0
        )
        self._pivot, self._parts = 0.0, tuple[HostArray, ...]()
        self._least = np.inf, 0.0  # a λ, and the least curvature there

    def curve(self, point: Point, pivot: float) -> Curve:
        if not 1e-2 < self._pivot / pivot < 1e2:
            eps = self._pencil.eps  # the columns have this error, but their sums are in double
            noise = max(eps * eps, sys.float_info.epsilon)
            self._pivot, self._parts = pivot, diagonalized(self._grams, pivot, eps, noise)
        turn, c, s = self._parts
        pull, push = (self._pencil.fetch(part) @ turn for part in (point.pull, point.push))
        return Curve(turn, c, s, pull, push, pull)

    def moved(self, x: Array, y: HostArray) -> Array:
        return x + self._pencil.vectors.from_host(y)

    def least_curvature(self, lam: float) -> float:
        """A lower bound on the eigenvalues of AᵀA + λLᵀL, which grow with λ."""
        if not self._least[0] <= lam <= 4 * self._least[0]:
            values = np.linalg.eigvalsh(self._grams[0] + lam / 2 * self._grams[1])
            self._least = lam / 2, max(values[0] - 100 * self._pencil.eps * values[-1], 0.0)
        return float(self._least[1])

    def _gram(self, term: Term) -> HostArray:
        pencil, columns = self._pencil, np.empty((self._pencil.n, term.rows))
        for j, unit in enumerate(np.eye(pencil.n)):
            columns[j] = pencil.fetch(term.forward(pencil.vectors.from_host(unit)))
        return columns @ columns.T
