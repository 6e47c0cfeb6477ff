"""Whether an x that was found on the small factor R of A holds for A itself.

The Gram matrix behind R has a rounding error E = RᴴR − AᴴA. The relative error that E leaves in x
is at most about eps κ², and also at most ‖E‖/λ. If one of these is small, x is taken to the
caller's library, and one sweep with A measures r = Ax − b and g = Aᴴr + λx. The error of x is then
‖(AᴴA + λI)⁻¹g‖/‖x‖, which R bounds. `reduction.py` defines Q, R and ρ.

Each number is a `PerItem` value. A batch holds only if all of its items do.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from .._iteration.outcome import Outcome
from .._operators.requests import Sweep
from .._settings import Settings, default_rtol, is_strict
from .._status import Status
from .._subproblem.errors import (
    MAX_ERROR,
    NOISE_TOLERANCE,
    TARGET_ERROR,
    promised_gradient,
    residual_rounding,
)
from .._subproblem.per_item import all_items, any_item, divide, maximum, minimum, where
from .._subproblem.rounding_floor import worst_gradient_roundings
from .._typing import Array, PerItem
from .reduction import Reduction

# The factor may be the cause of these statuses, so only the iteration on A may report them.
STATUSES_LEFT_TO_A = Status.PRECISION_LIMIT, Status.INACCURATE, Status.NOT_FINITE

# The margins below are heuristic. Each trades further work on A against a less accurate x.
# The measured error of x may be this many times the error that the search aimed for.
MEASURED_ERROR_SLACK = 3
# The damping makes up for an inexact R if ‖E‖/λ is below this power of eps.
DAMPED_ERROR_POWER = 1 / 3
# A least-squares x gets a step of iterative refinement if its error is above this power of eps.
REFINED_ERROR_POWER = 2 / 3
# ρ comes from a difference of squares. So ‖r‖ is always measured if ‖r‖/‖b‖ is below this power of
# eps, where the factor's value has lost half its digits.
SMALL_RESIDUAL_POWER = 0.25


class Claim(NamedTuple):
    """An outcome of the small problem, with what its verification needs to know."""

    outcome: Outcome
    # The noise norm of the goal, if that is what the goal prescribes.
    noise: PerItem | None
    # A longer x from the same Krylov space has been verified, so this one may need no products.
    has_precedent: bool


def verify_on_matrix(reduction: Reduction, settings: Settings, claim: Claim) -> bool:
    """Make the claim's outcome one for A, in place, and return whether it holds.

    In either case the outcome then counts only the products with A that this has taken.
    """
    return _MatrixVerifier(reduction, settings, claim).verify()


class _MatrixVerifier:
    """The figures that the steps of one `verify_on_matrix` share."""

    _host_gradient: Array  # The latest measured g, as rows on the host. Only a tall A has one.

    def __init__(self, reduction: Reduction, settings: Settings, claim: Claim) -> None:
        outcome, factor = claim.outcome, reduction.factor
        kernels, tolerances = reduction.dense.kernels, settings.tolerances
        magnification = tolerances.magnification
        self._reduction = reduction
        self._outcome = outcome
        self._noise = claim.noise
        self._has_precedent = claim.has_precedent
        self._eps = kernels.eps
        self._a_norm = reduction.per_item(factor.norm)
        self._target_error = TARGET_ERROR / magnification
        self._factor_residual = outcome.residual_norm

        # The tolerance on ‖g‖, relative to ‖Aᴴb‖.
        first_gradient = reduction.first_gradient
        relative_atol = where(first_gradient > 0, divide(tolerances.atol, first_gradient), 0.0)
        tolerance = self._tolerance = maximum(tolerances.rtol, relative_atol)
        self._promises_accuracy = (
            is_strict(tolerance, kernels.precision)
            & (outcome.status == Status.CONVERGED)
            & (outcome.x_norm > 0)
        )

        # R is exact enough for any λ. For a tall A, its error is that of a scaled x.
        spread = factor.column_norm_ratio if reduction.is_tall else 1.0
        undamped_error = reduction.per_item(factor.solution_error * spread)
        is_tight = tolerance < default_rtol(kernels.precision)
        allowed = where(is_tight, tolerance, sqrt(self._eps)) / magnification
        self._is_factor_exact = reduction.is_refined | (undamped_error <= allowed)

        # R is exact enough for this λ.
        damped_error = divide(reduction.per_item(factor.gram_error), outcome.multiplier)
        allowed = min(TARGET_ERROR, self._eps**DAMPED_ERROR_POWER) / magnification
        self._is_damped_enough = damped_error <= allowed

    def verify(self) -> bool:
        outcome, reduction = self._outcome, self._reduction
        # The steps on R are not products with A.
        outcome.cost.products = 0 * outcome.cost.products
        if not self._is_worth_measuring():
            return False
        z = outcome.x
        outcome.x, norm_ratio = reduction.lift(z, outcome.x_norm)
        if not reduction.is_tall:
            outcome.cost.products += 1
        if self._can_skip_measurement():
            self._set_error_bound(self._promised_gradient())
            return True

        self._measure()
        error = self._error_of_x()
        if reduction.is_tall:
            is_least_squares = self._promises_accuracy & (outcome.multiplier == 0)
            needs_refinement = is_least_squares & (error > self._eps**REFINED_ERROR_POWER)
            if any_item(needs_refinement):
                self._refine_x(z, needs_refinement)
                self._measure()
                error = self._error_of_x()
        self._set_error_bound(outcome.gradient_norm)

        is_error_small = error <= MEASURED_ERROR_SLACK * self._target_error
        return all_items(
            where(self._promises_accuracy, is_error_small, True)
            & (abs(norm_ratio - 1) <= TARGET_ERROR)
            & (outcome.x_norm <= outcome.radius)
            & self._deserves_its_status()
        )

    def _is_worth_measuring(self) -> bool:
        """Whether R is exact enough, and the solve on R has left x in no doubt."""
        outcome, errors = self._outcome, self._outcome.errors
        is_exact = self._is_factor_exact | self._is_damped_enough | (self._reduction.b_norm == 0)
        is_certain = (errors.rounding <= MAX_ERROR) & (errors.remaining <= MAX_ERROR)
        if not all_items(is_certain & is_exact):
            return False
        return not any(any_item(outcome.status == status) for status in STATUSES_LEFT_TO_A)

    def _can_skip_measurement(self) -> bool:
        """Whether the x and the ‖r‖ of a single problem are known to be those on A."""
        reduction = self._reduction
        if not (self._has_precedent and reduction.is_tall and self._noise is None):
            return False
        if not self._factor_residual > self._eps**SMALL_RESIDUAL_POWER * reduction.b_norm:
            return False
        # An inexact Q may give ‖Qᴴb‖ > ‖b‖. Then ρ is zero, and the small problem's b is too long.
        rho = reduction.b[0, -1]
        return bool(self._is_damped_enough and (self._is_factor_exact or rho))

    def _measure(self) -> None:
        """Set the outcome's ‖r‖ and ‖g‖, by one sweep with A."""
        outcome, a_norm, dense = self._outcome, self._a_norm, self._reduction.dense
        kernels = dense.kernels
        x = kernels.scaled(outcome.x, dense.unit)
        _, Atr, r_squared = dense.driver.sweep(Sweep(x, None, 1.0, 1.0))
        multiplier = where(outcome.x_norm > 0, outcome.multiplier, 0.0)
        # g is divided by ‖A‖, so that its square stays in range.
        g = kernels.scaled(Atr, 1 / a_norm) + kernels.scaled(x, multiplier / a_norm)
        r_squared, g_squared = kernels.read([r_squared, kernels.square(g)])
        outcome.cost.products = outcome.cost.products + 2
        outcome.residual_norm = r_squared**0.5 / dense.unit
        gradient_norm = g_squared**0.5 * a_norm / dense.unit
        outcome.gradient_norm = where(outcome.multiplier < inf, gradient_norm, 0.0)
        if self._reduction.is_tall:
            self._host_gradient = self._reduction.host_rows(g, a_norm / dense.unit)

    def _error_of_x(self) -> PerItem:
        """‖(AᴴA + λI)⁻¹g‖/‖x‖, or a bound on it. Long sums can round by more than was foreseen."""
        reduction, outcome = self._reduction, self._outcome
        multiplier = outcome.multiplier
        by_multiplier = divide(outcome.gradient_norm, multiplier)
        if not reduction.is_tall:
            # x = Qz has only the errors of R, where κ bounds those.
            return where(self._is_factor_exact, 0.0, divide(by_multiplier, outcome.x_norm))
        half_step, step = reduction.solve_normal_equations(self._host_gradient)
        half_step_norm = reduction.per_item(np.linalg.norm(half_step, axis=1))
        step_norm = reduction.per_item(np.linalg.norm(step, axis=1))
        # ‖(RᴴR + λI)⁻¹g‖ ≤ ‖R⁻ᴴg‖ max σ/(σ² + λ) ≤ ‖R⁻ᴴg‖ min(1/σ_min, 1/√λ).
        gain = minimum(divide(1.0, reduction.sigma_min), divide(1.0, multiplier**0.5))
        damped = minimum(by_multiplier, half_step_norm * gain)
        return divide(where(multiplier > 0, damped, step_norm), outcome.x_norm)

    def _refine_x(self, z: Array, chosen: PerItem) -> None:
        """One step of iterative refinement, x = z − (RᴴR)⁻¹g, for the chosen items."""
        outcome, reduction = self._outcome, self._reduction
        _, step = reduction.solve_normal_equations(self._host_gradient)
        step = np.where(np.reshape(chosen, (-1, 1)), step, 0.0)
        x = z - step.reshape(z.shape)
        norm = reduction.per_item(np.linalg.norm(x.reshape(step.shape), axis=1))
        outcome.x, _ = reduction.lift(x, norm)
        outcome.x_norm = where(chosen, norm, outcome.x_norm)

    def _residual_rounding(self) -> PerItem:
        x_norm, b_norm = self._outcome.x_norm, self._reduction.b_norm
        return residual_rounding(self._a_norm, x_norm, self._eps, b_norm)

    def _promised_gradient(self) -> PerItem:
        tolerance = self._tolerance * self._reduction.first_gradient
        return promised_gradient(tolerance, self._a_norm, self._residual_rounding())

    def _error_from_residual(self) -> PerItem:
        """For a noise norm, the relative error in x that comes from the factor's error in ‖r‖.

        An error δ in ‖r‖² moves x by at most δ (1 + ‖A‖²/λ)^½ / 2λ‖x‖.
        """
        if self._noise is None:
            return 0.0
        outcome = self._outcome
        x_norm, multiplier, residual = outcome.x_norm, outcome.multiplier, outcome.residual_norm
        miss = abs(residual - self._factor_residual) + self._residual_rounding()
        growth = (1 + divide(self._a_norm * self._a_norm, multiplier)) ** 0.5
        move = divide(miss * residual * growth, multiplier * x_norm)
        return where(x_norm > 0, divide(move, x_norm), 0.0)

    def _set_error_bound(self, gradient_norm: PerItem) -> None:
        """Raise the small problem's `error_bound` to 2‖g‖/((σ_min² + λ)‖x‖), for this ‖g‖ on A."""
        outcome, reduction = self._outcome, self._reduction
        sigma_min = where(self._is_factor_exact, reduction.sigma_min, 0.0)
        roundings = worst_gradient_roundings(reduction.sum_growth)
        gradient = gradient_norm + roundings * self._a_norm * self._residual_rounding()
        least_eigenvalue = sigma_min * sigma_min + outcome.multiplier
        bound = 2 * divide(gradient, least_eigenvalue * outcome.x_norm)
        bound = maximum(outcome.errors.bound, bound + 2 * self._error_from_residual())
        outcome.errors.bound = where(outcome.x_norm > 0, bound, outcome.errors.bound)

    def _deserves_its_status(self) -> PerItem:
        """Whether the measured ‖r‖ and ‖g‖ bear out the status that the small problem gave."""
        outcome, noise = self._outcome, self._noise
        is_converged = outcome.gradient_norm <= self._promised_gradient()
        is_plausible = outcome.gradient_norm < inf
        if noise is not None:
            meets_noise = abs(outcome.residual_norm - noise) <= NOISE_TOLERANCE * noise
            is_determined = self._error_from_residual() <= TARGET_ERROR
            is_converged &= (outcome.x_norm == 0) | (meets_noise & is_determined)
            # The small problem knows the least residual only through a difference of squares.
            cannot_fit = outcome.residual_norm > noise + sqrt(self._eps) * self._reduction.b_norm
            is_plausible &= cannot_fit | (outcome.status != Status.NOISE_TOO_SMALL)
        return where(outcome.status == Status.CONVERGED, is_converged, is_plausible)
