"""Why a solve ended."""

from enum import Enum
from typing import Any

from ._old_formats import status_name
from ._storage import numbered, opened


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

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """A status is stored by its name, since its text may change. `_missing_` finds it again."""
        return Status, (numbered({"name": self.name}),)

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """The status that a pickle holds. Formats 1 and 2 hold the text that it had then."""
        if isinstance(value, dict):
            name = opened("Status", value).get("name")
        else:
            name = status_name(str(value))
        return cls.__members__.get(name or "")

    def __repr__(self) -> str:
        return f"Status.{self.name}"


SUCCESSES = frozenset(
    {Status.CONVERGED, Status.STEIHAUG_TOINT, Status.FRACTION_OPT, Status.CALLBACK}
)
# A limit that the caller can raise has ended the solve.
LIMIT_STATUSES = Status.MAX_ITER, Status.MAX_BOUNDARY_ITER, Status.TIME_LIMIT
