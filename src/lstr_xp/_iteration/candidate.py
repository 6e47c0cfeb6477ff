"""From the coefficients y to a feasible vector x = Vy.

The recurrences assume an orthonormal V, and rounding spoils that. So ‖x‖ is measured and corrected.
To scale x by 1 + δ would add δ‖Aᴴb‖ to the gradient. To move it along dx/dλ adds only δ².

Everything here is in the subproblem's units, where ‖b‖ = ‖Aᴴb‖ = 1.
"""

from math import hypot, inf, nan, sqrt

from .._backends.vectors import Vectors
from .._basis.compression import CompressionLoss
from .._operators.requests import Routine, read
from .._status import Status
from .._subproblem.errors import NOISE_TOLERANCE, gradient_rounding, residual_rounding
from .._subproblem.goal import Units
from .._subproblem.per_item import divide, maximum, where
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._typing import Array, PerItem
from .outcome import Outcome

# The longest move along dx/dλ, relative to ‖x‖. Beyond it the line no longer follows x(λ).
LONGEST_CORRECTION = 0.1
# A relative miss in ‖x‖² below this many times eps is the rounding of its measurement.
NORM_ROUNDINGS = 4
# A compressed basis may add these to the gradient: a share of the tolerance, a few roundings, and
# for an x that has not converged, a share of its own gradient. The verification allows far more.
HARMLESS_TOLERANCE_SHARE = 0.5
HARMLESS_GRADIENT_ROUNDINGS = 2
HARMLESS_GRADIENT_SHARE = 1e-3
# It may add half of `NOISE_TOLERANCE` to the residual, and this many times eps.
HARMLESS_RESIDUAL_ROUNDINGS = 8


class Candidate:
    """One goal's x, from the end of its search until the verification accepts it.

    x is `scale · vector`, where the vector's norm is near 1 so that it is in range in any dtype.
    `conclude` and `form` set the figures below anew at each attempt.
    """

    status: Status
    coefficients: Coefficients
    vector: Array
    scale: float
    x_norm: float
    multiplier: float
    on_boundary: bool
    # These come from the recurrences, until the verification measures them.
    residual: float
    gradient: float
    # ‖Vy‖/‖y‖, which is 1 for an orthonormal V.
    distortion: float
    is_from_second_pass: bool

    def __init__(self, search: Search, units: Units, outcome: Outcome) -> None:
        self.search = search
        self.units = units
        self.outcome = outcome
        # How often the verification has sent the search back.
        self.retries = 0
        # ‖x‖ is left as it comes, because the search aims at a noise norm by the measured ‖r‖.
        self.keeps_own_norm = False
        # The verification's findings for a noise norm.
        self.misses_noise = False
        self.is_fitting_noise = False

    def conclude(self, status: Status) -> None:
        """Take the coefficients of a finished search, and what the recurrences say of them."""
        self.status, self.coefficients = self.search.conclude(status)
        self.x_norm = hypot(*self.coefficients.y.tolist())
        self.multiplier = self.coefficients.multiplier
        self.on_boundary = self.coefficients.on_boundary
        self.gradient = self.search.iterate.gradient
        self.residual = self.search.recurred_residual() if self.x_norm else 1.0
        self.distortion = 1.0
        self.is_from_second_pass = False

    @property
    def a_norm(self) -> float:
        """‖B‖, which stands for ‖A‖."""
        norm: float = self.search.tracker.iterate.matrix.norm
        return norm

    def gradient_rounding(self) -> float:
        return float(gradient_rounding(self.a_norm, self.x_norm, self.search.accuracy.eps))

    def residual_rounding(self) -> float:
        return float(residual_rounding(self.a_norm, self.x_norm, self.search.accuracy.eps))

    def harmless_loss(self) -> CompressionLoss:
        """The changes that a compressed basis may make without harm."""
        accuracy = self.search.accuracy
        gradient = HARMLESS_TOLERANCE_SHARE * accuracy.tolerance
        gradient += HARMLESS_GRADIENT_ROUNDINGS * self.gradient_rounding()
        if self.status is not Status.CONVERGED:
            gradient += HARMLESS_GRADIENT_SHARE * self.gradient
        residual = NOISE_TOLERANCE / 2 * self.search.noise
        residual += HARMLESS_RESIDUAL_ROUNDINGS * accuracy.eps
        return CompressionLoss(gradient, residual)

    def discard(self) -> None:
        """Free the vector, since the search is to find a better one."""
        self.retries += 1
        self.vector = None

    def set_to_zero(self, zeros: Array) -> None:
        self.vector = zeros
        self.scale = 0.0
        self.x_norm = 0.0
        self.on_boundary = False
        self.residual = 1.0
        if self.multiplier == inf:
            self.gradient = 0.0
        elif self.status is Status.NOT_FINITE:
            self.multiplier = 0.0
            self.gradient = nan
        else:
            self.gradient = self.search.iterate.matrix.alpha[0]

    def form(self, vectors: Vectors, images: list[Array]) -> Routine[None]:
        """Make x, and correct its norm.

        `images` holds Vy/‖y‖ and, if the coefficients have a direction z, also Vz/‖z‖. They are
        taken out of the list, so that each is freed as soon as it has been used.
        """
        radius = self.search.radius
        # On the boundary of a noise norm, the right ‖x‖ is the one that y has.
        wanted = self.x_norm if self.on_boundary and radius == inf else radius
        x = images.pop(0)
        is_moved = bool(images) and not self.keeps_own_norm
        if is_moved:
            x = yield from self._move_to_norm(vectors, x, images.pop(), wanted / self.x_norm)
        (square,) = yield from read(vectors, vectors.exact_square(x))
        if not 0 < square < inf:
            self.status = Status.NOT_FINITE
            self.set_to_zero(vectors.zeros(x.shape[0]))
            return
        length = sqrt(square)
        if not is_moved:
            self.distortion = length
        self.vector = x
        self.scale = self.x_norm
        self.x_norm = self.scale * length
        # Scaling removes what is left of the miss, at the price of a larger gradient.
        if (self.on_boundary and not self.keeps_own_norm) or self.x_norm > radius:
            self.gradient += abs(wanted / self.x_norm - 1)
            self.scale = wanted / length
            self.x_norm = wanted
            self.on_boundary = True

    def _move_to_norm(self, vectors: Vectors, x: Array, z: Array, norm: float) -> Routine[Array]:
        """x + tz with this norm, for the t nearest to zero."""
        xx, xz, zz = yield from read(
            vectors, vectors.exact_square(x), vectors.dot(x, z), vectors.square(z)
        )
        self.distortion = sqrt(xx)
        miss = norm * norm - xx
        t = step_to_norm(miss, xz, zz, vectors.eps)
        if not t or (miss > 0 and not self.on_boundary):
            return x
        if self.coefficients.is_derivative:
            t = self._move_multiplier(t)
        return vectors.add(x, t, z) if t else x

    def _move_multiplier(self, t: float) -> float:
        """Update λ and the gradient for a step t along dx/dλ. Returns t, cut short at λ = 0."""
        y, derivative = self.coefficients.y, self.coefficients.direction
        assert derivative is not None
        # This is dλ/dt.
        rate = self.x_norm / hypot(*derivative.tolist())
        change = t * rate
        if change < -self.multiplier:
            # The undamped solution lies inside the region after all.
            change = -self.multiplier
            t = -self.multiplier / rate
            self.on_boundary = False
        self.multiplier += change
        last_entry = float(y[-1] + change * derivative[-1])
        second_order = abs(change * t) * self.x_norm
        self.gradient = self.search.iterate.matrix.coupling(len(y)) * abs(last_entry) + second_order
        return t


def step_to_norm(miss: PerItem, xz: PerItem, zz: PerItem, eps: float) -> PerItem:
    """The t nearest to zero that adds `miss` to ‖x + tz‖²; or 0 if it is needless, or too long.

    t is a root of ‖z‖²t² + 2 (xᴴz) t = miss, in the form that cannot cancel.
    """
    discriminant = xz * xz + zz * miss
    sign = where(xz < 0, -1.0, 1.0)
    t = divide(miss, xz + sign * maximum(discriminant, 0.0) ** 0.5)
    is_needed = abs(miss) > NORM_ROUNDINGS * eps
    return where((discriminant > 0) & is_needed & (abs(t) <= LONGEST_CORRECTION), t, 0.0)
