"""What the front ends know of gradients."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

from .._batch.result import ItemResults
from .._engine.options import Options
from .._result import Result
from .._subproblem.goal import Goal
from .._typing import Array


class SolverArguments(NamedTuple):
    """What a `Solver` is made from."""

    A: Any
    b: Any
    options: Options


class Tape:
    """Ties a solution to the arguments that it came from. This one, without autograd, is idle."""

    __slots__ = ("A",)

    def __init__(self, A: Any) -> None:
        self.A = A  # what the solve must use in place of the caller's A

    def arguments(self, b: Array, options: dict[str, Any]) -> SolverArguments:
        """Those of a copy of the solver, from the b and the options that it has kept."""
        return SolverArguments(self.A, b, cast(Options, options))

    def begin(self) -> None:
        """Prepare for a further solve."""

    def attach(
        self, results: list[Result], goals: Sequence[Goal], values: Sequence[Any]
    ) -> list[Result]:
        """The results with gradients. `values` are the caller's numbers behind the goals."""
        return results

    def attach_batch(self, x: Array, items: ItemResults, kind: type[Goal], value: Any) -> Array:
        """A batch's x with its gradient."""
        return x
