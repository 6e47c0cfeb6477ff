"""The items of a `BatchResult`. The `Result` of a plain one is made only when it is asked for.

The outcomes of a batch, as a vector for each number.

What `solve_batch` returns.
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

FIELDS = (
    "status", "on_boundary", "multiplier", "x_norm", "residual_norm", "gradient_norm",
    "iterations", "products", "error_bound",
)  # fmt: skip


class BatchedHistories(NamedTuple):
    """All that the histories of a group's plain items follow from."""

    items: range
    columns: HostArray  # (β or α, k, item)
    kind: type[Goal]
    numbers: HostArray  # the goal's value, the tolerance, and the two units

    @classmethod
    def of(
        cls, items: range, screen: BatchedSearch, units: Units, kind: type[Goal], values: PerItem
    ) -> "BatchedHistories":
        columns = np.array([screen.matrix.beta, screen.matrix.alpha[1:]])
        return cls(items, columns, kind, np.array([values, screen.accuracy.tolerance, *units]))

    def history(self, item: int, k: int) -> ReplayedHistory:
        i = item - self.items.start
        value, tolerance, b, a = self.numbers[:, i].tolist()
        columns = self.columns[:, :k, i].T.tolist()
        return ReplayedHistory(columns, self.kind, value, tolerance, Units(b, a), item)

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
    """Results without their x."""

    fields: dict[str, Any]  # a NumPy vector for each of `FIELDS`, and for `success`
    made: dict[int, Result]  # those that have more to say
    traces: list[BatchedHistories]

    @classmethod
    def of(cls, results: Sequence[Result]) -> "ItemResults":
        names = *FIELDS, "success"
        fields = {name: np.array([getattr(result, name) for result in results]) for name in names}
        return cls(fields, dict(enumerate(results)), [])

    def stored(self) -> dict[str, Any]:
        """The form in a pickle."""
        bidiagonals = [traces.stored() for traces in self.traces]
        return {"fields": self.fields, "results": self.made, "bidiagonals": bidiagonals}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "ItemResults":
        traces = [BatchedHistories.restored(stored) for stored in state["bidiagonals"]]
        return cls(state["fields"], state["results"], traces)

    def __len__(self) -> int:
        return len(self.fields["status"])

    def __getitem__(self, index: int) -> Result:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"item {index} is out of range for a batch of {len(self)}")
        if (index := index % len(self)) in self.made:
            return self.made[index]
        numbers = {name: self.fields[name].item(index) for name in FIELDS}
        k = numbers["iterations"]
        histories = (
            traces.history(index, k) for traces in self.traces if k and index in traces.items
        )
        return Result(None, **numbers, _history=next(histories, ()))

    @property
    def doubtful(self) -> list[int]:
        return [i for i, result in self.made.items() if result._doubtful]


def among(statuses: PerItem, successes: Collection[Status]) -> PerItem:
    """Whether each is one of these, which include `CONVERGED`. Comparing objects is slow."""
    found = statuses == Status.CONVERGED
    found[~found] = [status in successes for status in statuses[~found]]
    return found


# The numbers of an `Outcome` that a batch keeps for each item, by the record that holds them.
OUTCOME_NUMBERS = "status", "on_boundary", "multiplier", "x_norm", "residual_norm", "gradient_norm"
ERROR_NUMBERS = "bound", "condition", "remaining", "rounding"
COST_NUMBERS = ("products",)
REFUSED = Outcome(status=Status.NOT_FINITE, residual_norm=nan, gradient_norm=nan)


def _numbers_of(outcome: Outcome) -> list[tuple[Any, str]]:
    """Each number that a batch keeps, as the record that holds it and its name there."""
    records = (
        (outcome, OUTCOME_NUMBERS),
        (outcome.errors, ERROR_NUMBERS),
        (outcome.cost, COST_NUMBERS),
    )
    return [(record, name) for record, names in records for name in names]


class OutcomeTable:
    """For the goals `kind(value)`."""

    def __init__(self, kind: type[Goal], values: PerItem, single: bool) -> None:
        self.kind, self.values, self._single = kind, values, single
        outcome: Any = Outcome()
        self.outcome = outcome
        for record, name in _numbers_of(self.outcome):
            setattr(record, name, np.full(len(values), getattr(record, name)))
        self.outcome.radius = values if kind is Radius else np.full(len(values), inf)
        self.traces: list[BatchedHistories] = []
        self.iterations = np.zeros(len(values), int)
        self._own: dict[int, Outcome] = {}  # for their notes and histories

    def enter(self, item: int, outcome: Outcome) -> None:
        for column, (record, name) in zip(self._columns(), _numbers_of(outcome), strict=True):
            column[item] = getattr(record, name)
        self.iterations[item], self._own[item] = len(outcome.history), replace(outcome, x=None)

    def enter_many(
        self, rows: slice, chosen: PerItem, outcome: Outcome, iterations: PerItem
    ) -> None:
        """Take the `chosen` entries of an outcome for these rows."""
        if chosen.any():
            for column, (record, name) in zip(self._columns(), _numbers_of(outcome), strict=True):
                np.copyto(column[rows], getattr(record, name), where=chosen)
            np.copyto(self.iterations[rows], iterations, where=chosen)

    def close(self, finite: PerItem) -> ItemResults:
        """The results. An item that is not `finite` was refused."""
        outcome = self.outcome
        self.enter_many(slice(None), ~finite, REFUSED, 0)
        fields = {name: getattr(outcome, name) for name in OUTCOME_NUMBERS}
        fields["products"] = outcome.cost.products
        fields["error_bound"] = outcome.errors.bound
        fields["iterations"] = self.iterations
        fields["success"] = among(outcome.status, SUCCESSES)
        items = ItemResults(fields, {}, self.traces)
        doubtful = np.flatnonzero(
            (outcome.errors.remaining > MAX_ERROR) | (outcome.errors.rounding > MAX_ERROR)
        ).tolist()
        for i in sorted({*self._own, *doubtful}):
            if finite[i]:
                own = self._own.get(i) or Outcome(history=items[i]._history)
                own.errors.is_single = self._single
                for column, (record, name) in zip(self._columns(), _numbers_of(own), strict=True):
                    setattr(record, name, column.item(i))
                items.made[i] = make_result(None, own)
        return items

    def _columns(self) -> list[Any]:
        return [getattr(record, name) for record, name in _numbers_of(self.outcome)]


T = TypeVar("T", bound=np.generic)


class _Each(Generic[T]):
    """A field of `Result`, as a NumPy vector with an entry for each item."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: "BatchResult | None", owner: Any = None) -> NDArray[T]:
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

    success = _Each[np.bool_]()
    on_boundary = _Each[np.bool_]()
    multiplier = _Each[np.float64]()
    x_norm = _Each[np.float64]()
    residual_norm = _Each[np.float64]()
    gradient_norm = _Each[np.float64]()
    error_bound = _Each[np.float64]()
    iterations = _Each[np.int64]()
    products = _Each[np.int64]()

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
        made = self._items.made
        return tuple(made[i].message if i in made else s.value for i, s in enumerate(self.status))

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
