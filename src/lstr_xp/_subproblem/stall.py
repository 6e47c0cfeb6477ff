"""When a search for a noise norm is futile, because `rmatvec` is not the adjoint of `matvec`.

The bases of such a pair are not orthogonal. The recurred residual ‖By − e₁‖ may then settle above
the noise norm for ever, even while the true ‖r‖ is below it.
"""

from math import log2, sqrt

from .criteria import floor
from .rules import Rules
from .secular import MultiplierTracker

LEAST_ITERATIONS = 200  # An earlier plateau is cheap to wait out.
SPARE_DOUBLINGS = 2  # The trend is extrapolated to four times `max_iter`, since it may improve.


def has_stalled(tracker: MultiplierTracker, rules: Rules, noise: float) -> bool:
    """Whether the residual would miss the noise norm, if each doubling of k gained as the last did.

    A matched pair has plateaus too. So LSQR's backward-error test must also hold, for a change in A
    as large as the mismatch: what is left to find is then below the mismatch's own error.
    """
    p = tracker.projection
    if tracker.crossing or p.k < max(LEAST_ITERATIONS, rules.min_iter):
        return False
    _, _, earlier_damped, _, _ = tracker.trace[p.k // 2]
    residual = sqrt(p.damped)
    fall = sqrt(earlier_damped) - residual
    doublings = log2(rules.max_iter / p.k) + SPARE_DOUBLINGS
    return residual - doublings * fall > noise and bool(p.gradient <= floor(p, rules.mismatch))
