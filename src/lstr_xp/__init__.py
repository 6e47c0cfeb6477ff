"""Least squares in a trust region: min ‖Ax − b‖ subject to ‖x‖ ≤ Δ, on any array library."""

import sys as _sys

from . import _old_formats, _storage
from ._batch.result import BatchResult
from ._iteration.outcome import Iteration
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

_storage.publish(globals())
_storage.number_pickles(Operator)
_old_formats.serve_old_names()
if _sys.modules.get("torch") is not None:
    _old_formats.serve_old_names_to_torch()
