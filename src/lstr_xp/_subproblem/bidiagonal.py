"""The bidiagonal matrix Bₖ, and the solution y(λ) of min ‖Bₖy − e₁‖² + λ‖y‖²."""

from math import inf, sqrt

from .._typing import PerItem
from .per_item import divide, maximum, minimum


class Bidiagonal:
    """The (k + 1) × k lower bidiagonal Bₖ, with the α of the next column, divided by α₁."""

    def __init__(self, alpha: float) -> None:
        self.alpha: list[PerItem] = [1.0 if alpha else 0.0]  # α₁ … αₖ₊₁
        self.beta: list[PerItem] = []  # β₂ … βₖ₊₁
        self.columns: list[tuple[PerItem, PerItem, PerItem]] = []  # (βⱼ₊₁², αⱼ₊₁², αⱼ₊₁βⱼ₊₁)
        self.k = 0
        self.norm = self.alpha[0]  # the longest row or column: ‖B‖/2 ≤ norm ≤ ‖B‖ ≤ ‖A‖

    def append(self, beta: float, alpha: float) -> bool:
        """Add the column that one Golub-Kahan step found, unless it is not finite."""
        last, beta2, alpha2 = self.alpha[-1], beta * beta, alpha * alpha
        if not beta2 + alpha2 < inf:
            return False
        longest = beta2 + (alpha2 if alpha > last else last * last)
        if longest > self.norm * self.norm:
            self.norm = sqrt(longest)
        self.beta.append(beta)
        self.alpha.append(alpha)
        self.columns.append((beta2, alpha2, alpha * beta))
        self.k += 1
        return True


class DampedLsqr:
    """Damped LSQR at a fixed λ: the norms of y(λ), its residual and its gradient, in O(1) a column.

    These are Paige and Saunders' rotations in squared (differential qd) form. They give
    BᵀB + λI = L diag(ρ²) Lᵀ from the entries of B with no subtraction, so each pivot has high
    relative accuracy. With L's subdiagonal ℓ, the iterates are

        dₖ = eₖ − ℓₖ₋₁dₖ₋₁,    yₖ = yₖ₋₁ + qₖdₖ.

    The entries of B and λ may be vectors across the items of a batch.
    """

    __slots__ = (
        "_state", "damped", "ell", "explained", "gradient", "k", "matrix", "multiplier",
        "pivots", "q", "square",
    )  # fmt: skip

    def __init__(self, matrix: Bidiagonal, multiplier: PerItem, k: int = 0) -> None:
        self.matrix, self.multiplier, self.k = matrix, multiplier, 0
        self.pivots: list[PerItem] = []
        self.ell: list[PerItem] = []
        self.q: list[PerItem] = []
        self.gradient: PerItem = matrix.alpha[0]  # ‖Aᴴ(Ax − b) + λx‖
        self.square: PerItem = 0.0  # ‖y‖²
        self.damped: PerItem = 1.0  # ‖By − e₁‖² + λ‖y‖²
        self.explained: PerItem = 0.0  # 1 − damped, without the cancellation
        self._state: tuple[PerItem, ...] = (1.0, 1.0, 1.0, 0.0, 1.0, 0.0)
        if k:
            self.advance(k)

    def advance(self, k: int) -> None:
        """Take in the columns of B up to the kth."""
        lam, square, explained = self.multiplier, self.square, self.explained
        pivots, ells, qs = self.pivots, self.ell, self.q
        rhobar2, f, phibar2, psi2, dd, yd = self._state
        for beta2, alpha2, coupling in self.matrix.columns[self.k : k]:
            # Rotate √λ, then β, into the diagonal: ρ² = ρ̄² + λ + β².
            shifted = rhobar2 + lam
            if (shifted == 0.0) is True:  # singular: no later column adds anything
                shifted, f, psi2 = 1.0, 0.0, psi2 + phibar2
            rho2 = shifted + beta2
            phibar2 = phibar2 / shifted
            psi2 = psi2 + phibar2 * lam
            phibar2 = phibar2 * (rhobar2 * (beta2 / rho2))
            rhobar2 = alpha2 * (shifted / rho2)
            # Forward substitution: f is the entry of L⁻¹e₁, and the next one is the gradient.
            q, ell = f / rho2, coupling / rho2
            explained = explained + f * q
            f = -ell * f
            # ‖y + qd‖² from ‖d‖² and yᵀd; signs alternate, so nothing cancels.
            moved = yd + q * dd
            square = square + q * (yd + moved)
            yd, dd = -ell * moved, 1.0 + ell * ell * dd
            pivots.append(rho2)
            ells.append(ell)
            qs.append(q)
        self._state = rhobar2, f, phibar2, psi2, dd, yd
        self.k, self.gradient, self.damped = k, abs(f), phibar2 + psi2
        self.square, self.explained = square, explained

    @property
    def misfit(self) -> PerItem:
        """‖By − e₁‖²."""
        return maximum(self.damped - self.multiplier * self.square, 0.0)

    @property
    def least_next_pivot(self) -> PerItem:
        """ρ̄² + λ. The next pivot is ρ̄² + λ + β², with a β that is not known yet."""
        rhobar2 = self._state[0]
        return rhobar2 + self.multiplier

    def solution(self) -> list[PerItem]:
        """y = L⁻ᵀq."""
        return self._back(self.q)

    def last_direction(self) -> list[PerItem]:
        """dₖ = L⁻ᵀeₖ, the direction of the last step."""
        return self._back([0.0] * (self.k - 1) + [1.0])

    def curvature(self, y: list[PerItem]) -> PerItem:
        """yᵀ(BᵀB + λI)⁻¹y / ‖y‖², which is −d log‖y‖ / dλ."""
        total, carry, unit = 0.0, 0.0, divide(1.0, self.square**0.5)
        for entry, ell, pivot in zip(y, self.ell, self.pivots, strict=True):
            w = entry * unit - carry
            total += w * w / pivot
            carry = ell * w
        return total

    def inverse_norm(self) -> PerItem:
        """An upper bound on ‖(BᵀB + λI)⁻¹‖: its trace Σ ‖dⱼ‖²/ρⱼ², or 1/λ."""
        trace, dd = 0.0, 1.0
        for ell, pivot in zip(self.ell, self.pivots, strict=True):
            trace += dd / pivot
            dd = 1.0 + ell * ell * dd
        return minimum(trace, divide(1.0, self.multiplier))

    def derivative(self, y: list[PerItem]) -> list[PerItem]:
        """dy/dλ = −(BᵀB + λI)⁻¹y."""
        scaled, carry = [], 0.0
        for entry, ell, pivot in zip(y, self.ell, self.pivots, strict=True):
            w = entry - carry
            scaled.append(-w / pivot)
            carry = ell * w
        return self._back(scaled)

    def _back(self, rhs: list[PerItem]) -> list[PerItem]:
        entry = 0.0
        out = [
            entry := value - ell * entry
            for value, ell in zip(rhs[::-1], self.ell[::-1], strict=True)
        ]
        return out[::-1]
