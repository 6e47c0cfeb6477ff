"""Why a solve ended."""

from enum import Enum


class Status(Enum):
    """Why a solve ended. The first four are successes; each value is the result's message."""

    CONVERGED = "The gradient norm meets the tolerance."
    STEIHAUG_TOINT = "Stopped where the iterates first met the boundary, as asked."
    FRACTION_OPT = "Reached the requested fraction of the best decrease."
    CALLBACK = "Stopped by the callback."
    MAX_ITER = (
        "The iteration limit was reached. Raise max_iter or rtol, or balance the columns of A."
    )
    MAX_BOUNDARY_ITER = (
        "The iteration limit on the boundary was reached. Raise max_boundary_iter or rtol."
    )
    TIME_LIMIT = "The time limit was reached. Raise time_limit or rtol."
    PRECISION_LIMIT = (
        "The tolerance is unreachable in this precision: rounding errors ended the progress. "
        "Raise rtol, or work in double precision."
    )
    INACCURATE = (
        "The gradient recomputed from x misses the tolerance: the products are inexact, not "
        "linear or not repeatable. Raise rtol, or raise max_vectors to avoid a second pass."
    )
    NOT_FINITE = (
        "A product or the solution is not finite (NaN or inf), or is outside the range of the "
        "dtype. Check A, matvec and rmatvec, and the units of the problem."
    )
    BAD_ADJOINT = (
        "rmatvec is not the adjoint of matvec: <u, matvec(v)> differs from <rmatvec(u), v>. "
        "Check its scale, its boundary conditions and its complex conjugation."
    )
    NOISE_TOO_SMALL = (
        "No x fits b to within noise_norm, so x is the least-squares solution. "
        "Raise noise_norm above its residual_norm."
    )

    def __repr__(self) -> str:
        return f"Status.{self.name}"


SUCCESSES = frozenset(
    {Status.CONVERGED, Status.STEIHAUG_TOINT, Status.FRACTION_OPT, Status.CALLBACK}
)
