"""What a solve returns, and the warnings that may come with it."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from math import inf
from types import FrameType
from typing import Any

from ._backends.runtime import cached_property, is_compiler_frame
from ._iteration.messages import accuracy_warning
from ._iteration.outcome import Iteration, Outcome, SearchHistory, restored_history, stored_history
from ._status import SUCCESSES, Status
from ._storage import numbered, opened
from ._typing import Array


class ConvergenceWarning(RuntimeWarning):
    """A solve returned without success."""


class AccuracyWarning(RuntimeWarning):
    """A solve succeeded, but its x may still be far from the solution."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a solve.

    Attributes
    ----------
    x : array
        The solution, or the best feasible point found; in b's library and on its device.
    status : Status
        Why the solve ended. See also `success` and `message`.
    on_boundary : bool
        Whether the constraint holds with equality.
    multiplier : float
        The λ ≥ 0 of Aᴴ(Ax − b) + λx = 0.
    x_norm, residual_norm, gradient_norm : float
        ‖x‖, ‖Ax − b‖ and ‖Aᴴ(Ax − b) + λx‖. With `scale` or `center`, the first and last are in
        the variable scale ⊙ (x − center), before the sum with `center` is rounded.
    iterations : int
        The dimension of the Krylov space that was searched.
    products : int
        The products with A or Aᴴ that were spent on this result.
    error_bound : float
        A bound on ‖x − x*‖/‖x‖, where x* is the true solution; inf if none is known.
    """

    x: Array
    status: Status
    on_boundary: bool
    multiplier: float
    x_norm: float
    residual_norm: float
    gradient_norm: float
    iterations: int
    products: int
    _history: SearchHistory | Sequence[Iteration]
    error_bound: float = inf
    _note: str = ""  # What the message adds to the text of the status.
    _doubtful: bool = False  # The solve is a success, but deserves an `AccuracyWarning`.

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_history": stored_history(self._history)}
        state.pop("history", None)  # This entry is a cache.
        return numbered(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened("Result", state)
        vars(self).update(state, _history=restored_history(state["_history"]))

    @cached_property
    def history(self) -> tuple[Iteration, ...]:
        """The scalars of each iteration."""
        return tuple(self._history[k] for k in range(self.iterations))

    @property
    def success(self) -> bool:
        """Whether x meets the tolerance, or is the early stop that was asked for."""
        return self.status in SUCCESSES

    @property
    def message(self) -> str:
        """The cause of the status, and what to try."""
        return f"{self.status.value} {self._note}".rstrip()

    def __repr__(self) -> str:
        return (
            f"Result({self.status.name}, x_norm={self.x_norm:.6g}, "
            f"residual_norm={self.residual_norm:.6g}, multiplier={self.multiplier:.6g}, "
            f"iterations={self.iterations})"
        )


# A dataclass that extends `Result` may add a field with no default. That needs the inherited fields
# with defaults to be keyword-only there. The `__init__` of `Result` itself is already made.
for _field in fields(Result):
    _field.kw_only = _field.default is not MISSING


def make_result(x: Array, outcome: Outcome) -> Result:
    """The public form of an outcome, with this x in the place of its flat one."""
    doubt = accuracy_warning(outcome.errors)
    return Result(
        x,
        outcome.status,
        outcome.on_boundary,
        outcome.multiplier,
        outcome.x_norm,
        outcome.residual_norm,
        outcome.gradient_norm,
        iterations=len(outcome.history),
        products=outcome.cost.products,
        _history=outcome.history,
        error_bound=outcome.errors.bound,
        _note=f"{outcome.remarks.note} {doubt}".strip(),
        _doubtful=outcome.status in SUCCESSES and (bool(doubt) or outcome.remarks.is_alarming),
    )


def reported(result: Result) -> Result:
    """The result, after a warning if it is no success or is in doubt."""
    if not result.success:
        warn(f"No success after {result.iterations} iterations. {result.message}")
    elif result._doubtful:
        warn(result.message, AccuracyWarning)
    return result


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the caller's line, however deep in this package the cause was found."""
    package = __name__.partition(".")[0]
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        caller = frame.f_back
        level += 1
        # Another library's wrapper around a function of this package is not the caller either.
        if caller and is_compiler_frame(caller):
            caller = caller.f_back
            level += 1
        frame = caller
    warnings.warn(message, category, stacklevel=level)
