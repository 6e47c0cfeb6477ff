"""Whether the answer of a reduced problem stands on A itself. A batch stands only as a whole.

When one problem leaves A for its small factor, and when it comes back.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf, sqrt
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._iteration.lstr import LstrRunner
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
from .._subproblem.goal import Goal, NoiseNorm
from .._subproblem.per_item import all_items, any_item, divide, maximum, minimum, where
from .._subproblem.rounding_floor import worst_gradient_roundings
from .._typing import Array, PerItem
from .problem import Problem
from .reduction import Reduction

FAULTS = Status.PRECISION_LIMIT, Status.INACCURATE, Status.NOT_FINITE


class Recheck:
    """For an outcome of the small problem. `noise` is its goal's, if that has one."""

    def __init__(
        self, reduction: Reduction, settings: Settings, outcome: Outcome, noise: PerItem | None
    ) -> None:
        self._reduction, self._outcome, self._noise = reduction, outcome, noise
        kernels, factor, scale = reduction.dense.kernels, reduction.factor, reduction.gradient
        self._eps, self._size = kernels.eps, reduction.lanes(factor.size)
        self._aim, self._recurred = (
            TARGET_ERROR / settings.tolerances.magnification,
            outcome.residual_norm,
        )
        self._tolerance = maximum(
            settings.tolerances.rtol, where(scale > 0, divide(settings.tolerances.atol, scale), 0.0)
        )
        strict = is_strict(self._tolerance, kernels.precision)
        self._judged = strict & (outcome.status == Status.CONVERGED) & (outcome.x_norm > 0)
        # The error that R leaves in x is bounded through κ, and through λ.
        by_kappa = reduction.lanes(factor.error * (factor.spread if reduction.tall else 1.0))
        by_lambda = divide(reduction.lanes(factor.shift), outcome.multiplier)
        tight = self._tolerance < default_rtol(kernels.precision)
        wanted = where(tight, self._tolerance, sqrt(self._eps)) / settings.tolerances.magnification
        self._regular = reduction.refined | (by_kappa <= wanted)
        self._damped = (
            by_lambda <= min(TARGET_ERROR, self._eps ** (1 / 3)) / settings.tolerances.magnification
        )

    def transfer(self, vouched: bool = False) -> bool:
        """Make it an outcome for A, with the products that this takes. Returns whether it stands.

        It is `vouched` for if a longer x from the same space has been through this.
        """
        outcome, reduction, z = self._outcome, self._reduction, self._outcome.x
        outcome.cost.products = 0 * outcome.cost.products
        if not self._is_promising():
            return False
        outcome.x, length = reduction.lift(z, outcome.x_norm)
        outcome.cost.products += not reduction.tall
        # ρ comes from a difference of squares, so a small residual is always measured.
        large = self._recurred > self._eps**0.25 * reduction.b_norm
        if vouched and reduction.tall and self._noise is None and large and self._is_faithful():
            self._bound(self._allowance())
            return True
        error = self._error(gradient := self._measure())
        inside = self._judged & (outcome.multiplier == 0)
        if reduction.tall and any_item(rough := inside & (error > self._eps ** (2 / 3))):
            self._correct(z, gradient, rough)
            error = self._error(self._measure())
        self._bound(outcome.gradient_norm)
        near = where(self._judged, error <= 3 * self._aim, True) & (abs(length - 1) <= TARGET_ERROR)
        return all_items(near & (outcome.x_norm <= outcome.radius) & self._has_its_status())

    def _is_promising(self) -> bool:
        outcome, exact = self._outcome, self._regular | self._damped | (self._reduction.b_norm == 0)
        sure = (outcome.errors.rounding <= MAX_ERROR) & (outcome.errors.remaining <= MAX_ERROR)
        return all_items(sure & exact) and not any(any_item(outcome.status == s) for s in FAULTS)

    def _is_faithful(self) -> bool:
        """Whether x and ‖r‖ are those on A. An inexact Q may leave no ρ, and too long a b."""
        return bool(self._damped and (self._regular or self._reduction.b[0, -1]))

    def _measure(self) -> Array | None:
        """Set ‖r‖ and ‖g‖. Returns g on the host, if it is short."""
        outcome, size, dense = self._outcome, self._size, self._reduction.dense
        x = dense.kernels.scaled(outcome.x, dense.unit)
        _, w, rr = dense.system.sweep(Sweep(x, None, 1.0, 1.0))
        lam = where(outcome.x_norm > 0, outcome.multiplier, 0.0)
        g = dense.kernels.scaled(w, 1 / size) + dense.kernels.scaled(x, lam / size)
        rr, gg = dense.kernels.read([rr, dense.kernels.square(g)])
        outcome.residual_norm, outcome.cost.products = (
            rr**0.5 / dense.unit,
            outcome.cost.products + 2,
        )
        outcome.gradient_norm = where(outcome.multiplier < inf, gg**0.5 * size / dense.unit, 0.0)
        return self._reduction.rows(g, size / dense.unit) if self._reduction.tall else None

    def _error(self, gradient: Array | None) -> PerItem:
        """‖(AᴴA + λI)⁻¹g‖/‖x‖, or a bound on it. Long sums can round by more than was foreseen."""
        reduction, outcome, lam = self._reduction, self._outcome, self._outcome.multiplier
        error = divide(outcome.gradient_norm, lam)
        if gradient is None:  # x = Qz has the errors of R, where κ bounds those
            return where(self._regular, 0.0, divide(error, outcome.x_norm))
        half, step = (reduction.lanes(np.linalg.norm(v, axis=1)) for v in reduction.solve(gradient))
        most = where(
            lam > 0, half * minimum(divide(1.0, reduction.least), divide(1.0, lam**0.5)), step
        )
        return divide(where(lam > 0, minimum(error, most), most), outcome.x_norm)

    def _correct(self, z: Array, gradient: Array, chosen: PerItem) -> None:
        """A step of iterative refinement, for least-squares solutions."""
        outcome, reduction = self._outcome, self._reduction
        step = np.where(np.reshape(chosen, (-1, 1)), reduction.solve(gradient)[1], 0.0)
        x = z - step.reshape(z.shape)
        norm = reduction.lanes(np.linalg.norm(x.reshape(step.shape), axis=1))
        outcome.x, outcome.x_norm = reduction.lift(x, norm)[0], where(chosen, norm, outcome.x_norm)

    def _rounding(self) -> PerItem:
        """That of ‖r‖."""
        return residual_rounding(
            self._size, self._outcome.x_norm, self._eps, self._reduction.b_norm
        )

    def _allowance(self) -> PerItem:
        tolerance = self._tolerance * self._reduction.gradient
        return promised_gradient(tolerance, self._size, self._rounding())

    def _moved(self) -> PerItem:
        """For a noise norm: an error δ in ‖r‖² moves x by at most δ (1 + ‖A‖²/λ)^½ / 2λ‖x‖."""
        norm, lam, r = self._outcome.x_norm, self._outcome.multiplier, self._outcome.residual_norm
        if self._noise is None:
            return 0.0
        miss = abs(r - self._recurred) + self._rounding()
        growth = (1 + divide(self._size * self._size, lam)) ** 0.5
        return where(norm > 0, divide(divide(miss * r * growth, lam * norm), norm), 0.0)

    def _bound(self, gradient: PerItem) -> None:
        """As `error_bound`, with this gradient on A. It is no smaller than the small problem's."""
        outcome, reduction = self._outcome, self._reduction
        least = where(self._regular, reduction.least, 0.0)
        gradient = (
            gradient + worst_gradient_roundings(reduction.growth) * self._size * self._rounding()
        )
        bound = 2 * divide(gradient, (least * least + outcome.multiplier) * outcome.x_norm)
        bound = maximum(outcome.errors.bound, bound + 2 * self._moved())
        outcome.errors.bound = where(outcome.x_norm > 0, bound, outcome.errors.bound)

    def _has_its_status(self) -> PerItem:
        outcome, noise = self._outcome, self._noise
        converged, other = outcome.gradient_norm <= self._allowance(), outcome.gradient_norm < inf
        if noise is not None:
            met = abs(outcome.residual_norm - noise) <= NOISE_TOLERANCE * noise
            converged &= (outcome.x_norm == 0) | (met & (self._moved() <= TARGET_ERROR))
            # The small problem knows the least residual only through a difference of squares.
            unfit = outcome.residual_norm > noise + sqrt(self._eps) * self._reduction.b_norm
            other &= unfit | (outcome.status != Status.NOISE_TOO_SMALL)
        return where(outcome.status == Status.CONVERGED, converged, other)


BLUR = 0.02  # a relative error in σ² + λ that does not matter to the choice of λ


class Iterating(Protocol):
    """A session, on A or on its factor."""

    settings: Settings
    lstr: LstrRunner

    def iterate(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]: ...


Small = TypeVar("Small", bound=Iterating)


class FactorSwitch(Generic[Small]):
    """Tries A until its progress is seen to be slow; then the factor, a better one, and A again."""

    def __init__(self, problem: Problem, worth: float, pose: Callable[..., Small]) -> None:
        """`worth` is the `break_even`, and `pose` makes a session of a small matrix and b."""
        self._problem, self.worth, self._pose = problem, worth, pose
        self._reduction: Reduction | None = None
        self._small: Small | None = None

    def iterate(self, whole: Iterating, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        spent = 0
        if not self._reduction:
            attempt = whole.lstr.attempt(goals, settings, self.worth)
            if not attempt.is_abandoned:
                return attempt.outcomes
            spent = sum(outcome.cost.products for outcome in attempt.outcomes)
        reduction, outcomes = self._reduce(whole), list[Outcome]()
        while self._small and not outcomes:
            progress = replace(self._small.settings, callback=settings.callback)
            outcomes = self._small.iterate(goals, progress)
            stands, products = self._recheck(reduction, settings, goals, outcomes)
            if not stands:
                outcomes, spent, self._small = [], spent + products, None
                self._small = self._open(reduction.refine())
        outcomes = outcomes or whole.iterate(goals, settings)
        outcomes[0].cost.products += spent + reduction.products
        reduction.products = 0
        return outcomes

    def factors(self, whole: Iterating) -> Iterator[tuple[Small, float]]:
        """Sessions on ever better factors, each with the λ above which its spectrum is A's."""
        reduction = self._reduce(whole)
        while self._small:
            factor = reduction.factor
            regular = reduction.refined or factor.error <= BLUR
            yield self._small, 0.0 if regular else float(factor.shift) / BLUR
            self._small = None
            self._small = self._open(reduction.refine())

    def _reduce(self, whole: Iterating) -> Reduction:
        if not self._reduction:
            self._reduction = Reduction(self._problem.dense(), whole.lstr.krylov.first_image())
            self._small = self._open(self._reduction.usable)
        return self._reduction

    def _open(self, usable: bool) -> Small | None:
        reduction = self._reduction
        return self._pose(reduction.matrix, reduction.b[0]) if reduction and usable else None

    def _recheck(
        self,
        reduction: Reduction,
        settings: Settings,
        goals: Sequence[Goal],
        outcomes: list[Outcome],
    ) -> tuple[bool, int]:
        """Whether all stand, and the products that it took to find out. The hardest goes first."""
        products = 0
        for goal, outcome in reversed([*zip(goals, outcomes, strict=True)]):
            noise = goal.noise if isinstance(goal, NoiseNorm) else None
            stands = Recheck(reduction, settings, outcome, noise).transfer(not outcome.is_measured)
            products += outcome.cost.products
            if not stands:
                return False, products
        return True, products
