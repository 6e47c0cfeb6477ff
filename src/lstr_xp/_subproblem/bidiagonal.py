"""The bidiagonal matrix Bₖ, and damped LSQR: the solution y(λ) of min ‖Bₖy − e₁‖² + λ‖y‖².

Golub-Kahan bidiagonalisation gives AVₖ = Uₖ₊₁Bₖ, where the (k + 1) × k matrix Bₖ has α₁ … αₖ on its
diagonal and β₂ … βₖ₊₁ below it. With x = Vₖy, the norms of x, of the residual r = Ax − b and of the
gradient g = Aᴴr + λx all follow from Bₖ and αₖ₊₁.

Paige and Saunders, "LSQR: an algorithm for sparse linear equations and sparse least squares", ACM
Transactions on Mathematical Software 8, 1982.
"""

from math import inf, sqrt

from .._typing import PerItem
from .per_item import divide, maximum, minimum


class Bidiagonal:
    """Bₖ and αₖ₊₁. All entries are divided by α₁, which puts them in the subproblem's units."""

    def __init__(self, first_alpha: float) -> None:
        self.k = 0
        # α₁ … αₖ₊₁, and β₂ … βₖ₊₁.
        self.alpha: list[PerItem] = [1.0 if first_alpha else 0.0]
        self.beta: list[PerItem] = []
        # For each step j, the products that the rotations need: βⱼ₊₁², αⱼ₊₁² and αⱼ₊₁βⱼ₊₁.
        self.columns: list[tuple[PerItem, PerItem, PerItem]] = []
        # The norm of the longest row or column. It stands for ‖A‖, since ‖B‖/2 ≤ norm ≤ ‖B‖ ≤ ‖A‖.
        self.norm = self.alpha[0]

    def append(self, beta: float, alpha: float) -> bool:
        """Add the β and α of one Golub-Kahan step. Returns false if they are not finite."""
        beta2 = beta * beta
        alpha2 = alpha * alpha
        if not beta2 + alpha2 < inf:
            return False
        # β shares its column with the previous α, and its row with the new α.
        previous = self.alpha[-1]
        longest2 = beta2 + (alpha2 if alpha > previous else previous * previous)
        if longest2 > self.norm * self.norm:
            self.norm = sqrt(longest2)
        self.beta.append(beta)
        self.alpha.append(alpha)
        self.columns.append((beta2, alpha2, alpha * beta))
        self.k += 1
        return True

    def coupling(self, k: int) -> PerItem:
        """αₖ₊₁βₖ₊₁. The gradient of the kth iterate is this times the last entry of y."""
        return self.columns[k - 1][2]

    def has_ritz_value_below(self, shift: float) -> bool:
        """Whether BᵀB has an eigenvalue at or below `shift`, by Sylvester's law of inertia."""
        eliminated = 0.0
        for alpha, (beta2, _, coupling) in zip(self.alpha, self.columns, strict=False):
            pivot = alpha * alpha + beta2 - shift - eliminated
            if not pivot > 0:
                return True
            eliminated = coupling * coupling / pivot
        return False


class DampedLsqr:
    """The kth iterate y at a fixed λ, with its norms. A further column of B costs O(1).

    These are Paige and Saunders' rotations in squared (differential qd) form. They give
    BᵀB + λI = L diag(ρ²) Lᵀ from the entries of B with no subtraction, so each pivot ρ² has high
    relative accuracy. L is unit lower bidiagonal with the subdiagonal ℓ, and the iterates are

        dₖ = eₖ − ℓₖ₋₁dₖ₋₁,    yₖ = yₖ₋₁ + qₖdₖ.

    The entries of B and λ may be vectors across the items of a batch.
    """

    __slots__ = (
        "_recurrences",
        "ell",
        "gradient",
        "k",
        "matrix",
        "multiplier",
        "objective",
        "objective_decrease",
        "pivots",
        "q",
        "y_squared",
    )

    def __init__(self, matrix: Bidiagonal, multiplier: PerItem, k: int = 0) -> None:
        self.matrix = matrix
        self.multiplier = multiplier
        self.k = 0
        self.pivots: list[PerItem] = []
        self.ell: list[PerItem] = []
        self.q: list[PerItem] = []
        # ‖g‖ = ‖Aᴴ(Ax − b) + λx‖.
        self.gradient: PerItem = matrix.alpha[0]
        self.y_squared: PerItem = 0.0
        # The objective is ‖By − e₁‖² + λ‖y‖². Its decrease from 1 is summed without cancellation.
        self.objective: PerItem = 1.0
        self.objective_decrease: PerItem = 0.0
        # ρ̄², f, φ̄², ψ², ‖d‖² and yᵀd, as `advance` uses them.
        self._recurrences: tuple[PerItem, ...] = (1.0, 1.0, 1.0, 0.0, 1.0, 0.0)
        if k:
            self.advance(k)

    def advance(self, k: int) -> None:
        """Take in the columns of B up to the kth."""
        lam = self.multiplier
        yy = self.y_squared
        decrease = self.objective_decrease
        pivots, ells, qs = self.pivots, self.ell, self.q
        rhobar2, f, phibar2, psi2, dd, yd = self._recurrences
        for beta2, alpha2, coupling in self.matrix.columns[self.k : k]:
            # Rotate √λ and then β into the diagonal: ρ² = ρ̄² + λ + β². The residual of the damped
            # problem has the part φ̄ in B's last row, and the part ψ in the rows of √λ I.
            shifted = rhobar2 + lam
            # If B is singular, no later column adds anything. The test is false for a vector.
            if (shifted == 0.0) is True:
                shifted = 1.0
                f = 0.0
                psi2 = psi2 + phibar2
            rho2 = shifted + beta2
            phibar2 = phibar2 / shifted
            psi2 = psi2 + phibar2 * lam
            phibar2 = phibar2 * (rhobar2 * (beta2 / rho2))
            rhobar2 = alpha2 * (shifted / rho2)
            # Forward substitution: f is an entry of L⁻¹e₁, and the next entry is ±‖g‖.
            q = f / rho2
            ell = coupling / rho2
            decrease = decrease + f * q
            f = -ell * f
            # ‖y + qd‖² follows from ‖d‖² and yᵀd. Their signs alternate, so nothing cancels.
            new_yd = yd + q * dd
            yy = yy + q * (yd + new_yd)
            yd = -ell * new_yd
            dd = 1.0 + ell * ell * dd
            pivots.append(rho2)
            ells.append(ell)
            qs.append(q)
        self._recurrences = rhobar2, f, phibar2, psi2, dd, yd
        self.k = k
        self.gradient = abs(f)
        self.y_squared = yy
        self.objective = phibar2 + psi2
        self.objective_decrease = decrease

    @property
    def residual_squared(self) -> PerItem:
        """‖By − e₁‖²."""
        return maximum(self.objective - self.multiplier * self.y_squared, 0.0)

    @property
    def least_next_pivot(self) -> PerItem:
        """ρ̄² + λ. The next pivot is ρ̄² + λ + β², with a β that is not known yet."""
        rhobar2 = self._recurrences[0]
        return rhobar2 + self.multiplier

    def solution(self) -> list[PerItem]:
        """y = L⁻ᵀq."""
        return self._back_substitute(self.q)

    def last_direction(self) -> list[PerItem]:
        """dₖ = L⁻ᵀeₖ, the direction of the last step."""
        return self._back_substitute([0.0] * (self.k - 1) + [1.0])

    def derivative(self, y: list[PerItem]) -> list[PerItem]:
        """−(BᵀB + λI)⁻¹y, which is dy/dλ if y is the solution."""
        scaled = []
        carry = 0.0
        for entry, ell, pivot in zip(y, self.ell, self.pivots, strict=True):
            w = entry - carry
            scaled.append(-w / pivot)
            carry = ell * w
        return self._back_substitute(scaled)

    def inverse_quotient(self) -> PerItem:
        """The Rayleigh quotient yᵀ(BᵀB + λI)⁻¹y / ‖y‖², which is −d log‖y‖ / dλ."""
        normaliser = divide(1.0, self.y_squared**0.5)
        total = 0.0
        carry = 0.0
        for entry, ell, pivot in zip(self.solution(), self.ell, self.pivots, strict=True):
            w = entry * normaliser - carry
            total += w * w / pivot
            carry = ell * w
        return total

    def inverse_norm(self) -> PerItem:
        """An upper bound on ‖(BᵀB + λI)⁻¹‖: the smaller of its trace and 1/λ."""
        trace = InverseTrace().advance(self)
        return minimum(trace, divide(1.0, self.multiplier))

    def _back_substitute(self, rhs: list[PerItem]) -> list[PerItem]:
        """L⁻ᵀ rhs."""
        entries = []
        entry = 0.0
        for value, ell in zip(rhs[::-1], self.ell[::-1], strict=True):
            entry = value - ell * entry
            entries.append(entry)
        return entries[::-1]


class InverseTrace:
    """trace (BᵀB + λI)⁻¹ = Σ ‖dⱼ‖²/ρⱼ², summed as a `DampedLsqr` advances.

    Once one singular value σ of B is much the least, the trace is about 1/(σ² + λ).
    """

    __slots__ = ("_dd", "_k", "value")

    def __init__(self) -> None:
        self.value: PerItem = 0.0
        self._k = 0
        # ‖d‖² for the next column.
        self._dd: PerItem = 1.0

    def advance(self, iterate: DampedLsqr) -> PerItem:
        """Add the terms of the columns that are new since the last call, and return the sum."""
        trace = self.value
        dd = self._dd
        ells, pivots = iterate.ell, iterate.pivots
        for j in range(self._k, iterate.k):
            ell = ells[j]
            trace = trace + dd / pivots[j]
            dd = 1.0 + ell * ell * dd
        self.value = trace
        self._dd = dd
        self._k = iterate.k
        return trace
