"""What fixes the multiplier λ: a radius, a noise level, or λ itself.

Each goal is a secular equation for λ. Its root λₖ in the kth Krylov space only grows with k.
`at_least` and `at_most` bound the final root from what the kth space shows at λ: the norms of y,
of the residual and of the gradient g. They take floats or arrays.
"""

from math import inf, sqrt
from typing import Any, NamedTuple, TypeAlias

from .bidiagonal import Projection

# Below this relative radius x is Δ Aᴴb/‖Aᴴb‖ to rounding, and squares would soon underflow.
SMALLEST_RADIUS = 1e-100


class Units(NamedTuple):
    """What 1 means in the subproblem."""

    b: float  # ‖b‖
    a: float  # ‖Aᴴb‖ / ‖b‖

    @property
    def x(self) -> float:
        return self.b / self.a


class Radius:
    """‖x‖ ≤ radius."""

    least = 0.0

    def __init__(self, radius: float, given: float | None = None) -> None:
        self.radius = radius
        self.given = radius if given is None else given  # in the caller's units

    def scaled(self, units: Units) -> "Goal":
        radius = self.radius / units.x if units.x and self.radius < inf else inf
        if radius == inf:
            return Multiplier(0.0)
        return Radius(max(radius, SMALLEST_RADIUS), self.radius)

    @property
    def most(self) -> float:
        return 1.0 / self.radius  # ‖y(λ)‖ ≤ ‖Aᴴb‖ / λ

    def excess(self, p: Projection) -> float:
        """The relative miss, positive when λ is too small."""
        return sqrt(p.square) / self.radius - 1.0

    def newton(self, p: Projection, curvature: float) -> float:
        """Newton's step on 1/‖y(λ)‖ = 1/Δ, which is concave: it never passes the root."""
        return p.multiplier + self.excess(p) / curvature

    def at_least(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return y >= self.radius

    def at_most(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return g <= lam * (self.radius - y)  # ‖x(λ) − xₖ(λ)‖ ≤ g/λ


class Noise:
    """The smallest x with ‖Ax − b‖ ≤ noise."""

    least = 0.0

    def __init__(self, noise: float) -> None:
        self.noise = noise

    def scaled(self, units: Units) -> "Goal":
        return Multiplier(inf) if self.noise >= units.b else Noise(self.noise / units.b)

    @property
    def most(self) -> float:
        return 2.0 / (1.0 - self.noise * self.noise)  # ‖r‖² ≥ 1 − 2‖y‖ ≥ 1 − 2/λ

    def excess(self, p: Projection) -> float:
        """The relative miss, positive when λ is too small."""
        r = sqrt(p.misfit)
        return (self.noise - r) / max(self.noise, r) if r != self.noise else 0.0

    def newton(self, p: Projection, curvature: float) -> float:
        """Newton's step on 1/‖r‖ = 1/noise in the variable 1/λ, where it is concave."""
        lam, slope = p.multiplier, curvature * p.square  # d‖r‖²/dλ = 2λ · slope
        r2 = p.misfit
        if not lam or not r2:
            return sqrt(lam * lam + (self.noise * self.noise - r2) / slope)
        ratio = 1.0 + (sqrt(r2) / self.noise - 1.0) * (r2 / lam) / lam / slope
        return lam / ratio if ratio > 0 else inf

    def at_least(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return r <= self.noise

    def at_most(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return g <= 2 * lam**0.5 * (r - self.noise)  # ‖A(x(λ) − xₖ(λ))‖ ≤ g/(2√λ)


class Multiplier:
    """A given λ."""

    def __init__(self, multiplier: float) -> None:
        self.least = self.most = multiplier

    def scaled(self, units: Units) -> "Goal":
        return Multiplier(self.least / units.a / units.a)

    def excess(self, p: Projection) -> float:
        return 0.0

    def newton(self, p: Projection, curvature: float) -> float:
        return self.least

    def at_least(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return lam <= self.least

    def at_most(self, lam: Any, y: Any, r: Any, g: Any) -> Any:
        return lam >= self.most


Goal: TypeAlias = Radius | Noise | Multiplier
