"""The goal of a search, which is what fixes the multiplier λ: a radius, a noise norm, or λ itself.

Each goal is a secular equation for λ. Its root λₖ in the kth Krylov space only grows with k. All
three classes have these members, whose formulas take floats or vectors across a batch's items.

==================================  =============================================================
`min_multiplier`, `max_multiplier`  Bounds on the root that hold before any iteration.
`miss`                              The relative error in the equation; positive if λ is too small.
`newton_step`                       The next λ of Newton's method.
`is_lower_bound`, `is_upper_bound`  Whether a λ bounds the *final* root. They judge by the norms of
                                    y, of the residual r and of the gradient g in the kth space.
`scaled`, `restore`                 From the caller's units to the subproblem's, and back.
==================================  =============================================================
"""

from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .per_item import TINY, divide, maximum, where

# Beyond this λ, x is Aᴴb/λ to rounding, and squares would soon underflow.
LARGEST_MULTIPLIER = 1e100
SMALLEST_RADIUS = 1 / LARGEST_MULTIPLIER
# The recurrences give ‖r‖² as a difference, which cannot resolve a smaller noise norm.
SMALLEST_NOISE = 1e-15


class Units(NamedTuple):
    """The caller's values of the quantities that are 1 in the subproblem."""

    b: PerItem  # ‖b‖
    a: PerItem  # ‖Aᴴb‖ / ‖b‖, the unit of A

    @property
    def x(self) -> PerItem:
        return self.b / self.a

    def relative_tolerance(self, rtol: float, atol: float) -> PerItem:
        """The tolerance max(rtol ‖Aᴴb‖, atol) on the gradient, in the subproblem's units."""
        return where(self.b > 0, maximum(rtol, divide(atol / self.a, self.b)), rtol)

    def restore(self, x_norm: float, multiplier: float) -> tuple[float, float]:
        """‖x‖ and λ in the caller's units. A zero x stays zero even if its unit overflows."""
        if x_norm:
            x_norm = x_norm * self.x
        return x_norm, multiplier * self.a * self.a


class Radius:
    """‖x‖ ≤ radius. The secular equation is ‖y(λ)‖ = Δ."""

    min_multiplier = 0.0

    def __init__(self, radius: PerItem, given: PerItem | None = None) -> None:
        self.radius = radius
        # The radius in the caller's units, so that it is returned without rounding.
        self.given = radius if given is None else given

    @property
    def max_multiplier(self) -> PerItem:
        """‖y(λ)‖ ≤ ‖Aᴴb‖/λ."""
        return 1.0 / self.radius

    def scaled(self, units: Units) -> "Goal":
        radius = self.radius / units.x if units.x and self.radius < inf else inf
        if radius == inf:
            return Multiplier(0.0)
        return Radius(max(radius, SMALLEST_RADIUS), self.radius)

    def restore(
        self, units: Units, x_norm: float, multiplier: float, on_boundary: bool
    ) -> tuple[float, float]:
        if on_boundary and self.radius == SMALLEST_RADIUS:
            return self.given, units.a * (units.b / self.given)
        x_norm, multiplier = units.restore(x_norm, multiplier)
        return self.given if on_boundary else x_norm, multiplier

    def miss(self, iterate: DampedLsqr) -> PerItem:
        return iterate.y_squared**0.5 / self.radius - 1.0

    def newton_step(self, iterate: DampedLsqr, inverse_quotient: PerItem) -> PerItem:
        """The step on 1/‖y(λ)‖ = 1/Δ. That function is concave, so no step passes the root."""
        return iterate.multiplier + divide(self.miss(iterate), inverse_quotient)

    def is_lower_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return y >= self.radius

    def is_upper_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        """Later iterations move x(λ) by at most ‖g‖/λ."""
        return g <= lam * (self.radius - y)


class NoiseNorm:
    """The shortest x with ‖Ax − b‖ ≤ noise. The secular equation is ‖r(λ)‖ = noise."""

    min_multiplier = 0.0

    def __init__(self, noise: PerItem) -> None:
        self.noise = noise

    @property
    def max_multiplier(self) -> PerItem:
        """‖r‖² ≥ 1 − 2‖y‖ ≥ 1 − 2/λ."""
        return 2.0 / (1.0 - self.noise * self.noise)

    def scaled(self, units: Units) -> "Goal":
        if self.noise >= units.b:
            return Multiplier(inf)
        noise = self.noise / units.b
        return NoiseNorm(noise if noise > SMALLEST_NOISE else 0.0)

    def restore(
        self, units: Units, x_norm: float, multiplier: float, on_boundary: bool
    ) -> tuple[float, float]:
        return units.restore(x_norm, multiplier)

    def miss(self, iterate: DampedLsqr) -> PerItem:
        r = iterate.residual_squared**0.5
        return (self.noise - r) / maximum(maximum(self.noise, r), TINY)

    def newton_step(self, iterate: DampedLsqr, inverse_quotient: PerItem) -> PerItem:
        """The step on 1/‖r‖ = 1/noise in the variable 1/λ, in which that function is concave.

        From λ = 0 or r = 0 there is no such step, and the step on ‖r‖² in the variable λ² serves.
        """
        lam = iterate.multiplier
        r2 = iterate.residual_squared
        # This is d‖r‖²/d(λ²).
        slope = inverse_quotient * iterate.y_squared
        next_square = lam * lam + divide(self.noise * self.noise - r2, slope)
        step_in_square = maximum(next_square, 0.0) ** 0.5
        excess = divide(r2**0.5, self.noise) - 1.0
        shrinkage = 1.0 + divide(divide(excess * divide(r2, lam), lam), slope)
        step_in_reciprocal = where(shrinkage > 0, divide(lam, shrinkage), inf)
        return where((lam == 0) | (r2 == 0), step_in_square, step_in_reciprocal)

    def is_lower_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return r <= self.noise

    def is_upper_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        """Later iterations move Ax(λ) by at most ‖g‖/(2√λ)."""
        return g <= 2 * lam**0.5 * (r - self.noise)


class Multiplier:
    """A given λ, as in Tikhonov regularisation. There is no equation to solve."""

    def __init__(self, multiplier: PerItem, given: PerItem | None = None) -> None:
        self.min_multiplier = multiplier
        self.max_multiplier = multiplier
        # The multiplier in the caller's units, so that it is returned without rounding.
        self.given = multiplier if given is None else given

    def scaled(self, units: Units) -> "Goal":
        multiplier = self.min_multiplier / units.a / units.a
        return Multiplier(min(multiplier, LARGEST_MULTIPLIER), self.min_multiplier)

    def restore(
        self, units: Units, x_norm: float, multiplier: float, on_boundary: bool
    ) -> tuple[float, float]:
        if x_norm and self.min_multiplier == LARGEST_MULTIPLIER:
            return units.a * (units.b / self.given), self.given
        x_norm, _ = units.restore(x_norm, multiplier)
        return x_norm, self.given

    def miss(self, iterate: DampedLsqr) -> PerItem:
        return 0.0

    def newton_step(self, iterate: DampedLsqr, inverse_quotient: PerItem) -> PerItem:
        return self.min_multiplier

    def is_lower_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return lam <= self.min_multiplier

    def is_upper_bound(self, lam: PerItem, y: PerItem, r: PerItem, g: PerItem) -> PerItem:
        return lam >= self.max_multiplier


Goal: TypeAlias = Radius | NoiseNorm | Multiplier


def scaled_batch_goal(kind: type[Goal], given: PerItem, units: Units) -> tuple[Goal, PerItem]:
    """One goal for all the items of a batch, in the subproblem's units.

    The second result is false for the items whose value is extreme, so that `scaled` would clip it.
    """
    if kind is Radius:
        radius = np.where(given < inf, given / units.x, inf)
        return Radius(radius, given), radius > SMALLEST_RADIUS
    if kind is NoiseNorm:
        noise = given / units.b
        return NoiseNorm(noise), (noise > SMALLEST_NOISE) & (noise < 1)
    multiplier = given / units.a / units.a
    return Multiplier(multiplier, given), multiplier < LARGEST_MULTIPLIER
