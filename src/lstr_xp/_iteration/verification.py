"""The true status of x. Products may be inexact, so a success is measured and not recurred.

`Verifier.verify` takes these steps, in the subproblem's units.

1. If the correction of ‖x‖ has spoilt the gradient, the search is sent back.
2. Two more products measure the residual r and the gradient g.
3. If they miss a requested fraction of the decrease, or a noise norm, the search is sent back.
4. The status follows from them, by `errors.promised_gradient`.
5. x goes into the outcome in the caller's units, with the estimates of its error.

The inequalities are in `_subproblem/errors.py`, where a batch's verification finds them too.
"""

from math import hypot, inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Vectors, spoils_x
from .._basis.basis import KrylovBasis
from .._operators.golub_kahan import scale_into_range
from .._operators.requests import Routine, Sweep, read
from .._status import SUCCESSES, Status
from .._subproblem.bidiagonal import DampedLsqr
from .._subproblem.early_stop import decrease
from .._subproblem.errors import (
    MAX_ERROR,
    NOISE_TOLERANCE,
    PROMISED_ROUNDINGS,
    PROMISED_TOLERANCES,
    Measurement,
    is_fitting_noise,
    noise_rounding_error,
    posterior_bound,
    promised_gradient,
    rounding_error,
)
from .._subproblem.goal import NoiseNorm, Radius
from .._typing import HostArray
from .candidate import Candidate
from .outcome import Action

# A search is sent back at most so often for a drift or for its fraction. After that many drifts it
# returns, once, to where it first met the gradient test, and has as many retries again.
MAX_RETRIES = 4
# It is aimed at a noise norm at most so often, each time by the residual that the last aim gave.
MAX_NOISE_RETRIES = 8
# A recurred gradient above this many times (tolerance + rounding) has drifted too far.
DRIFT_LIMIT = 3
# An x whose measured gradient is below this many times (tolerance + rounding) is a *precedent*: a
# shorter x from the same vectors need not be measured. Both limits lie well inside the promise.
PRECEDENT_LIMIT = 4
# The latest measurements that are kept as precedents.
MAX_PRECEDENTS = 8
# Rounding excuses a miss of the noise norm only up to this many times eps‖b‖. The rounding of r
# grows with ‖x‖, so a larger allowance would let a blown-up x pass.
MAX_EXCUSED_NOISE_MISS = 100

# The measured errors of coarse products differ from entry to entry, and average out as
# 1.5/√(n + 2). The estimate of their effect is reduced by that factor, but to no less than a tenth.
COARSE_AVERAGING = 1.5
LEAST_COARSE_SHARE = 0.1
# A measured residual below this many times eps has been rounded away, and its gradient with it.
LEAST_MEASURED_RESIDUAL = 0.1
# The margin on the Newton step. The rounding of g is like that of x, and may cancel some of it.
NEWTON_STEP_MARGIN = 10
# B is nearly singular if (eps‖B‖/σ)² exceeds this.
NEARLY_SINGULAR = 1e-2
# The margin on the bound ‖Aδx‖/σ, which is used for such a B.
ENERGY_NORM_MARGIN = 4


class Precedent(NamedTuple):
    """A converged x whose measured gradient was well inside the promise."""

    k: int
    x_norm: float
    gradient: float


class Verifier:
    """Verifies the candidates of one Krylov space, and remembers how far the recurrences held."""

    def __init__(self, vectors: Vectors, n: int, b_norm: float, measures_x: bool) -> None:
        """`b_norm` is ‖b‖ in the driver's unit. See `ProductChecks` for `measures_x`."""
        self._vectors = vectors
        self._n = n
        self._b_norm = b_norm
        self._measures_x = measures_x
        self._precedents: list[Precedent] = []

    def verify(self, candidate: Candidate, basis: KrylovBasis) -> Routine[Action]:
        """Fill in the candidate's outcome and PROCEED, or prepare its search to RESUME."""
        if _has_drifted(candidate) and _send_back_after_drift(candidate):
            return Action.RESUME

        errors = candidate.outcome.errors
        errors.rounding = self._rounding_error(candidate)
        # An estimate that would give a warning yields to a measurement, where one can be had.
        is_doubted = errors.rounding > MAX_ERROR and basis.spans_whole_space(
            candidate.search.info.whole_dimension
        )
        is_measured = bool(candidate.x_norm) and (is_doubted or self._needs_measuring(candidate))
        if is_measured:
            yield from self._measure(candidate, basis, is_doubted)

        if _send_back_for_fraction(candidate):
            return Action.RESUME
        status = _true_status(candidate)
        if status is Status.INACCURATE and _send_back_for_noise(candidate):
            return Action.RESUME
        self._fill_outcome(candidate, status)
        _fill_errors(candidate, is_measured)
        return Action.PROCEED

    def _rounding_error(self, candidate: Candidate) -> float:
        """What rounding may have done to a stationary x, if the mode is one that confirms x."""
        search = candidate.search
        is_stationary = candidate.status in (Status.CONVERGED, Status.NOISE_TOO_SMALL)
        if not (search.accuracy.mode.confirms_x and candidate.x_norm and is_stationary):
            return 0.0
        iterate = search.iterate
        is_orthogonal = iterate.k <= search.info.orthogonal_vectors
        error: float = rounding_error(iterate, search.accuracy.eps, is_orthogonal, candidate.x_norm)
        if candidate.outcome.errors.is_coarse:
            error *= max(LEAST_COARSE_SHARE, COARSE_AVERAGING / sqrt(self._n + 2))
        return error

    def _needs_measuring(self, candidate: Candidate) -> bool:
        """False if a longer x, from as many vectors or more, is a precedent for this one."""
        if not self._measures_x:
            return False
        is_usual = candidate.status is Status.CONVERGED and candidate.search.noise == inf
        if not is_usual or candidate.is_from_second_pass:
            return True
        k = len(candidate.coefficients.y)
        limit = PRECEDENT_LIMIT * _tolerance_plus_rounding(candidate)
        return not any(
            k <= known.k and candidate.x_norm <= known.x_norm and known.gradient <= limit
            for known in self._precedents
        )

    def _measure(self, candidate: Candidate, basis: KrylovBasis, is_doubted: bool) -> Routine[None]:
        """Replace the recurred ‖r‖ and ‖g‖ by measured ones."""
        vectors, a, x = self._vectors, candidate.units.a, candidate.vector
        scale = candidate.scale * self._b_norm
        # With no u given, the sweep gives r = Ax − b and Aᴴr.
        r, Atr, rr = yield Sweep(vectors.scaled(x, scale / a), None, 1.0, 1.0)
        g, gg = vectors.update(Atr, -candidate.multiplier * scale * a, x, 1.0, None)
        del r, Atr
        rr, gg = yield from read(vectors, rr, gg)
        g, g_norm, unit = yield from scale_into_range(vectors, g, gg)
        candidate.outcome.cost.products += 2
        candidate.outcome.is_measured = True
        candidate.residual = sqrt(rr) / self._b_norm
        candidate.gradient = g_norm / a / unit / self._b_norm

        is_resolved = candidate.residual > LEAST_MEASURED_RESIDUAL * vectors.eps
        if is_doubted and is_resolved and not candidate.search.accuracy.adjoint_mismatch:
            projected = yield from basis.coordinates(g)
            error = _error_by_newton_step(candidate, projected / a / unit / self._b_norm)
            candidate.outcome.errors.rounding = min(candidate.outcome.errors.rounding, error)
        if candidate.status is Status.CONVERGED:
            self._update_precedents(candidate)

    def _update_precedents(self, candidate: Candidate) -> None:
        accuracy = candidate.search.accuracy
        if not candidate.gradient <= PRECEDENT_LIMIT * _tolerance_plus_rounding(candidate):
            self._precedents.clear()
        elif accuracy.tolerance >= accuracy.eps and not candidate.is_from_second_pass:
            # The slack lets the same radius find its own precedent despite rounding.
            x_norm = candidate.x_norm * (1 + sqrt(accuracy.eps))
            k = len(candidate.coefficients.y)
            self._precedents.append(Precedent(k, x_norm, candidate.gradient))
            del self._precedents[:-MAX_PRECEDENTS]

    def _fill_outcome(self, candidate: Candidate, status: Status) -> None:
        """Put x and its figures in the caller's units."""
        vectors, outcome, units = self._vectors, candidate.outcome, candidate.units
        goal = candidate.search.goal
        is_worse_than_zero = candidate.residual > 1 + _residual_allowance(candidate)
        if status not in SUCCESSES and is_worse_than_zero:
            candidate.set_to_zero(vectors.zeros(self._n))
        x_norm, multiplier = goal.restore(
            units, candidate.x_norm, candidate.multiplier, candidate.on_boundary
        )
        # Entries of a smaller x would be subnormal, and lose the digits that the checks saw.
        is_in_range = vectors.tiny * sqrt(self._n) <= x_norm <= vectors.huge / 2
        if candidate.x_norm and not is_in_range:
            status = candidate.status = Status.NOT_FINITE
            candidate.set_to_zero(vectors.zeros(self._n))
            x_norm = multiplier = 0.0
        factor = x_norm * (candidate.scale / candidate.x_norm) if x_norm else 1.0
        outcome.x = vectors.scaled(candidate.vector, factor)
        if spoils_x(vectors, outcome.x, factor, candidate.vector):
            status = Status.NOT_FINITE
            candidate.gradient = inf
        candidate.vector = None
        outcome.status = status
        outcome.on_boundary = candidate.on_boundary
        outcome.multiplier = multiplier
        outcome.x_norm = x_norm
        outcome.residual_norm = candidate.residual * units.b
        outcome.gradient_norm = candidate.gradient * units.a * units.b
        outcome.radius = goal.given if isinstance(goal, Radius) else inf
        outcome.cost.newton_steps = candidate.search.tracker.newton_steps


def _tolerance_plus_rounding(candidate: Candidate) -> float:
    return float(candidate.search.accuracy.tolerance) + candidate.gradient_rounding()


def _residual_allowance(candidate: Candidate) -> float:
    """The amount by which rounding may have moved a measured ‖r‖."""
    return PROMISED_ROUNDINGS * candidate.gradient_rounding() / (candidate.a_norm or 1.0)


# Sending a search back. Each `_send_back` function returns whether it has done so.


def _has_drifted(candidate: Candidate) -> bool:
    """Whether the correction of ‖x‖ has cost a converged x its small gradient."""
    if not (candidate.status is Status.CONVERGED and candidate.x_norm > 0):
        return False
    if candidate.gradient > DRIFT_LIMIT * _tolerance_plus_rounding(candidate):
        return True
    # A search that has met its preferred tolerance is held to it, while it has retries left.
    preferred = candidate.search.accuracy.preferred_tolerance
    if candidate.retries >= MAX_RETRIES or not candidate.search.iterate.gradient <= preferred:
        return False
    return candidate.gradient > DRIFT_LIMIT * (preferred + candidate.gradient_rounding())


def _send_back_after_drift(candidate: Candidate) -> bool:
    search = candidate.search
    if candidate.retries >= MAX_RETRIES:
        # The iterations that were to confirm x must not cost it its success.
        if not search.return_to_gradient_test():
            return False
        candidate.discard()
        candidate.retries = 0
        return True
    candidate.discard()
    # With an unmatched adjoint V is not orthogonal, however long the search goes on.
    is_unmatched = bool(search.accuracy.adjoint_mismatch)
    if is_unmatched and isinstance(search.goal, Radius):
        search.change_goal(search.radius / candidate.distortion)
        return True
    candidate.keeps_own_norm = is_unmatched and search.noise < inf
    if not candidate.keeps_own_norm:
        search.tighten()
    return True


def _send_back_for_fraction(candidate: Candidate) -> bool:
    may_retry = candidate.status is Status.FRACTION_OPT and candidate.retries < MAX_RETRIES
    if not may_retry or _has_fraction(candidate):
        return False
    candidate.discard()
    candidate.search.tighten()
    return True


def _send_back_for_noise(candidate: Candidate) -> bool:
    """Aim at the recurred residual that should make the measured one equal to the noise norm."""
    search = candidate.search
    is_converged = candidate.status is Status.CONVERGED and candidate.x_norm > 0
    has_missed = is_converged and candidate.on_boundary and candidate.misses_noise
    may_retry = candidate.retries < MAX_NOISE_RETRIES and candidate.residual != 0
    if not (has_missed and may_retry and isinstance(search.goal, NoiseNorm)):
        return False
    aim = search.goal.noise * search.noise / candidate.residual
    if not 0 < aim < 1:
        return False
    candidate.discard()
    candidate.keeps_own_norm = True
    search.change_goal(aim)
    return True


# The status


def _true_status(candidate: Candidate) -> Status:
    status, accuracy = candidate.status, candidate.search.accuracy
    if candidate.search.noise < inf and status in (Status.CONVERGED, Status.NOISE_TOO_SMALL):
        status = _noise_status(candidate)
    if status not in SUCCESSES:
        return status
    if not isfinite(candidate.gradient):
        return Status.NOT_FINITE
    if status is Status.FRACTION_OPT and not _has_fraction(candidate):
        return Status.INACCURATE
    if status is not Status.CONVERGED:
        return status
    if candidate.gradient <= PROMISED_TOLERANCES * accuracy.tolerance:
        return Status.CONVERGED
    rounding = candidate.residual_rounding()
    if candidate.gradient > promised_gradient(accuracy.tolerance, candidate.a_norm, rounding):
        return Status.INACCURATE
    # Only rounding is in the way. That is a success, unless the tolerance asked for less than eps.
    return Status.CONVERGED if accuracy.tolerance >= accuracy.eps else Status.PRECISION_LIMIT


def _noise_status(candidate: Candidate) -> Status:
    """The measured ‖r‖ must not lie above the noise norm; nor below, or a smaller x would do."""
    noise = candidate.search.noise
    rounding = _residual_allowance(candidate)
    above = candidate.residual - noise * (1 + NOISE_TOLERANCE * candidate.on_boundary)
    below = noise * (1 - NOISE_TOLERANCE) - candidate.residual
    miss = max(above, below)
    excused = min(rounding, MAX_EXCUSED_NOISE_MISS * candidate.search.accuracy.eps)
    candidate.misses_noise = not miss <= excused
    if not candidate.misses_noise:
        return Status.CONVERGED
    if candidate.status is Status.NOISE_TOO_SMALL and not below > 0:
        return Status.NOISE_TOO_SMALL
    return Status.PRECISION_LIMIT if miss <= rounding else Status.INACCURATE


def _has_fraction(candidate: Candidate) -> bool:
    """Whether the measured residual gives the requested fraction of the best decrease."""
    search = candidate.search
    wanted = search.requested_fraction * decrease(search.best_gain)
    return 1 - candidate.residual >= wanted - _residual_allowance(candidate)


# The error


def _error_by_newton_step(candidate: Candidate, projected_gradient: HostArray) -> float:
    """‖(BᵀB + λI)⁻¹Vᴴg‖/‖x‖ with a margin. That is the error itself if V spans all of x's space.

    `projected_gradient` has a row for the real part of Vᴴg, and one for any imaginary part.
    """
    matrix = candidate.search.iterate.matrix
    factors = DampedLsqr(matrix, candidate.multiplier, projected_gradient.shape[1])
    steps = np.array([factors.derivative(row) for row in projected_gradient.tolist()])
    error = NEWTON_STEP_MARGIN * hypot(*steps.ravel().tolist())
    # With a σ near eps‖A‖, B may miss how a step along a large singular vector moves x along the
    # small one. But ‖δx‖ ≤ ‖Aδx‖/σ still holds.
    inverse_norm = factors.inverse_norm()
    if inverse_norm * (candidate.search.accuracy.eps * matrix.norm) ** 2 > NEARLY_SINGULAR:
        energy_norm = sqrt(abs(float(np.vdot(steps, projected_gradient))))
        error = max(error, ENERGY_NORM_MARGIN * energy_norm * sqrt(inverse_norm))
    return error / candidate.x_norm


def _fill_errors(candidate: Candidate, is_measured: bool) -> None:
    """Fill in the bound on the error of x, and the estimates that decide on a warning."""
    search, outcome, errors = candidate.search, candidate.outcome, candidate.outcome.errors
    iterate, eps, info = search.iterate, search.accuracy.eps, search.info
    is_converged = outcome.status is Status.CONVERGED
    if not candidate.x_norm:
        is_exact = is_converged and (candidate.multiplier == inf or not candidate.units.b)
        errors.bound = 0.0 if is_exact else inf
        return

    gradient = candidate.gradient
    if not is_measured:
        gradient += PROMISED_TOLERANCES * _tolerance_plus_rounding(candidate)
    noise_miss = abs(candidate.residual - search.noise)
    x = Measurement(
        candidate.x_norm, candidate.multiplier, candidate.on_boundary, gradient, noise_miss
    )
    errors.bound, errors.condition, sigma_min = posterior_bound(
        search.goal, iterate, x, eps, info.growth, info.whole_dimension, info.whole_dimension > 0
    )

    if search.accuracy.mode.confirms_x and is_converged:
        errors.remaining = search.remaining_error(sigma_min)
        errors.is_final = search.rule.evidence.is_final
        if search.noise < inf and not errors.is_coarse:
            errors.rounding = max(errors.rounding, noise_rounding_error(iterate, eps, search.noise))
        # Where B already shows too much rounding error, a higher limit is not the remedy.
        errors.limit = search.rule.limit if errors.rounding <= MAX_ERROR else None
    else:
        errors.rounding = 0.0
    if search.tracker.crossing and search.noise < inf:
        candidate.is_fitting_noise = is_fitting_noise(iterate, search.noise)
