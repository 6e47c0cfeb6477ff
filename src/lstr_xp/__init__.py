"""Least squares in a trust region: min ‖Ax − b‖ subject to ‖x‖ ≤ Δ, on any array library."""

from ._batch.result import BatchResult
from ._iteration.history import Iteration
from ._operators.operator import Operator
from ._result import AccuracyWarning, ConvergenceWarning, Result
from ._solve import solve, solve_batch
from ._solver import Solver
from ._status import Status

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "BatchResult",
    "ConvergenceWarning",
    "Iteration",
    "Operator",
    "Result",
    "Solver",
    "Status",
    "solve",
    "solve_batch",
]
