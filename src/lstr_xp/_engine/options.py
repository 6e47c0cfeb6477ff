"""The keyword options of every front end: their checks, and the settings that follow from them.

A check takes the name and the value of an argument. It returns a plain Python value, or raises an
error that names the argument. `checked` applies these to the options, and `configure` fills in the
defaults, some of which depend on the problem.
"""

import operator
from collections.abc import Callable
from math import inf
from typing import Any, TypedDict

import numpy as np

from .._backends import refuse_traced
from .._basis.storage import BasisPlan, plan_basis
from .._iteration.outcome import Iteration
from .._settings import (
    EarlyStop,
    InnerSolve,
    Limits,
    ProductChecks,
    Settings,
    Tolerances,
    default_rtol,
)
from .._typing import Array
from .problem import Problem

# The default `max_iter` is the first number, plus the second times min(m, n). Exact arithmetic
# needs min(m, n) iterations, and lost orthogonality can multiply that by 10. The rest is a margin.
BASE_MAX_ITER = 2000
MAX_ITER_PER_DIMENSION = 40


class Options(TypedDict, total=False):
    """See `lstr_xp.solve`. None means the default."""

    rtol: float | None
    atol: float | None
    min_iter: int | None
    max_iter: int | None
    max_boundary_iter: int | None
    time_limit: float | None
    steihaug_toint: bool
    fraction_opt: float | None
    max_vectors: int | None
    reorthogonalize: bool | None
    check_adjoint: bool | None
    weights: Any
    scale: Array | None
    center: Array | None
    regularizer: Any
    bounds: Any
    threads: int | None
    callback: Callable[[Iteration], object] | None
    progress: bool


def real(name: str, value: Any) -> float:
    """A Python number or a real array of one entry, as a float."""
    if type(value) is float:
        return value
    refuse_traced(name, value)
    kind = str(getattr(value, "dtype", type(value).__name__))
    if not isinstance(value, str | bytes) and "complex" not in kind and "bool" not in kind:
        try:
            return float(value.item() if hasattr(value, "item") else value)
        except OverflowError:
            raise ValueError(f"{name} is too large for a float") from None
        except (TypeError, ValueError, RuntimeError):
            pass  # Each library has its own error for an array of several entries.
    raise TypeError(f"{name} must be a real number, got {value!r}")


def positive(name: str, value: Any) -> float:
    """A number above zero; infinity is allowed."""
    number = real(name, value)
    if not number > 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def positives(name: str, values: Any, each: Callable[[str, Any], float] = positive) -> list[float]:
    """A sequence or a vector of positive numbers, or of those that `each` allows."""
    refuse_traced(name, values)
    try:
        entries = list(values.tolist() if hasattr(values, "tolist") else values)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of numbers, got {values!r}") from None
    return [each(f"{name}[{i}]", entry) for i, entry in enumerate(entries)]


def nonnegative(name: str, value: Any) -> float:
    """A finite number from zero up."""
    number = real(name, value)
    if not 0 <= number < inf:
        raise ValueError(f"{name} must be finite and at least 0, got {number}")
    return number


def count(name: str, value: Any, least: int = 0) -> int:
    """An integer from `least` up. A bool does not count as one."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")
    return value


def _fraction(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 < number <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, got {number}")
    return number


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """(lower, upper). SciPy's `Bounds` has them as attributes."""
    if hasattr(value, "lb") and hasattr(value, "ub"):
        return value.lb, value.ub
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {value!r}")
    return value[0], value[1]


def seconds(name: str, value: Any) -> float:
    """A time limit from zero up; infinity is allowed."""
    return inf if real(name, value) == inf else nonnegative(name, value)


def _checked_later(name: str, value: Any) -> Any:
    """An array or an operator can be checked only once the shapes of b and x are known."""
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "rtol": nonnegative,
    "atol": nonnegative,
    "min_iter": count,
    "max_iter": count,
    "max_boundary_iter": count,
    "time_limit": seconds,
    "steihaug_toint": flag,
    "fraction_opt": _fraction,
    "max_vectors": count,
    "reorthogonalize": flag,
    "check_adjoint": flag,
    "weights": _checked_later,  # `_inputs` takes them into A and b.
    "scale": _checked_later,
    "center": _checked_later,
    "regularizer": _checked_later,
    "bounds": pair,
    "threads": lambda name, value: count(name, value, 1),
    "callback": function,
    "progress": flag,
}


def checked(options: Options) -> dict[str, Any]:
    """The options that were given a value, as plain Python values."""
    given = {}
    for name, value in options.items():
        if name not in _CHECKS:
            raise TypeError(
                f"unknown option {name}={value!r}; the options are {', '.join(_CHECKS)}"
            )
        if value is not None:
            given[name] = _CHECKS[name](name, value)
    if given.get("min_iter", 0) > given.get("max_iter", inf):
        raise ValueError(f"min_iter={given['min_iter']} exceeds max_iter={given['max_iter']}")
    if given.get("reorthogonalize") and given.get("max_vectors") == 0:
        raise ValueError("reorthogonalize=True needs held vectors, but max_vectors=0")
    return given


def default_max_iter(shape: tuple[int, int]) -> int:
    return BASE_MAX_ITER + MAX_ITER_PER_DIMENSION * min(shape)


def configure(
    given: dict[str, Any], problem: Problem, inner: InnerSolve, budget: int
) -> tuple[Settings, BasisPlan]:
    """The settings of the iteration and the plan for its basis, from the checked options.

    The basis may take `budget` bytes, unless `max_vectors` is given.
    """
    shape, precision = problem.shape, problem.vectors.precision
    min_iter = given.get("min_iter", 0)
    max_iter = given.get("max_iter", default_max_iter(shape) + min_iter)
    tolerances = Tolerances(
        given.get("rtol", default_rtol(precision)),
        given.get("atol", 0.0),
        inner.mode,
        is_default="rtol" not in given and not given.get("atol"),
        magnification=inner.magnification or problem.magnification,
    )
    limits = Limits(max_iter, min_iter, given.get("max_boundary_iter"), given.get("time_limit"))
    early_stop = EarlyStop(given.get("steihaug_toint", False), given.get("fraction_opt", 1.0))
    checks = ProductChecks(
        test_adjoint=problem.matrix_free and inner.is_checked,
        refuse_mismatch=given.get("check_adjoint", True),
        measure_x=inner.is_checked,
        confirm_at_limit=not inner.is_provisional,
    )
    settings = Settings(
        tolerances,
        limits,
        early_stop,
        checks=checks,
        m=shape[0] if inner.is_checked else 0,
        sigma_min=inner.sigma_min,
        callback=given.get("callback"),
    )
    max_vectors = given.get("max_vectors")
    reorthogonalize = given.get("reorthogonalize")
    plan = plan_basis(
        shape, problem.cost, precision.itemsize, max_iter, max_vectors, reorthogonalize, budget
    )
    if problem.backend.remote:
        plan = plan._replace(uses_bursts=True)
    if problem.over_reals:
        plan = plan.over_reals()
    return settings, plan
