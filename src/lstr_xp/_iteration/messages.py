"""The sentences that a result's message adds to its status: what was measured, and what to try."""

from math import ceil, inf, log10

from .._status import Status
from .._subproblem.errors import MAX_ERROR, PROMISED_TOLERANCES
from .._subproblem.stopping import Verdict
from .candidate import Candidate
from .diagnostics import MAX_PRODUCT_ERROR, OperatorDiagnostics
from .outcome import ErrorEstimates, Remarks

# A relative gradient above this is no rounding error, so a looser rtol is not the remedy.
LOOSEST_ADVISED_RTOL = 0.1

FITTING_NOISE = (
    "x is large and would be far smaller at a slightly larger noise_norm, so it is probably "
    "fitting noise. Raise noise_norm by 10% or more."
)
CONSTANT_FACTOR = "It is a constant factor: divide the adjoint's result by {:.7g}."
OPTION_OF_LIMIT = {
    Status.MAX_ITER: "max_iter",
    Status.MAX_BOUNDARY_ITER: "max_boundary_iter",
    Status.TIME_LIMIT: "time_limit",
}


def remarks_on(candidate: Candidate, diagnostics: OperatorDiagnostics) -> Remarks:
    """What was found out about the products and about a verified x."""
    is_alarming = candidate.is_fitting_noise or diagnostics.is_alarming
    status = candidate.outcome.status
    if status is Status.BAD_ADJOINT:
        return Remarks(_refusal(diagnostics), is_alarming)
    notes = []
    product_error = diagnostics.product_error
    if product_error:
        notes.append(f"The products have a limited precision of about {product_error:.0e}.")
        if status is Status.CONVERGED and candidate.outcome.errors.is_coarse:
            notes.append("The tolerance was raised to match it.")
    if diagnostics.mismatch:
        notes += _notes_on_mismatch(candidate, diagnostics)
    if candidate.is_fitting_noise:
        notes.append(FITTING_NOISE)
    if status in (Status.INACCURATE, Status.PRECISION_LIMIT):
        notes.append(_remedy(candidate, diagnostics))
    return Remarks(" ".join(notes), is_alarming)


def accuracy_warning(errors: ErrorEstimates) -> str:
    """Why a success may still be far off. It is empty if both estimates are within `MAX_ERROR`."""
    is_in_doubt = max(errors.rounding, errors.remaining) > MAX_ERROR
    if errors.limit and is_in_doubt:
        option = OPTION_OF_LIMIT[errors.limit]
        return (
            f"But x may be off by more than 1%: the search was cut short by {option} before it "
            f"could confirm x. Raise {option}; or pass a looser rtol, to accept x unconfirmed."
        )
    if errors.is_coarse and is_in_doubt:
        return (
            "But x may be off by more than 1% at that precision. Regularise more, or make the "
            "products exact: turn TF32 off, or do long sums in double precision."
        )
    if errors.rounding > MAX_ERROR or (errors.remaining > MAX_ERROR and errors.is_final):
        if errors.is_single:
            remedy = "Convert A and b to double precision."
        else:
            remedy = "Centre the columns of A, pass their norms as scale, or regularise more."
        return (
            f"But x may be off by more than 1%: rounding hides A's least singular values. {remedy}"
        )
    if errors.remaining > MAX_ERROR:
        return (
            "But x may be off by more than 1%: the search for A's least singular values was cut "
            "short. Regularise more; or pass uneven column norms as scale; or lift any limit, with "
            "reorthogonalize=True and max_vectors above the number of columns."
        )
    return ""


def next_power_of_ten(value: float) -> str:
    return f"1e{ceil(log10(value))}"


def _refusal(diagnostics: OperatorDiagnostics) -> str:
    measured = f"The relative mismatch is {diagnostics.first_mismatch:.1e}."
    if diagnostics.constant_factor:
        return f"{measured} {CONSTANT_FACTOR.format(diagnostics.constant_factor)}"
    # Only the GALAHAD interface leaves the rows unknown, and it has no such option.
    if not diagnostics.settings.m:
        return measured
    return f"{measured} To go on with this pair, pass check_adjoint=False."


def _notes_on_mismatch(candidate: Candidate, diagnostics: OperatorDiagnostics) -> list[str]:
    status, accuracy = candidate.outcome.status, candidate.search.accuracy
    notes = [
        f"rmatvec differs from the adjoint of matvec by {diagnostics.mismatch:.1e}, relatively, "
        "so the gradient is the one that this pair gives."
    ]
    misses_preferred = candidate.gradient > PROMISED_TOLERANCES * accuracy.preferred_tolerance
    if status is Status.CONVERGED and misses_preferred:
        notes.append(f"The tolerance was raised to {accuracy.tolerance:.0e}.")
    if diagnostics.constant_factor:
        notes.append(CONSTANT_FACTOR.format(diagnostics.constant_factor))
    elif status is Status.MAX_ITER:
        notes.append("Such a pair may never converge: then correct rmatvec.")
    elif diagnostics.is_alarming:
        notes.append("x may be far off. Correct rmatvec, or accept it by check_adjoint=False.")
    return notes


def _remedy(candidate: Candidate, diagnostics: OperatorDiagnostics) -> str:
    """The advice for an x that has failed its verification."""
    quality, search, outcome = diagnostics.quality, candidate.search, candidate.outcome
    has_known_cause = False
    if quality:
        is_linear = quality.rounding <= MAX_PRODUCT_ERROR
        if not is_linear and not quality.scatter > MAX_PRODUCT_ERROR:
            return "The products are not linear: check them for an offset, a clip or a threshold."
        is_inexact = bool(diagnostics.product_error or diagnostics.mismatch)
        has_known_cause = is_inexact and not quality.scatter

    if (
        candidate.is_from_second_pass
        and outcome.status is Status.INACCURATE
        and not has_known_cause
    ):
        advice = (
            "A second pass needs products that repeat exactly. Avoid it with a larger max_vectors: "
            f"32 often does, and {search.iterate.k + 1} holds the whole basis."
        )
        if quality and search.accuracy.tolerance < quality.scatter < MAX_PRODUCT_ERROR:
            advice += f" Also pass rtol={next_power_of_ten(2 * quality.scatter)}."
        return advice

    has_stalled = search.rule.verdict is Verdict.RESIDUAL_STALLED
    if search.noise < inf and (candidate.misses_noise or has_stalled):
        if diagnostics.mismatch:
            return "The residual misses noise_norm. Correct rmatvec, or use tikhonov."
        return "The residual misses noise_norm, which is too small for these products. Raise it."

    reachable = max(2 * candidate.gradient, search.accuracy.eps)
    if not 0 < reachable <= LOOSEST_ADVISED_RTOL:
        return "Check that A does not change during the solve, and that rmatvec is its adjoint."
    advice = f"Pass rtol={next_power_of_ten(reachable)}"
    if outcome.errors.is_single and outcome.status is Status.PRECISION_LIMIT:
        return f"{advice}, or work in double precision."
    return f"{advice}."
