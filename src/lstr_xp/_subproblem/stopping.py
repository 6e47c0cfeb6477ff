"""The stopping rule: when a search ends, and why.

Symbols
-------
All are in the subproblem's units, where ‖b‖ = ‖Aᴴb‖ = 1.

    B       The bidiagonal matrix after k steps. ‖B‖ stands for ‖A‖, and σ is a singular value.
    x, λ    The present iterate, and its multiplier. Δ is the radius.
    g       The gradient Aᴴ(Ax − b) + λx.
    r       The residual of the damped problem, so that ‖r‖² = ‖Ax − b‖² + λ‖x‖².
    τ       trace (BᵀB)⁻¹, which is about 1/σ² for B's least σ.
    k₁      The k at which the search left the state ITERATING.

The *rounding floor* is the gradient that rounding alone can cause. A *null vector* is a singular
vector whose σ is a rounded zero. A is *graded* if a probe has found that its columns or rows differ
greatly in norm. `rounding_floor.py` explains all three, and `StoppingMode` lists the modes.

Why the gradient is not enough
------------------------------
A small gradient says nothing of singular values that the Krylov space has not seen yet, so no
estimate from B can excuse a stop. Only three things can: λ > 0, which bounds the error of x by
‖g‖/λ; a space that is all of A's row space; and the rounding floor, below which LAPACK sees nothing
either. In the *confirming* modes, FORWARD_ERROR and ROUNDING_FLOOR, a search therefore goes on
after its gradient test. FORWARD_ERROR is the default, and a loose tolerance turns it into GRADIENT.

The gradient test (`_meets_gradient_test`)
------------------------------------------
    ‖g‖ ≤ tolerance,   or   ‖g‖ ≤ 4 eps‖B‖‖r‖,   or   ‖r‖ ≤ eps.

While ‖r‖ is still above a noise norm, only the last two count. In the modes GRADIENT and GALAHAD,
the test is also met once the gradient has rebounded (`observe`). Before `min_iter` there is no
success but STEIHAUG_TOINT, unless rounding has ended the progress.

States, and the moves between them (`decide`, `observe`, `_move`)
-----------------------------------------------------------------
A search starts in FAR. There, no test is made while ‖g‖ > tolerance + 10⁴ eps‖B‖ and k < `max_iter`
(`is_far`), since none could hold. A search that may end with a large gradient starts in ITERATING:
one with an early stop, with `max_boundary_iter`, or with a noise norm and an unmatched adjoint.

    FAR          → ITERATING     In a confirming mode: `is_far` fails. In the others, which have no
                                 further states: ‖g‖ ≤ 10⁴ eps‖B‖ inside the region.
    ITERATING    → CONFIRMING    The gradient test is met.
    ITERATING or
    CONFIRMING   → BELOW_FLOOR   λ does not damp null vectors (see the next move), and the iterate
                                 for λ = 0 has reached the floor. That is ‖g‖ ≤ 4 eps‖B‖‖r‖, with
                                 more for long sums; or ‖r‖ ≤ (10 + min(‖B‖‖x‖, 1000)) eps; or a
                                 gradient that has rebounded by a factor of 100.
    BELOW_FLOOR  → CONFIRMING    λ has grown, and damps null vectors: Wedin's estimate of the
                                 rounding error is at most 10⁻³ even for a singular A.

Verdicts, in the order in which they are tried whenever `is_far` fails
----------------------------------------------------------------------
    In any state (`decide`):
      STEIHAUG_TOINT        It was asked for, ‖x‖ > Δ, and the state is not BELOW_FLOOR.
    In the modes GRADIENT and GALAHAD (`_test_gradient`):
      GRADIENT_MET          The gradient test is met, and `GalahadStoppingTest` does not wait.
    In CONFIRMING and BELOW_FLOOR (`_test_forward_error`):
      FLOOR_REACHED         In the mode ROUNDING_FLOOR: the state is BELOW_FLOOR, or ‖g‖ ≤ eps/4.
      WHOLE_SPACE           k = min(m, n) with orthogonal vectors, and there is no null vector.
      ERROR_BOUNDED         The gradient test is met, and min(‖g‖/s², ‖r‖/s) ≤ 10⁻³‖x‖. Here s² is
                            λ plus the square of any known lower bound on σ. The 10⁻³ is divided by
                            the magnification of `scale`, and multiplied by `derivative_share`.
                            Below the floor, the gradient must still be falling, and the inequality
                            of COLUMN_NORMS_NEEDED must fail.
    In BELOW_FLOOR only (`_test_below_floor`). Those marked * need an A that is not graded:
      NULL_VECTOR           1/√τ ≤ 16 eps‖B‖. `MatrixInfo` says when the level differs from 16.
      COLUMN_NORMS_NEEDED*  eps‖b‖ over the least column norm may be 1% of x, so A is to be probed.
      NOTHING_DEEPER        The gradient still falls, and one of three tests holds: it is 256 times
                            below the floor; αₖ₊₁ ≤ eps‖B‖; or the error is at most 10⁻³‖x‖ even for
                            the least σ that could still show in r.
      WELL_CONDITIONED*     The gradient still falls, k > 2k₁, ‖B‖²τ ≤ 10⁴k, and eps < 10⁻⁵.
      LOST_IN_ROUNDING*     The gradient has stalled, and eps‖B‖‖r‖τ > ‖x‖. LAPACK could not resolve
                            the σ that causes the stall either, so it counts as zero.
      BREAKDOWN             g = 0.
    In CONFIRMING and BELOW_FLOOR again:
      BUDGET_SPENT          k ≥ max(4k₁, k₁ + 200).
    Until the gradient test is met (`_test_fraction`):
      FRACTION_REACHED      The decrease ‖b‖ − ‖Ax − b‖ is certainly the fraction asked for.
    In any state (`_test_limits`):
      MAX_ITER              k ≥ `max_iter`; or g = 0, but no test above has held.
      MAX_BOUNDARY_ITER     `max_boundary_iter` steps have followed the first one with ‖x‖ > Δ.
      RESIDUAL_STALLED      With an unmatched adjoint, the trend of ‖r‖ would miss a noise norm even
                            at 4 · `max_iter`, and ‖g‖ ≤ 4 · mismatch · ‖B‖‖r‖.

The loop in `_iteration/lstr.py` can also end a search, for the time limit, the callback or a faulty
product. After a verdict below the floor it may probe A, and the rule then decides again.

From the verdict to the status and the warning
----------------------------------------------
`conclude` chooses the iterate: below the floor, the best one of `RoundingFloorMonitor`. The status
is CONVERGED for every verdict that `STATUS_OF_VERDICT` does not list, and for a limit that came
after the gradient test. It is NOISE_TOO_SMALL instead if ‖r‖ is still above a noise norm. The
status stands only if x passes `_iteration/verification.py`. If x is sent back, the search goes on
in the mode GRADIENT.

In a confirming mode, a converged x gets a warning if its rounding error or its remaining error may
exceed 1%. The first does not depend on the verdict. `errors.remaining_error` gives the second:

    Verdict                                   `Evidence`       Remaining error
    FLOOR_REACHED, WHOLE_SPACE,               is_exhaustive    0
    NOTHING_DEEPER; ERROR_BOUNDED if it is
    below the floor
    The other verdicts of BELOW_FLOOR only    is_final         0
    ERROR_BOUNDED above the floor,            neither          The bound from λ or a known σ. It is
    BUDGET_SPENT, or a limit                                   infinite if there is neither.

There are two exceptions below the floor. For a graded A, the last two rows give way to an estimate
from the least column norm. And the error is infinite if the floor's monitor has withheld an
iterate.

The thresholds are heuristic unless a reason is given, and `nox -s stress` checks them.
"""

from enum import Enum, auto
from math import inf, log2, sqrt
from typing import Final, NamedTuple

from .._settings import Settings, StoppingMode
from .._status import LIMIT_STATUSES, Status
from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .early_stop import best_gain_bound, decrease, gain
from .errors import (
    MAX_ERROR,
    Accuracy,
    Evidence,
    NullVectorCheck,
    damps_null_vectors,
    remaining_error_bound,
    rounding_of_b_matters,
)
from .goal import NoiseNorm, Radius
from .per_item import maximum, minimum, where
from .rounding_floor import (
    FAR_FROM_FLOOR,
    NULL_LEVEL,
    MatrixInfo,
    ReboundDetector,
    RoundingFloorMonitor,
    floor_level,
    is_backward_stable,
)
from .secular import MultiplierTracker

# The budget for confirming x: so many times the iterations to the gradient test, or so many more.
BUDGET_FACTOR = 4
BUDGET_EXTRA = 200
# How far below the floor a search looks. The floor is a worst case, and LAPACK's errors are
# typically smaller by this factor.
DEPTH_BELOW_FLOOR = 2.0**-8
# In the mode ROUNDING_FLOOR, a gradient below this many times eps is the rounding of b.
ROUNDED_GRADIENT = 0.25
# The error of λ dx/dλ may be this many times `TARGET_ERROR`, which makes it `MAX_ERROR`.
DERIVATIVE_ALLOWANCE = 10
# A residual below this many times eps is the rounding of b. But if the last step cut it to less
# than the share `SUDDEN_DROP`, it may instead be the residual of rows with a small weight.
ROUNDED_RESIDUAL = 3
SUDDEN_DROP = 1e-3
# A is well conditioned if the mean of ‖B‖²/σ² over B's singular values is at most this.
WELL_CONDITIONED_TRACE = 1e4
# An eps above this is that of rounded products. Their floor comes early, and hides more of x.
COARSE_EPS = 1e-5
# A may be graded if the entries of Aᴴb have a ratio below this many times √eps.
UNEVEN_ENTRIES = 10
# A residual may stall only from this iteration on. An earlier plateau is cheap to wait out.
LEAST_STALL_ITERATIONS = 200
# Its trend is extrapolated for so many doublings of k beyond `max_iter`, since it may improve.
SPARE_DOUBLINGS = 2


class State(Enum):
    """How far a search has come. The module's docstring has the moves."""

    FAR = auto()
    ITERATING = auto()
    CONFIRMING = auto()
    BELOW_FLOOR = auto()


class Verdict(Enum):
    """Whether a search ends at the present k, and why. The module's docstring has the tests."""

    CONTINUE = auto()
    STEIHAUG_TOINT = auto()
    GRADIENT_MET = auto()
    FLOOR_REACHED = auto()
    WHOLE_SPACE = auto()
    ERROR_BOUNDED = auto()
    NULL_VECTOR = auto()
    NOTHING_DEEPER = auto()
    COLUMN_NORMS_NEEDED = auto()
    WELL_CONDITIONED = auto()
    LOST_IN_ROUNDING = auto()
    BREAKDOWN = auto()
    BUDGET_SPENT = auto()
    FRACTION_REACHED = auto()
    MAX_ITER = auto()
    MAX_BOUNDARY_ITER = auto()
    RESIDUAL_STALLED = auto()


# These are used at every iteration, and Python is slow to look up a member of an enum.
FAR: Final = State.FAR
ITERATING: Final = State.ITERATING
CONFIRMING: Final = State.CONFIRMING
BELOW_FLOOR: Final = State.BELOW_FLOOR
CONTINUE: Final = Verdict.CONTINUE

# Any other verdict is a convergence.
STATUS_OF_VERDICT = {
    Verdict.STEIHAUG_TOINT: Status.STEIHAUG_TOINT,
    Verdict.FRACTION_REACHED: Status.FRACTION_OPT,
    Verdict.MAX_ITER: Status.MAX_ITER,
    Verdict.MAX_BOUNDARY_ITER: Status.MAX_BOUNDARY_ITER,
    Verdict.RESIDUAL_STALLED: Status.INACCURATE,
}
# The verdicts that give `Evidence.is_exhaustive`. So does ERROR_BOUNDED below the floor.
EXHAUSTIVE_VERDICTS = Verdict.FLOOR_REACHED, Verdict.WHOLE_SPACE, Verdict.NOTHING_DEEPER
# The verdicts that give `Evidence.is_final`.
FINAL_VERDICTS = (
    Verdict.NULL_VECTOR,
    Verdict.NOTHING_DEEPER,
    Verdict.COLUMN_NORMS_NEEDED,
    Verdict.WELL_CONDITIONED,
    Verdict.LOST_IN_ROUNDING,
    Verdict.BREAKDOWN,
)


class Conclusion(NamedTuple):
    """The answer that a search gives: the solution in the kth space, with this status."""

    status: Status
    k: int
    # The answer is instead where the kth undamped step meets the boundary.
    is_steihaug_toint_point: bool = False


class StoppingRule:
    """The state of one search, and its verdict at each k.

    It reads the tracker's figures and asks it for the exact λ, but never moves it to another k.
    """

    def __init__(
        self, tracker: MultiplierTracker, accuracy: Accuracy, settings: Settings, info: MatrixInfo
    ) -> None:
        self._tracker = tracker
        self._accuracy = accuracy
        self._limits = settings.limits
        self._early_stop = settings.early_stop
        self._info = info
        # The radius and the noise norm are infinite unless they are the goal.
        goal = tracker.goal
        self.radius: float = goal.radius if isinstance(goal, Radius) else inf
        self.noise: float = goal.noise if isinstance(goal, NoiseNorm) else inf

        # What is required at present. The methods under "After the search" can change it.
        self._confirms_x = accuracy.mode.confirms_x
        self.tolerance: float = accuracy.tolerance
        self.min_iter = settings.limits.min_iter
        self.fraction = settings.early_stop.fraction if self.radius < inf else 1.0
        self.wants_steihaug_toint = settings.early_stop.steihaug_toint and self.radius < inf
        self._may_stall = self.noise < inf and accuracy.adjoint_mismatch > 0

        # These stops need no small gradient, so a search that has one of them is never FAR.
        has_boundary_limit = settings.limits.max_boundary_iter is not None
        is_watched = self.has_early_stop or has_boundary_limit or self._may_stall
        self.state: State = ITERATING if is_watched else FAR
        self.verdict: Verdict = CONTINUE
        self._far_level = FAR_FROM_FLOOR * accuracy.eps
        self._is_at_boundary = False

        # The figures of the modes GRADIENT and GALAHAD.
        self._rebound = ReboundDetector(accuracy.eps)
        self._is_at_least_gradient = False
        self._galahad_test = GalahadStoppingTest(settings.limits.max_iter)

        # The figures of the states CONFIRMING and BELOW_FLOOR.
        matrix = tracker.iterate.matrix
        self.floor = RoundingFloorMonitor(matrix, accuracy.eps, info, accuracy.tolerance)
        self.has_null_vector = False
        self._null_vector_check = NullVectorCheck.NONE
        self._first_met = 0
        self._last_met = 0
        self._derivative_share = 0.0
        self._is_final = False
        self._is_exhaustive = False

        # The findings, for the verification of x.
        self.evidence = Evidence()
        # The limit, if any, that ended the search after its gradient test was met.
        self.limit: Status | None = None
        # An upper bound on the best possible ‖b‖² − ‖r‖².
        self.best_gain = inf

    @property
    def has_early_stop(self) -> bool:
        """Whether the search may end while its gradient is still large."""
        return self.wants_steihaug_toint or self.fraction < 1

    @property
    def best_k(self) -> int:
        """While x is being confirmed, the best iterate so far; and otherwise 0."""
        if self.state is BELOW_FLOOR:
            return self.floor.best_k
        return self._last_met if self.state is CONFIRMING else 0

    # At each iteration

    def is_far(self, iterate: DampedLsqr) -> bool:
        """Whether the verdict is sure to be CONTINUE. Most iterations make no other test."""
        return (
            self.state is FAR
            and iterate.k < self._limits.max_iter
            and iterate.gradient > self.tolerance + self._far_level * iterate.matrix.norm
        )

    def stops_at_boundary(self) -> bool:
        """Below the floor it may be a null vector that crosses, so the search must go on."""
        return self.wants_steihaug_toint and self.state is not BELOW_FLOOR

    def observe(self, iterate: DampedLsqr) -> int:
        """Take in a new iterate that is not far. Returns the k at which the search is to stand.

        That is the iterate's own k, unless the gradient has rebounded in a mode that has no state
        BELOW_FLOOR. The search then goes back to its least gradient, which meets the gradient test.
        """
        if self._tracker.crossing:
            self._is_at_boundary = self.stops_at_boundary()
            return iterate.k
        if self.state is FAR:
            if iterate.gradient > self._far_level * iterate.matrix.norm:
                return iterate.k
            self.state = ITERATING
        if iterate.multiplier or self._confirms_x:
            return iterate.k
        if not self._rebound.detects_rebound(iterate):
            return iterate.k
        self._is_at_least_gradient = True
        return self._rebound.best_k

    def decide(self) -> Verdict:
        """The verdict on the tracker's present iterate."""
        if self.is_far(self._tracker.iterate):
            return CONTINUE
        # The other modes stay FAR until `observe` has to watch for a rebound.
        if self.state is FAR and self._confirms_x:
            self.state = ITERATING
        verdict: Verdict
        if self._is_at_boundary:
            verdict = Verdict.STEIHAUG_TOINT
        else:
            verdict = self._test_success()
            # The tracker's λ may be an old one. A test that holds there is made again at λₖ.
            if verdict is not CONTINUE:
                verdict = self._test_success() if self._tracker.solve() else CONTINUE
            if verdict is CONTINUE:
                verdict = self._test_limits()
        self.verdict = verdict
        return verdict

    def status_of(self, verdict: Verdict) -> Status:
        """The status of a search that this verdict has ended."""
        convergence = Status.NOISE_TOO_SMALL if self._is_above_noise() else Status.CONVERGED
        return STATUS_OF_VERDICT.get(verdict, convergence)

    def _test_success(self) -> Verdict:
        iterate = self._tracker.iterate
        is_at_rounding_limit = self._is_at_least_gradient or is_backward_stable(
            iterate, self._accuracy.eps
        )
        is_met = self._meets_gradient_test(iterate, is_at_rounding_limit)
        cannot_improve = iterate.gradient == 0 or (is_at_rounding_limit and not iterate.multiplier)
        is_too_soon = iterate.k < self.min_iter and not cannot_improve
        if self._confirms_x and iterate.k:
            self._move(iterate, is_met)
            verdict = self._test_forward_error(iterate, is_met, is_too_soon)
            self._record_findings(verdict, is_too_soon)
        else:
            verdict = self._test_gradient(iterate, is_met and not is_too_soon, is_at_rounding_limit)
        if verdict is CONTINUE and not is_too_soon and not self.best_k:
            return self._test_fraction(iterate)
        return verdict

    def _meets_gradient_test(self, iterate: DampedLsqr, is_at_rounding_limit: bool) -> bool:
        """A small gradient does not prove that the residual cannot fall to a noise norm."""
        return is_at_rounding_limit or (
            iterate.gradient <= self.tolerance and not self._is_above_noise()
        )

    def _is_above_noise(self) -> bool:
        return self.noise < inf and not self._tracker.crossing

    def _test_gradient(
        self, iterate: DampedLsqr, is_met: bool, is_at_rounding_limit: bool
    ) -> Verdict:
        if not is_met:
            return CONTINUE
        may_wait = self._accuracy.mode is StoppingMode.GALAHAD and not is_at_rounding_limit
        if may_wait and self._galahad_test.waits(iterate):
            return CONTINUE
        return Verdict.GRADIENT_MET

    def _move(self, iterate: DampedLsqr, is_met: bool) -> None:
        """Make the moves between ITERATING, CONFIRMING and BELOW_FLOOR."""
        is_damped = bool(iterate.multiplier) and damps_null_vectors(iterate, self._accuracy.eps)
        if not is_damped:
            self.floor.advance(iterate.k)
        is_below_floor = not is_damped and self.floor.best_k > 0
        self.has_null_vector = is_below_floor and self.floor.has_null_vector()
        if is_met or is_below_floor:
            self._first_met = self._first_met or iterate.k
            self._last_met = iterate.k
        if is_below_floor:
            self.state = BELOW_FLOOR
        elif self._first_met:
            self.state = CONFIRMING

    def _test_forward_error(self, iterate: DampedLsqr, is_met: bool, is_too_soon: bool) -> Verdict:
        eps = self._accuracy.eps
        is_below_floor = self.state is BELOW_FLOOR
        if self.state is ITERATING or (is_too_soon and not is_below_floor):
            return CONTINUE
        is_rounding_of_b = is_below_floor or iterate.gradient <= ROUNDED_GRADIENT * eps
        if is_rounding_of_b and self._accuracy.mode is StoppingMode.ROUNDING_FLOOR:
            return Verdict.FLOOR_REACHED
        if iterate.k == self._info.whole_dimension and not self.has_null_vector:
            self._last_met = iterate.k
            return Verdict.WHOLE_SPACE
        if is_met and self._is_error_bounded(iterate) and not self._may_hold_noise(iterate):
            return Verdict.ERROR_BOUNDED
        verdict = self._test_below_floor(iterate) if is_below_floor else CONTINUE
        if verdict is CONTINUE and is_budget_spent(iterate.k, self._first_met):
            return Verdict.BUDGET_SPENT
        return verdict

    def _record_findings(self, verdict: Verdict, is_too_soon: bool) -> None:
        """Note what a verdict of `_test_forward_error` means for the `Evidence`.

        The finding that the search is exhaustive stands for as long as it stays below the floor,
        even if the test that gave it fails at the exact λ.
        """
        self._is_final = verdict in FINAL_VERDICTS
        is_below_floor = self.state is BELOW_FLOOR
        if verdict in EXHAUSTIVE_VERDICTS or (is_below_floor and verdict is Verdict.ERROR_BOUNDED):
            self._is_exhaustive = True
        elif not (is_below_floor or is_too_soon):
            self._is_exhaustive = False

    def _is_error_bounded(self, iterate: DampedLsqr) -> bool:
        """Whether λ, or a known σ, leaves no room for an error in x or in dx/dλ."""
        accuracy = self._accuracy
        is_at_rounding_limit = is_backward_stable(iterate, accuracy.eps)
        if not (is_at_rounding_limit or iterate.gradient <= accuracy.preferred_tolerance):
            return False
        error: float = remaining_error_bound(iterate, self._info.sigma_min)
        if error > accuracy.target_error or is_at_rounding_limit or not iterate.multiplier:
            return error <= accuracy.target_error
        # The share costs O(k) and hardly changes from here on, so it is computed once.
        if not self._derivative_share:
            self._derivative_share = derivative_share(iterate)
        return error <= accuracy.target_error * self._derivative_share

    def _may_hold_noise(self, iterate: DampedLsqr) -> bool:
        """Whether the iterate may have null vectors, or the magnified rounding of b, in it."""
        if self.state is not BELOW_FLOOR:
            return False
        has_stalled = self.floor.best_k < iterate.k
        return has_stalled or rounding_of_b_matters(iterate, self._accuracy.eps, self._info)

    def _test_below_floor(self, iterate: DampedLsqr) -> Verdict:
        """Go on while the gradient falls cheaply, and follow a stall to see what causes it."""
        if self.has_null_vector:
            return Verdict.NULL_VECTOR
        accuracy, info, floor = self._accuracy, self._info, self.floor
        trace = floor.inverse_trace.value
        is_falling = floor.best_k == iterate.k
        if rounding_of_b_matters(iterate, accuracy.eps, info):
            # So far only the entries of Aᴴb may suggest that A has small columns.
            if not info.is_graded:
                return Verdict.COLUMN_NORMS_NEEDED
        elif is_falling:
            if is_nothing_deeper(iterate, floor.undamped, floor.residual_ratio, accuracy, info):
                return Verdict.NOTHING_DEEPER
            is_enough = is_well_conditioned_after_doubling(
                iterate, accuracy.eps, self._first_met, trace
            )
            if is_enough and not info.is_graded:
                return Verdict.WELL_CONDITIONED
        elif not info.is_graded and is_lost_in_rounding(floor.undamped, accuracy.eps, trace):
            return Verdict.LOST_IN_ROUNDING
        return CONTINUE if iterate.gradient else Verdict.BREAKDOWN

    def _test_fraction(self, iterate: DampedLsqr) -> Verdict:
        if self.fraction == 1 or self._early_stop.is_retrospective:
            return CONTINUE
        self.best_gain = best_gain_bound(iterate, self.radius)
        if decrease(gain(iterate, self.radius)) >= self.fraction * decrease(self.best_gain):
            return Verdict.FRACTION_REACHED
        return CONTINUE

    def _test_limits(self) -> Verdict:
        iterate, crossing, limits = self._tracker.iterate, self._tracker.crossing, self._limits
        # After a breakdown the space cannot grow, which is as good as having reached the limit.
        if iterate.k >= limits.max_iter or not iterate.gradient:
            return Verdict.MAX_ITER
        is_limited = crossing and limits.max_boundary_iter is not None
        if is_limited and iterate.k - crossing >= (limits.max_boundary_iter or 0):
            return Verdict.MAX_BOUNDARY_ITER
        if self._may_stall and not self.best_k and self._has_residual_stalled(iterate):
            return Verdict.RESIDUAL_STALLED
        return CONTINUE

    def _has_residual_stalled(self, iterate: DampedLsqr) -> bool:
        """Whether a search for a noise norm is futile, as `rmatvec` is not the adjoint of `matvec`.

        The bases of such a pair are not orthogonal, so the recurred residual may settle above the
        noise norm for ever. It has stalled if it would still miss that norm, were each doubling of
        k to gain as much as the last did. A matched pair has plateaus too, so LSQR's backward-error
        test must also hold, for a change in A as large as the mismatch.
        """
        if self._tracker.crossing or iterate.k < max(LEAST_STALL_ITERATIONS, self._limits.min_iter):
            return False
        residual = sqrt(iterate.objective)
        last_fall = sqrt(self._tracker.logged_objective(iterate.k // 2)) - residual
        doublings = log2(self._limits.max_iter / iterate.k) + SPARE_DOUBLINGS
        would_miss = residual - doublings * last_fall > self.noise
        mismatch_floor = floor_level(iterate, self._accuracy.adjoint_mismatch)
        return would_miss and bool(iterate.gradient <= mismatch_floor)

    # After the search

    def needs_column_norms(self) -> bool:
        """Whether the search has ended where small rows or columns of A could hide a σ.

        `ColumnNormEstimator` then probes A, and the rule decides again with what was found.
        """
        if self.state is not BELOW_FLOOR or self._info.is_probed or self._is_exhaustive:
            return False
        has_stalled = self.floor.best_k < self.floor.undamped.k
        return has_stalled or self.has_null_vector or may_be_graded(self._accuracy.eps, self._info)

    def check_null_vector(self, column_share: float) -> bool:
        """Whether the suspected null vector z is a true singular vector after all.

        Rounding is relative to each column. With the column norms in D, `column_share` is
        ‖Dz‖/‖D‖, and a null vector has ‖Az‖ of about eps‖Dz‖. B is not quite as exact as each
        column, so only ‖Az‖ > √eps‖Dz‖ clears z. Between the two, x is in doubt.
        """
        eps, info, floor = self._accuracy.eps, self._info, self.floor
        reciprocal = sqrt(floor.inverse_trace.value) * floor.undamped.matrix.norm * column_share
        relative_sigma = 1 / reciprocal if reciprocal else 0.0
        # A true singular vector lowers the null level. If that would not fall, nothing would
        # change.
        lowers_level = NULL_LEVEL * column_share < info.null_level
        is_true = relative_sigma > sqrt(eps) and lowers_level
        if not relative_sigma > NULL_LEVEL * info.growth * eps:
            self._null_vector_check = NullVectorCheck.ROUNDING
        elif is_true:
            self._null_vector_check = NullVectorCheck.NONE
        else:
            self._null_vector_check = NullVectorCheck.AMBIGUOUS
        return is_true

    def conclude(self, status: Status) -> Conclusion:
        """Choose the answer of a search that has ended with this status."""
        best_k = self.best_k
        is_below_floor = self.state is BELOW_FLOOR
        if self._confirms_x:
            self._end_confirmation()
        tracker = self._tracker
        is_usable = is_below_floor or status is Status.CONVERGED or status in LIMIT_STATUSES
        if not (best_k and is_usable):
            return Conclusion(status, tracker.iterate.k, self._is_at_boundary)
        has_crossed = 0 < tracker.crossing <= best_k
        self._is_at_boundary = self.wants_steihaug_toint and has_crossed
        if self._is_at_boundary:
            return Conclusion(Status.STEIHAUG_TOINT, tracker.crossing, True)
        self._is_at_least_gradient = is_below_floor
        # A limit that only cut the confirmation short is no failure, though x may get a warning.
        if status in LIMIT_STATUSES:
            self.limit = status
        if status in (Status.CALLBACK, Status.NOT_FINITE):
            return Conclusion(status, best_k)
        misses_noise = self.noise < inf and not has_crossed
        return Conclusion(Status.NOISE_TOO_SMALL if misses_noise else Status.CONVERGED, best_k)

    def _end_confirmation(self) -> None:
        self.evidence = Evidence(
            is_below_floor=self.state is BELOW_FLOOR,
            is_exhaustive=self._is_exhaustive,
            is_final=self._is_final,
            has_null_vector=self.has_null_vector,
            null_vector_check=self._null_vector_check,
            has_withheld_iterate=self.floor.has_withheld_iterate,
        )
        self._confirms_x = False
        self.state = ITERATING
        self.has_null_vector = False

    def require_iterations(self, min_iter: int) -> None:
        self.min_iter = max(self.min_iter, min_iter)

    def tighten(self, tolerance: float) -> None:
        """Ask for a smaller gradient, and for half of the decrease that `fraction` gives up."""
        self.tolerance = tolerance
        self.fraction = (1 + self.fraction) / 2

    def discard_evidence(self) -> int:
        """Claim nothing beyond the gradient test. Returns k₁ the first time, and then 0."""
        first_met = self._first_met
        self._first_met = 0
        self.evidence = Evidence()
        return first_met

    def reset(self) -> None:
        """Return to the original tolerance, for a search that has gone back to k₁."""
        self.tolerance = self._accuracy.tolerance
        self._is_at_least_gradient = False
        self._is_at_boundary = False


class GalahadStoppingTest:
    """The lighter rule of the GALAHAD interface, which trusts the singular values of B."""

    def __init__(self, max_iter: int) -> None:
        # The wait must never turn a success into a failure at the iteration limit.
        self._last_k = max_iter / 2
        self._safe_gradient = inf

    def waits(self, iterate: DampedLsqr) -> bool:
        """Whether both ‖r‖² and x may still be 1% off, although the gradient test is met.

        That takes an ill-conditioned problem with a small residual. It is given as many iterations
        again.
        """
        x_norm = sqrt(iterate.y_squared)
        if iterate.k >= self._last_k or iterate.gradient * x_norm <= MAX_ERROR * iterate.objective:
            return False
        if iterate.gradient <= self._safe_gradient:
            self._safe_gradient = MAX_ERROR * x_norm / iterate.inverse_norm()
            self._last_k = min(self._last_k, 2 * iterate.k)
        return bool(iterate.gradient > self._safe_gradient)


# The inequalities. They take vectors too, for `_batch/search.py`.


def derivative_share(iterate: DampedLsqr) -> PerItem:
    """The factor, at most 1, by which the error of x must be reduced for the sake of dx/dλ.

    λ dx/dλ has at most the error of x, but may be as short as λ · `inverse_quotient` · ‖x‖.
    The multiplier itself and the gradients of a solve depend on it.
    """
    return minimum(1.0, DERIVATIVE_ALLOWANCE * iterate.multiplier * iterate.inverse_quotient())


def is_nothing_deeper(
    iterate: DampedLsqr,
    undamped: DampedLsqr,
    residual_ratio: PerItem,
    accuracy: Accuracy,
    info: MatrixInfo,
) -> PerItem:
    """Whether anything that lies further below the floor is beyond LAPACK too, or cannot matter."""
    eps, a_norm = accuracy.eps, iterate.matrix.norm
    # Aᴴr rounds column by column, so a small column lowers the depth that can be reached.
    depth = minimum(DEPTH_BELOW_FLOOR, info.spread)
    is_deep = undamped.gradient <= depth * floor_level(undamped, eps)

    # If the next α is rounding error, so is the next basis vector. That ends the search, unless λ
    # is small enough for such a vector to matter, and yet large enough for LAPACK to resolve it.
    next_alpha = iterate.matrix.alpha[iterate.k]
    has_broken_down = (depth == DEPTH_BELOW_FLOOR) & (next_alpha <= eps * a_norm)
    is_damped_enough = remaining_error_bound(iterate, 0.0) <= accuracy.target_error
    has_broken_down = has_broken_down & ((iterate.multiplier == 0) | is_damped_enough)

    # The least σ that could still show in r: that of the least column if r is only the rounding of
    # b, and otherwise the null level.
    fits_b = (undamped.objective**0.5 <= ROUNDED_RESIDUAL * eps) & (residual_ratio > SUDDEN_DROP)
    null_sigma = NULL_LEVEL * eps * a_norm * depth / DEPTH_BELOW_FLOOR
    sigma_min = where(fits_b, info.spread * a_norm, null_sigma)
    is_bounded = remaining_error_bound(iterate, sigma_min) <= accuracy.target_error
    return is_deep | has_broken_down | is_bounded


def is_well_conditioned_after_doubling(
    iterate: DampedLsqr, eps: float, first_met: PerItem, inverse_trace: PerItem
) -> PerItem:
    """Whether B is still well conditioned, after twice the iterations of the gradient test."""
    is_well_conditioned = (
        inverse_trace * iterate.matrix.norm**2 <= WELL_CONDITIONED_TRACE * iterate.k
    )
    return (eps < COARSE_EPS) & (iterate.k > 2 * first_met) & is_well_conditioned


def is_lost_in_rounding(undamped: DampedLsqr, eps: float, inverse_trace: PerItem) -> PerItem:
    """Whether rounding could change what a stalled search is finding by as much as all of x."""
    change = eps * undamped.matrix.norm * undamped.objective**0.5 * inverse_trace
    return change > undamped.y_squared**0.5


def is_budget_spent(k: int, first_met: PerItem) -> PerItem:
    return k >= maximum(BUDGET_FACTOR * first_met, first_met + BUDGET_EXTRA)


def may_be_graded(eps: float, info: MatrixInfo) -> PerItem:
    """Whether the entries of Aᴴb differ so much that A may have small rows or columns."""
    return info.spread < UNEVEN_ENTRIES * eps**0.5
