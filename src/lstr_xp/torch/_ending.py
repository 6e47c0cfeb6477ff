"""Why a fit ended."""

from enum import Enum


class Ending(Enum):
    """The first two are successes; each value is the result's message."""

    ZERO = "The residual is zero, up to rounding errors."
    CONVERGED = "No step can lower the cost by more than the tolerance."
    STALLED = (
        "No step lowers the cost, although the derivatives say that one should. fn may be noisy, "
        "not smooth or not finite nearby, or its backward may be wrong. For noise, raise rtol."
    )
    FLAT = "This may be a plateau rather than a minimiser. Try another start."
    BAD_START = "The parameters, the residual or its Jacobian are not finite at the start."
    BAD_PRODUCT = (
        "The products Jv and Jᵀu are not finite or do not agree. Check the backward of fn, or "
        "work in double precision."
    )
    MAX_ITER = "The iteration limit was reached. Raise max_iter or rtol, or start again from x."
    TIME_LIMIT = "The time limit was reached. Raise time_limit or rtol, or start again from x."
    CALLBACK = "Stopped by the callback."
    RUNNING = "The fit is still running."
