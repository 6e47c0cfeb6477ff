"""What the iteration reports: the `Outcome` of a goal, and the history of its iterations.

A history keeps the scalars of each iteration in the subproblem's units. They are put in the
caller's units only when someone looks at them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import Any, NamedTuple

from .._settings import NewtonSettings
from .._status import Status
from .._storage import numbered, opened
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius, Units
from .._subproblem.secular import IterationLog, MultiplierTracker, estimated_norms
from .._typing import Array

# The names under which a pickle holds the goals.
STORED_GOALS: dict[str, type[Goal]] = {
    "radius": Radius,
    "noise_norm": NoiseNorm,
    "multiplier": Multiplier,
}
GOAL_NAMES = {kind: name for name, kind in STORED_GOALS.items()}


class Action(Enum):
    """What a part of the iteration asks the loop to do next."""

    # Go on as planned.
    PROCEED = auto()
    # The search has stopped too soon, or its x has failed the verification. Let it go on.
    RESUME = auto()
    # Begin a new Krylov space. The products are not what they were taken for, or an item that took
    # its steps with a batch needs a second pass.
    RESTART = auto()
    # More steps seem to be left than the caller would spend. Give up, and form no x.
    ABANDON = auto()


class Iteration(NamedTuple):
    """The scalars of one iteration, from the recurrences.

    On the boundary `multiplier` is a recent estimate, and `gradient_norm` belongs to it.
    """

    iteration: int
    x_norm: float
    residual_norm: float
    gradient_norm: float
    multiplier: float
    on_boundary: bool
    item: int = 0  # the problem's place in a batch

    def __getstate__(self) -> dict[str, Any]:
        """The fields are stored as those of any tuple are. Only a subclass has attributes."""
        return numbered(getattr(self, "__dict__", {}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = opened("Iteration", state)
        if attributes:
            vars(self).update(attributes)


class SearchHistory:
    """A search's log, as a sequence of `Iteration`."""

    def __init__(self, log: IterationLog, radius: float, units: Units, item: int) -> None:
        self._log = log
        self._radius = radius
        self._units = units
        self._item = item

    def __len__(self) -> int:
        return len(self._log)

    def __getitem__(self, index: int) -> Iteration:
        multiplier, y_squared, objective, gradient, crossing = self._log[index]
        active_radius = self._radius if crossing else inf
        x_norm, residual = estimated_norms(multiplier, y_squared, objective, active_radius)
        units = self._units
        return Iteration(
            index % len(self) + 1,
            x_norm * units.x,
            residual * units.b,
            gradient * units.a * units.b,
            multiplier * units.a * units.a,
            crossing > 0,
            self._item,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Outside its `Result`, as in `dataclasses.asdict`, it is stored as a plain tuple."""
        return tuple, ([self[k] for k in range(len(self))],)


class ReplayedHistory(SearchHistory):
    """The history of an item that had no search of its own. It is made from B on first use."""

    def __init__(
        self,
        columns: list[list[float]],
        kind: type[Goal],
        value: float,
        tolerance: float,
        units: Units,
        item: int,
    ) -> None:
        """`columns` holds the β and α of each step. The goal's `value` is the caller's."""
        goal = kind(value).scaled(units)
        super().__init__([], goal.radius if isinstance(goal, Radius) else inf, units, item)
        self._columns = columns
        self._goal = goal
        self._kind = kind
        self._value = value
        self._tolerance = tolerance

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, index: int) -> Iteration:
        if not self._log:
            matrix = Bidiagonal(1.0)
            tracker = MultiplierTracker(matrix, self._goal, self._tolerance, NewtonSettings())
            for beta, alpha in self._columns:
                matrix.append(beta, alpha)
                tracker.advance()
            self._log = tracker.log
        return super().__getitem__(index)


def stored_history(history: SearchHistory | Sequence[Iteration]) -> Any:
    """The form in a pickle: a tuple for each step, or else what the steps are replayed from."""
    if not isinstance(history, ReplayedHistory):
        return [tuple(history[k]) for k in range(len(history))]
    return {
        "columns": history._columns,
        "goal": GOAL_NAMES[history._kind],
        "value": history._value,
        "tolerance": history._tolerance,
        "units": tuple(history._units),
        "item": history._item,
    }


def restored_history(stored: Any) -> SearchHistory | Sequence[Iteration]:
    """The inverse of `stored_history`."""
    if not isinstance(stored, dict):
        return tuple(map(Iteration._make, stored))
    return ReplayedHistory(
        stored["columns"],
        STORED_GOALS[stored["goal"]],
        stored["value"],
        stored["tolerance"],
        Units(*stored["units"]),
        stored["item"],
    )


@dataclass(slots=True)
class ErrorEstimates:
    """What is known of the error in x, relative to ‖x‖. The verification fills it in."""

    # The a posteriori bound, which is the result's `error_bound`.
    bound: float = inf
    # A bound on the change in x, over a change in b/‖A‖.
    condition: float = inf
    # The two estimates that decide on a warning. Both are 0 unless the mode confirms x.
    remaining: float = 0.0
    rounding: float = 0.0
    # More iterations would not reduce `remaining`.
    is_final: bool = False
    # The limit, if any, that cut the confirmation of a success short.
    limit: Status | None = None
    # The rounding is that of single precision, so a wider dtype would help.
    is_single: bool = False
    # The rounding is that of products whose precision is less than the dtype's.
    is_coarse: bool = False


@dataclass(slots=True)
class Cost:
    """The work that one goal has added."""

    products: int = 0
    # Golub-Kahan steps in the first pass, and basis vectors that a second pass formed again.
    steps: int = 0
    second_pass: int = 0
    # The Newton steps in each solve of the secular equation.
    newton_steps: Sequence[int] = ()


class Remarks(NamedTuple):
    """What the result's message adds to the status."""

    note: str = ""
    # The note deserves a warning, even after a success.
    is_alarming: bool = False


@dataclass(slots=True)
class Outcome:
    """The answer for one goal, in the caller's units, with x as a flat vector.

    The outcome of a whole batch has a row of x, and an entry of each number, for each item.
    """

    x: Array = None
    status: Status = Status.CONVERGED
    on_boundary: bool = False
    multiplier: float = 0.0
    x_norm: float = 0.0
    residual_norm: float = 0.0
    gradient_norm: float = 0.0
    # The last two norms come from products with x, and not from the recurrences.
    is_measured: bool = False
    # The bound on ‖x‖, if the goal has one.
    radius: float = inf
    history: SearchHistory | Sequence[Iteration] = ()
    errors: ErrorEstimates = field(default_factory=ErrorEstimates)
    cost: Cost = field(default_factory=Cost)
    remarks: Remarks = field(default_factory=Remarks)
