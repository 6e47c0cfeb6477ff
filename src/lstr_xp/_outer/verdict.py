"""The true status of the loop's last point, and what can be said of its error."""

from math import inf, sqrt

from .._iteration.diagnostics import UNMATCHED_TOLERANCE
from .._iteration.messages import next_power_of_ten
from .._iteration.outcome import ErrorEstimates, Outcome, Remarks
from .._status import LIMIT_STATUSES, Status
from .._subproblem.errors import NOISE_TOLERANCE, PROMISED_TOLERANCES, TARGET_ERROR
from .loop import Loop
from .pencil import Pencil


def judged(pencil: Pencil, loop: Loop, status: Status, adapt: bool) -> Outcome:
    """An outcome that still lacks x and its norms. If `adapt`, no tolerance was given."""
    outcome = Outcome(status=status, errors=ErrorEstimates(is_single=pencil.vectors.is_single))
    outcome.errors.is_coarse, notes = pencil.eps > pencil.vectors.eps, [pencil.A.note]
    notes.append(pencil.L.note and f"For the regularizer: {pencil.L.note}")
    is_alarming = pencil.A.inspection.is_alarming or pencil.L.inspection.is_alarming
    settled, tolerance = loop.steering.holds(loop.point), loop.corrector.tolerance
    unmatched = (
        UNMATCHED_TOLERANCE * pencil.reference if adapt and pencil.inspection.mismatch else 0.0
    )
    if status in LIMIT_STATUSES and settled and loop.gradient <= tolerance and loop.point.measured:
        outcome.status = Status.CONVERGED  # the limit only cut the extra work short
    elif (
        status is Status.INACCURATE and settled and loop.gradient <= PROMISED_TOLERANCES * unmatched
    ):
        outcome.status, tolerance = Status.CONVERGED, unmatched
        notes.append(f"The tolerance was raised to {UNMATCHED_TOLERANCE:.0e}.")
    if outcome.status is Status.CONVERGED:
        unreachable = tolerance < pencil.eps * pencil.reference
        if unreachable and loop.gradient > PROMISED_TOLERANCES * tolerance:
            outcome.status = Status.PRECISION_LIMIT
        elif not (loop.steering.fixed or loop.steering.is_radius):
            _fit_to_noise(pencil, loop, outcome)
    if outcome.status is Status.CONVERGED:
        _assess(pencil, loop, outcome)
    elif outcome.status in (Status.INACCURATE, Status.PRECISION_LIMIT):
        notes.append(_remedy(pencil, loop))
    outcome.remarks = Remarks(" ".join(filter(None, notes)), is_alarming)
    return outcome


def _fit_to_noise(pencil: Pencil, loop: Loop, outcome: Outcome) -> None:
    """The rounding of r may explain a miss, but cannot excuse one."""
    steering, point, noise = loop.steering, loop.point, loop.steering.target
    miss, slack = point.residual - noise, NOISE_TOLERANCE * noise + 100 * pencil.eps * pencil.b_norm
    if miss > slack and not steering.lam:
        outcome.status = Status.NOISE_TOO_SMALL
    elif miss > slack or (-miss > slack and steering.lam < steering.most):
        outcome.status = Status.PRECISION_LIMIT


def _assess(pencil: Pencil, loop: Loop, outcome: Outcome) -> None:
    """Fill in the bound on the error of x, and the estimates that `accuracy_warning` warns of."""
    steering, point, last, error = loop.steering, loop.point, loop.last_careful, loop.error()
    if not pencil.inspection.mismatch and (steering.fixed or (steering.is_radius and pencil.plain)):
        # A constraint costs a factor of 2, and along the path ‖δx‖² ≤ δ‖x‖².
        inside = 0.0 if steering.fixed or not steering.lam else 1 - point.penalty / steering.target
        outcome.errors.condition = loop.condition()
        outcome.errors.bound = error if steering.fixed else 2 * error + sqrt(3 * abs(inside))
    if loop.corrector.strict and steering.is_vague(point):
        outcome.errors.rounding = inf
    if (
        outcome.errors.rounding
        or not loop.corrector.strict
        or error <= TARGET_ERROR
        or not point.norm
    ):
        return
    if not loop.is_vouched_for():
        outcome.errors.rounding = inf  # Rounding kept x from being confirmed, unless a limit did.
    elif last:
        outcome.errors.rounding = last.rounding / pencil.rounding_scale(point, last.size)
        outcome.errors.remaining = last.unseen / point.norm
        outcome.errors.is_final = last.finished
    if loop.corrector.ending in LIMIT_STATUSES:
        outcome.errors.limit = loop.corrector.ending


def _remedy(pencil: Pencil, loop: Loop) -> str:
    if not loop.steering.holds(loop.point):
        return "No multiplier was found that meets the constraint. Use tikhonov, or a wider dtype."
    if not 0 < (reached := 2 * loop.gradient / (pencil.reference or inf)) <= 0.1:
        return "Check that A and the regularizer are linear, and have their true adjoints."
    return f"Pass rtol={next_power_of_ten(max(reached, pencil.eps))}."
