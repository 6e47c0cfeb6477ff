"""The answers of a batch, on their way from the iteration to the caller.

    OutcomeTable    is filled in while the batch runs, and has a vector for each number
    ItemResults     is the finished table, without x
    BatchResult     is what `solve_batch` returns

A batch may have very many items, so the `Result` of one is made only when it is asked for. The
exceptions are the items that had an iteration of their own, and those whose x is in doubt.
"""

import operator
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._iteration.outcome import GOAL_NAMES, STORED_GOALS, Outcome, ReplayedHistory
from .._result import Result, make_result
from .._status import SUCCESSES, Status
from .._storage import numbered, opened
from .._subproblem.errors import MAX_ERROR
from .._subproblem.goal import Goal, Radius, Units
from .._typing import Array, HostArray, PerItem
from .search import BatchedSearch

# The fields of `Result` that a batch keeps as a vector, with an entry for each item.
ITEM_FIELDS = (
    "status",
    "on_boundary",
    "multiplier",
    "x_norm",
    "residual_norm",
    "gradient_norm",
    "iterations",
    "products",
    "error_bound",
)
# The numbers of an `Outcome` that a batch keeps for each item, by the record that holds them.
OUTCOME_NUMBERS = "status", "on_boundary", "multiplier", "x_norm", "residual_norm", "gradient_norm"
ERROR_NUMBERS = "bound", "condition", "remaining", "rounding"
COST_NUMBERS = ("products",)
# The outcome of an item whose b is not finite, or whose A or b is spoilt.
REFUSED = Outcome(status=Status.NOT_FINITE, residual_norm=nan, gradient_norm=nan)

ScalarT = TypeVar("ScalarT", bound=np.generic)


class BatchedHistories(NamedTuple):
    """The bidiagonal matrices of a group, from which the history of an item can be replayed."""

    items: range
    # The entries of B. The axes are (β or α, step, item).
    columns: HostArray
    kind: type[Goal]
    # Four rows, with an entry for each item: the goal's value, the tolerance, and the two `Units`.
    numbers: HostArray

    @classmethod
    def of(
        cls, items: range, search: BatchedSearch, units: Units, kind: type[Goal], values: PerItem
    ) -> "BatchedHistories":
        columns = np.array([search.matrix.beta, search.matrix.alpha[1:]])
        return cls(items, columns, kind, np.array([values, search.accuracy.tolerance, *units]))

    def history(self, item: int, iterations: int) -> ReplayedHistory:
        i = item - self.items.start
        value, tolerance, b_unit, a_unit = self.numbers[:, i].tolist()
        columns = self.columns[:, :iterations, i].T.tolist()
        return ReplayedHistory(columns, self.kind, value, tolerance, Units(b_unit, a_unit), item)

    def stored(self) -> dict[str, Any]:
        """The form in a pickle. Replaying every item first would take far longer than the solve."""
        values, tolerances, *units = self.numbers
        return {
            "first_item": self.items.start,
            "columns": self.columns,
            "goal": GOAL_NAMES[self.kind],
            "values": values,
            "tolerances": tolerances,
            "units": tuple(units),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "BatchedHistories":
        first = state["first_item"]
        items = range(first, first + len(state["values"]))
        numbers = np.array([state["values"], state["tolerances"], *state["units"]])
        return cls(items, state["columns"], STORED_GOALS[state["goal"]], numbers)


@dataclass
class ItemResults:
    """The results of all the items of a batch, without their x."""

    # A NumPy vector for each of `ITEM_FIELDS`, and for `success`.
    fields: dict[str, Any]
    # The results that hold more than those fields, by the index of their item.
    full_results: dict[int, Result]
    # The histories of the other items, with one entry for each group.
    histories: list[BatchedHistories]

    @classmethod
    def of(cls, results: Sequence[Result]) -> "ItemResults":
        names = *ITEM_FIELDS, "success"
        fields = {name: np.array([getattr(result, name) for result in results]) for name in names}
        return cls(fields, dict(enumerate(results)), [])

    def stored(self) -> dict[str, Any]:
        """The form in a pickle."""
        bidiagonals = [histories.stored() for histories in self.histories]
        return {"fields": self.fields, "results": self.full_results, "bidiagonals": bidiagonals}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "ItemResults":
        histories = [BatchedHistories.restored(stored) for stored in state["bidiagonals"]]
        return cls(state["fields"], state["results"], histories)

    def __len__(self) -> int:
        return len(self.fields["status"])

    def __getitem__(self, index: int) -> Result:
        index = operator.index(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"item {index} is out of range for a batch of {len(self)}")
        index %= len(self)
        if index in self.full_results:
            return self.full_results[index]
        numbers = {name: self.fields[name].item(index) for name in ITEM_FIELDS}
        return Result(None, **numbers, _history=self._history(index, numbers["iterations"]))

    @property
    def doubtful(self) -> list[int]:
        """The items that are successes, but deserve an `AccuracyWarning`."""
        return [i for i, result in self.full_results.items() if result._doubtful]

    def _history(self, index: int, iterations: int) -> ReplayedHistory | tuple[()]:
        for histories in self.histories:
            if iterations and index in histories.items:
                return histories.history(index, iterations)
        return ()


def has_status_among(statuses: PerItem, successes: Collection[Status]) -> PerItem:
    """Whether each status is one of the `successes`, which must include `CONVERGED`."""
    # A loop over objects is slow, so one comparison first finds the usual status.
    found = statuses == Status.CONVERGED
    found[~found] = [status in successes for status in statuses[~found]]
    return found


def _numbers_of(outcome: Outcome) -> list[tuple[Any, str]]:
    """Each number that a batch keeps, as the record that holds it and its name there."""
    records = (
        (outcome, OUTCOME_NUMBERS),
        (outcome.errors, ERROR_NUMBERS),
        (outcome.cost, COST_NUMBERS),
    )
    return [(record, name) for record, names in records for name in names]


class OutcomeTable:
    """The outcomes of a batch, as one `Outcome` in which each number is a vector across items."""

    def __init__(self, kind: type[Goal], values: PerItem, is_single: bool) -> None:
        """Item i has the goal `kind(values[i])`. `is_single` says that the precision is single."""
        size = len(values)
        self.kind = kind
        self.values = values
        self._is_single = is_single
        outcome: Any = Outcome()
        self.outcome = outcome
        for record, name in _numbers_of(outcome):
            setattr(record, name, np.full(size, getattr(record, name)))
        outcome.radius = values if kind is Radius else np.full(size, inf)
        self.histories: list[BatchedHistories] = []
        self.iterations = np.zeros(size, int)
        # The outcomes of items with their own iteration are kept for their notes and histories.
        self._own_outcomes: dict[int, Outcome] = {}

    def enter(self, item: int, outcome: Outcome) -> None:
        """Take the outcome of an item that had an iteration of its own."""
        for column, record, name in self._columns_with(outcome):
            column[item] = getattr(record, name)
        self.iterations[item] = len(outcome.history)
        self._own_outcomes[item] = replace(outcome, x=None)

    def enter_many(
        self, rows: slice, chosen: PerItem, outcome: Outcome, iterations: PerItem
    ) -> None:
        """Take the `chosen` entries of an outcome for these rows."""
        if chosen.any():
            for column, record, name in self._columns_with(outcome):
                np.copyto(column[rows], getattr(record, name), where=chosen)
            np.copyto(self.iterations[rows], iterations, where=chosen)

    def close(self, finite: PerItem) -> ItemResults:
        """The results. An item that is not `finite` is refused."""
        outcome, errors = self.outcome, self.outcome.errors
        self.enter_many(slice(None), ~finite, REFUSED, 0)
        fields = {name: getattr(outcome, name) for name in OUTCOME_NUMBERS}
        fields["products"] = outcome.cost.products
        fields["error_bound"] = errors.bound
        fields["iterations"] = self.iterations
        fields["success"] = has_status_among(outcome.status, SUCCESSES)
        items = ItemResults(fields, {}, self.histories)
        is_doubtful = (errors.remaining > MAX_ERROR) | (errors.rounding > MAX_ERROR)
        for i in sorted({*self._own_outcomes, *np.flatnonzero(is_doubtful).tolist()}):
            if finite[i]:
                items.full_results[i] = self._result_of(i, items)
        return items

    def _result_of(self, item: int, items: ItemResults) -> Result:
        """The item's result with its full message. The table has the latest of its numbers."""
        outcome = self._own_outcomes.get(item)
        if outcome is None:
            outcome = Outcome(history=items[item]._history)
        outcome.errors.is_single = self._is_single
        for column, record, name in self._columns_with(outcome):
            setattr(record, name, column.item(item))
        return make_result(None, outcome)

    def _columns_with(self, outcome: Outcome) -> list[tuple[Any, Any, str]]:
        """Each vector of the table, with the record and the name of that number in the outcome."""
        columns = [getattr(record, name) for record, name in _numbers_of(self.outcome)]
        places = _numbers_of(outcome)
        return [(column, *place) for column, place in zip(columns, places, strict=True)]


class _FieldVector(Generic[ScalarT]):
    """A field of `Result`, as a NumPy vector with an entry for each item."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: "BatchResult | None", owner: Any = None) -> NDArray[ScalarT]:
        if batch is None:
            raise AttributeError(self._name)
        return np.array(batch._items.fields[self._name])


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The answers of a batch. ``result[i]`` is the `Result` of one item.

    Attributes
    ----------
    x : array
        The solutions, stacked along the first axis.
    status, message : tuple
        One entry for each item.
    success, on_boundary, multiplier, x_norm, residual_norm, gradient_norm, iterations, products
        NumPy vectors on the host, with one entry for each item.
    error_bound : ndarray
        The same.
    """

    x: Array
    _items: ItemResults

    success = _FieldVector[np.bool_]()
    on_boundary = _FieldVector[np.bool_]()
    multiplier = _FieldVector[np.float64]()
    x_norm = _FieldVector[np.float64]()
    residual_norm = _FieldVector[np.float64]()
    gradient_norm = _FieldVector[np.float64]()
    error_bound = _FieldVector[np.float64]()
    iterations = _FieldVector[np.int64]()
    products = _FieldVector[np.int64]()

    def __post_init__(self) -> None:
        items: Any = self._items
        if isinstance(items, tuple):  # A caller may give a `Result` for each item.
            vars(self)["_items"] = ItemResults.of(items)

    def __getstate__(self) -> dict[str, Any]:
        return numbered(vars(self) | {"_items": self._items.stored()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened("BatchResult", state))
        items: Any = self._items
        if isinstance(items, dict):
            vars(self)["_items"] = ItemResults.restored(items)

    @property
    def status(self) -> tuple[Status, ...]:
        return tuple(self._items.fields["status"])

    @property
    def message(self) -> tuple[str, ...]:
        full_results = self._items.full_results
        return tuple(
            full_results[i].message if i in full_results else s.value
            for i, s in enumerate(self.status)
        )

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Result:
        return replace(self._items[index], x=_item_of(self.x, index))

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"BatchResult({self.success.sum()} of {len(self)} succeeded, "
            f"iterations={self.iterations.min()}..{self.iterations.max()})"
        )


def _item_of(x: Any, index: int) -> Any:
    """One item of a stack, or of each stack in a tree."""
    if isinstance(x, dict):
        return {key: _item_of(part, index) for key, part in x.items()}
    if isinstance(x, tuple | list):
        parts = [_item_of(part, index) for part in x]
        return getattr(x, "_make", type(x))(parts)  # A named tuple has `_make`.
    return x[index, ...]
