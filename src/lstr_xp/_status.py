"""Why a solve ended."""

from enum import Enum


class Status(Enum):
    """Why a solve ended. The first four are successes; a result's message starts with the value."""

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
        "Raise the tolerance that was missed."
    )
    INACCURATE = (
        "The gradient recomputed from x misses the tolerance: the products are inexact, not "
        "linear or not repeatable. Check how they are computed."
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

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """A pickle may hold a value whose advice, after the first sentence, is another."""
        cause = str(value).partition(". ")[0]
        found = (status for status in cls if status.value.partition(". ")[0] == cause)
        return next(found, None)

    def __repr__(self) -> str:
        return f"Status.{self.name}"


SUCCESSES = frozenset(
    {Status.CONVERGED, Status.STEIHAUG_TOINT, Status.FRACTION_OPT, Status.CALLBACK}
)
