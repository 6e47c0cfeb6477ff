"""What the iteration learns of A and of its products, from work beside its own steps.

======================  ==========================================  =============================
Class                   Question                                    Asked
======================  ==========================================  =============================
`OperatorDiagnostics`   Is `rmatvec` the adjoint of `matvec`, and   At the first step, and when
                        how precise are the products?               an x fails its verification
`ColumnNormEstimator`   Has A small columns or rows, which can      When a search ends below the
                        hide a singular value below the floor?      floor, and is unsure
`SigmaMinEstimator`     Are all singular values so large that the   When a limit ends a search
                        gradient bounds the error?                  after its gradient test
======================  ==========================================  =============================

A well-behaved problem pays for none of this, beyond one dot product. The random products
themselves are in `_operators/probes.py`.
"""

from collections.abc import Callable
from math import hypot, inf, isfinite, sqrt

import numpy as np

from .._backends.vectors import Vectors
from .._basis.basis import BasisState, KrylovBasis, unit_rows
from .._operators.golub_kahan import BasisRows, Column, GolubKahanProcess
from .._operators.probes import Prober, ProductErrors
from .._operators.requests import Routine, read
from .._settings import Settings
from .._subproblem.errors import MAX_ERROR
from .._subproblem.rounding_floor import GRADED_SPREAD, NULL_LEVEL, MatrixInfo
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._subproblem.stopping import StoppingRule
from .._typing import Array
from .outcome import Action, Cost

# Exact products pass the adjoint test to within this many times eps.
ADJOINT_ROUNDINGS = 32.0
# The largest mismatch in the first step that is solved without `check_adjoint=False`. Many pairs of
# a projector and a back-projector lie below it.
MAX_ACCEPTED_MISMATCH = 5e-3
# A random vector shows more of a mismatch than a smooth b does. One above this gets a warning.
MAX_SILENT_MISMATCH = 3e-2
# An unmatched pair may be slow to meet the default tolerance, so it is held to this one.
UNMATCHED_TOLERANCE = 1e-6
# A mismatch counts only if it is this many times the products' own rounding error.
MISMATCH_OVER_ROUNDING = 3
# `rmatvec` is c Aᴴ if two vectors give the same c, to this share of c and of c − 1. A small
# mismatch could agree by chance, and must agree more closely.
FACTOR_AGREEMENT = 0.1
SMALL_FACTOR_AGREEMENT = 0.01
# Products are coarse if their departure from linearity exceeds these multiples of eps, and of their
# change from one call to the next.
COARSE_OVER_EPS = 8
COARSE_OVER_SCATTER = 4
# Products that depart from linearity by more than this are not merely rounded, even to bfloat16.
MAX_PRODUCT_ERROR = 2e-2

# The norms of A's rows count as uneven below this ratio. It is stricter than that for the columns.
GRADED_ROW_SPREAD = GRADED_SPREAD / 10
# The least σ² to test for, in units of eps‖B‖². Rounding moves the Ritz values by a few such units.
LEAST_TESTED_SHIFT = 100.0


class OperatorDiagnostics:
    """Trusts the products until the first step, or the verification of x, gives it cause not to.

    It outlives a restart, and an outer loop passes it from one solve to the next.
    """

    # The settings of the latest solve.
    settings: Settings

    def __init__(self, eps: float) -> None:
        self._eps = eps
        # The relative mismatch of the adjoint in the first step.
        self.first_mismatch = 0.0
        # The products' errors on a random vector, once they have been measured.
        self.quality: ProductErrors | None = None
        # ⟨rmatvec(u), v⟩/⟨u, matvec(v)⟩ in the first step, and for a random v.
        self._first_factor = 1.0
        self._random_factor = 1.0

    def begin(self, settings: Settings) -> None:
        self.settings = settings

    def checked_first_step(
        self, process: GolubKahanProcess, rows: BasisRows | None, orthogonal: bool, cost: Cost
    ) -> Routine[tuple[Column, Action]]:
        """The first Golub-Kahan step, with the test of the adjoint: u₁ᴴAv₁ must equal α₁."""
        claimed = process.alpha
        beta, alpha, found = yield from process.checked_step(rows, orthogonal)
        self.first_mismatch = abs(found - claimed) / hypot(claimed, beta)
        self._first_factor = claimed / found if found else inf
        self._random_factor = self.quality.factor if self.quality else 1.0
        a_norm = hypot(claimed, beta, alpha)
        action = Action.PROCEED
        if self.is_refused:
            # The message will say whether the mismatch is a constant factor.
            self._random_factor = yield from Prober(process, found, cost).adjoint_factor()
        elif abs(found - claimed) > ADJOINT_ROUNDINGS * self._eps * a_norm:
            action = yield from self.measure(Prober(process, a_norm, cost))
        return (beta, alpha), action

    def check_zero_gradient(self, process: GolubKahanProcess, cost: Cost) -> Routine[None]:
        """Test the adjoint when Aᴴb = 0, since an `rmatvec` that returns zeros must not succeed."""
        factor = yield from Prober(process, 1.0, cost).adjoint_factor()
        self.first_mismatch = abs(1 - factor)

    def measure(self, prober: Prober) -> Routine[Action]:
        """Find the products' errors, once. Ask for a RESTART if the iteration can adapt to them."""
        if self.quality or not self.settings.m:
            return Action.PROCEED
        self.quality = yield from prober.product_errors()
        self._random_factor = self.quality.factor
        may_raise_tolerance = self.product_error and self.settings.tolerances.is_default
        if not self.is_refused and (self.mismatch or may_raise_tolerance):
            return Action.RESTART
        return Action.PROCEED

    @property
    def is_refused(self) -> bool:
        """Whether the mismatch gives the status BAD_ADJOINT.

        The limit is lower for an `rmatvec` that is a multiple of Aᴴ, since the message can then
        tell the caller exactly how to mend it.
        """
        limit = self._eps ** (1 / 3) if self.constant_factor else MAX_ACCEPTED_MISMATCH
        is_large = self.first_mismatch > max(limit, self.settings.tolerances.rtol)
        return self.settings.checks.refuse_mismatch and is_large

    @property
    def is_alarming(self) -> bool:
        """Whether the mismatch deserves a warning."""
        return self.settings.checks.refuse_mismatch and self.mismatch > MAX_SILENT_MISMATCH

    @property
    def constant_factor(self) -> float | None:
        """c, if `rmatvec` is c Aᴴ."""
        factor = self._first_factor
        is_large = self.first_mismatch > MAX_ACCEPTED_MISMATCH
        share = FACTOR_AGREEMENT if is_large else SMALL_FACTOR_AGREEMENT
        if abs(self._random_factor - factor) < share * min(abs(factor), abs(factor - 1)):
            return factor
        return None

    @property
    def product_error(self) -> float:
        """The relative error of products that round to fewer digits than the dtype has, or 0."""
        if not self.quality:
            return 0.0
        least = max(COARSE_OVER_EPS * self._eps, COARSE_OVER_SCATTER * self.quality.scatter)
        return self.quality.rounding if least < self.quality.rounding <= MAX_PRODUCT_ERROR else 0.0

    @property
    def mismatch(self) -> float:
        """The relative mismatch of the adjoint, or 0 if the errors of the products explain it."""
        if not self.quality or not isfinite(self.quality.rounding):
            return 0.0
        mismatch = max(self.first_mismatch, abs(self.quality.factor - 1))
        least = max(ADJOINT_ROUNDINGS * self._eps, MISMATCH_OVER_ROUNDING * self.quality.rounding)
        return mismatch if mismatch > least else 0.0


class ColumnNormEstimator:
    """Estimates the norms of A's columns and rows, when a verdict first depends on them.

    Rounding is relative to each column. So a unit vector z is a null vector only if ‖Az‖ is about
    eps‖Dz‖, with the column norms in D. In an unscaled table that can be far below eps‖A‖.
    """

    def __init__(self, vectors: Vectors, info: MatrixInfo, m: int) -> None:
        self._vectors = vectors
        self._info = info
        self._m = m
        # D over its largest entry, once it is known that the columns differ.
        self._column_norms: Array | None = None

    def review(
        self, rule: StoppingRule, basis: KrylovBasis, new_prober: Callable[[], Prober]
    ) -> Routine[Action]:
        """Ask a search that has stopped to RESUME, if there is news of A for its rule to weigh."""
        if rule.needs_column_norms():
            yield from self._probe(new_prober())
            return Action.RESUME
        holds_all_vectors = basis.state is BasisState.HOLDING
        if not (rule.has_null_vector and self._column_norms is not None and holds_all_vectors):
            return Action.PROCEED
        # The step that met the null vector lies almost along it.
        step = np.array(rule.floor.undamped.last_direction())
        (z,) = basis.rows.combine(unit_rows(Coefficients(step, 0.0, False)))
        (square,) = yield from read(self._vectors, self._vectors.square(z * self._column_norms))
        column_share = sqrt(square)
        if not rule.check_null_vector(column_share):
            return Action.PROCEED
        self._info.null_level = NULL_LEVEL * column_share
        return Action.RESUME

    def _probe(self, prober: Prober) -> Routine[None]:
        spread, self._column_norms = yield from prober.column_norms(self._m, GRADED_SPREAD)
        if spread >= GRADED_SPREAD:
            row_spread = yield from prober.row_spread()
            if row_spread < GRADED_ROW_SPREAD:
                spread = row_spread
        self._info.record_spread(spread)


class SigmaMinEstimator:
    """Confirms an x whose search met the gradient test, and was then ended by a limit.

    The error is at most ‖g‖/(σ² + λ), with σ the least singular value of A. B cannot bound σ:
    nearly collinear columns give the same steady fall of the gradient as well-conditioned ones,
    until the iteration reaches their singular value. The Krylov space of a random vector can.
    """

    def __init__(self, info: MatrixInfo, m: int, a_unit: float) -> None:
        self._info = info
        self._m = m
        self._a_unit = a_unit
        # A probe that has failed is not repeated for the other goals of a Krylov space.
        self._has_failed = False

    def confirm(self, search: Search, prober: Prober) -> Routine[None]:
        """Raise `probable_sigma_min` until it bounds the error of x, if A allows that.

        This takes at most as many steps as the search did.
        """
        iterate, accuracy = search.iterate, search.accuracy
        if self._has_failed or not iterate.y_squared:
            return
        if search.remaining_error() <= MAX_ERROR / accuracy.magnification:
            return
        needed = iterate.gradient / sqrt(iterate.y_squared) / accuracy.target_error
        resolvable = LEAST_TESTED_SHIFT * accuracy.eps * iterate.matrix.norm**2
        shift = max(needed - iterate.multiplier, resolvable)
        if iterate.matrix.has_ritz_value_below(shift):
            return
        sigma = sqrt(shift)
        steps = iterate.matrix.k
        if (yield from prober.singular_values_exceed(sigma * self._a_unit, self._m, steps)):
            self._info.probable_sigma_min = max(self._info.probable_sigma_min, sigma)
        else:
            self._has_failed = True
