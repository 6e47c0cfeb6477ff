"""Independent problems that share their products."""

from .result import BatchResult
from .solve import solve_batch

__all__ = ["BatchResult", "solve_batch"]
