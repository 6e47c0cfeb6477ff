"""The caller's A, b and options, rewritten one concern after another."""

from math import inf, prod
from typing import Any, cast

import numpy as np

from .._backends import select_for_inputs
from .._backends.backend import dtype_name
from .._backends.vectors import precision_of
from .._engine.options import Options, checked
from .._engine.region import is_array
from .._operators.operator import Operator, is_matrix_free, stands_for_matrix
from .._typing import Array
from . import foreign, weighted
from .derived import derived
from .flat import Side, first_image, flattened
from .layout import Layout
from .posed import Posed, Rewritten
from .regularizer import plain_regularizer
from .stacking import stacking, stacks_b
from .stacks import StackLayout, can_stack
from .trees import CONTAINERS, Structure, is_rows, is_tree, mapped
from .units import inner_options
from .weights import read_weights, weighted_data

ON_X = {"scale": 1.0, "center": 0.0, "bounds[0]": -inf, "bounds[1]": inf}  # and what None means
LIKE_VECTORS = frozenset(("weights", "scale", "center", "bounds"))  # shaped like b or x
SPECIAL = LIKE_VECTORS | {"regularizer"}


def pose(A: Any, b: Any, options: Options, batch: bool = False, keep: bool = False) -> Posed:
    """If `keep`, the result outlives the call, and must not see later changes to the vectors."""
    if "weights" not in options and "regularizer" not in options:
        if type(b) is np.ndarray and (type(A) is np.ndarray or hasattr(type(A), "nnz")):
            return Posed(A, b, options)
        if type(A) is Operator and A.rmatvec is not None and _is_simple(b, options):
            x = Side("rmatvec(y)", batch)
            posed = Rewritten(A, b, options, x)
            posed.A = stacking(posed, A, _ARRAY, A.dtype, batch)
            return posed
    is_foreign = foreign.is_foreign(A)
    is_free = is_foreign or isinstance(A, Operator) or is_matrix_free(A)
    on_trees = is_foreign or (is_free and not stands_for_matrix(A))
    if not on_trees and isinstance(b, CONTAINERS) and _is_tree_of_data(b) and not _stacks(b):
        raise TypeError(f"b is a {type(b).__name__} of arrays, which only an Operator can take")
    if not on_trees and options.get("weights") is None and options.get("regularizer") is None:
        return Posed(A, b, options)
    return _Rewriter(A, b, options, batch, is_foreign, is_free).run(on_trees, keep)


class _Rewriter:
    def __init__(
        self, A: Any, b: Any, options: Options, batch: bool, is_foreign: bool, is_free: bool
    ) -> None:
        self._batch, self._is_foreign, self._is_free = batch, is_foreign, is_free
        self._given, self._x, self._data = checked(options), Side("rmatvec(y)", batch), _ARRAY
        self._posed = Rewritten(A, foreign.data(A, b) if is_foreign else b, options, self._x)
        self._x_dtype: str | None = None
        if is_foreign or foreign.is_foreign(self._given.get("regularizer")):
            for name in self._given.keys() & LIKE_VECTORS:
                self._given[name] = mapped(foreign.unpacked, self._given[name])

    def run(self, on_trees: bool, keep: bool) -> Posed:
        posed, given = self._posed, self._given
        is_tree = on_trees and _is_tree_of_data(posed.b)
        if is_tree and not self._is_foreign:
            is_tree = not stacks_b(posed, self._batch)
        first = next(Structure(posed.b).leaves("b", posed.b), (0, ()))[1] if is_tree else posed.b
        matrix = None if self._is_free else posed.A
        backend = self._backend = posed.backend = select_for_inputs(first, matrix)
        with backend.rewriting(keep):
            if keep:
                self._keep(is_tree)
            if on_trees:
                self._flatten(is_tree)
                self._spread_options()
            if "weights" in given:
                self._weigh(on_trees)
            if "regularizer" in given:
                given["regularizer"] = plain_regularizer(backend, given["regularizer"], self._x)
        posed.options = cast(Options, given)
        return posed

    def _keep(self, is_tree: bool) -> None:
        """Copy what the engine will not hold in the caller's form."""
        posed, given, copy = self._posed, self._given, self._backend.snapshot
        if is_tree or "weights" in given:
            posed.b = posed.own["b"] = mapped(copy, posed.b)
        for name in given.keys() & LIKE_VECTORS:
            if name == "weights" or not getattr(given[name], "ndim", 0):
                given[name] = posed.own[name] = mapped(copy, given[name])
        posed.own |= {name: given[name] for name in given.keys() & {"regularizer"}}
        if "weights" in given:
            posed.own |= {name: given[name] for name in given.keys() & {"atol", "callback"}}

    def _flatten(self, is_tree: bool) -> None:
        posed, backend, batch = self._posed, self._backend, self._batch
        A = foreign.adapted_to(posed.A, posed.b, batch) if self._is_foreign else posed.A
        dtype = backend.declared_dtype(A)
        if is_tree:
            _, first = next(Structure(posed.b).leaves("b", posed.b), ("", ()))
            lead = tuple(backend.input_array("b", first).shape[:1]) if batch else ()
            layout = Layout(backend, "b", posed.b, lead)
            if dtype is not None and A.rmatvec is not None:
                layout.widen(dtype)
            posed.b, self._data = layout.join("b", posed.b), Side("matvec(x)", batch, layout)
        arrays = (name for name, value in self._on_x().items() if getattr(value, "ndim", 0))
        self._x.options = list(arrays)
        if A.rmatvec is None:
            backend.require_autodiff()
            posed.A = derived(backend, A, self._b(), self._x, self._data, batch)
        elif self._is_foreign:
            posed.A = flattened(A, self._x, self._data, dtype)
        else:
            posed.A = stacking(posed, A, self._data, dtype, batch)

    def _on_x(self) -> dict[str, Any]:
        given = self._given
        values = given.get("scale"), given.get("center"), *given.get("bounds", (None, None))
        return dict(zip(ON_X, values, strict=True))

    def _spread_options(self) -> None:
        """Trees that are shaped like x become vectors."""
        values = self._on_x()
        trees = [name for name, value in values.items() if isinstance(value, CONTAINERS)]
        if trees and not self._x.known:
            self._probe()
        for name in trees:
            if self._x.layout:
                like = self._backend.working_dtype(b=self._b().dtype)
                values[name] = self._x.layout.spread(name, values[name], ON_X[name], like)
            elif isinstance(values[name], dict):
                raise TypeError(f"{name} is a dict, but x is one array")
            elif self._x.stack:
                values[name] = self._x.stack.spread(self._backend, name, values[name], ON_X[name])
        scale, center, *bounds = values.values()
        spread = {"scale": scale, "center": center, "bounds": tuple(bounds)}
        self._given |= {name: spread[name] for name in spread.keys() & self._given.keys()}

    def _weigh(self, on_trees: bool) -> None:
        posed, backend, batch, b = self._posed, self._backend, self._batch, self._b()
        given, A = self._given.pop("weights"), posed.A
        if on_trees and not batch and can_stack(posed.b):
            given = StackLayout.of(posed.b).spread(backend, "weights", given, 1.0)
        if not prod(b.shape) or (batch and not b.ndim):
            raise ValueError(f"b must hold data for each weight, but has shape {tuple(b.shape)}")
        if self._is_free:
            dtype = self._operator_dtype(on_trees)
        else:
            A = backend.input_matrix(A)
            weighted.check_rows(tuple(A.shape), tuple(b.shape), batch)
            dtype = backend.working_dtype(A=A.dtype, b=b.dtype)
        weights = read_weights(backend, given, b, self._data.layout, dtype, batch)
        b = weighted_data(backend, b, weights, dtype)
        if batch and b.ndim == 1 and not on_trees:  # a scalar for each item, for an A of one row
            b, values, kept = (array[:, None] for array in (b, weights.values, weights.kept))
            weights = weights._replace(values=values, kept=kept)
        if self._is_free:
            posed.A, posed.b = weighted.weighted_operator(backend, A, weights, batch), b
        elif batch and len(A.shape) == 2 and not weights.shared:
            posed.A, posed.b = weighted.shared_matrix(backend, A, b, weights, dtype)
            posed.is_lazy = True
        else:
            posed.A = weighted.weighted_matrix(backend, A, weights, dtype)
            posed.b = backend.deliver(b)
        if (weights.units != 1).any():
            posed.units = weights.units
            self._given |= inner_options(self._given, weights.units)

    def _operator_dtype(self, on_trees: bool) -> str:
        """w ⊙ b must not be rounded to single precision if the products have more."""
        backend, b = self._backend, self._b()
        declared = backend.declared_dtype(self._posed.A)
        dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
        if precision_of(dtype).real_name == "float64" or declared is not None or not on_trees:
            return dtype
        return backend.working_dtype(b=dtype, rmatvec=self._probe())

    def _probe(self) -> str:
        if self._x_dtype is None:
            image = first_image(self._backend, self._posed.A, self._b())
            self._x_dtype = dtype_name(image.dtype)
            self._posed.products += 1
        return self._x_dtype

    def _b(self) -> Array:
        return self._backend.input_array("b", self._posed.b)


def _is_simple(b: Any, options: Options) -> bool:
    return not isinstance(b, CONTAINERS) and SPECIAL.isdisjoint(options)


def _is_tree_of_data(b: Any) -> bool:
    return is_tree(b) and not is_rows(b)


def _stacks(b: Any) -> bool:
    """Whether NumPy may make one array of it, as it does for a matrix."""
    return not isinstance(b, dict) and len({part.shape for part in b if is_array(part)}) < 2


_ARRAY = Side("matvec(x)")  # data that are known to be one array; it never changes
_ARRAY.known = True
