"""Compression of the basis: which combinations of its vectors to keep, so that one pass gives x.

Let T = BₖᵀBₖ. The later columns of B touch the first k through one row alone. So at any later
iteration and for any λ, the first k entries of y(λ) lie in the span of

    (T + λI)⁻¹e₁    and    (T + λI)⁻¹eₖ.

The final λ is unknown, but the goals bracket it. As λ ranges over the bracket, these two families
of vectors have a low numerical rank, because 1/(σ² + λ) is an analytic function of log λ, and so is
well approximated from a few values of λ. When the storage is full, `Compression.compress`

1. narrows the bracket, and samples it at Chebyshev points (`_sample_multipliers`);
2. takes the leading singular vectors of both families as the columns of a matrix C (`_leading`);
3. returns the combinations that replace the stored vectors by the *window* W = VₖC.

C has orthonormal columns, and CCᵀy is nearly y in its first k entries. So at the end x = W Cᵀy,
plus the terms of the vectors that came after the last compression (`Compression.coordinates`).
`Compression.loss` tells beforehand what the error CCᵀy − y would do to x.

C also spans any earlier iterate that may yet be the answer, such as the best one below the rounding
floor. That y is called *pinned*.

Everything here is on the host, in double precision and in the subproblem's units.
"""

from collections.abc import Sequence
from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.goal import Goal
from .._typing import HostArray

HOST_EPS = float(np.finfo(float).eps)

# The numbers below are heuristic. They trade the size of the window and the host's time against the
# risk that `loss` finds too much lost, which costs a second pass but never gives a wrong x.

# The least number of multipliers at which the bracket is sampled.
BRACKET_SAMPLES = 40
# The most times that the bracket is sampled and narrowed in one stage.
BRACKET_REFINEMENTS = 2
# The samples reach this share beyond the bracket, because the correction of ‖x‖ moves λ a little.
BRACKET_MARGIN = 0.02
# A direction is dropped if it changes the gradient by less than this share of the tolerance.
DROPPED_TOLERANCE_SHARE = 1e-3
# A direction with a larger singular value than this is kept, unless the storage has no room for it.
LARGEST_DROPPED = 1e-6
# A singular value below this many times eps of the largest is the SVD's rounding error.
SVD_ROUNDINGS = 4
# A compression frees at least 3 rows, and at least 1/8 of all, so that several steps follow it.
LEAST_FREED_ROWS = 3
FREED_ROWS_DIVISOR = 8


class CompressionLoss(NamedTuple):
    """An error in x, by the norms of the changes that it makes in the gradient and the residual."""

    gradient: float
    residual: float


class _Stage(NamedTuple):
    """One factor of C."""

    # Its rows are the kept combinations of the earlier window and of the vectors that came after.
    rotation: HostArray
    # The number of vectors in the earlier window.
    earlier_rank: int


class _Families(NamedTuple):
    """The two families in the right singular vectors, with a row or an entry for each λ."""

    # (T + λI)⁻¹e₁, which is y(λ), and (T + λI)⁻¹eₖ.
    y: HostArray
    tail: HostArray
    # The norms of y, of the residual and of the gradient.
    y_norm: HostArray
    residual: HostArray
    gradient: HostArray


class Compression:
    """The matrix C of the window W = VₖC, as a product of small stages.

    A stage works on [BC, e₁] reduced to a triangle, so its cost does not depend on k.
    """

    def __init__(self, matrix: Bidiagonal, width: int, eps: float, tolerance: float) -> None:
        """A stage takes in `width` vectors at most. `tolerance` is the one on the gradient."""
        self.matrix = matrix
        self.width = width
        # The numbers of rows and of columns of C.
        self.k = 0
        self.rank = 0
        self._eps = eps
        self._tolerance = tolerance
        # The interval that holds the final λ of every goal, and the same with its margin.
        self._bracket = (0.0, inf)
        self._sampled = (0.0, inf)
        # [BC, e₁], reduced to a triangle but for its last row, which the next α has yet to join.
        self._reduced = np.ones((1, 1))
        self._stages: list[_Stage] = []

    def compress(self, goals: Sequence[Goal], pinned: HostArray | None = None) -> HostArray:
        """Take in the new columns of B. Returns the new window as combinations of the stored rows.

        `pinned` is an earlier y that the window must go on to hold.
        """
        first_stage = len(self._stages)
        while self.k < self.matrix.k:
            k = min(self.matrix.k, self.k + self.width - self.rank)
            self._add_stage(k, goals, pinned)
        return self._expand(np.eye(self.rank), first_stage)

    def coordinates(self, y: HostArray) -> HostArray:
        """Cᵀy, followed by the entries of y that came after the last compression."""
        y = _padded(y, self.k)
        kept = y[:0]
        start = 0
        for rotation, earlier_rank in self._stages:
            stop = start + rotation.shape[1] - earlier_rank
            kept = rotation @ np.concatenate([kept, y[start:stop]])
            start = stop
        return np.concatenate([kept, y[start:]])

    def loss(self, y: HostArray, coordinates: HostArray, multiplier: float) -> CompressionLoss:
        """What the window loses of y: with e = CCᵀy − y, the norms of (BᵀB + λI)e and of Be."""
        k = self.k
        error = self._expand(coordinates[None, : self.rank], 0)[0] - _padded(y, k)[:k]
        alpha = np.array(self.matrix.alpha[: k + 1])
        beta = np.array(self.matrix.beta[:k])
        residual = np.append(alpha[:-1] * error, 0.0)
        residual[1:] += beta * error
        gradient = alpha * residual
        gradient[:-1] += beta * residual[1:] + multiplier * error
        return CompressionLoss(float(np.linalg.norm(gradient)), float(np.linalg.norm(residual)))

    def covers(self, goal: Goal) -> bool:
        """Whether the final λ of a new goal is sure to lie where the window is accurate."""
        low, high = self._sampled
        if low and not goal.is_lower_bound(low, *self._norms_at(low)):
            return False
        return bool(goal.is_upper_bound(high, *self._norms_at(high)))

    def _norms_at(self, multiplier: float) -> tuple[float, float, float]:
        """The norms of y, of the residual and of the gradient, with all the columns of B."""
        iterate = DampedLsqr(self.matrix, multiplier, self.matrix.k)
        return sqrt(iterate.y_squared), sqrt(iterate.residual_squared), iterate.gradient

    def _expand(self, rows: HostArray, first_stage: int) -> HostArray:
        """Undo the stages from `first_stage` on, for each row of coordinates. From 0, this is C."""
        parts = []
        for rotation, earlier_rank in reversed(self._stages[first_stage:]):
            rows = rows @ rotation
            parts.append(rows[:, earlier_rank:])
            rows = rows[:, :earlier_rank]
        return np.concatenate([rows, *reversed(parts)], axis=1)

    def _add_stage(self, k: int, goals: Sequence[Goal], pinned: HostArray | None) -> None:
        """Compress the present window together with the vectors up to the kth."""
        reduced = self._reduced_up_to(k)
        problem = _DiagonalisedProblem(reduced, self.matrix.coupling(k))
        pinned_rows = np.empty((0, reduced.shape[1] - 1))
        if pinned is not None:
            pinned_rows = self.coordinates(_padded(pinned / hypot(*pinned), k)[:k])[None, :]
        multipliers = self._sample_multipliers(problem, goals)
        leading = self._leading(problem, multipliers, pinned_rows @ problem.right.T)
        rotation = leading @ problem.right
        reduced = np.column_stack([reduced[:, :-1] @ rotation.T, reduced[:, -1]])
        self._reduced = np.vstack([np.linalg.qr(reduced[:-1], mode="r"), reduced[-1]])
        self._stages.append(_Stage(rotation, self.rank))
        self.k = k
        self.rank = len(rotation)

    def _reduced_up_to(self, k: int) -> HostArray:
        """The reduced [BC, e₁], with the columns of B up to the kth put in before e₁."""
        height = len(self._reduced)
        new = np.arange(k - self.k)
        reduced = np.zeros((height + len(new), self.rank + len(new) + 1))
        reduced[:height, : self.rank] = self._reduced[:, :-1]
        reduced[:height, -1] = self._reduced[:, -1]
        reduced[height - 1 + new, self.rank + new] = self.matrix.alpha[self.k : k]
        reduced[height + new, self.rank + new] = self.matrix.beta[self.k : k]
        return reduced

    def _sample_multipliers(
        self, problem: "_DiagonalisedProblem", goals: Sequence[Goal]
    ) -> HostArray:
        """Narrow the bracket of the final λ, and return points that span it."""
        low = max(self._bracket[0], min(goal.min_multiplier for goal in goals))
        high = max(low, min(self._bracket[1], max(goal.max_multiplier for goal in goals)))
        if all(goal.min_multiplier == goal.max_multiplier for goal in goals) and low == high:
            self._bracket = self._sampled = (low, high)
            return np.array([low])
        for _ in range(BRACKET_REFINEMENTS):
            grid = problem.grid(low, high, BRACKET_SAMPLES)
            families = problem.families(grid)
            norms = (families.y_norm, families.residual, families.gradient)
            is_below = np.logical_and.reduce([goal.is_lower_bound(grid, *norms) for goal in goals])
            is_above = np.logical_and.reduce([goal.is_upper_bound(grid, *norms) for goal in goals])
            old_width = high - low
            low = float(grid[is_below].max(initial=low))
            high = max(low, float(grid[is_above].min(initial=high)))
            if high - low > old_width / 2:
                break
        grid = problem.grid(low, high, max(BRACKET_SAMPLES, self.width), BRACKET_MARGIN)
        self._bracket = (low, high)
        self._sampled = (float(grid[0]), float(grid[-1]))
        return grid

    def _leading(
        self, problem: "_DiagonalisedProblem", multipliers: HostArray, pinned_rows: HostArray
    ) -> HostArray:
        """Orthonormal rows that span both families and the pinned y, in the singular vectors."""
        y, tail, y_norm, _, gradient = problem.families(multipliers)
        # All later iterations together move y by at most ‖g‖/λ, which weights the second family.
        weight = gradient / np.maximum(multipliers * y_norm, gradient + HOST_EPS * HOST_EPS)
        weight[multipliers == 0] = 1.0
        unit_y = y / y_norm[:, None]
        weighted_tail = tail * (weight / _row_norms(tail))[:, None]
        samples = np.vstack([unit_y, weighted_tail, pinned_rows])
        _, values, directions = np.linalg.svd(samples, full_matrices=False)

        # A relative error δ in y changes the gradient by at most δ‖A‖²‖y‖.
        harmless = DROPPED_TOLERANCE_SHARE * self._tolerance / (self.matrix.norm**2 * y_norm.max())
        svd_error = SVD_ROUNDINGS * HOST_EPS * values[0]
        cutoff = max(self._eps, svd_error, min(harmless, LARGEST_DROPPED))
        needed = int(np.sum(values > cutoff))
        most = self.width - max(LEAST_FREED_ROWS, self.width // FREED_ROWS_DIVISOR)
        leading: HostArray = directions[: min(needed, most)]
        return leading


class _DiagonalisedProblem:
    """The problem min ‖Mz − f‖² + λ‖z‖² in the singular vectors of M, for many λ at once."""

    def __init__(self, reduced: HostArray, coupling: float) -> None:
        """`reduced` is [M, f]. The gradient's norm is `coupling` times the last entry of z."""
        f = reduced[:, -1]
        left, values, self.right = np.linalg.svd(reduced[:, :-1], full_matrices=False)
        # No singular value may be zero, since λ can be.
        self._values = np.maximum(values, HOST_EPS * HOST_EPS * values[0])
        self._rhs = left.T @ f
        # The squared norm of the part of f that lies outside the range of M.
        self._outside = float(np.sum((f - left @ self._rhs) ** 2))
        # eₖ in the right singular vectors.
        self._last = self.right[:, -1]
        self._coupling = coupling

    def grid(self, low: float, high: float, count: int, margin: float = 0.0) -> HostArray:
        """Chebyshev points in log(λ + σ²), with σ the least singular value: λ may start at 0."""
        shift = float(self._values[-1]) ** 2
        nodes = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        start = max(low - margin * (low + shift), 0.0)
        stop = high + margin * (high + shift)
        span = np.log1p((stop - start) / (start + shift))
        points: HostArray = start + (start + shift) * np.expm1(span * nodes)
        return points

    def families(self, multipliers: HostArray) -> _Families:
        inverse = 1 / (self._values**2 + multipliers[:, None])
        y = inverse * (self._values * self._rhs)
        inside = _row_norms(inverse * self._rhs * multipliers[:, None])
        residual = np.sqrt(self._outside + inside**2)
        gradient = self._coupling * np.abs(y @ self._last)
        return _Families(y, inverse * self._last, _row_norms(y), residual, gradient)


def _row_norms(rows: HostArray) -> HostArray:
    norms: HostArray = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms


def _padded(y: HostArray, k: int) -> HostArray:
    return y if len(y) >= k else np.pad(y, (0, k - len(y)))
