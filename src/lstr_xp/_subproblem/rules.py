"""What a search is told of when to stop."""

from dataclasses import dataclass, field
from math import inf

from .._settings import StoppingMode
from .._typing import PerItem
from .space import MatrixInfo


@dataclass(slots=True)
class Rules:
    """The limits and tests of a search, in the subproblem's units."""

    eps: float
    tolerance: PerItem  # on the gradient, relative to ‖Aᴴb‖
    min_iter: int
    max_iter: int
    max_boundary_iter: int | None = None
    max_newton: int | None = None
    steihaug_toint: bool = False
    fraction: float = 1.0
    shorten: bool = False  # converge first, then cut the answer back to `fraction`
    eager: bool = False  # find the exact λ at every iteration
    care: StoppingMode = StoppingMode.GRADIENT
    stretch: float = 1.0  # by which the caller's variable may magnify a relative error
    wanted: float = inf  # a tighter tolerance, which is pursued while the budget lasts
    space: MatrixInfo = field(default_factory=MatrixInfo)
    mismatch: float = 0.0  # the relative difference between `rmatvec` and the adjoint of `matvec`
