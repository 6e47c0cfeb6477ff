"""The x of the items that `BatchedSearch` has ended: formed, corrected and verified all at once.

These are the steps of `Candidate` and `Verifier` in the case that nothing goes wrong, with the same
inequalities from `_subproblem/errors.py`. There is no retry and no `AccuracyWarning` here. An item
that would need one is not accepted, and gets an iteration of its own.

Everything is in the subproblem's units, where each item has ‖b‖ = ‖Aᴴb‖ = 1.
"""

from math import inf
from typing import Any

import numpy as np

from .._iteration.candidate import step_to_norm
from .._iteration.outcome import Cost, ErrorEstimates, Outcome
from .._operators.requests import Sweep
from .._subproblem.errors import (
    MAX_ERROR,
    NOISE_TOLERANCE,
    Measurement,
    is_fitting_noise,
    noise_rounding_error,
    posterior_bound,
    promised_gradient,
    remaining_error_bound,
    residual_rounding,
    rounding_error,
)
from .._subproblem.goal import Multiplier, NoiseNorm, Radius, Units
from .._typing import Array, PerItem
from .golub_kahan import BatchedGolubKahan
from .search import BatchedSearch

# The search judged the remaining error at an approximate λ. At the exact one, it may be this many
# times the target, which is still far below `MAX_ERROR`.
REMAINING_ERROR_SLACK = 2


class BatchedVerifier:
    """Forms x for all the items. `is_accepted` then loses each item that fails a check."""

    def __init__(
        self, search: BatchedSearch, process: BatchedGolubKahan, is_cut_short: PerItem
    ) -> None:
        """An item `is_cut_short` if a limit has ended it, and has converged otherwise."""
        self._search = search
        self._process = process
        self._is_converged = ~is_cut_short
        self._on_boundary: PerItem = search.has_crossed
        self._radius = search.goal.radius if isinstance(search.goal, Radius) else inf

        root = search.roots()
        self.is_accepted = (search.final_k > 0) & root.found
        self._iterate = root.iterate
        self._multiplier = root.iterate.multiplier + root.correction
        entries = root.iterate.solution()
        y = np.array(entries)
        derivative = None
        if (self.is_accepted & self._on_boundary).any():
            derivative = np.array(root.iterate.derivative(entries))
            y = y + root.correction * derivative
        self._iterate.gradient = self._recurred_gradient(y)
        self._x_norm = np.linalg.norm(y, axis=0)
        # x is a multiple of this vector, whose norm is `_length`.
        self._vector = self._form(y, derivative)

    def outcome(self, units: Units) -> Outcome:
        """Measure and judge each x. Only the entries of the accepted items mean anything."""
        kernels, goal = self._process.kernels, self._search.goal
        residual, gradient = self._measure()
        self._check_status(residual, gradient)
        errors = self._check_errors(residual, gradient)

        x_norm = self._x_norm * units.x
        self.is_accepted &= kernels.in_range(x_norm)
        multiplier = self._multiplier * units.a * units.a
        if isinstance(goal, Radius):
            x_norm = np.where(self._on_boundary, goal.given, x_norm)
        elif isinstance(goal, Multiplier):
            multiplier = goal.given
        x = kernels.scaled(self._vector, x_norm / self._length)
        # The products are two for each step, one for the start, and two for the measurement.
        products: Any = 2 * self._search.final_k + 3
        return Outcome(
            x=kernels.only(self.is_accepted, x),
            on_boundary=self._on_boundary,
            multiplier=multiplier,
            x_norm=x_norm,
            residual_norm=residual * units.b,
            gradient_norm=gradient * units.a * units.b,
            errors=errors,
            cost=Cost(products),
        )

    def _recurred_gradient(self, y: PerItem) -> PerItem:
        """αₖ₊₁βₖ₊₁|yₖ| at each item's own k. The padded matrix has lost that coupling."""
        search = self._search
        last = np.maximum(search.final_k - 1, 0), np.arange(len(search.final_k))
        couplings = np.array([search.matrix.coupling(j + 1) for j in range(self._iterate.k)])
        return abs(couplings[last] * y[last])

    def _form(self, y: PerItem, derivative: PerItem | None) -> Array:
        """Vy/‖y‖. For an item on the boundary, it is moved along dx/dλ to correct its norm."""
        kernels, on_boundary = self._process.kernels, self._on_boundary
        wanted = np.where(on_boundary & (self._radius < inf), self._radius, self._x_norm)
        if derivative is None:
            x = self._process.combine((y / self._x_norm)[None], self.is_accepted)[:, 0, :]
        else:
            x = self._form_and_move(y, derivative, wanted)
        (square,) = kernels.read([kernels.exact_square(x)])
        self._length = np.sqrt(square)
        self._x_norm = np.where(on_boundary, wanted, self._x_norm * self._length)
        self.is_accepted &= self._x_norm <= self._radius
        self.is_accepted &= ~on_boundary | (self._multiplier > 0)
        self.is_accepted &= (self._length > 0) & (self._length < inf)
        return kernels.only(self.is_accepted, x)

    def _form_and_move(self, y: PerItem, derivative: PerItem, wanted: PerItem) -> Array:
        kernels = self._process.kernels
        derivative_norm = np.linalg.norm(derivative, axis=0)
        directions = np.array([y / self._x_norm, derivative / derivative_norm])
        images = self._process.combine(directions, self.is_accepted)
        x = images[:, 0, :]
        z = images[:, 1, :]
        xx, xz, zz = kernels.read([kernels.exact_square(x), kernels.dot(x, z), kernels.square(z)])
        miss = (wanted / self._x_norm) ** 2 - xx
        t = np.where(self._on_boundary, step_to_norm(miss, xz, zz, kernels.eps), 0.0)
        self._multiplier = self._multiplier + t * self._x_norm / derivative_norm
        return x + kernels.scaled(z, t)

    def _measure(self) -> tuple[PerItem, PerItem]:
        """‖r‖ and ‖Aᴴr + λx‖, from two products."""
        process = self._process
        kernels, a = process.kernels, process.first_alpha
        b_norm = np.sqrt(process.steps[0].uu)
        scale = self._x_norm / self._length * b_norm
        x = kernels.scaled(self._vector, np.where(self.is_accepted, scale / a, 0.0))
        # With no u given, the sweep gives r = Ax − b and Aᴴr.
        _, Atr, rr = process.driver.sweep(Sweep(x, None, 1.0, 1.0))
        g = kernels.scaled(Atr, 1 / a) + kernels.scaled(self._vector, self._multiplier * scale)
        rr, gg = kernels.read([rr, kernels.square(g)])
        return np.sqrt(rr) / b_norm, np.sqrt(gg) / b_norm

    def _check_status(self, residual: PerItem, gradient: PerItem) -> None:
        """A converged x must keep the promise. One that is cut short must be no worse than zero."""
        accuracy, goal, a_norm = self._search.accuracy, self._search.goal, self._iterate.matrix.norm
        rounding = residual_rounding(a_norm, self._x_norm, accuracy.eps)
        has_converged = gradient <= promised_gradient(accuracy.tolerance, a_norm, rounding)
        if isinstance(goal, NoiseNorm):
            has_converged &= abs(residual - goal.noise) <= NOISE_TOLERANCE * goal.noise
            # A noise norm of ‖b‖ keeps the other items out of the test.
            noise = np.where(self.is_accepted & self._on_boundary, goal.noise, 1.0)
            self.is_accepted &= ~is_fitting_noise(self._iterate, noise)
        is_usable = (residual <= 1) & (gradient < inf)
        self.is_accepted &= np.where(self._is_converged, has_converged, is_usable)

    def _check_errors(self, residual: PerItem, gradient: PerItem) -> ErrorEstimates:
        """Estimate the errors of x, and keep only the items that need no warning."""
        search, iterate = self._search, self._iterate
        goal, info, eps = search.goal, search.info, search.accuracy.eps
        noise_miss = abs(residual - goal.noise) if isinstance(goal, NoiseNorm) else 0.0
        x = Measurement(self._x_norm, self._multiplier, self._on_boundary, gradient, noise_miss)
        has_whole_space = self.is_accepted & (search.final_k == info.whole_dimension)
        posterior = posterior_bound(goal, iterate, x, eps, info.growth, iterate.k, has_whole_space)

        sigma_min = np.maximum(posterior.sigma_min, info.sigma_min)
        remaining: PerItem = remaining_error_bound(iterate, sigma_min)
        is_orthogonal = search.final_k <= info.orthogonal_vectors
        rounding: PerItem = rounding_error(iterate, eps, is_orthogonal, self._x_norm)
        if isinstance(goal, NoiseNorm):
            rounding = np.maximum(rounding, noise_rounding_error(iterate, eps, goal.noise))
        is_judged = search.confirms_x & self._is_converged
        remaining = np.where(is_judged & ~search.is_exhaustive, remaining, 0.0)
        rounding = np.where(is_judged, rounding, 0.0)
        self.is_accepted &= remaining <= REMAINING_ERROR_SLACK * search.accuracy.target_error
        self.is_accepted &= rounding <= MAX_ERROR
        return ErrorEstimates(posterior.error, posterior.condition, remaining, rounding)
