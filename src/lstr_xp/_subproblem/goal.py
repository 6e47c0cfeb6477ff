"""What fixes the multiplier λ: a radius, a noise level, or λ itself.

Each goal is a secular equation for λ. Its root λₖ in the kth Krylov space only grows with k.
`at_least` and `at_most` bound the final root from what the kth space shows at λ: the norms of y,
of the residual and of the gradient g. All formulas take floats or vectors.
"""

from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .per_item import TINY, divide, maximum, where

# Beyond this relative λ, x is Aᴴb/λ to rounding, and squares would soon underflow.
LARGEST_MULTIPLIER = 1e100
SMALLEST_RADIUS = 1 / LARGEST_MULTIPLIER
SMALLEST_NOISE = 1e-15  # ‖r‖² is a difference, which cannot resolve less


class Units(NamedTuple):
    """What 1 means in the subproblem."""

    b: PerItem  # ‖b‖
    a: PerItem  # ‖Aᴴb‖ / ‖b‖

    @property
    def x(self) -> PerItem:
        return self.b / self.a

    def restore(self, norm: float, multiplier: float) -> tuple[float, float]:
        """‖x‖ and λ for the caller."""
        return norm and norm * self.x, multiplier * self.a * self.a


class Radius:
    """‖x‖ ≤ radius."""

    least = 0.0

    def __init__(self, radius: PerItem, given: PerItem | None = None) -> None:
        self.radius = radius
        self.given = radius if given is None else given  # in the caller's units

    def scaled(self, units: Units) -> "Goal":
        radius = self.radius / units.x if units.x and self.radius < inf else inf
        if radius == inf:
            return Multiplier(0.0)
        return Radius(max(radius, SMALLEST_RADIUS), self.radius)

    def restore(self, units: Units, norm: float, lam: float, active: bool) -> tuple[float, float]:
        """‖x‖ and λ in the caller's units. What the caller gave comes back exactly."""
        if active and self.radius == SMALLEST_RADIUS:
            return self.given, units.a * (units.b / self.given)
        x_norm, multiplier = units.restore(norm, lam)
        return self.given if active else x_norm, multiplier

    @property
    def most(self) -> PerItem:
        return 1.0 / self.radius  # ‖y(λ)‖ ≤ ‖Aᴴb‖ / λ

    def excess(self, p: DampedLsqr) -> PerItem:
        """The relative miss, positive when λ is too small."""
        return p.square**0.5 / self.radius - 1.0

    def newton(self, p: DampedLsqr, curvature: PerItem) -> PerItem:
        """Newton's step on 1/‖y(λ)‖ = 1/Δ, which is concave: it never passes the root."""
        return p.multiplier + divide(self.excess(p), curvature)

    def at_least(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return y >= self.radius

    def at_most(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return g <= lam * (self.radius - y)  # ‖x(λ) − xₖ(λ)‖ ≤ g/λ


class NoiseNorm:
    """The smallest x with ‖Ax − b‖ ≤ noise."""

    least = 0.0

    def __init__(self, noise: PerItem) -> None:
        self.noise = noise

    def scaled(self, units: Units) -> "Goal":
        if self.noise >= units.b:
            return Multiplier(inf)
        noise = self.noise / units.b
        return NoiseNorm(noise if noise > SMALLEST_NOISE else 0.0)

    def restore(self, units: Units, norm: float, lam: float, active: bool) -> tuple[float, float]:
        return units.restore(norm, lam)

    @property
    def most(self) -> PerItem:
        return 2.0 / (1.0 - self.noise * self.noise)  # ‖r‖² ≥ 1 − 2‖y‖ ≥ 1 − 2/λ

    def excess(self, p: DampedLsqr) -> PerItem:
        """The relative miss, positive when λ is too small."""
        r = p.misfit**0.5
        return (self.noise - r) / maximum(maximum(self.noise, r), TINY)

    def newton(self, p: DampedLsqr, curvature: PerItem) -> PerItem:
        """Newton's step on 1/‖r‖ = 1/noise in the variable 1/λ, where it is concave."""
        lam, slope = p.multiplier, curvature * p.square  # d‖r‖²/dλ = 2λ · slope
        r2 = p.misfit
        first = maximum(lam * lam + divide(self.noise * self.noise - r2, slope), 0.0) ** 0.5
        ratio = 1.0 + divide(
            divide((divide(r2**0.5, self.noise) - 1.0) * divide(r2, lam), lam), slope
        )
        return where((lam == 0) | (r2 == 0), first, where(ratio > 0, divide(lam, ratio), inf))

    def at_least(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return r <= self.noise

    def at_most(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return g <= 2 * lam**0.5 * (r - self.noise)  # ‖A(x(λ) − xₖ(λ))‖ ≤ g/(2√λ)


class Multiplier:
    """A given λ."""

    def __init__(self, multiplier: PerItem, given: PerItem | None = None) -> None:
        self.least = self.most = multiplier
        self.given = multiplier if given is None else given  # in the caller's units

    def scaled(self, units: Units) -> "Goal":
        return Multiplier(min(self.least / units.a / units.a, LARGEST_MULTIPLIER), self.least)

    def restore(self, units: Units, norm: float, lam: float, active: bool) -> tuple[float, float]:
        if norm and self.least == LARGEST_MULTIPLIER:
            return units.a * (units.b / self.given), self.given
        return units.restore(norm, lam)[0], self.given

    def excess(self, p: DampedLsqr) -> PerItem:
        return 0.0

    def newton(self, p: DampedLsqr, curvature: PerItem) -> PerItem:
        return self.least

    def at_least(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return lam <= self.least

    def at_most(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return lam >= self.most


Goal: TypeAlias = Radius | NoiseNorm | Multiplier


def scaled_together(kind: type[Goal], given: PerItem, units: Units) -> tuple[Goal, PerItem]:
    """A batch's goals as one, and whether each is left as it is by `scaled`."""
    if kind is Radius:
        radius = np.where(given < inf, given / units.x, inf)
        return Radius(radius, given), radius > SMALLEST_RADIUS
    if kind is NoiseNorm:
        noise = given / units.b
        return NoiseNorm(noise), (noise > SMALLEST_NOISE) & (noise < 1)
    multiplier = given / units.a / units.a
    return Multiplier(multiplier, given), multiplier < LARGEST_MULTIPLIER
