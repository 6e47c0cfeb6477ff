"""From coefficients to a feasible vector.

The recurrences assume an orthonormal basis. Rounding spoils that, so ‖x‖ is measured and corrected.
"""

from math import hypot, inf, nan, sqrt

from .._backends.vectors import Vectors
from .._basis.compression import Loss
from .._operators.requests import Routine, read
from .._status import Status
from .._subproblem.errors import gradient_rounding
from .._subproblem.goal import Units
from .._subproblem.per_item import divide, maximum, where
from .._subproblem.search import Search
from .._typing import Array, PerItem
from .outcome import Outcome

LONGEST_CORRECTION = 0.1  # relative to ‖x‖; beyond it the line no longer follows x(λ)
NOISE_EXCESS = 1e-3  # by which ‖r‖ may pass a noise norm, relatively


class Candidate:
    """One goal's x = size · vector, in the subproblem's units, on its way to an `Outcome`."""

    def __init__(self, search: Search, units: Units, outcome: Outcome) -> None:
        self.search, self.units, self.outcome = search, units, outcome
        self.retries = 0
        self.misses_noise = False  # the measured ‖r‖ is not the noise norm
        self.blown_up = False  # x is fitting noise
        self.free = False  # ‖x‖ is left as it comes, because the search aims by the measured ‖r‖

    def conclude(self, status: Status) -> None:
        """Take the search's present coefficients, and what the recurrences say of them."""
        self.status, self.point = self.search.conclude(status)
        self.norm = hypot(*self.point.y.tolist())
        self.multiplier, self.on_boundary = self.point.multiplier, self.point.on_boundary
        self.gradient = self.search.projection.gradient
        self.residual = self.search.residual() if self.norm else 1.0
        self.regenerated = False
        self.distortion = 1.0  # ‖Vy‖/‖y‖

    def rounding(self) -> float:
        """The error of a computed gradient."""
        size = self.search.projection.matrix.norm
        return float(gradient_rounding(size, self.norm, self.search.rules.eps))

    def harmless(self) -> Loss:
        """An error in x that does not matter."""
        rules = self.search.rules
        unfinished = 0.0 if self.status is Status.CONVERGED else 1e-3 * self.gradient
        gradient = rules.tolerance / 2 + 2 * self.rounding() + unfinished
        return Loss(gradient, NOISE_EXCESS / 2 * self.search.noise + 8 * rules.eps)

    def forget(self) -> None:
        """Give up this vector, for the search to find a better one."""
        self.retries, self.vector = self.retries + 1, None

    def vanish(self, zeros: Array) -> None:
        """Let x be zero."""
        self.vector, self.size, self.norm, self.on_boundary = zeros, 0.0, 0.0, False
        self.residual, self.gradient = 1.0, self.search.projection.matrix.alpha[0]
        if self.multiplier == inf:
            self.gradient = 0.0
        elif self.status is Status.NOT_FINITE:
            self.multiplier, self.gradient = 0.0, nan

    def place(
        self, vectors: Vectors, line: list[Array], regenerated: bool = False
    ) -> Routine[None]:
        """Take Vy/‖y‖ and its direction from `line`, and give x the norm that y has.

        Scaling x by 1 + δ would add δ‖Aᴴb‖ to the gradient. Moving along dx/dλ adds only δ².
        """
        self.regenerated, limit = regenerated, self.search.radius
        wanted = self.norm if self.on_boundary and limit == inf else limit
        x, moves = line.pop(0), bool(line) and not self.free
        if moves:
            x = yield from self._move(vectors, x, line.pop(), wanted / self.norm)
        (square,) = yield from read(vectors, vectors.exact_square(x))
        if not 0 < square < inf:
            self.status = Status.NOT_FINITE
            self.vanish(vectors.zeros(x.shape[0]))
            return
        if not moves:
            self.distortion = sqrt(square)
        self.vector, self.size, self.norm = x, self.norm, self.norm * sqrt(square)
        if (self.on_boundary and not self.free) or self.norm > limit:
            self.gradient += abs(wanted / self.norm - 1)
            self.size, self.norm, self.on_boundary = wanted / sqrt(square), wanted, True

    def _move(self, vectors: Vectors, x: Array, z: Array, target: float) -> Routine[Array]:
        """x + tz with norm `target`, for the t nearest to zero."""
        point = self.point
        assert point.direction is not None
        xx, xz, zz = yield from read(
            vectors, vectors.exact_square(x), vectors.dot(x, z), vectors.square(z)
        )
        self.distortion, miss = sqrt(xx), target * target - xx
        t = step_to_norm(miss, xz, zz, vectors.eps)
        if not t or (miss > 0 and not self.on_boundary):
            return x
        if point.stationary:
            rate = self.norm / hypot(*point.direction.tolist())  # dλ/dt
            if (shift := t * rate) < -self.multiplier:  # x(0) is inside after all
                shift, t, self.on_boundary = -self.multiplier, -self.multiplier / rate, False
            self.multiplier += shift
            coupling = self.search.projection.matrix.columns[len(point.y) - 1][2]
            last = float(point.y[-1] + shift * point.direction[-1])
            self.gradient = coupling * abs(last) + abs(shift * t) * self.norm
        return vectors.add(x, t, z) if t else x


def step_to_norm(miss: PerItem, xz: PerItem, zz: PerItem, eps: float) -> PerItem:
    """The t nearest to zero that adds `miss` to ‖x + tz‖²; or 0 if it is needless, or too long."""
    discriminant = xz * xz + zz * miss
    t = divide(miss, xz + where(xz < 0, -1.0, 1.0) * maximum(discriminant, 0.0) ** 0.5)
    return where(
        (discriminant > 0) & (abs(miss) > 4 * eps) & (abs(t) <= LONGEST_CORRECTION), t, 0.0
    )
