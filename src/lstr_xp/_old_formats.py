"""Opens pickles of format 1 (commit 3de4ef3) and format 2 (commit 679693d).

These formats have no number, and name classes by the private modules that held them. This file
serves those names, whether or not such a module still exists. The old name of a public class gives
that class. The name of a private class gives a stand-in, which only receives the stored attributes.
`to_format_3` then turns a state that holds stand-ins into a state of format 3.

Everything here describes files that already exist, so nothing here follows a change of the other
modules, and nothing is imported from them.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from math import inf, sqrt
from pickle import UnpicklingError
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

PickleState = dict[str, Any]


# Stand-ins for the private classes. The stored files fix the names of their attributes.


class StoredUnits(NamedTuple):
    """The two norms by which the subproblem was normalised."""

    b: float  # ‖b‖
    a: float  # ‖Aᴴb‖ / ‖b‖


class StoredRadius:
    """The goal ‖x‖ ≤ Δ, with the caller's Δ."""

    goal_name = "radius"
    given: float


class StoredMultiplier:
    """The goal of a fixed multiplier, with the caller's λ."""

    goal_name = "multiplier"
    given: float


class StoredNoiseNorm:
    """The goal of the discrepancy principle, with the noise norm divided by ‖b‖."""

    goal_name = "noise_norm"
    noise: float


StoredGoal = StoredRadius | StoredMultiplier | StoredNoiseNorm


class StoredHistory:
    """The trace of a search, in the units of the subproblem."""

    # Each step has λ, ‖y‖², ‖r‖² + λ‖y‖², ‖g‖, and the iteration that met the boundary or else 0.
    # Here y is the solution of the subproblem.
    _trace: list[tuple[float, float, float, float, int]]
    _radius: float
    _units: StoredUnits
    _item: int

    def as_format_3(self) -> Any:
        """The fields of an `Iteration` for each step."""
        b, a = self._units
        rows = []
        for k, step in enumerate(self._trace, 1):
            multiplier, y_squared, damped_squared, gradient, boundary_iteration = step
            if boundary_iteration and self._radius < inf:
                y_squared = self._radius * self._radius
            x_norm = sqrt(y_squared) * (b / a)
            residual_norm = sqrt(max(damped_squared - multiplier * y_squared, 0.0)) * b
            gradient_norm = gradient * a * b
            on_boundary = boundary_iteration > 0
            norms = (x_norm, residual_norm, gradient_norm)
            rows.append((k, *norms, multiplier * a * a, on_boundary, self._item))
        return rows


class StoredItemHistory(StoredHistory):
    """The bidiagonal matrix of one item of a batch. The trace is empty until it has been read."""

    _columns: list[list[float]]
    _goal: StoredGoal
    _tolerance: float

    def as_format_3(self) -> Any:
        if self._trace:
            return super().as_format_3()
        goal = self._goal
        value = goal.noise * self._units.b if isinstance(goal, StoredNoiseNorm) else goal.given
        return {
            "columns": self._columns,
            "goal": goal.goal_name,
            "value": value,
            "tolerance": self._tolerance,
            "units": tuple(self._units),
            "item": self._item,
        }


class StoredBidiagonals(NamedTuple):
    """The bidiagonal matrices of a range of items."""

    items: range
    columns: Any
    kind: type[StoredGoal]
    numbers: Any  # The rows hold the goals, the tolerances and the two units.

    def as_format_3(self) -> PickleState:
        values, tolerances, *units = self.numbers
        return {
            "first_item": self.items.start,
            "columns": self.columns,
            "goal": self.kind.goal_name,
            "values": values,
            "tolerances": tolerances,
            "units": tuple(units),
        }


class StoredItemResults:
    """The results of a batch in format 2: vectors of fields, and some complete `Result`s."""

    fields: dict[str, Any]
    made: dict[int, Any]
    traces: list[StoredBidiagonals]


class StoredSolverArguments(NamedTuple):
    """The arguments from which a restored `Solver` starts."""

    A: Any
    b: Any
    options: dict[str, Any]


class StoredLabels:
    """The names and shapes of the leaves of a fit's parameters."""

    _names: list[str]
    _shapes: list[tuple[int, ...]]


class StoredCovariance:
    """The data from which a `FitResult` computes the covariance of its parameters."""

    _J: Any  # This is Rᵀ of J = QR for each item, or None if J was not formed.
    _m: int
    _eps: float
    _norm: Any
    _fixed: Any
    _labels: StoredLabels
    _places: tuple[list[int], int] | None
    _batch: bool
    _dtype: Any
    _device: Any

    def as_format_3(self) -> PickleState:
        return {
            "factors": None if self._J is None else self._J.swapaxes(1, 2),
            "residual_norms": self._norm,
            "fixed": self._fixed,
            "residual_count": self._m,
            "eps": self._eps,
            "leaf_names": self._labels._names,
            "leaf_shapes": self._labels._shapes,
            "batch": self._batch,
            "places": self._places,
            "dtype": str(self._dtype).removeprefix("torch."),
            "device": str(self._device),
        }


class _NamedValues(dict[str, Any]):
    """A stand-in that opens a named tuple as a dict. A pickle holds the values by position."""

    names: Sequence[str]

    def __new__(cls, *values: Any) -> Any:
        return dict(zip(cls.names, values, strict=True))


class StoredInform(_NamedValues):
    """The information that the GALAHAD interface reports on a solve."""

    names = (
        "status", "alloc_status", "bad_alloc", "iter", "iter_pass2", "biters", "biter_min",
        "biter_max", "multiplier", "x_norm", "r_norm", "Atr_norm", "biter_mean",
    )  # fmt: skip


class StoredControls(_NamedValues):
    """The control parameters of the GALAHAD interface."""

    names = (
        "f_indexing", "error", "out", "print_level", "start_print", "stop_print", "print_gap",
        "itmin", "itmax", "itmax_on_boundary", "bitmax", "extra_vectors", "stop_relative",
        "stop_absolute", "fraction_opt", "time_limit", "steihaug_toint", "space_critical",
        "deallocate_error_fatal", "prefix",
    )  # fmt: skip


# This table maps every name that either format can hold to a stand-in or to a public name.
OLD_NAMES: dict[str, type | str] = {
    "lstr_xp._autograd.tape.Arguments": StoredSolverArguments,
    "lstr_xp._autograd.torch_tape.TorchArguments": StoredSolverArguments,
    "lstr_xp._batch.items.Items": StoredItemResults,
    "lstr_xp._batch.items.Traces": StoredBidiagonals,
    "lstr_xp._batch.result.BatchResult": "lstr_xp.BatchResult",
    "lstr_xp._batch.solve.solve_batch": "lstr_xp.solve_batch",
    "lstr_xp._inputs.posed.TreeBatchResult": "lstr_xp.BatchResult",
    "lstr_xp._iteration.history.History": StoredHistory,
    "lstr_xp._iteration.history.Iteration": "lstr_xp.Iteration",
    "lstr_xp._iteration.history.Replay": StoredItemHistory,
    "lstr_xp._operators.operator.Operator": "lstr_xp.Operator",
    "lstr_xp._result.AccuracyWarning": "lstr_xp.AccuracyWarning",
    "lstr_xp._result.ConvergenceWarning": "lstr_xp.ConvergenceWarning",
    "lstr_xp._result.Result": "lstr_xp.Result",
    "lstr_xp._solve.solve": "lstr_xp.solve",
    "lstr_xp._solve.solve_batch": "lstr_xp.solve_batch",
    "lstr_xp._solver.Solver": "lstr_xp.Solver",
    "lstr_xp._status.Status": "lstr_xp.Status",
    "lstr_xp._subproblem.goals.Multiplier": StoredMultiplier,
    "lstr_xp._subproblem.goals.Noise": StoredNoiseNorm,
    "lstr_xp._subproblem.goals.Radius": StoredRadius,
    "lstr_xp._subproblem.goals.Units": StoredUnits,
    "lstr_xp.galahad._controls.Controls": StoredControls,
    "lstr_xp.galahad._inform.Inform": StoredInform,
    "lstr_xp.galahad._interface.LSTR": "lstr_xp.galahad.LSTR",
    "lstr_xp.torch._covariance.Covariance": StoredCovariance,
    "lstr_xp.torch._jacobian.Jacobian": "lstr_xp.torch.Jacobian",
    "lstr_xp.torch._jacobian.jacobian": "lstr_xp.torch.jacobian",
    "lstr_xp.torch._layout.Labels": StoredLabels,
    "lstr_xp.torch._least_squares.FitResult": "lstr_xp.torch.FitResult",
    "lstr_xp.torch._least_squares.least_squares": "lstr_xp.torch.least_squares",
    "lstr_xp.torch._optimizer.GaussNewton": "lstr_xp.torch.GaussNewton",
}


# Conversion to format 3

# Both formats store a status by its text. They agree on the first sentence, but not on the advice.
STATUS_NAMES = {
    "The gradient norm meets the tolerance": "CONVERGED",
    "Stopped where the iterates first met the boundary, as asked": "STEIHAUG_TOINT",
    "Reached the requested fraction of the best decrease": "FRACTION_OPT",
    "Stopped by the callback": "CALLBACK",
    "The iteration limit was reached": "MAX_ITER",
    "The iteration limit on the boundary was reached": "MAX_BOUNDARY_ITER",
    "The time limit was reached": "TIME_LIMIT",
    "The tolerance is unreachable in this precision: rounding errors ended the progress": (
        "PRECISION_LIMIT"
    ),
    "The gradient recomputed from x misses the tolerance: the products are inexact, not linear "
    "or not repeatable": "INACCURATE",
    "A product or the solution is not finite (NaN or inf), or is outside the range of the dtype": (
        "NOT_FINITE"
    ),
    "rmatvec is not the adjoint of matvec: <u, matvec(v)> differs from <rmatvec(u), v>": (
        "BAD_ADJOINT"
    ),
    "No x fits b to within noise_norm, so x is the least-squares solution": "NOISE_TOO_SMALL",
}
FORMAT_1_BATCH_FIELDS = (
    "status", "success", "on_boundary", "multiplier", "x_norm", "residual_norm", "gradient_norm",
    "iterations", "products", "error_bound",
)  # fmt: skip


def status_name(text: str) -> str | None:
    """The name of the status that had this text, if there was one."""
    first_sentence = text.partition(". ")[0].removesuffix(".")
    return STATUS_NAMES.get(first_sentence)


def to_format_3(class_name: str, state: PickleState) -> PickleState:
    """The state of format 3 for an old state of this public class.

    A subclass with its own `__getstate__` also writes no number. Its state holds live objects in
    place of the stand-ins, and those are passed on as they are.
    """
    convert = _CONVERTERS.get(class_name, dict)
    return convert(state)


def _as_format_3(value: Any) -> Any:
    return value.as_format_3() if isinstance(value, StoredHistory | StoredCovariance) else value


def _convert_result(state: PickleState) -> PickleState:
    absent_from_format_1 = {"error_bound": inf, "_note": "", "_doubtful": False}
    state = absent_from_format_1 | state
    state.pop("history", None)  # This entry was a cache.
    return state | {"_history": _as_format_3(state["_history"])}


def _convert_batch_result(state: PickleState) -> PickleState:
    items = state["_items"]
    if isinstance(items, StoredItemResults):
        fields = items.fields
        results = items.made
        bidiagonals = [traces.as_format_3() for traces in items.traces]
    elif isinstance(items, tuple):  # Format 1 has a `Result` for each item.
        fields = {
            name: np.array([getattr(item, name) for item in items])
            for name in FORMAT_1_BATCH_FIELDS
        }
        results = dict(enumerate(items))
        bidiagonals = []
    else:
        return state
    return state | {"_items": {"fields": fields, "results": results, "bidiagonals": bidiagonals}}


def _convert_solver(state: PickleState) -> PickleState:
    return state | {"_pending": tuple(state["_pending"])}


def _convert_fit_result(state: PickleState) -> PickleState:
    covariance = state.get("_covariance")  # Format 1 has no covariance.
    return state | {"_covariance": _as_format_3(covariance)}


_CONVERTERS: dict[str, Callable[[PickleState], PickleState]] = {
    "Result": _convert_result,
    "BatchResult": _convert_batch_result,
    "Solver": _convert_solver,
    "FitResult": _convert_fit_result,
}


# Serving the old names


def _with_parents(module: str) -> list[str]:
    """The module and the packages above it, except `lstr_xp` itself."""
    parts = module.split(".")
    return [".".join(parts[:length]) for length in range(2, len(parts) + 1)]


OLD_MODULES = {module for name in OLD_NAMES for module in _with_parents(name.rpartition(".")[0])}
OLD_PACKAGES = {module.rpartition(".")[0] for module in OLD_MODULES}


def serve_old_names() -> None:
    """Let the modules that are loaded, and those that are imported later, give their old names."""
    for name in OLD_MODULES & sys.modules.keys():
        _add_old_names(sys.modules[name])
    if _OldModuleFinder not in sys.meta_path:
        sys.meta_path.insert(0, _OldModuleFinder)


def _add_old_names(module: ModuleType) -> None:
    """Python calls a module's `__getattr__` only for the names that the module lacks."""
    vars(module).setdefault("__getattr__", partial(_old_attribute, module.__name__))


def _old_attribute(module: str, name: str) -> Any:
    if name == "__path__" and module in OLD_PACKAGES:  # The package has become a single file.
        return []
    found = OLD_NAMES.get(f"{module}.{name}")
    if found is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return _public_object(found) if isinstance(found, str) else found


def _public_object(full_name: str) -> Any:
    module, _, name = full_name.rpartition(".")
    return getattr(import_module(module), name)


class _OldModuleFinder:
    """Finds an old module: the live module of that name if there is one, or else an empty one."""

    @classmethod
    def find_spec(cls, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in OLD_MODULES:
            return None
        for finder in sys.meta_path:
            if finder is cls or not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, path, target)
            if spec is not None and spec.loader is not None:  # A leftover folder has no loader.
                spec.loader = _OldModuleLoader(spec.loader)  # type: ignore[assignment]
                return spec
        loader: Any = _OldModuleLoader(None)
        return ModuleSpec(name, loader, is_package=name in OLD_PACKAGES)


class _OldModuleLoader:
    """Runs the loader of the live module, if there is one, and then adds the old names."""

    def __init__(self, live_loader: Any) -> None:
        self._live_loader = live_loader

    def create_module(self, spec: ModuleSpec) -> Any:
        if not self._live_loader:
            return None  # Python then creates an empty module.
        return self._live_loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        if self._live_loader:
            module.__loader__ = module.__spec__.loader = self._live_loader
            self._live_loader.exec_module(module)
        _add_old_names(module)


# `torch.load` with `weights_only=True`


def serve_old_names_to_torch() -> None:
    """Let ``safe_globals([FitResult])`` allow the old name of `FitResult` too, and so on.

    PyTorch's restricted loader imports nothing. It looks a name up in its list of allowed classes,
    where each class stands under its present module alone.
    """
    import_module("torch").serialization.add_safe_globals(_torch_aliases())


@cache
def _torch_aliases() -> list[type]:
    """An alias for each old name of a public class. A capital tells a class from a function."""
    return [
        _torch_alias(old_name, public_name)
        for old_name, public_name in OLD_NAMES.items()
        if isinstance(public_name, str) and public_name.rpartition(".")[2][0].isupper()
    ]


def _torch_alias(old_name: str, public_name: str) -> type:
    """A class of the old name that makes the public class's objects, if the caller allows those."""

    def new(_: type, *arguments: Any) -> Any:
        public = _public_object(public_name)
        if public not in import_module("torch").serialization.get_safe_globals():
            raise UnpicklingError(
                f"{public_name} is not an allowed global. If you trust it, load the file inside "
                f"torch.serialization.safe_globals([{public.__name__}])"
            )
        return public.__new__(public, *arguments)

    module, _, name = old_name.rpartition(".")
    return type(name, (), {"__module__": module, "__new__": new})
