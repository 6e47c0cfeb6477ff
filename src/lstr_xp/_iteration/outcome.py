"""The scalars of each iteration. They are put in the caller's units only when someone looks.

What the iteration is told, and what it reports.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from .._backends.vectors import Precision
from .._settings import StoppingMode
from .._status import Status
from .._storage import numbered, opened
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius, Units
from .._subproblem.per_item import divide, maximum, where
from .._subproblem.rules import Rules
from .._subproblem.secular import MultiplierTracker, Trace, estimated_norms
from .._typing import Array, PerItem

# The names under which a pickle holds the goals.
STORED_GOALS: dict[str, type[Goal]] = {
    "radius": Radius,
    "noise_norm": NoiseNorm,
    "multiplier": Multiplier,
}
GOAL_NAMES = {kind: name for name, kind in STORED_GOALS.items()}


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
    """A search's trace, as a sequence of `Iteration`."""

    def __init__(self, trace: Trace, radius: float, units: Units, item: int) -> None:
        self._trace, self._radius, self._units, self._item = trace, radius, units, item

    def __len__(self) -> int:
        return len(self._trace)

    def __getitem__(self, index: int) -> Iteration:
        multiplier, square, damped, gradient, crossing = self._trace[index]
        y, r = estimated_norms(multiplier, square, damped, self._radius if crossing else None)
        (b, a), k = self._units, index % len(self) + 1
        norms = y * self._units.x, r * b, gradient * a * b
        return Iteration(k, *norms, multiplier * a * a, crossing > 0, self._item)

    def __reduce__(self) -> tuple[Any, ...]:
        """Outside its `Result`, as in `dataclasses.asdict`, it is stored as a plain tuple."""
        return tuple, ([self[k] for k in range(len(self))],)


class ReplayedHistory(SearchHistory):
    """The history of a plain item of a batch, which is made from B when it is asked for."""

    def __init__(
        self,
        columns: list[list[float]],
        kind: type[Goal],
        value: float,
        tolerance: float,
        units: Units,
        item: int,
    ) -> None:
        """`columns` holds β and α of each step, in the `units`. `value` is the caller's."""
        goal = kind(value).scaled(units)
        super().__init__([], goal.radius if isinstance(goal, Radius) else inf, units, item)
        self._columns, self._goal, self._tolerance = columns, goal, tolerance
        self._kind, self._value = kind, value

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, index: int) -> Iteration:
        if not self._trace:
            matrix = Bidiagonal(1.0)
            tracker = MultiplierTracker(
                matrix, self._goal, Rules(0.0, self._tolerance, 0, len(self))
            )
            for beta, alpha in self._columns:
                matrix.append(beta, alpha)
                tracker.advance()
            self._trace = tracker.trace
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
    kind, units = STORED_GOALS[stored["goal"]], Units(*stored["units"])
    return ReplayedHistory(
        stored["columns"], kind, stored["value"], stored["tolerance"], units, stored["item"]
    )


def default_rtol(precision: Precision) -> float:
    return 1e-6 if precision.real_name == "float32" else float(precision.eps**0.5)


def is_strict(tolerance: PerItem, precision: Precision) -> PerItem:
    """Whether it is the default or tighter. The manual rounds the default up to two digits."""
    return tolerance <= 1.01 * default_rtol(precision)


@dataclass(slots=True)
class Settings:
    """The options of a solve, checked and with their defaults."""

    rtol: float
    max_iter: int
    atol: float = 0.0
    min_iter: int = 0
    max_boundary_iter: int | None = None
    time_limit: float | None = None
    steihaug_toint: bool = False
    fraction_opt: float = 1.0
    callback: Callable[[Iteration], object] | None = None  # a true return value stops the solve
    review: Callable[[float], None] | None = None  # hears how many steps seem left, and may raise
    care: StoppingMode = StoppingMode.GRADIENT  # unless the tolerance is looser than the default
    least: float = 0.0  # a lower bound on A's singular values
    adapt: bool = False  # no tolerance was given, so it may follow the precision of the products
    test_adjoint: bool = False  # the caller wrote the products
    audit: bool = True  # false if the caller measures the gradient itself
    provisional: bool = False  # an answer that a limit ends will be discarded
    check_adjoint: bool = True  # a large mismatch ends the solve
    stretch: float = 1.0  # by which `scale` may magnify a relative error
    rows: int = 0  # of A. If they are not known, A is not probed
    item: int = 0  # the problem's place in a batch
    max_newton: int | None = None  # Newton steps in one secular solve
    shorten: bool = False  # `fraction_opt` cuts back a converged answer, rather than stop early
    eager: bool = False  # solve the secular equation at every iteration

    def tolerance(self, units: Units) -> PerItem:
        """On the gradient, relative to ‖Aᴴb‖."""
        return where(
            units.b > 0, maximum(self.rtol, divide(self.atol / units.a, units.b)), self.rtol
        )


@dataclass(slots=True)
class Outcome:
    """The answer for one goal, in the caller's units, with x as a flat vector.

    That of a whole batch has a row of x, and an entry of each number, for each item.
    """

    x: Array = None
    status: Status = Status.CONVERGED
    on_boundary: bool = False
    multiplier: float = 0.0
    x_norm: float = 0.0
    residual_norm: float = 0.0
    gradient_norm: float = 0.0
    error_bound: float = inf  # on ‖x − x*‖/‖x‖
    condition: float = inf  # bounds the change in x over that in b/‖A‖
    unseen: float = 0.0  # an estimate of the relative error that the Krylov space leaves
    rounding: float = 0.0  # and of that from rounding; both are 0 if x is not judged
    measured: bool = False  # the norms are not those of the recurrences
    finished: bool = False  # more iterations would not reduce `unseen`
    limit: Status | None = None  # the limit that cut short the search of a success, and left doubt
    single: bool = False  # a wider dtype exists
    coarse: bool = False  # the rounding is that of products of limited precision
    note: str = ""  # what the message adds to the status
    alarming: bool = False  # the note deserves a warning, even after a success
    radius: float = inf  # the bound on ‖x‖, if the goal had one
    products: int = 0
    steps: int = 0  # Golub-Kahan steps of the first pass that this goal added
    second_pass: int = 0  # basis vectors formed again
    history: SearchHistory | Sequence[Iteration] = ()
    newton_steps: list[int] = field(default_factory=list)
