"""What the iteration is told: small records of checked options, each read by one part of it.

=================  ==============================================
Record             Read by
=================  ==============================================
`Tolerances`       the stopping rule, and the verification of x
`Limits`           the stopping rule; the loop reads the time
`EarlyStop`        the stopping rule
`NewtonSettings`   the solver of the secular equation
`ProductChecks`    the diagnostics of the operator
=================  ==============================================

The front ends build them. `_engine/options.py` does so from the keyword options.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import inf
from time import monotonic
from typing import Any, NamedTuple, Protocol

# The default rtol in single precision. There √eps would be 3e-4, which is too loose for most uses.
SINGLE_PRECISION_RTOL = 1e-6
# The manual rounds the default rtol up to two digits, and that value must count as the default.
DEFAULT_RTOL_ROUNDING = 1.01


class FloatFormat(Protocol):
    """What the default tolerance depends on. The backends' `Precision` provides it."""

    @property
    def eps(self) -> float: ...

    @property
    def real_name(self) -> str: ...


def default_rtol(precision: FloatFormat) -> float:
    if precision.real_name == "float32":
        return SINGLE_PRECISION_RTOL
    return float(precision.eps**0.5)


def is_strict(tolerance: Any, precision: FloatFormat) -> Any:
    """Whether a relative tolerance, or each of a vector of them, is the default or tighter."""
    return tolerance <= DEFAULT_RTOL_ROUNDING * default_rtol(precision)


class StoppingMode(Enum):
    """What a search requires beyond its gradient test. `_subproblem/stopping.py` has the rules."""

    # The gradient test alone ends the search.
    GRADIENT = auto()
    # The search goes on for a while if the singular values of B show that x is in doubt.
    GALAHAD = auto()
    # As FORWARD_ERROR, but the search ends at the rounding floor. This suits a b that is itself a
    # rounded solution, as in a gradient: below the floor there is only the rounding of that b.
    ROUNDING_FLOOR = auto()
    # The search goes on until the error of x is bounded, or until rounding hides the rest.
    FORWARD_ERROR = auto()

    @property
    def confirms_x(self) -> bool:
        """Whether a success in this mode promises an accurate x, and not only a small gradient."""
        return self is StoppingMode.FORWARD_ERROR or self is StoppingMode.ROUNDING_FLOOR


class Tolerances(NamedTuple):
    """The gradient test ‖g‖ ≤ max(rtol ‖Aᴴb‖, atol), and what is required beyond it."""

    rtol: float
    atol: float = 0.0
    # The mode applies only if the tolerance is the default or tighter: see `is_strict`.
    mode: StoppingMode = StoppingMode.GRADIENT
    # The caller gave no tolerance, so it may be raised to the precision of the products.
    is_default: bool = False
    # The caller's `scale` may magnify a relative error in x by this factor.
    magnification: float = 1.0


class Limits(NamedTuple):
    """The limits on iterations and on time. None stands for no limit."""

    max_iter: int
    min_iter: int = 0
    max_boundary_iter: int | None = None
    time_limit: float | None = None


class EarlyStop(NamedTuple):
    """The two inexact answers that a search with a radius may be asked for."""

    steihaug_toint: bool = False
    # The fraction of the best decrease ‖b‖ − ‖r‖ that is enough.
    fraction: float = 1.0
    # The search converges first, and then goes back to the first iterate with that fraction.
    is_retrospective: bool = False


class NewtonSettings(NamedTuple):
    """How the secular equation is solved. Only the GALAHAD interface changes the defaults."""

    max_steps: int | None = None
    at_every_iteration: bool = False


class ProductChecks(NamedTuple):
    """The products that a solve spends on checks, beside those of the iteration."""

    # The caller wrote the products, so the first step tests the adjoint.
    test_adjoint: bool = False
    # A large mismatch of the adjoint ends the solve. This is the option `check_adjoint`.
    refuse_mismatch: bool = True
    # The residual and the gradient of x are measured. An outer loop may do that itself.
    measure_x: bool = True
    # If a limit ends the search after its gradient test, a random probe may still confirm x.
    confirm_at_limit: bool = True


@dataclass(slots=True)
class Settings:
    """All that one call of the iteration is told."""

    tolerances: Tolerances
    limits: Limits
    early_stop: EarlyStop = field(default_factory=EarlyStop)
    newton: NewtonSettings = field(default_factory=NewtonSettings)
    checks: ProductChecks = field(default_factory=ProductChecks)
    # The number of rows of A. Zero stands for unknown, and A is then never probed.
    m: int = 0
    # A lower bound on the singular values of A that the caller knows.
    sigma_min: float = 0.0
    # It is called with each `Iteration`, and a true return value stops the solve.
    callback: Callable[[Any], object] | None = None
    # The problem's index in its batch.
    item: int = 0

    def with_limits(self, **limits: Any) -> "Settings":
        """A copy in which these fields of `Limits` differ."""
        return replace(self, limits=self.limits._replace(**limits))

    def with_tolerances(self, **tolerances: Any) -> "Settings":
        """A copy in which these fields of `Tolerances` differ."""
        return replace(self, tolerances=self.tolerances._replace(**tolerances))

    def with_checks(self, **checks: bool) -> "Settings":
        """A copy in which these fields of `ProductChecks` differ."""
        return replace(self, checks=self.checks._replace(**checks))


class InnerSolve(NamedTuple):
    """How a solve that the library makes for itself differs from a caller's solve."""

    mode: StoppingMode = StoppingMode.FORWARD_ERROR
    # A known lower bound on the singular values of A.
    sigma_min: float = 0.0
    # If false, no product is spent on a check or a probe. A fit judges each step by its residual.
    is_checked: bool = True
    # An answer that a limit ends will be discarded, so it needs no confirmation.
    is_provisional: bool = False
    # That of `Tolerances`, if A stands for a matrix whose `scale` has already been applied.
    magnification: float | None = None


CALLERS_SOLVE = InnerSolve()


class Deadline:
    """The moment at which a time limit ends. Without a limit, the clock is never read."""

    __slots__ = ("_end", "is_set")

    def __init__(self, seconds: float | None) -> None:
        self.is_set = seconds is not None and seconds < inf
        self._end = monotonic() + seconds if seconds is not None and self.is_set else inf

    def has_passed(self) -> bool:
        return self.is_set and monotonic() >= self._end

    def seconds_left(self) -> float | None:
        """The `time_limit` of an inner solve that must end by this deadline."""
        return max(self._end - monotonic(), 0.0) if self.is_set else None


NO_DEADLINE = Deadline(None)
