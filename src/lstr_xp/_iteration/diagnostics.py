"""What is known of the products: whether they match, and how precise they are.

The scales of A's rows and columns, which tell a small singular value from rounding error.

Rounding is relative to each column. So a unit vector z is a null vector only if ‖Az‖ is about
eps‖Dz‖, with the column norms in D. In an unscaled table that can be far below eps‖A‖.

Confirms an x whose search met the gradient test, and was then ended by a limit.

The error is at most ‖g‖/(σ² + λ), with σ the least singular value of A. B cannot bound σ: nearly
collinear columns give the same steady fall of the gradient as well-conditioned ones, until the
iteration reaches their singular value. The Krylov space of a random vector can.
"""

from math import hypot, inf, isfinite, sqrt

import numpy as np

from .._backends.vectors import Vectors
from .._basis.basis import KrylovBasis, unit_rows
from .._operators.golub_kahan import Holder, Process
from .._operators.probes import Prober, Quality
from .._operators.requests import Routine, read
from .._subproblem.assurance import Assurance
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.criteria import TARGET_ERROR
from .._subproblem.errors import MAX_ERROR
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._subproblem.space import GRADED, MatrixInfo
from .._typing import Array
from .outcome import Outcome, Settings

NEAR_MATCH = 5e-3  # the largest mismatch of a pair that is solved without being asked to
ROUGH_MATCH = 3e-2  # the same on a random vector, where a larger one gets a warning
UNMATCHED = 1e-6  # the tolerance that such a pair is held to, if it is slow to meet the default
COARSEST = 2e-2  # products that are further from linear are not merely rounded
SLACK = 32.0  # in units of eps: exact products may differ by this much


class Restart(Exception):
    """The products are not what the iteration took them for."""


class OperatorDiagnostics:
    """Trusts the products until the first step or the final check gives it cause not to."""

    settings: Settings  # of the solve under way

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self.first = 0.0  # the first step's mismatch
        self._factors = 1.0, 1.0  # of `rmatvec` over Aᴴ, in that step and for a random vector
        self.quality: Quality | None = None

    def first_step(
        self, process: Process, rows: Holder | None, orthogonal: bool, outcome: Outcome
    ) -> Routine[tuple[float, float]]:
        """`process.step`, which also tests the caller's adjoint: u₁ᴴAv₁ must be α₁."""
        claimed = process.alpha
        beta, alpha, found = yield from process.checked_step(rows, orthogonal)
        self.first, size = abs(found - claimed) / hypot(claimed, beta), hypot(claimed, beta, alpha)
        factor = claimed / found if found else inf
        self._factors = factor, self.quality.factor if self.quality else 1.0
        if self.refused:
            self._factors = factor, (yield from Prober(process, found, outcome).adjoint_factor())
        elif abs(found - claimed) > SLACK * self._eps * size:
            yield from self.measure(Prober(process, size, outcome))
        return beta, alpha

    def no_step(self, process: Process, outcome: Outcome) -> Routine[None]:
        """For Aᴴb = 0, since an `rmatvec` that returns zeros must not be a success."""
        self.first = abs(1 - (yield from Prober(process, 1.0, outcome).adjoint_factor()))

    def measure(self, prober: Prober) -> Routine[None]:
        """Find the products' errors, once, and start again if the iteration can adapt to them."""
        if self.quality or not self.settings.rows:
            return
        self.quality = yield from prober.quality()
        self._factors = self._factors[0], self.quality.factor
        if not self.refused and (self.mismatch or (self.precision and self.settings.adapt)):
            raise Restart

    @property
    def refused(self) -> bool:
        """A constant factor has a remedy, so a smaller one is refused."""
        limit = self._eps ** (1 / 3) if self.factor else NEAR_MATCH
        return self.settings.check_adjoint and self.first > max(limit, self.settings.rtol)

    @property
    def factor(self) -> float | None:
        """c, if `rmatvec` is c Aᴴ."""
        first, other = self._factors
        share = 0.1 if self.first > NEAR_MATCH else 0.01
        return first if abs(other - first) < share * min(abs(first), abs(first - 1)) else None

    @property
    def alarming(self) -> bool:
        return self.settings.check_adjoint and self.mismatch > ROUGH_MATCH

    @property
    def precision(self) -> float:
        """The relative error of products that round to fewer digits than the dtype's, or 0."""
        rounding, scatter, _ = self.quality or Quality()
        return rounding if max(8 * self._eps, 4 * scatter) < rounding <= COARSEST else 0.0

    @property
    def mismatch(self) -> float:
        """That of `rmatvec`, or 0 if the errors of the products explain it."""
        if not self.quality or not isfinite(self.quality.rounding):
            return 0.0
        mismatch = max(self.first, abs(self.quality.factor - 1))
        return mismatch if mismatch > max(SLACK * self._eps, 3 * self.quality.rounding) else 0.0


class ColumnNormEstimator:
    """Measures the scales when a search first depends on them."""

    def __init__(self, vectors: Vectors, space: MatrixInfo, rows: int) -> None:
        self._vectors, self._space, self._rows = vectors, space, rows
        self._columns: Array | None = None  # D over its largest entry, if the columns differ

    def review(self, assurance: Assurance, prober: Prober, basis: KrylovBasis) -> Routine[bool]:
        """Whether a search that has stopped should decide again."""
        if assurance.needs_probe():
            spread, self._columns = yield from prober.columns(self._rows, GRADED)
            if spread >= GRADED and (rows := (yield from prober.row_spread())) < GRADED / 10:
                spread = rows
            self._space.learn(spread)
            return True
        if not assurance.null or self._columns is None or basis.compression or not basis.holding:
            return False
        # The step that met the null vector lies almost along it.
        step = Coefficients(np.array(assurance.scout.projection.last_direction()), 0.0, False)
        (z,) = basis.rows.combine(unit_rows(step))
        (square,) = yield from read(self._vectors, self._vectors.square(z * self._columns))
        return assurance.revises(sqrt(square))


# The least σ² to test for, in units of eps‖B‖². Rounding moves the Ritz values by a few such units.
RESOLUTION = 100.0


class Confirmation:
    """Bounds the singular values of a matrix of m rows, which is `unit` times the subproblem's."""

    def __init__(self, m: int, unit: float) -> None:
        self._m, self._unit = m, unit
        self._failed = False  # a probe is not repeated for the other goals of a Krylov space

    def attempt(self, search: Search, prober: Prober) -> Routine[None]:
        """Raise `MatrixInfo.probable_least` until it bounds the error of x by `TARGET_ERROR`, if A allows that.

        This takes at most as many steps as the search did. `rules.stretch` is the factor by which
        the caller's `scale` may magnify a relative error.
        """
        p, rules = search.projection, search.rules
        if self._failed or not (search.assurance and p.square):
            return
        if search.assurance.unseen(p, 0.0) <= MAX_ERROR / rules.stretch:
            return
        needed = p.gradient / sqrt(p.square) / (TARGET_ERROR / rules.stretch) - p.multiplier
        shift = max(needed, RESOLUTION * rules.eps * p.matrix.norm**2)
        if _has_ritz_value_below(p.matrix, shift):
            return
        if (yield from prober.exceeds(sqrt(shift) * self._unit, self._m, p.matrix.k)):
            rules.space.probable_least = max(rules.space.probable_least, sqrt(shift))
        else:
            self._failed = True


def _has_ritz_value_below(matrix: Bidiagonal, shift: float) -> bool:
    """Whether BᵀB − shift · I has a pivot that is not positive. A probe would then be wasted."""
    eliminated = 0.0
    for alpha, (beta2, _, coupling) in zip(matrix.alpha, matrix.columns, strict=False):
        pivot = alpha * alpha + beta2 - shift - eliminated
        if not pivot > 0:
            return True
        eliminated = coupling * coupling / pivot
    return False
