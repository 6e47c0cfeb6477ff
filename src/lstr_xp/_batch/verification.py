"""The answers of a batch's plain items: formed, corrected and checked all at once.

This is the path through `Candidate` and `Verifier` on which nothing goes wrong. An item that leaves it
is given to them.
"""

from math import inf
from typing import Any, cast

import numpy as np

from .._iteration.candidate import NOISE_EXCESS, step_to_norm
from .._iteration.outcome import Outcome
from .._iteration.verification import ROUNDINGS, TOLERANCES
from .._operators.requests import Routine, Sweep
from .._subproblem import errors
from .._subproblem.bidiagonal import DampedLsqr
from .._subproblem.criteria import TARGET_ERROR
from .._subproblem.goal import NoiseNorm, Radius, Units
from .._typing import Array, PerItem
from .golub_kahan import BatchedGolubKahan
from .search import BatchedSearch


class BatchedVerifier:
    """As `Candidate`, in the subproblem's units. `stands` is true of the items that pass."""

    def __init__(self, screen: BatchedSearch, crowd: BatchedGolubKahan, cut_short: PerItem) -> None:
        self._screen, self._crowd, self._converged = screen, crowd, ~cut_short
        root, goal = screen.roots(), screen.goal
        p = self._p = root.projection
        self.stands = (screen.k > 0) & root.found
        self._active: PerItem = screen.crossed
        self._radius = goal.radius if isinstance(goal, Radius) else inf
        entries = p.solution()
        y, self._multiplier = np.array(entries), p.multiplier + root.correction
        slope = np.array(p.derivative(entries)) if (self.stands & self._active).any() else None
        y = y if slope is None else y + root.correction * slope
        last = np.maximum(screen.k - 1, 0), np.arange(len(screen.k))
        coupling = np.array([column[2] for column in screen.matrix.columns[: p.k]])
        p.gradient = abs(coupling[last] * y[last])
        self._norm = np.linalg.norm(y, axis=0)
        self._x = self._place(y, slope)

    def outcome(self, units: Units) -> Outcome:
        """Measures them with two products. Only the entries of those that stand mean anything."""
        stacked, goal, lam = self._crowd.stacked, self._screen.goal, self._multiplier
        residual, gradient = self._crowd.system.run(self._measure())
        outcome: Any = Outcome(on_boundary=self._active, multiplier=lam * units.a * units.a)
        outcome.x_norm = self._norm * units.x
        outcome.residual_norm = residual * units.b
        outcome.gradient_norm = gradient * units.a * units.b
        outcome.products = 2 * self._screen.k + 3
        self._check(residual, gradient, outcome)
        self.stands &= stacked.in_range(outcome.x_norm)
        if isinstance(goal, Radius):
            outcome.x_norm = np.where(self._active, goal.given, outcome.x_norm)
        elif not isinstance(goal, NoiseNorm):
            outcome.multiplier = goal.given
        outcome.x = stacked.only(
            self.stands, stacked.scaled(self._x, outcome.x_norm / self._length)
        )
        return cast(Outcome, outcome)

    def _place(self, y: PerItem, slope: PerItem | None) -> Array:
        """A vector along x, with the norm `_length`. On the boundary it is moved along dx/dλ."""
        stacked, active = self._crowd.stacked, self._active
        wanted = np.where(active & (self._radius < inf), self._radius, self._norm)
        if slope is None:
            x = self._crowd.combine((y / self._norm)[None], self.stands)[:, 0, :]
        else:
            speed = np.linalg.norm(slope, axis=0)
            lines = self._crowd.combine(np.array([y / self._norm, slope / speed]), self.stands)
            x, z = lines[:, 0, :], lines[:, 1, :]
            xx, xz, zz = stacked.read(
                [stacked.exact_square(x), stacked.dot(x, z), stacked.square(z)]
            )
            miss = (wanted / self._norm) ** 2 - xx
            t = np.where(active, step_to_norm(miss, xz, zz, stacked.eps), 0.0)
            self._multiplier = self._multiplier + t * self._norm / speed
            x = x + stacked.scaled(z, t)
        self._length = np.sqrt(*stacked.read([stacked.exact_square(x)]))
        self._norm = np.where(active, wanted, self._norm * self._length)
        self.stands &= (self._norm <= self._radius) & (~active | (self._multiplier > 0))
        self.stands &= (self._length > 0) & (self._length < inf)
        return stacked.only(self.stands, x)

    def _measure(self) -> Routine[tuple[PerItem, PerItem]]:
        """‖r‖ and ‖Aᴴr + λx‖."""
        stacked, a, b = self._crowd.stacked, self._crowd.alpha, np.sqrt(self._crowd.steps[0].uu)
        size = self._norm / self._length * b
        x = stacked.scaled(self._x, np.where(self.stands, size / a, 0.0))
        _, w, rr = yield Sweep(x, None, 1.0, 1.0)
        g = stacked.scaled(w, 1 / a) + stacked.scaled(self._x, self._multiplier * size)
        rr, gg = stacked.read([rr, stacked.square(g)])
        return np.sqrt(rr) / b, np.sqrt(gg) / b

    def _check(self, residual: PerItem, gradient: PerItem, outcome: Any) -> None:
        """Keep the items that meet their tests and need no warning, and fill in their errors."""
        screen, p, lam, norm = self._screen, self._p, self._multiplier, self._norm
        rules, goal, size = screen.rules, screen.goal, p.matrix.norm
        eps, space, judged = rules.eps, rules.space, screen.careful & self._converged
        rounding = errors.gradient_rounding(size, norm, eps)
        passed = gradient <= TOLERANCES * rules.tolerance + ROUNDINGS * rounding
        miss = 0.0
        if isinstance(goal, NoiseNorm):
            miss = abs(residual - goal.noise)
            passed &= miss <= NOISE_EXCESS * goal.noise
            suspects = self.stands & self._active
            self.stands &= ~errors.is_blown_up(p, np.where(suspects, goal.noise, 1.0))
        self.stands &= np.where(self._converged, passed, (residual <= 1) & (gradient < inf))

        gradient, least = gradient + space.roundings * rounding, np.zeros_like(norm)
        whole = self.stands & (screen.k == space.rank) & (gradient > 1e-6 * lam * norm)
        if whole.any():
            least = np.where(
                whole, errors.least_singular_value(DampedLsqr(p.matrix, 0.0, p.k), eps), 0.0
            )
        shift, miss = least * least + lam, miss + 4 * rounding / size
        outcome.error_bound = errors.error_bound(
            goal, p, lam, self._active, gradient / shift / norm, miss
        )
        outcome.condition = np.sqrt(1 + size * size / shift)

        unseen = errors.unseen_error(p, np.maximum(least, space.least))
        error = errors.seen_rounding_error(p, eps, screen.k <= space.orthogonal)
        error = error * np.minimum(1.0, norm * size)
        if isinstance(goal, NoiseNorm):
            error = np.maximum(error, errors.noise_error(p, eps, goal.noise))
        outcome.unseen = np.where(judged & ~screen.cleared, unseen, 0.0)
        outcome.rounding = np.where(judged, error, 0.0)
        self.stands &= (outcome.unseen <= 2 * TARGET_ERROR / rules.stretch) & (
            outcome.rounding <= errors.MAX_ERROR
        )
