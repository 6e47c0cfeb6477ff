"""From coefficients to a vector that keeps the promises: feasible, and with a true status.

The recurrences assume an orthonormal basis and exact products. Neither holds, so ‖x‖ is measured
and corrected, and the gradient is measured before a success is claimed.
"""

from math import copysign, hypot, inf, isfinite, nan, sqrt

from .._backends.vectors import Vectors
from .._operators.golub_kahan import rescued
from .._operators.requests import Steps, Sweep, read
from .._status import SUCCESSES, Status
from .._subproblem.goals import Noise, Radius, Units
from .._subproblem.search import Search, decrease
from .._typing import Array
from .settings import Outcome

RETRIES = 4
LONGEST_CORRECTION = 0.1  # relative to ‖x‖; beyond it the line no longer follows x(λ)
# Promised: 10 tolerances plus 10 roundings. The rest is left for the error of the measurement.
TOLERANCES, ROUNDINGS = 8.0, 7.0


class Answer:
    """One goal's x = size · vector, in the subproblem's units, on its way to an `Outcome`."""

    def __init__(self, search: Search, units: Units, outcome: Outcome) -> None:
        self.search, self.units, self.outcome = search, units, outcome
        self.retries = 0

    def conclude(self, status: Status) -> None:
        """Take the search's present coefficients, and what the recurrences say of them."""
        self.status, self.point = self.search.conclude(status)
        self.norm = hypot(*self.point.y.tolist())
        self.multiplier, self.on_boundary = self.point.multiplier, self.point.on_boundary
        self.gradient = self.search.projection.gradient
        self.residual = self.search.residual() if self.norm else 1.0
        self.regenerated = False

    def rounding(self) -> float:
        """eps ‖A‖(‖A‖‖x‖ + ‖b‖), the error of a computed gradient."""
        size = self.search.projection.matrix.norm
        return self.search.rules.eps * size * (size * self.norm + 1)

    def harmless(self) -> float:
        """A change in the gradient that does not matter."""
        unfinished = 0.0 if self.status is Status.CONVERGED else 1e-3 * self.gradient
        return self.search.rules.tolerance / 2 + 2 * self.rounding() + unfinished

    def vanish(self, zeros: Array) -> None:
        """Let x be zero."""
        self.vector, self.size, self.norm, self.on_boundary = zeros, 0.0, 0.0, False
        self.residual, self.gradient = 1.0, self.search.projection.matrix.alpha[0]
        if self.multiplier == inf:
            self.gradient = 0.0
        elif self.status is Status.NOT_FINITE:
            self.multiplier, self.gradient = 0.0, nan

    def place(self, vectors: Vectors, line: list[Array], regenerated: bool = False) -> Steps[None]:
        """Take Vy/‖y‖ and its direction from `line`, and give x the norm that y has.

        Scaling x by 1 + δ would add δ‖Aᴴb‖ to the gradient. Moving along dx/dλ adds only δ².
        """
        self.regenerated, goal = regenerated, self.search.goal
        limit = goal.radius if isinstance(goal, Radius) else inf
        wanted = self.norm if self.on_boundary and limit == inf else limit
        x = line.pop(0)
        if line:
            x = yield from self._move(vectors, x, line.pop(), wanted / self.norm)
        (square,) = yield from read(vectors, vectors.exact_square(x))
        if not 0 < square < inf:
            self.status = Status.NOT_FINITE
            self.vanish(vectors.zeros(x.shape[0]))
            return
        self.vector, self.size, self.norm = x, self.norm, self.norm * sqrt(square)
        if self.on_boundary or self.norm > limit:
            self.gradient += abs(wanted / self.norm - 1)
            self.size, self.norm, self.on_boundary = wanted / sqrt(square), wanted, True

    def _move(self, vectors: Vectors, x: Array, z: Array, target: float) -> Steps[Array]:
        """x + tz with norm `target`, for the t nearest to zero."""
        point = self.point
        assert point.direction is not None
        xx, xz, zz = yield from read(
            vectors, vectors.exact_square(x), vectors.dot(x, z), vectors.square(z)
        )
        miss = target * target - xx
        discriminant = xz * xz + zz * miss
        if (miss > 0 and not self.on_boundary) or not discriminant > 0:
            return x
        t = miss / (xz + copysign(sqrt(discriminant), xz))
        if abs(miss) <= 4 * vectors.eps or abs(t) > LONGEST_CORRECTION:
            return x
        if point.stationary:
            rate = self.norm / hypot(*point.direction.tolist())  # dλ/dt
            if t * rate < -self.multiplier:  # x(0) is inside after all
                t, self.on_boundary = -self.multiplier / rate, False
            shift = t * rate
            self.multiplier = max(self.multiplier + shift, 0.0)
            coupling = self.search.projection.matrix.columns[len(point.y) - 1][2]
            last = float(point.y[-1] + shift * point.direction[-1])
            self.gradient = coupling * abs(last) + abs(shift * t) * self.norm
        return vectors.add(x, t, z) if t else x


class Auditor:
    """Measures answers with two more products, and remembers how far the recurrences held."""

    def __init__(self, vectors: Vectors, n: int, b_norm: float) -> None:
        self._vectors, self._n, self._b_norm = vectors, n, b_norm  # ‖b‖ in the driver's unit
        self._proven = 0, 0.0, inf  # the k, ‖y‖ and tolerance of an answer that passed easily

    def judge(self, answer: Answer) -> Steps[None]:
        """Fill in the answer's outcome, or send its search back for more iterations."""
        may_retry = answer.retries < RETRIES
        drifted = answer.gradient > 3 * (answer.search.rules.tolerance + answer.rounding())
        retry = may_retry and drifted and answer.status is Status.CONVERGED and answer.norm > 0
        if not retry:
            if answer.norm and not self._vouches_for(answer):
                yield from self._measure(answer)
            retry = may_retry and answer.status is Status.FRACTION_OPT and not _decreases(answer)
        if retry:
            answer.retries += 1
            answer.vector = None
            answer.search.tighten()
        else:
            self._deliver(answer, _true_status(answer))

    def _vouches_for(self, answer: Answer) -> bool:
        """An error in the products weighs on x by |y|, which shrinks with ‖y‖ and with k."""
        k, norm, tolerance = self._proven
        rules = answer.search.rules
        easier = len(answer.point.y) <= k and answer.norm <= norm and rules.tolerance >= tolerance
        return easier and answer.status is Status.CONVERGED and not answer.regenerated

    def _measure(self, answer: Answer) -> Steps[None]:
        """Replace the recurred ‖r‖ and ‖Aᴴr + λx‖ by measured ones."""
        vectors, a, x = self._vectors, answer.units.a, answer.vector
        size = answer.size * self._b_norm
        r, w, rr = yield Sweep(vectors.scaled(x, size / a), None, 1.0, 1.0)
        g, gg = vectors.update(w, -answer.multiplier * size * a, x, 1.0, None)
        del r, w
        rr, gg = yield from read(vectors, rr, gg)
        _, norm, unit = yield from rescued(vectors, g, gg)
        answer.outcome.products += 2
        answer.residual, answer.gradient = sqrt(rr) / self._b_norm, norm / a / unit / self._b_norm
        rules, k = answer.search.rules, len(answer.point.y)
        easily = answer.gradient <= 4 * (rules.tolerance + answer.rounding())
        reachable = rules.tolerance >= rules.eps
        if easily and reachable and answer.status is Status.CONVERGED:
            if not answer.regenerated and k >= self._proven[0]:
                self._proven = k, answer.norm * (1 + sqrt(rules.eps)), rules.tolerance
        elif answer.status is Status.CONVERGED and not easily:
            self._proven = 0, 0.0, inf

    def _deliver(self, answer: Answer, status: Status) -> None:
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
        outcome.x, answer.vector = vectors.scaled(answer.vector, factor), None
        outcome.status, outcome.on_boundary = status, answer.on_boundary
        outcome.multiplier, outcome.x_norm = multiplier, x_norm
        outcome.residual_norm = answer.residual * units.b
        outcome.gradient_norm = answer.gradient * units.a * units.b
        outcome.newton_steps = answer.search.newton_steps


def _residual_rounding(answer: Answer) -> float:
    return ROUNDINGS * answer.rounding() / (answer.search.projection.matrix.norm or 1.0)


def _decreases(answer: Answer) -> bool:
    """Whether the measured residual gives the requested fraction of the best decrease."""
    wanted = answer.search.rules.fraction * decrease(answer.search.best_gain)
    return 1 - answer.residual >= wanted - _residual_rounding(answer)


def _true_status(answer: Answer) -> Status:
    status, rules, goal = answer.status, answer.search.rules, answer.search.goal
    if isinstance(goal, Noise) and status in (Status.CONVERGED, Status.NOISE_TOO_SMALL):
        # A gradient g leaves ‖r‖² uncertain by about 2‖g‖‖x‖.
        slack = 2 * TOLERANCES * rules.tolerance * answer.norm * (status is Status.CONVERGED)
        if answer.residual <= sqrt(goal.noise**2 + slack) + _residual_rounding(answer):
            status = Status.CONVERGED
        elif status is Status.CONVERGED:
            status = Status.INACCURATE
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
