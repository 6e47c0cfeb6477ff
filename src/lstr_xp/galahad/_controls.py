"""GALAHAD's controls: their defaults, their checks, and what they ask of the iteration."""

import operator
from collections.abc import Mapping
from difflib import get_close_matches
from math import isnan
from typing import Any, NamedTuple, TextIO

from .._backends.vectors import Precision
from .._basis.storage import LEAST_WINDOW, BasisPlan
from .._engine import options as _options
from .._result import warn
from .._settings import (
    EarlyStop,
    Limits,
    NewtonSettings,
    ProductChecks,
    Settings,
    StoppingMode,
    Tolerances,
    default_rtol,
)

STOP_RELATIVE = 2.0**-26  # √eps in double precision
STREAMS = ("error", "out")


class ControlFields(NamedTuple):
    """The fields of `lstr_control_type`. A negative limit stands for no limit."""

    f_indexing: bool = False
    error: int | TextIO = 6
    out: int | TextIO = 6
    print_level: int = 0
    start_print: int = -1
    stop_print: int = -1
    print_gap: int = 1
    itmin: int = -1
    itmax: int = -1
    itmax_on_boundary: int = -1
    bitmax: int = -1
    extra_vectors: int = 0
    stop_relative: float = STOP_RELATIVE
    stop_absolute: float = 0.0
    fraction_opt: float = 1.0
    time_limit: float = -1.0
    steihaug_toint: bool = False
    space_critical: bool = False
    deallocate_error_fatal: bool = False
    prefix: str = '""'

    def updated(self, options: Mapping[str, Any]) -> "ControlFields":
        """These controls, with the checked values of `options`."""
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, as initialize() returns, got {options!r}")
        values = {}
        for key, value in options.items():
            if key in self._fields:
                values[key] = _checked(key, value)
            else:
                hint = suggestion(str(key), self._fields)
                warn(f"options[{key!r}] is no control of LSTR, and is ignored{hint}", UserWarning)
        return self._replace(**values)

    def plan(self) -> BasisPlan:
        """The two-pass method, whose second pass starts after the extra vectors."""
        capacity = 0 if self.space_critical else max(self.extra_vectors, 0)
        return BasisPlan(capacity, orthogonal=0, compress=False)

    def one_pass_plan(self) -> BasisPlan | None:
        """A compressed window, for products that a second pass cannot repeat; if there is space."""
        capacity = max(self.extra_vectors, LEAST_WINDOW)
        return None if self.space_critical else BasisPlan(capacity, orthogonal=0, compress=True)

    def settings(self, shape: tuple[int, int], precision: Precision) -> Settings:
        """The iteration's settings. The default tolerance follows the precision."""
        default, least = self.stop_relative == STOP_RELATIVE, max(self.itmin, 0)
        is_patient = default and self.stop_absolute <= 0
        tolerances = Tolerances(
            rtol=default_rtol(precision) if default else max(self.stop_relative, 0.0),
            atol=max(self.stop_absolute, 0.0),
            mode=StoppingMode.GALAHAD if is_patient else StoppingMode.GRADIENT,
        )
        limits = Limits(
            min_iter=least,
            max_iter=self.itmax if self.itmax >= 0 else least + _options.default_max_iter(shape),
            max_boundary_iter=self.itmax_on_boundary if self.itmax_on_boundary >= 0 else None,
            time_limit=self.time_limit if self.time_limit >= 0 else None,
        )
        early_stop = EarlyStop(self.steihaug_toint, min(max(self.fraction_opt, 0.0), 1.0))
        newton = NewtonSettings(self.bitmax if self.bitmax >= 0 else None)
        return Settings(tolerances, limits, early_stop, newton, ProductChecks(test_adjoint=True))


def kind_of(control: str) -> type:
    """bool, int, float or str."""
    return type(ControlFields._field_defaults[control])


def integer(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None


def suggestion(word: str, known: Any) -> str:
    """The end of a message, which names the known word that is nearest, if one is near."""
    return "".join(f"; did you mean {match!r}?" for match in get_close_matches(word, known, 1))


def _checked(control: str, value: Any) -> Any:
    name, kind = f"options[{control!r}]", kind_of(control)
    if control in STREAMS and callable(getattr(value, "write", None)):
        return value
    if kind is bool:
        return _options.flag(name, value)
    if kind is int:
        return integer(name, value)
    if kind is float:
        if isnan(number := _options.real(name, value)):
            raise ValueError(f"{name} must be a number, got nan")
        return number
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, got {value!r}")
    return value
