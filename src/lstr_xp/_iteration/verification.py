"""What can be said of an answer's distance from the solution.

The true status of an answer. Products may be inexact, so a success is measured, not recurred.
"""

from math import hypot, inf, isfinite, sqrt

import numpy as np

from .._backends.vectors import Vectors, spoils_x
from .._basis.basis import KrylovBasis
from .._operators.golub_kahan import rescued
from .._operators.requests import Routine, Sweep, read
from .._status import SUCCESSES, Status
from .._subproblem.bidiagonal import DampedLsqr
from .._subproblem.early import decrease
from .._subproblem.errors import (
    MAX_ERROR,
    error_bound,
    is_blown_up,
    least_singular_value,
    noise_error,
    seen_rounding_error,
)
from .._subproblem.goal import NoiseNorm, Radius
from .._typing import HostArray
from .candidate import NOISE_EXCESS, Candidate

STATIONARY = Status.CONVERGED, Status.NOISE_TOO_SMALL  # the check may make the second the first


def estimate(answer: Candidate, n: int) -> None:
    """Fill in what rounding may have done to x, if the search is one that vouches for x."""
    search, outcome, p = answer.search, answer.outcome, answer.search.projection
    outcome.rounding = 0.0
    if search.assurance and answer.norm and answer.status in STATIONARY:
        orthogonal = p.k <= search.rules.space.orthogonal
        error = seen_rounding_error(p, search.rules.eps, orthogonal)
        # For a b almost outside the range, an error counts only beside ‖b‖/‖A‖.
        outcome.rounding = error * min(1.0, answer.norm * p.matrix.norm)
        if outcome.coarse:  # these errors were measured, and differ from entry to entry
            outcome.rounding *= max(0.1, 1.5 / sqrt(n + 2))


def newton_step(answer: Candidate, gradient: HostArray) -> None:
    """Lower that estimate by ‖(BᵀB + λI)⁻¹Vᴴg‖, the error itself if V spans all of x's space.

    `gradient` has rows for the real and imaginary parts of Vᴴg. The rounding of g is like that of
    x and may cancel some of it, hence the margin. With a σ near eps‖A‖, B may miss how the step
    along a large singular vector moves x along that one; but ‖δx‖ ≤ ‖Aδx‖/σ still holds.
    """
    p = DampedLsqr(answer.search.projection.matrix, answer.multiplier, gradient.shape[1])
    steps = np.array([p.derivative(row) for row in gradient.tolist()])
    error = 10 * hypot(*steps.ravel().tolist())
    if (inverse := p.inverse_norm()) * (answer.search.rules.eps * p.matrix.norm) ** 2 > 1e-2:
        error = max(error, 4 * sqrt(abs(float(np.vdot(steps, gradient)))) * sqrt(inverse))
    answer.outcome.rounding = min(answer.outcome.rounding, error / answer.norm)


def assess(answer: Candidate, unmeasured: float) -> None:
    """Fill in the outcome's bound on the error, and the estimates that decide on a warning.

    `unmeasured` is what the gradient may exceed `answer.gradient` by.
    """
    search, outcome = answer.search, answer.outcome
    p, eps = search.projection, search.rules.eps
    if not answer.norm:
        exact = outcome.status is Status.CONVERGED and (
            answer.multiplier == inf or not answer.units.b
        )
        outcome.error_bound = 0.0 if exact else inf
        return
    gradient = answer.gradient + unmeasured + search.rules.space.roundings * answer.rounding()
    ample = gradient <= 1e-6 * answer.multiplier * answer.norm  # then σ is not worth its cost
    least, rank = 0.0, search.rules.space.rank
    if rank and not ample:
        least = least_singular_value(DampedLsqr(p.matrix, 0.0, rank), eps)
    if shift := least * least + answer.multiplier:
        miss = abs(answer.residual - search.noise) + 4 * answer.rounding() / p.matrix.norm
        outcome.error_bound = error_bound(
            search.goal,
            p,
            answer.multiplier,
            answer.on_boundary,
            gradient / shift / answer.norm,
            miss,
        )
        outcome.condition = sqrt(1 + p.matrix.norm**2 / shift)
    if search.assurance and outcome.status is Status.CONVERGED:
        outcome.unseen = search.assurance.unseen(p, least)
        outcome.finished = search.assurance.finished
        if search.noise < inf and not outcome.coarse:
            outcome.rounding = max(outcome.rounding, noise_error(p, eps, search.noise))
        # Where B already shows too much rounding error, a higher limit is not the remedy.
        outcome.limit = search.limit if outcome.rounding <= MAX_ERROR else None
    else:
        outcome.rounding = 0.0
    if search.tracker.crossing and search.noise < inf:
        answer.blown_up = outcome.alarming = is_blown_up(p, search.noise)


RETRIES = 4
AIMS = 8  # at a noise norm, each from the residual that the last one gave
# Promised: 10 tolerances plus 10 roundings. The rest is left for the error of the measurement.
TOLERANCES, ROUNDINGS = 8.0, 7.0


class Verifier:
    """Measures answers with two more products, and remembers how far the recurrences held."""

    def __init__(self, vectors: Vectors, n: int, b_norm: float, trusting: bool) -> None:
        self._trusting = trusting
        self._vectors, self._n, self._b_norm = vectors, n, b_norm  # ‖b‖ in the driver's unit
        self._proofs: list[tuple[int, float, float]] = []  # k, ‖y‖ and the measured gradient

    def judge(self, answer: Candidate, basis: KrylovBasis, matched: bool) -> Routine[None]:
        """Fill in the answer's outcome, or send its search back for a better one.

        Unless the products are `matched`, V is not orthogonal however long the search goes on.
        """
        search, may_retry = answer.search, answer.retries < RETRIES
        converged = answer.status is Status.CONVERGED and answer.norm > 0
        drifted = converged and answer.gradient > 3 * _allowance(answer)
        if converged and may_retry and search.projection.gradient <= search.rules.wanted:
            drifted |= answer.gradient > 3 * (search.rules.wanted + answer.rounding())
        if drifted and not may_retry and search.retreat():  # extra work must not cost a success
            answer.forget()
            answer.retries = 0
            return None
        if drifted and may_retry:
            answer.forget()
            if not matched and isinstance(search.goal, Radius):
                return search.aim_at(search.radius / answer.distortion)
            answer.free = not matched and search.noise < inf
            return None if answer.free else search.tighten()
        estimate(answer, self._n)
        # An estimate that would give a warning yields to a measurement, where one can be had.
        closely = answer.outcome.rounding > MAX_ERROR and basis.is_whole(search.rules.space.rank)
        if measured := bool(answer.norm) and (closely or not self._vouches_for(answer)):
            yield from self._measure(answer, basis if closely and matched else None)
        if may_retry and answer.status is Status.FRACTION_OPT and not _decreases(answer):
            answer.forget()
            return search.tighten()
        goal, status = search.goal, _true_status(answer)
        missed = answer.misses_noise and status is Status.INACCURATE and answer.on_boundary
        if missed and converged and answer.retries < AIMS and isinstance(goal, NoiseNorm):
            aim = goal.noise * search.noise / (answer.residual or inf)
            if 0 < aim < 1:
                answer.forget()
                answer.free = True
                return search.aim_at(aim)
        self._deliver(answer, status)
        return assess(answer, 0.0 if measured else TOLERANCES * _allowance(answer))

    def _vouches_for(self, answer: Candidate) -> bool:
        """Whether a longer x, from more vectors, measured well inside this answer's bound."""
        if self._trusting:
            return True
        if answer.status is not Status.CONVERGED or answer.regenerated or answer.search.noise < inf:
            return False
        size, bound = len(answer.point.y), 4 * _allowance(answer)
        return any(size <= k and answer.norm <= y and g <= bound for k, y, g in self._proofs)

    def _measure(self, answer: Candidate, whole: KrylovBasis | None) -> Routine[None]:
        """Replace the recurred ‖r‖ and ‖Aᴴr + λx‖ by measured ones."""
        vectors, a, x = self._vectors, answer.units.a, answer.vector
        size = answer.size * self._b_norm
        r, w, rr = yield Sweep(vectors.scaled(x, size / a), None, 1.0, 1.0)
        g, gg = vectors.update(w, -answer.multiplier * size * a, x, 1.0, None)
        del r, w
        rr, gg = yield from read(vectors, rr, gg)
        g, norm, unit = yield from rescued(vectors, g, gg)
        answer.outcome.products, answer.outcome.measured = answer.outcome.products + 2, True
        answer.residual, answer.gradient = sqrt(rr) / self._b_norm, norm / a / unit / self._b_norm
        if whole and answer.residual > vectors.eps / 10:  # a smaller r has been rounded away
            parts = yield from whole.coordinates(g)
            newton_step(answer, parts / a / unit / self._b_norm)
        rules = answer.search.rules
        if answer.status is not Status.CONVERGED:
            return
        if not answer.gradient <= 4 * _allowance(answer):
            self._proofs = []
        elif rules.tolerance >= rules.eps and not answer.regenerated:
            proof = len(answer.point.y), answer.norm * (1 + sqrt(rules.eps)), answer.gradient
            self._proofs = [*self._proofs[-7:], proof]

    def _deliver(self, answer: Candidate, status: Status) -> None:
        vectors, outcome, units = self._vectors, answer.outcome, answer.units
        if status not in SUCCESSES and answer.residual > 1 + _residual_rounding(answer):
            answer.vanish(vectors.zeros(self._n))  # which is better
        x_norm, multiplier = answer.search.goal.restore(
            units, answer.norm, answer.multiplier, answer.on_boundary
        )
        # Entries of a smaller x would be subnormal, and lose the digits that the checks saw.
        if answer.norm and not vectors.tiny * sqrt(self._n) <= x_norm <= vectors.huge / 2:
            status = answer.status = Status.NOT_FINITE
            answer.vanish(vectors.zeros(self._n))
            x_norm = multiplier = 0.0
        factor = x_norm * (answer.size / answer.norm) if x_norm else 1.0
        outcome.x = vectors.scaled(answer.vector, factor)
        if spoils_x(vectors, outcome.x, factor, answer.vector):
            status, answer.gradient = Status.NOT_FINITE, inf
        answer.vector = None
        outcome.status, outcome.on_boundary = status, answer.on_boundary
        outcome.multiplier, outcome.x_norm = multiplier, x_norm
        outcome.residual_norm = answer.residual * units.b
        outcome.gradient_norm = answer.gradient * units.a * units.b
        outcome.radius = goal.given if isinstance(goal := answer.search.goal, Radius) else inf
        outcome.newton_steps = answer.search.tracker.newton_steps


def _allowance(answer: Candidate) -> float:
    return float(answer.search.rules.tolerance) + answer.rounding()


def _residual_rounding(answer: Candidate) -> float:
    return ROUNDINGS * answer.rounding() / (answer.search.projection.matrix.norm or 1.0)


def _decreases(answer: Candidate) -> bool:
    """Whether the measured residual gives the requested fraction of the best decrease."""
    wanted = answer.search.rules.fraction * decrease(answer.search.stopping.best_gain)
    return 1 - answer.residual >= wanted - _residual_rounding(answer)


def _noise_status(answer: Candidate) -> Status:
    """The rounding of r grows with ‖x‖, so it may explain a miss but cannot excuse one."""
    noise, rounding = answer.search.noise, _residual_rounding(answer)
    above = answer.residual - noise * (1 + NOISE_EXCESS * answer.on_boundary)
    below = noise * (1 - NOISE_EXCESS) - answer.residual  # a smaller x would then fit as well
    excess = max(above, below)
    answer.misses_noise = not excess <= min(rounding, 100 * answer.search.rules.eps)
    if not answer.misses_noise:
        return Status.CONVERGED
    if answer.status is Status.NOISE_TOO_SMALL and not below > 0:
        return answer.status
    return Status.PRECISION_LIMIT if excess <= rounding else Status.INACCURATE


def _true_status(answer: Candidate) -> Status:
    status, rules = answer.status, answer.search.rules
    if answer.search.noise < inf and status in (Status.CONVERGED, Status.NOISE_TOO_SMALL):
        status = _noise_status(answer)
    if status not in SUCCESSES:
        return status
    if not isfinite(answer.gradient):
        return Status.NOT_FINITE
    if status is Status.FRACTION_OPT and not _decreases(answer):
        return Status.INACCURATE
    if status is not Status.CONVERGED or answer.gradient <= TOLERANCES * rules.tolerance:
        return status
    if answer.gradient > TOLERANCES * rules.tolerance + ROUNDINGS * answer.rounding():
        return Status.INACCURATE
    return status if rules.tolerance >= rules.eps else Status.PRECISION_LIMIT
