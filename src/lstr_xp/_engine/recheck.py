"""Whether the answer of a reduced problem stands on A itself. A batch stands only as a whole."""

from math import inf, sqrt

import numpy as np

from .._iteration.answer import NOISE_EXCESS
from .._iteration.audit import ROUNDINGS, TOLERANCES
from .._iteration.settings import Outcome, Settings, default_rtol, is_strict
from .._operators.requests import Sweep
from .._status import Status
from .._subproblem.criteria import AIM
from .._subproblem.errors import DOUBT
from .._subproblem.lanes import anyone, everyone, greater, lesser, over, where
from .._typing import Lanes
from .reduction import Reduction

FAULTS = Status.PRECISION_LIMIT, Status.INACCURATE, Status.NOT_FINITE


class Recheck:
    """Moves an outcome from the small problem to A. `noise` is its goal's, if that has one."""

    def __init__(
        self, reduction: Reduction, settings: Settings, outcome: Outcome, noise: Lanes | None
    ) -> None:
        self._reduction, self._outcome, self._noise = reduction, outcome, noise
        kernels, factor, scale = reduction.dense.kernels, reduction.factor, reduction.gradient
        self._eps, self._size = kernels.eps, reduction.lanes(factor.size)
        self._tolerance = greater(settings.rtol, where(scale > 0, over(settings.atol, scale), 0.0))
        self._strict = is_strict(self._tolerance, kernels.precision)
        # The error that R leaves in x is bounded through κ, and through λ.
        by_kappa = reduction.lanes(factor.error * (factor.spread if reduction.tall else 1.0))
        by_lambda = over(reduction.lanes(factor.shift), outcome.multiplier)
        tight = self._tolerance < default_rtol(kernels.precision)
        wanted = where(tight, self._tolerance, sqrt(self._eps)) / settings.stretch
        self._regular = reduction.refined | (by_kappa <= wanted)
        self._damped = by_lambda <= min(AIM, self._eps ** (1 / 3)) / settings.stretch
        self._error = 0.0 if reduction.refined else 2 * lesser(by_kappa, by_lambda)

    def passes(self, vouched: bool = False) -> bool:
        """If `vouched`, a harder answer has passed. The outcome then counts products with A."""
        outcome, reduction = self._outcome, self._reduction
        norm, recurred, outcome.products = (
            outcome.x_norm,
            outcome.residual_norm,
            0 * outcome.products,
        )
        if any(anyone(outcome.status == status) for status in FAULTS):
            return False
        sure = (outcome.rounding <= DOUBT) & (outcome.unseen <= DOUBT)
        if not everyone(sure & (self._regular | self._damped | (reduction.b_norm == 0))):
            return False
        outcome.x, length = reduction.lift(outcome.x, norm)
        outcome.products += not reduction.tall
        stands = abs(length - 1) <= AIM
        # ρ comes from a difference of squares, so a small residual is always measured.
        large = everyone(recurred > self._eps**0.25 * reduction.b_norm)
        if not (vouched and large and reduction.tall and self._noise is None):
            self._measure()
            converged = self._is_stationary() & self._meets_noise(recurred)
            stands &= where(outcome.status == Status.CONVERGED, converged, self._is_unconverged())
        outcome.error_bound = 2 * outcome.error_bound + where(norm > 0, self._error, 0.0)
        return everyone(stands)

    def _measure(self) -> None:
        outcome, size, dense = self._outcome, self._size, self._reduction.dense
        x = dense.kernels.scaled(outcome.x, dense.unit)
        _, w, rr = dense.system.sweep(Sweep(x, None, 1.0, 1.0))
        lam = where(outcome.x_norm > 0, outcome.multiplier, 0.0)
        g = dense.kernels.scaled(w, 1 / size) + dense.kernels.scaled(x, lam / size)
        rr, gg = dense.kernels.read([rr, dense.kernels.square(g)])
        outcome.residual_norm, outcome.products = rr**0.5 / dense.unit, outcome.products + 2
        outcome.gradient_norm = where(outcome.multiplier < inf, gg**0.5 * size / dense.unit, 0.0)

    def _rounding(self) -> Lanes:
        """That of ‖r‖."""
        return self._eps * (self._size * self._outcome.x_norm + self._reduction.b_norm)

    def _is_stationary(self) -> Lanes:
        outcome, rounding = self._outcome, self._size * self._rounding()
        allowed = TOLERANCES * self._tolerance * self._reduction.gradient + ROUNDINGS * rounding
        if self._reduction.tall:
            return outcome.gradient_norm <= allowed
        # A null vector of Aᴴ that b holds swells z, and only the gradient shows what that did.
        known = self._regular | (outcome.x_norm == 0)
        error = over(outcome.gradient_norm + 4 * rounding, outcome.multiplier * outcome.x_norm)
        self._error = where(known, self._error, 2 * error)
        near = known | (error <= 2 * AIM) | np.logical_not(self._strict)
        return near & (outcome.gradient_norm <= allowed)

    def _meets_noise(self, recurred: Lanes) -> Lanes:
        """An error δ in ‖r‖² moves x by at most δ (1 + ‖A‖²/λ)^½ / 2λ‖x‖."""
        if self._noise is None:
            return True
        norm, lam, r = self._outcome.x_norm, self._outcome.multiplier, self._outcome.residual_norm
        miss, growth = (
            abs(r - recurred) + self._rounding(),
            (1 + over(self._size * self._size, lam)) ** 0.5,
        )
        moved = where(norm > 0, over(over(miss * r * growth, lam * norm), norm), 0.0)
        self._error = self._error + 2 * moved
        return (norm == 0) | ((moved <= AIM) & (abs(r - self._noise) <= NOISE_EXCESS * self._noise))

    def _is_unconverged(self) -> Lanes:
        """Whether what was measured agrees with any other status."""
        outcome = self._outcome
        unfit = True if self._noise is None else outcome.residual_norm > self._noise
        return (outcome.gradient_norm < inf) & (unfit | (outcome.status != Status.NOISE_TOO_SMALL))
