"""GALAHAD's controls: their defaults, their checks, and their meaning for the iteration.

The caller holds the controls in a dict. `ControlFields` is the checked copy that a solve reads, and
its methods translate the controls into the iteration's `Settings` and `BasisPlan`. The table in
docs/galahad.md describes each control.
"""

import operator
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from math import isnan
from typing import Any, NamedTuple, TextIO

from .._backends.vectors import Precision
from .._basis.storage import LEAST_DEFAULT_CAPACITY, BasisPlan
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

# GALAHAD's default for `stop_relative`, which is √eps in double precision.
DEFAULT_STOP_RELATIVE = 2.0**-26
# The number by which a Fortran program addresses standard output.
STANDARD_OUTPUT_UNIT = 6
# These controls take a Python text stream as well as a Fortran unit number.
STREAM_CONTROLS = ("error", "out")


class ControlFields(NamedTuple):
    """The controls of one solve, with the names and defaults of GALAHAD's `lstr_control_type`.

    A negative limit stands for no limit, except that a negative `itmax` selects the default limit.
    """

    f_indexing: bool = False
    error: int | TextIO = STANDARD_OUTPUT_UNIT
    out: int | TextIO = STANDARD_OUTPUT_UNIT
    print_level: int = 0
    start_print: int = -1
    stop_print: int = -1
    print_gap: int = 1
    itmin: int = -1
    itmax: int = -1
    itmax_on_boundary: int = -1
    bitmax: int = -1
    extra_vectors: int = 0
    stop_relative: float = DEFAULT_STOP_RELATIVE
    stop_absolute: float = 0.0
    fraction_opt: float = 1.0
    time_limit: float = -1.0
    steihaug_toint: bool = False
    space_critical: bool = False
    deallocate_error_fatal: bool = False
    prefix: str = '""'

    def updated(self, options: Mapping[str, Any]) -> "ControlFields":
        """A copy that has the checked values of `options`. An unknown key gives a warning."""
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, as initialize() returns, got {options!r}")
        values = {}
        for key, value in options.items():
            if key in self._fields:
                values[key] = _checked(key, value)
            else:
                hint = spelling_hint(str(key), self._fields)
                warn(f"options[{key!r}] is no control of LSTR, and is ignored{hint}", UserWarning)
        return self._replace(**values)

    def two_pass_plan(self) -> BasisPlan:
        """Hold the first `extra_vectors` basis vectors, and form the rest in a second pass."""
        capacity = 0 if self.space_critical else max(self.extra_vectors, 0)
        return BasisPlan(capacity, orthogonal=0, compress=False)

    def one_pass_plan(self) -> BasisPlan | None:
        """Hold a compressed window of the basis, for products that a second pass cannot repeat.

        There is no such plan if `space_critical` forbids the memory of the window.
        """
        if self.space_critical:
            return None
        capacity = max(self.extra_vectors, LEAST_DEFAULT_CAPACITY)
        return BasisPlan(capacity, orthogonal=0, compress=True)

    def settings(self, shape: tuple[int, int], precision: Precision) -> Settings:
        """The iteration's settings for an A of this shape, in this working precision."""
        fraction = min(max(self.fraction_opt, 0.0), 1.0)
        return Settings(
            self._tolerances(precision),
            self._limits(shape),
            EarlyStop(self.steihaug_toint, fraction),
            NewtonSettings(max_steps=self.bitmax if self.bitmax >= 0 else None),
            ProductChecks(test_adjoint=True),
        )

    def _tolerances(self, precision: Precision) -> Tolerances:
        """A caller who sets either tolerance gets the gradient test alone.

        GALAHAD's default `stop_relative` suits only double precision, so it stands for the default
        tolerance of the working precision.
        """
        has_default_rtol = self.stop_relative == DEFAULT_STOP_RELATIVE
        has_both_defaults = has_default_rtol and self.stop_absolute <= 0
        return Tolerances(
            rtol=default_rtol(precision) if has_default_rtol else max(self.stop_relative, 0.0),
            atol=max(self.stop_absolute, 0.0),
            mode=StoppingMode.GALAHAD if has_both_defaults else StoppingMode.GRADIENT,
        )

    def _limits(self, shape: tuple[int, int]) -> Limits:
        min_iter = max(self.itmin, 0)
        return Limits(
            min_iter=min_iter,
            max_iter=self.itmax if self.itmax >= 0 else min_iter + _options.default_max_iter(shape),
            max_boundary_iter=self.itmax_on_boundary if self.itmax_on_boundary >= 0 else None,
            time_limit=self.time_limit if self.time_limit >= 0 else None,
        )


def control_type(control: str) -> type:
    """The type of the control's default, which is bool, int, float or str."""
    return type(ControlFields._field_defaults[control])


def checked_integer(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None


def spelling_hint(word: str, known_words: Iterable[str]) -> str:
    """A clause for a message that names the nearest known word. It is empty if none is near."""
    matches = get_close_matches(word, known_words, n=1)
    return f"; did you mean {matches[0]!r}?" if matches else ""


def _checked(control: str, value: Any) -> Any:
    """The caller's value in the control's type. An unsuitable value raises an error."""
    if control in STREAM_CONTROLS and callable(getattr(value, "write", None)):
        return value
    name = f"options[{control!r}]"
    expected_type = control_type(control)
    if expected_type is bool:
        return _options.flag(name, value)
    if expected_type is int:
        return checked_integer(name, value)
    if expected_type is float:
        number = _options.real(name, value)
        if isnan(number):
            raise ValueError(f"{name} must be a number, got nan")
        return number
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, got {value!r}")
    return value
