"""GALAHAD's statuses and its inform structure."""

from math import nan
from typing import NamedTuple

from .._iteration.outcome import Iteration, Outcome
from .._status import Status

# Entries and requests
BEGIN, FORWARD, ADJOINT, RESET, RESTART = 1, 2, 3, 4, 5
# Exits. The last three are GALAHAD's general codes, which its own LSTR never gives.
SOLVED, NO_MEMORY, BAD_ARGUMENT, BAD_ENTRY, ON_BOUNDARY = 0, -1, -3, -25, -30
ITERATION_LIMIT, TIME_LIMIT = -18, -19
ILL_CONDITIONED, TINY_STEP, BAD_EVALUATION = -16, -17, -78

_EXITS = {
    Status.CONVERGED: (SOLVED, "The gradient norm meets the tolerance."),
    Status.FRACTION_OPT: (SOLVED, "x gives fraction_opt of the best decrease."),
    Status.STEIHAUG_TOINT: (ON_BOUNDARY, "Stopped on the boundary, as steihaug_toint asks."),
    Status.MAX_ITER: (
        ITERATION_LIMIT,
        "The iteration limit was reached. Raise itmax or stop_relative.",
    ),
    Status.MAX_BOUNDARY_ITER: (
        ITERATION_LIMIT,
        "The iteration limit on the boundary was reached. Raise itmax_on_boundary.",
    ),
    Status.TIME_LIMIT: (TIME_LIMIT, "The time limit was reached. Raise time_limit."),
    Status.PRECISION_LIMIT: (
        TINY_STEP,
        "The tolerance is unreachable in this precision. Raise stop_relative.",
    ),
    Status.INACCURATE: (
        ILL_CONDITIONED,
        "The gradient recomputed from x misses the tolerance: the products are inexact or not "
        "repeatable. Raise stop_relative; or, to avoid a second pass, raise extra_vectors and "
        "leave space_critical off.",
    ),
    Status.NOT_FINITE: (
        BAD_EVALUATION,
        "A product or the solution is not finite, or is outside the range of the dtype. Check A, "
        "the replies to requests 2 and 3, and the units of the problem.",
    ),
    Status.BAD_ADJOINT: (
        BAD_EVALUATION,
        "The replies to requests 2 and 3 are not u + Av and v + A^T u for one A. Check that each "
        "adds its product to the vector that was returned, and that one is the other's adjoint.",
    ),
}


def exit_of(status: Status) -> tuple[int, str]:
    """GALAHAD's status, and its cause in terms of the controls. Any other end is a failure."""
    return _EXITS.get(status, (ILL_CONDITIONED, status.value))


class InformFields(NamedTuple):
    """The fields of `lstr_inform_type`. A norm that is not yet known is NaN."""

    status: int = SOLVED
    alloc_status: int = 0
    bad_alloc: str = ""
    iter: int = 0
    iter_pass2: int = 0
    biters: int = 0
    biter_min: int = 0
    biter_max: int = 0
    multiplier: float = 0.0
    x_norm: float = 0.0
    r_norm: float = nan
    Atr_norm: float = nan
    biter_mean: float = 0.0


def interim(status: int, latest: Iteration | None) -> InformFields:
    """What is known while a request is open."""
    if latest is None:
        return InformFields(status)
    return InformFields(
        status,
        iter=latest.iteration,
        multiplier=latest.multiplier,
        x_norm=latest.x_norm,
        r_norm=latest.residual_norm,
        Atr_norm=latest.gradient_norm,
    )


def final(outcome: Outcome) -> InformFields:
    newton = outcome.cost.newton_steps or [0]
    return InformFields(
        exit_of(outcome.status)[0],
        iter=outcome.cost.steps,
        iter_pass2=outcome.cost.second_pass,
        biters=sum(newton),
        biter_min=min(newton),
        biter_max=max(newton),
        biter_mean=sum(newton) / len(newton),
        multiplier=outcome.multiplier,
        x_norm=outcome.x_norm,
        r_norm=outcome.residual_norm,
        Atr_norm=outcome.gradient_norm,
    )
