"""Gradients of x by implicit differentiation. docs/gradients.md is the user's guide.

=====================  ========================================================================
File                   Topic
=====================  ========================================================================
`tape.py`              What a front end calls before and after a solve
`torch_tape.py`        Whether a PyTorch solve needs a gradient, and what is recorded for it
`graph.py`             The nodes of a solve in autograd's graph, and the graphs of A's products
`sensitivity.py`       The formulas: the derivative of the optimality conditions
`normal_equations.py`  The linear systems in those formulas, solved by further LSTR solves
`products.py`          Vectors as rows, one for each item, and A as a map on such rows
=====================  ========================================================================

Only PyTorch has gradients. A solve in another library runs only the code of this file, and does not
import PyTorch.
"""

from collections.abc import Sequence
from typing import Any, cast

import array_api_compat as compat
import numpy as np

from .._backends.runtime import loading
from .._batch.result import ItemResults
from .._engine.options import Options
from .._result import Result
from .._subproblem.goal import Goal
from .._typing import Array
from .tape import SolverArguments, Tape

__all__ = ["SolverArguments", "Tape", "tape_for"]


def tape_for(A: Any, b: Any, options: Options, keep: bool = False) -> Tape:
    """The tape for b's library.

    If `keep`, the tape outlives the call, and must not see later changes to the caller's vectors.
    """
    # The test for NumPy is redundant, but faster than the test for PyTorch.
    if type(b) is np.ndarray or not compat.is_torch_array(b):
        return NullTape(A)
    with loading:
        from .torch_tape import TorchTape

    return TorchTape(A, b, options, keep)


class NullTape(Tape):
    """The tape for a library without gradients. It records nothing."""

    __slots__ = ("A",)

    def __init__(self, A: Any) -> None:
        self.A = A

    def arguments(self, b: Array, options: dict[str, Any]) -> SolverArguments:
        return SolverArguments(self.A, b, cast(Options, options))

    def begin(self) -> None:
        pass

    def attach(
        self, results: list[Result], goals: Sequence[Goal], values: Sequence[Any]
    ) -> list[Result]:
        return results

    def attach_batch(self, x: Array, items: ItemResults, kind: type[Goal], value: Any) -> Array:
        return x
