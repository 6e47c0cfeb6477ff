"""The rewritings that the package's docstring lists, and the way back from the results.

`rewrite_inputs` returns the arguments for the engine in an `EngineInputs`. The methods of that
object convert a goal (a radius, a noise norm or a multiplier) for the engine, and a result for the
caller.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod
from typing import Any, cast

import numpy as np

from .._autograd import SolverArguments
from .._backends import select_for_inputs
from .._backends.backend import Backend, dtype_name
from .._backends.vectors import precision_of
from .._batch.result import BatchResult, ItemResults
from .._engine.options import Options, checked
from .._engine.region import is_array
from .._operators.operator import Operator, is_matrix_free, stands_for_matrix
from .._result import Result
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import Array, HostArray
from . import foreign, stacks, weights
from .derived import with_derived_adjoint
from .regularizer import flat_regularizer
from .trees import (
    CONTAINERS,
    TreeLayout,
    VectorForm,
    first_leaf,
    flat_operator,
    is_tree_but_not_rows,
    map_leaves,
)

# These options are shaped like x. Each has the value that None stands for in a branch of a tree.
X_OPTION_DEFAULTS = {"scale": 1.0, "center": 0.0, "bounds[0]": -inf, "bounds[1]": inf}
# These keywords take values that are shaped like b or like x.
VECTOR_KEYWORDS = ("weights", "scale", "center", "bounds")
# These keywords may need a rewriting.
REWRITTEN_KEYWORDS = frozenset((*VECTOR_KEYWORDS, "regularizer"))
# This is the form of every b that is one array. Solves can share it because it never changes.
SINGLE_ARRAY_FORM = VectorForm("matvec(x)", is_known=True)


def rewrite_inputs(
    A: Any, b: Any, options: Options, batch: bool = False, keep: bool = False
) -> "EngineInputs":
    """The arguments for the engine.

    If `keep` is true, they outlive the call, as in a `Solver`. Later changes to the caller's
    vectors must then not affect them.
    """
    # The two commonest calls are recognised first, by the cheapest tests.
    if "weights" not in options and "regularizer" not in options:
        if type(b) is np.ndarray and (type(A) is np.ndarray or hasattr(type(A), "nnz")):
            return EngineInputs(A, b, options)
        if type(A) is Operator and A.rmatvec is not None and _only_x_may_be_tree(b, options):
            inputs = RewrittenInputs(A, b, options, batch)
            inputs.A = stacks.stacking_operator(
                A, inputs.x_form, SINGLE_ARRAY_FORM, A.dtype, batch, inputs.extra_products
            )
            return inputs
    is_foreign = foreign.is_foreign(A)
    is_operator = is_foreign or isinstance(A, Operator) or is_matrix_free(A)
    allows_trees = is_foreign or (is_operator and not stands_for_matrix(A))
    if not allows_trees:
        _check_b_is_one_array(b)
        if options.get("weights") is None and options.get("regularizer") is None:
            return EngineInputs(A, b, options)
    return InputRewriter(A, b, options, batch, is_foreign, is_operator, allows_trees).run(keep)


def _only_x_may_be_tree(b: Any, options: Options) -> bool:
    return not isinstance(b, CONTAINERS) and REWRITTEN_KEYWORDS.isdisjoint(options)


def _check_b_is_one_array(b: Any) -> None:
    """Refuse a tree as the b of a matrix, unless NumPy may make one array of that tree."""
    if not isinstance(b, CONTAINERS) or not is_tree_but_not_rows(b):
        return
    if isinstance(b, dict) or len({part.shape for part in b if is_array(part)}) > 1:
        raise TypeError(f"b is a {type(b).__name__} of arrays, which only an Operator can take")


class EngineInputs:
    """A, b and the options as the engine takes them.

    This class serves arguments that needed no rewriting, so its conversions change nothing.
    """

    __slots__ = ("A", "b", "options")

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        self.A = A
        self.b = b
        self.options = options

    def goals_for_engine(
        self, goals: Sequence[Goal], values: Sequence[Any]
    ) -> tuple[Sequence[Goal], Sequence[Any]]:
        """The goals for the engine, and the values that carry the gradients of those goals."""
        return goals, values

    def batch_goals_for_engine(self, kind: type[Goal], numbers: HostArray) -> HostArray:
        """The goals of a batch for the engine, one number for each item."""
        return numbers

    def gradient_carrier(self, kind: type[Goal], value: Any) -> Any:
        """The carrier of the gradient of the engine's goal, from the value that the caller gave."""
        return value

    def result_for_caller(self, result: Result) -> Result:
        """The caller's result, from the engine's."""
        return result

    def batch_for_caller(self, x: Array, items: ItemResults) -> BatchResult:
        """The caller's result of a batch, from the engine's x and its results for the items."""
        return BatchResult(x, items)

    def arguments_for_copy(self, inner: SolverArguments) -> SolverArguments:
        """The arguments from which a copy of a `Solver` starts, given those of the engine."""
        return inner


class RewrittenInputs(EngineInputs):
    """Arguments that differ from the caller's, with all that is needed to convert results back."""

    # `InputRewriter` sets the backend. It is needed only for a weighted problem.
    backend: Backend

    def __init__(self, A: Any, b: Any, options: Options, batch: bool) -> None:
        super().__init__(A, b, options)
        self.x_form = VectorForm("rmatvec(y)", batch)
        # The next result adds these products to its count.
        self.extra_products = stacks.ExtraProducts()
        # These are the caller's arguments by name, wherever the engine's arguments differ.
        self.originals: dict[str, Any] = {"A": A}
        # These are the units of the weights, unless every unit is 1.
        self.units: HostArray | None = None
        # If the caller's b is lazy, the engine may get a b on the host. x must then be made lazy.
        self.must_deliver_x = False

    def goals_for_engine(
        self, goals: Sequence[Goal], values: Sequence[Any]
    ) -> tuple[Sequence[Goal], Sequence[Any]]:
        if self.units is None:
            return goals, values
        scaled_goals = [self._scaled_goal(goal) for goal in goals]
        pairs = zip(goals, values, strict=True)
        return scaled_goals, [self.gradient_carrier(type(goal), value) for goal, value in pairs]

    def batch_goals_for_engine(self, kind: type[Goal], numbers: HostArray) -> HostArray:
        if self.units is None:
            return numbers
        return weights.goals_for_engine(kind, numbers, self.units)

    def gradient_carrier(self, kind: type[Goal], value: Any) -> Any:
        if self.units is None or kind not in weights.UNIT_POWER_OF_GOAL:
            return value
        return self.backend.scale_goal_value(value, self.units, weights.UNIT_POWER_OF_GOAL[kind])

    def result_for_caller(self, result: Result) -> Result:
        if self.units is not None:
            result = weights.result_for_caller(result, float(self.units[0]))
        if self.extra_products.count:
            result = replace(result, products=result.products + self.extra_products.count)
            self.extra_products.count = 0
        if self.x_form.layout:
            result = replace(result, x=self.x_form.split(result.x))
        return result

    def batch_for_caller(self, x: Array, items: ItemResults) -> BatchResult:
        if self.units is not None:
            items = weights.items_for_caller(items, self.units)
        if self.extra_products.count:
            items = _with_extra_products(items, self.extra_products.count)
        if self.x_form.layout:
            x = self.x_form.split(x)
        elif self.must_deliver_x:
            x = self.backend.deliver(x)
        return BatchResult(x, items)

    def arguments_for_copy(self, inner: SolverArguments) -> SolverArguments:
        originals = dict(self.originals)
        A = originals.pop("A")
        b = originals.pop("b", inner.b)
        options: Any = {**inner.options, **originals}
        return SolverArguments(A, b, options)

    def _scaled_goal(self, goal: Goal) -> Goal:
        if not isinstance(goal, Multiplier | NoiseNorm):
            return goal
        number = goal.noise if isinstance(goal, NoiseNorm) else goal.given
        kind = type(goal)
        return kind(self.batch_goals_for_engine(kind, np.array([number])).item())


def _with_extra_products(items: ItemResults, count: int) -> ItemResults:
    results = {
        i: replace(item, products=item.products + count) for i, item in items.full_results.items()
    }
    fields = items.fields | {"products": items.fields["products"] + count}
    return ItemResults(fields, results, items.histories)


class InputRewriter:
    """Applies the rewritings of one call, one after another, to a `RewrittenInputs`."""

    def __init__(
        self,
        A: Any,
        b: Any,
        options: Options,
        batch: bool,
        is_foreign: bool,
        is_operator: bool,
        allows_trees: bool,
    ) -> None:
        """The last three flags describe A.

        `is_operator` says that A is known only by its products. `allows_trees` says that b and x
        may be trees. That holds for every operator except one that stands for a matrix, such as
        SciPy's `LinearOperator`.
        """
        self._batch = batch
        self._is_foreign = is_foreign
        self._is_operator = is_operator
        self._allows_trees = allows_trees
        self._options = checked(options)
        if is_foreign:
            b = foreign.b_as_arrays(A, b)
        if is_foreign or foreign.is_foreign(self._options.get("regularizer")):
            for name in self._given(*VECTOR_KEYWORDS):
                self._options[name] = map_leaves(foreign.as_arrays, self._options[name])
        self._inputs = RewrittenInputs(A, b, options, batch)
        self._x_form = self._inputs.x_form
        self._b_form = SINGLE_ARRAY_FORM
        self._x_dtype: str | None = None

    def run(self, keep: bool) -> RewrittenInputs:
        inputs, options = self._inputs, self._options
        b_is_tree = self._b_is_tree()
        sample = first_leaf(inputs.b) if b_is_tree else inputs.b
        matrix = None if self._is_operator else inputs.A
        backend = select_for_inputs(sample, matrix)
        self._backend = inputs.backend = backend
        with backend.rewriting(keep):
            if keep:
                self._keep_originals(b_is_tree)
            if self._allows_trees:
                self._flatten_problem(b_is_tree)
                self._flatten_x_options()
            if "weights" in options:
                self._apply_weights()
            if "regularizer" in options:
                L = options["regularizer"]
                options["regularizer"] = flat_regularizer(backend, L, self._x_form)
        inputs.options = cast(Options, options)
        return inputs

    def _given(self, *names: str) -> list[str]:
        """Those of the named options that the caller gave."""
        return [name for name in names if name in self._options]

    def _b_array(self) -> Array:
        """b as an array of its library. If b was a tree, it must have been flattened."""
        return self._backend.input_array("b", self._inputs.b)

    def _b_is_tree(self) -> bool:
        inputs = self._inputs
        if not self._allows_trees or not is_tree_but_not_rows(inputs.b):
            return False
        if self._is_foreign:  # The tuples of a foreign operator are never stacked.
            return True
        return not stacks.is_b_stacked(inputs.A, inputs.b, self._batch, inputs.extra_products)

    def _keep_originals(self, b_is_tree: bool) -> None:
        """Record the arguments that the engine will not hold in the caller's form.

        A copy of a `Solver` starts from these arguments. The vectors among them are copied.
        """
        inputs, options = self._inputs, self._options
        snapshot = self._backend.snapshot
        is_weighted = "weights" in options
        if b_is_tree or is_weighted:
            inputs.b = map_leaves(snapshot, inputs.b)
            inputs.originals["b"] = inputs.b
        for name in self._given(*VECTOR_KEYWORDS):
            # The engine itself keeps an option on x that is one array.
            if name == "weights" or not getattr(options[name], "ndim", 0):
                options[name] = map_leaves(snapshot, options[name])
                inputs.originals[name] = options[name]
        # The units of the weights may change `atol` and `callback`.
        others = ("regularizer", "atol", "callback") if is_weighted else ("regularizer",)
        for name in self._given(*others):
            inputs.originals[name] = options[name]

    def _flatten_problem(self, b_is_tree: bool) -> None:
        """Make b one array, and A an `Operator` on single arrays that has both products."""
        inputs, backend, batch = self._inputs, self._backend, self._batch
        A = foreign.as_operator_for_b(inputs.A, inputs.b, batch) if self._is_foreign else inputs.A
        dtype = backend.declared_dtype(A)
        if b_is_tree:
            self._flatten_b(A, dtype)
        x_form, b_form = self._x_form, self._b_form
        x_form.array_options = [
            name for name, value in self._x_options().items() if getattr(value, "ndim", 0)
        ]
        if A.rmatvec is None:
            backend.require_autodiff()
            inputs.A = with_derived_adjoint(backend, A, self._b_array(), x_form, b_form, batch)
        elif self._is_foreign:
            inputs.A = flat_operator(A, x_form, b_form, dtype)
        else:
            extra = inputs.extra_products
            inputs.A = stacks.stacking_operator(A, x_form, b_form, dtype, batch, extra)

    def _flatten_b(self, A: Any, declared_dtype: Any) -> None:
        backend, b = self._backend, self._inputs.b
        batch_shape: tuple[int, ...] = ()
        if self._batch:
            batch_shape = tuple(backend.input_array("b", first_leaf(b)).shape[:1])
        layout = TreeLayout(backend, "b", b, batch_shape)
        if declared_dtype is not None and A.rmatvec is not None:
            layout.widen(declared_dtype)
        self._inputs.b = layout.join("b", b)
        self._b_form = VectorForm("matvec(x)", self._batch, layout)

    def _x_options(self) -> dict[str, Any]:
        """The value of each option in `X_OPTION_DEFAULTS`, or None if the caller gave none."""
        options = self._options
        bounds = options.get("bounds", (None, None))
        values = (options.get("scale"), options.get("center"), *bounds)
        return dict(zip(X_OPTION_DEFAULTS, values, strict=True))

    def _flatten_x_options(self) -> None:
        """Flatten or stack each option on x that is given in containers, as x itself is."""
        values = self._x_options()
        in_containers = [name for name, value in values.items() if isinstance(value, CONTAINERS)]
        if in_containers and not self._x_form.is_known:
            self._probe_x()
        for name in in_containers:
            values[name] = self._flat_x_option(name, values[name])
        values["bounds"] = (values["bounds[0]"], values["bounds[1]"])
        for name in self._given("scale", "center", "bounds"):
            self._options[name] = values[name]

    def _flat_x_option(self, name: str, value: Any) -> Any:
        backend, x_form = self._backend, self._x_form
        default = X_OPTION_DEFAULTS[name]
        if x_form.layout:
            b_dtype = backend.working_dtype(b=self._b_array().dtype)
            return x_form.layout.join_option(name, value, default, b_dtype)
        if isinstance(value, dict):
            raise TypeError(f"{name} is a dict, but x is one array")
        if x_form.stack:
            return stacks.stack_option(backend, x_form.stack, name, value, default)
        return value

    def _probe_x(self) -> str:
        """Learn the form of x from the product Aᴴ0, and return the dtype of x.

        A second call takes no further product.
        """
        if self._x_dtype is None:
            backend, A = self._backend, self._inputs.A
            b = self._b_array()
            dtype = backend.working_dtype(b=b.dtype, A=b.dtype if A.dtype is None else A.dtype)
            with backend.active():
                image = backend.call(A.rmatvec, backend.zeros(tuple(b.shape), dtype))
                image = backend.accept("the result of rmatvec", image)
            self._x_dtype = dtype_name(image.dtype)
            self._inputs.extra_products.count += 1
        return self._x_dtype

    def _apply_weights(self) -> None:
        """Replace A by diag(w) A and b by w ⊙ b, and remove the option `weights`."""
        inputs, backend, batch = self._inputs, self._backend, self._batch
        b = self._b_array()
        given = self._options.pop("weights")
        if self._allows_trees and not batch and stacks.can_stack(inputs.b):
            layout = stacks.stack_layout(inputs.b)
            given = stacks.stack_option(backend, layout, "weights", given, 1.0)
        if not prod(b.shape) or (batch and not b.ndim):
            raise ValueError(f"b must hold data for each weight, but has shape {tuple(b.shape)}")
        if self._is_operator:
            A = inputs.A
            dtype = self._operator_working_dtype()
        else:
            A = backend.input_matrix(inputs.A)
            weights.check_b_fits_matrix(tuple(A.shape), tuple(b.shape), batch)
            dtype = backend.working_dtype(A=A.dtype, b=b.dtype)
        w = weights.read_weights(backend, given, b, self._b_form.layout, dtype, batch)
        b = weights.weighted_b(backend, b, w, dtype)
        if batch and b.ndim == 1 and not self._allows_trees:
            # A has one row, and b has one number for each item.
            b = b[:, None]
            w = w._replace(values=w.values[:, None], kept=w.kept[:, None])
        self._set_weighted_problem(A, b, w, dtype)
        if (w.units != 1).any():
            inputs.units = w.units
            self._options |= weights.options_for_engine(self._options, w.units)

    def _set_weighted_problem(self, A: Any, b: Array, w: weights.Weights, dtype: str) -> None:
        """Weigh A in the way that suits its form. b is already weighted."""
        inputs, backend = self._inputs, self._backend
        if self._is_operator:
            inputs.A = weights.weighted_operator(backend, A, w, self._batch)
            inputs.b = b
        elif self._batch and len(A.shape) == 2 and not w.is_shared:
            inputs.A, inputs.b = weights.weighted_shared_matrix(backend, A, b, w, dtype)
            inputs.must_deliver_x = True
        else:
            inputs.A = weights.weighted_matrix(backend, A, w, dtype)
            inputs.b = backend.deliver(b)

    def _operator_working_dtype(self) -> str:
        """The working dtype for a matrix-free A.

        w ⊙ b must not be rounded to single precision if the products have double precision. So if b
        has single precision and A declares no dtype, one product shows the precision of A.
        """
        backend = self._backend
        b = self._b_array()
        declared = backend.declared_dtype(self._inputs.A)
        dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
        is_double = precision_of(dtype).real_name == "float64"
        if is_double or declared is not None or not self._allows_trees:
            return dtype
        return backend.working_dtype(b=dtype, rmatvec=self._probe_x())
