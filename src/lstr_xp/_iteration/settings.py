"""What the iteration is told, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from .._status import Status
from .._typing import Array
from .history import History, Iteration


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
    cautious: bool = False  # the tolerance is the default, and may be too loose for this problem
    check_adjoint: bool = False
    item: int = 0  # the problem's place in a batch
    max_newton: int | None = None  # Newton steps in one secular solve
    shorten: bool = False  # `fraction_opt` cuts back a converged answer, rather than stop early
    eager: bool = False  # solve the secular equation at every iteration


@dataclass(slots=True)
class Outcome:
    """The answer for one goal, in the caller's units, with x as a flat vector."""

    x: Array = None
    status: Status = Status.CONVERGED
    on_boundary: bool = False
    multiplier: float = 0.0
    x_norm: float = 0.0
    residual_norm: float = 0.0
    gradient_norm: float = 0.0
    radius: float = inf  # the bound on ‖x‖, if the goal had one
    products: int = 0
    steps: int = 0  # Golub-Kahan steps of the first pass that this goal added
    second_pass: int = 0  # basis vectors formed again
    history: History | tuple[()] = ()
    newton_steps: list[int] = field(default_factory=list)
