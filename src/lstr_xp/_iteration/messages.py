"""What a result's message adds to its status: what was measured, and what to try."""

from math import ceil, inf, log10

from .._status import Status
from .._subproblem.errors import MAX_ERROR
from .candidate import Candidate
from .diagnostics import COARSEST, OperatorDiagnostics
from .outcome import Outcome

BLOWN_UP = (
    "x is large and would be far smaller at a slightly larger noise_norm, so it is probably "
    "fitting noise. Raise noise_norm by 10% or more."
)
_FACTOR = "It is a constant factor: divide the adjoint's result by {:.7g}."
_LIMIT_OPTIONS = {
    Status.MAX_ITER: "max_iter",
    Status.MAX_BOUNDARY_ITER: "max_boundary_iter",
    Status.TIME_LIMIT: "time_limit",
}


def findings(answer: Candidate, inspection: OperatorDiagnostics) -> str:
    """The sentences that follow the status."""
    status, notes = answer.outcome.status, []
    if status is Status.BAD_ADJOINT:
        return _refusal(inspection)
    if inspection.precision:
        notes.append(f"The products have a limited precision of about {inspection.precision:.0e}.")
        if status is Status.CONVERGED and answer.outcome.coarse:
            notes.append("The tolerance was raised to match it.")
    if inspection.mismatch:
        notes.append(
            f"rmatvec differs from the adjoint of matvec by {inspection.mismatch:.1e}, relatively, "
            "so the gradient is the one that this pair gives."
        )
        if status is Status.CONVERGED and answer.gradient > 8 * answer.search.rules.wanted:
            notes.append(f"The tolerance was raised to {answer.search.rules.tolerance:.0e}.")
        if inspection.factor:
            notes.append(_FACTOR.format(inspection.factor))
        elif status is Status.MAX_ITER:
            notes.append("Such a pair may never converge: then correct rmatvec.")
        elif inspection.alarming:
            notes.append("x may be far off. Correct rmatvec, or accept it by check_adjoint=False.")
    if answer.blown_up:
        notes.append(BLOWN_UP)
    if status in (Status.INACCURATE, Status.PRECISION_LIMIT):
        notes.append(_remedy(answer, inspection))
    return " ".join(notes)


def doubts(outcome: Outcome) -> str:
    """Why a success may still be far off, or nothing."""
    if outcome.limit and max(outcome.rounding, outcome.unseen) > MAX_ERROR:
        option = _LIMIT_OPTIONS[outcome.limit]
        return (
            f"But x may be off by more than 1%: the search was cut short by {option} before it "
            f"could confirm x. Raise {option}; or pass a looser rtol, to accept x unconfirmed."
        )
    if outcome.coarse and max(outcome.rounding, outcome.unseen) > MAX_ERROR:
        return (
            "But x may be off by more than 1% at that precision. Regularise more, or make the "
            "products exact: turn TF32 off, or do long sums in double precision."
        )
    if outcome.rounding > MAX_ERROR or (outcome.unseen > MAX_ERROR and outcome.finished):
        remedy = (
            "Convert A and b to double precision."
            if outcome.single
            else "Centre the columns of A, pass their norms as scale, or regularise more."
        )
        return (
            f"But x may be off by more than 1%: rounding hides A's least singular values. {remedy}"
        )
    if outcome.unseen > MAX_ERROR:
        return (
            "But x may be off by more than 1%: the search for A's least singular values was cut "
            "short. Regularise more; or pass uneven column norms as scale; or lift any limit, with "
            "reorthogonalize=True and max_vectors above the number of columns."
        )
    return ""


def round_up(value: float) -> str:
    return f"1e{ceil(log10(value))}"


def _refusal(inspection: OperatorDiagnostics) -> str:
    measured = f"The relative mismatch is {inspection.first:.1e}."
    if factor := inspection.factor:
        return f"{measured} {_FACTOR.format(factor)}"
    if not inspection.settings.rows:  # the GALAHAD interface has no such option
        return measured
    return f"{measured} To go on with this pair, pass check_adjoint=False."


def _remedy(answer: Candidate, inspection: OperatorDiagnostics) -> str:
    """For an answer that missed its check."""
    quality, search = inspection.quality, answer.search
    if quality and not quality.rounding <= COARSEST and not quality.scatter > COARSEST:
        return "The products are not linear: check them for an offset, a clip or a threshold."
    steady = quality and not quality.scatter and (inspection.precision or inspection.mismatch)
    if answer.regenerated and answer.outcome.status is Status.INACCURATE and not steady:
        advice = (
            "A second pass needs products that repeat exactly. Avoid it with a larger max_vectors: "
            f"32 often does, and {search.projection.k + 1} holds the whole basis."
        )
        if quality and search.rules.tolerance < quality.scatter < COARSEST:
            advice += f" Also pass rtol={round_up(2 * quality.scatter)}."
        return advice
    if search.noise < inf and (answer.misses_noise or search.stopping.stalled):
        if inspection.mismatch:
            return "The residual misses noise_norm. Correct rmatvec, or use tikhonov."
        return "The residual misses noise_norm, which is too small for these products. Raise it."
    if not 0 < (reached := max(2 * answer.gradient, search.rules.eps)) <= 0.1:
        return "Check that A does not change during the solve, and that rmatvec is its adjoint."
    wider = answer.outcome.single and answer.outcome.status is Status.PRECISION_LIMIT
    return f"Pass rtol={round_up(reached)}{', or work in double precision' * wider}."
