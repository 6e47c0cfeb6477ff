"""The tape for PyTorch: it decides whether a solve needs a gradient, and records the solve's node.

The vectors reach the node through ordinary casts, broadcasts and reshapes. Autograd itself undoes
those, so each argument gets its gradient in its own shape and dtype.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.host import as_numpy
from .._backends.torch.autograd import (
    as_in_a_solve,
    is_recording,
    refuse_tangents,
    refuse_transforms,
)
from .._batch.result import ItemResults
from .._engine.options import Options, checked
from .._engine.region import lacks_column_axis
from .._engine.session import is_zero_radius
from .._operators.complex import ComplexAdapter, FieldCase
from .._operators.operator import is_matrix_free, stands_for_matrix
from .._result import Result
from .._subproblem.goal import Goal
from .graph import (
    GraphDetectingOperator,
    NodeConstants,
    NodeInputs,
    NodeMetadata,
    NoGradientNode,
    SolveNode,
    find_derivative_error,
    images_differ,
    probe_images,
)
from .products import (
    DIFFERENTIABLE_CONVERSIONS,
    RowMap,
    matrix_products,
    norms,
    operator_products,
    safe_divide,
)
from .sensitivity import ProblemVectors, ResidualParts, Sensitivity, SolveSummary
from .tape import SolverArguments, Tape

CHANGED_A_MESSAGE = "A has changed since this Solver began to use it; make a new Solver for each A"
# A matrix is cast to the dtype of x, so none of its vectors is packed.
MATRIX_ADAPTER = ComplexAdapter(FieldCase.UNCHANGED, DIFFERENTIABLE_CONVERSIONS)


class OperatorSnapshot:
    """A matrix-free A at the time of a solve, known by its products with random vectors."""

    def __init__(self, A: Any, b: Tensor, x: Tensor, is_batch: bool) -> None:
        self.products, self.adapter = operator_products(A, b, x, is_batch)
        images = probe_images(self.products)
        self.images = [image.detach() for image in images]
        self.has_graph = any(image.requires_grad for image in images)
        # The error waits for a backward pass, since the caller may never ask for the gradient.
        self.derivative_error = None
        if self.has_graph:
            self.derivative_error = find_derivative_error(self.products, images)


class TorchTape(Tape):
    """Makes the x of a PyTorch solve differentiable. It treats one solve as a batch of one."""

    def __init__(self, A: Any, b: Tensor, options: Options, keep: bool) -> None:
        refuse_transforms()
        self._detector = GraphDetectingOperator(A) if is_matrix_free(A) else None
        self.A = A if self._detector is None else self._detector
        self._given_A = A
        self._options = options
        self._L = options.get("regularizer")
        bounds = () if options.get("bounds") is None else checked(options)["bounds"]
        vectors: Sequence[Any] = b, options.get("scale"), options.get("center")
        refuse_tangents([A, *vectors, self._L, *bounds])
        if keep:
            bounds = tuple(map(_differentiable_copy, bounds))
            vectors = tuple(map(_differentiable_copy, vectors))
        self._bounds: tuple[Any, ...] = bounds
        self._b, self._scale, self._center = vectors
        # These show whether A changes between solves, the first for a matrix and the second for
        # an operator.
        self._matrix_version = _version(A)
        self._first_images: Sequence[Tensor] = ()

    def arguments(self, b: Tensor, options: dict[str, Any]) -> SolverArguments:
        # The tape's own vectors replace the solver's, because they lead back to the caller's.
        region = {"scale": self._scale, "center": self._center, "bounds": self._bounds or None}
        all_options: Any = options | region
        return SolverArguments(self._given_A, self._b, all_options)

    def begin(self) -> None:
        refuse_transforms()
        if self._detector is not None:
            self._detector.begin()

    def attach(
        self, results: list[Result], goals: Sequence[Goal], values: Sequence[Any]
    ) -> list[Result]:
        refuse_tangents(values)
        if not is_recording():
            return results
        if self._L is not None or self._bounds:
            return self._without_gradient(results, values)
        if not self._may_need_gradient(values):
            return results
        attached = []
        with as_in_a_solve(results[0].x, record=True):
            snapshot = self._checked_snapshot(results[0].x, is_batch=False)
            for result, goal, value in zip(results, goals, values, strict=True):
                summary = self._summary(ItemResults.of([result]), goal, is_batch=False)
                x = self._differentiable(result.x, summary, goal, value, snapshot)
                attached.append(replace(result, x=x))
        return attached

    def attach_batch(self, x: Tensor, items: ItemResults, kind: type[Goal], value: Any) -> Tensor:
        values = _as_sequence(value)
        refuse_tangents(values)
        if not (is_recording() and self._may_need_gradient(values)):
            return x
        goal = kind(inf)  # Only its type matters, since each item has its own value.
        with as_in_a_solve(x, record=True):
            snapshot = self._checked_snapshot(x, is_batch=True)
            summary = self._summary(items, goal, is_batch=True)
            return self._differentiable(x, summary, goal, value, snapshot)

    def _may_need_gradient(self, values: Sequence[Any]) -> bool:
        arguments = self._given_A, self._b, self._scale, self._center, *values
        if any(map(_requires_grad, arguments)):
            return True
        # A `Solver` may answer from products that were all made under `no_grad`. Whether the
        # products have a graph is then unknown.
        return self._detector is not None and self._detector.has_graph is not False

    def _without_gradient(self, results: list[Result], values: Sequence[Any]) -> list[Result]:
        """Results whose x raises in a backward pass, if any argument needs a gradient."""
        x = results[0].x
        option = "bounds" if self._L is None else "a regularizer"
        with as_in_a_solve(x, record=True):
            arguments = [self._given_A, self._b, self._scale, self._center, *values, *self._bounds]
            arguments.append(_regularizer_dependency(self._L, x))
            if self._detector is not None and self._may_need_gradient(values):
                products, _ = operator_products(self._given_A, self._b, x, is_batch=False)
                arguments += probe_images(products)
            dependencies = list(filter(_requires_grad, arguments))
            if not dependencies:
                return results
            node: Any = NoGradientNode.apply
            return [replace(result, x=node(option, result.x, *dependencies)) for result in results]

    def _checked_snapshot(self, x: Tensor, is_batch: bool) -> OperatorSnapshot | None:
        """The snapshot of A, unless A is a matrix. Raises if A has changed since its first use."""
        if self._detector is None:
            if _version(self._given_A) != self._matrix_version:
                raise RuntimeError(CHANGED_A_MESSAGE)
            return None
        snapshot = OperatorSnapshot(self._given_A, self._b, x, is_batch)
        self._detector.has_graph = snapshot.has_graph
        if not self._first_images:
            self._first_images = snapshot.images
        if images_differ(self._first_images, snapshot.images, checked(self._options)):
            raise RuntimeError(CHANGED_A_MESSAGE)
        return snapshot

    def _summary(self, items: ItemResults, goal: Goal, is_batch: bool) -> SolveSummary:
        summary = SolveSummary.of(items, type(goal), checked(self._options), is_batch)
        if is_zero_radius(goal):
            # For a zero radius, x is the centre whatever A and b are.
            return summary._replace(multipliers=np.array([inf]), on_boundary=np.array([False]))
        return summary

    def _differentiable(
        self,
        x: Tensor,
        summary: SolveSummary,
        goal: Goal,
        value: Any,
        snapshot: OperatorSnapshot | None,
    ) -> Tensor:
        """x as a function of the arguments. `value` is the goal's, as the caller gave it."""
        adapter = MATRIX_ADAPTER if snapshot is None else snapshot.adapter
        vectors = self._as_rows(x, len(summary.statuses), adapter)
        residual_parts = ResidualParts()
        operator_terms: Sequence[Tensor | None] = (None, None, None)
        if snapshot is None:
            matrix = self._given_A
            metadata = NodeMetadata(summary)
            images = []
        else:
            matrix = None
            metadata = NodeMetadata(summary, snapshot.products, snapshot.derivative_error)
            images = snapshot.images
            if snapshot.has_graph:
                residual_parts = _residual_parts(snapshot, summary, vectors)
                operator_terms = _operator_terms(snapshot.products, vectors.x, residual_parts)

        goal_value = _goal_value_column(value, vectors.x)
        inputs = NodeInputs(
            _savable(matrix),
            _savable(vectors.b),
            _savable(vectors.scale),
            _savable(vectors.center),
            goal_value,
            *operator_terms,
        )
        node: Any = SolveNode.apply
        rows: Tensor = node(metadata, NodeConstants(vectors.x, residual_parts, images), *inputs)

        if is_zero_radius(goal) and goal_value is not None:
            # The radius is zero, so this term leaves x as it is, and only adds dx/dΔ.
            with torch.no_grad():
                A = matrix_products(matrix, vectors.b) if snapshot is None else snapshot.products
                direction = _derivative_at_zero_radius(A, vectors)
            rows = rows + goal_value * direction
        rows = adapter.unpack_x(rows)
        # The caller gets a copy, which it may overwrite. The node needs the original.
        return rows.reshape(x.shape).clone()

    def _as_rows(self, x: Tensor, count: int, adapter: ComplexAdapter) -> ProblemVectors:
        scale = _broadcast_rows(self._scale, x, x.real.dtype, count)
        center = _broadcast_rows(self._center, x, x.dtype, count)
        b = self._b.reshape(count, -1)
        x = adapter.pack_x(x.reshape(count, -1))
        if center is not None:
            center = adapter.pack_x(center)
        if scale is not None and adapter.packs_x:
            # The real and the imaginary part of an entry have the same scale.
            scale = torch.stack([scale, scale], dim=2).flatten(1)
        b_dtype = x.dtype.to_complex() if adapter.packs_data else x.dtype
        return ProblemVectors(x, adapter.pack_data(b.to(b_dtype)), scale, center)


def _residual_parts(
    snapshot: OperatorSnapshot, summary: SolveSummary, vectors: ProblemVectors
) -> ResidualParts:
    """r and t. An operator needs them in the forward pass, which records Aᴴr and Aᴴt."""
    if snapshot.derivative_error:
        # Any r will do, since its graph only has to lead the backward pass to the error.
        return ResidualParts(r=snapshot.images[0])
    with torch.no_grad():
        return Sensitivity(snapshot.products, summary, vectors, ResidualParts()).residual_parts()


def _operator_terms(A: RowMap, x: Tensor, parts: ResidualParts) -> list[Tensor | None]:
    """Ax, Aᴴr and Aᴴt with their graphs."""
    Ax = A.forward(x)
    Ahr = None if parts.r is None else A.adjoint(parts.r)
    Aht = None if parts.t is None else A.adjoint(parts.t)
    return [Ax, Ahr, Aht]


def _derivative_at_zero_radius(A: RowMap, vectors: ProblemVectors) -> Tensor:
    """dx/dΔ at Δ = 0, from above: the direction of steepest descent in the norm of the region."""
    _, b, scale, center = vectors
    r = b if center is None else b - A.forward(center)
    weights = 1 if scale is None else 1 / scale
    descent = A.adjoint(safe_divide(r, norms(r))) * weights
    return safe_divide(descent, norms(descent)) * weights


def _regularizer_dependency(L: Any, x: Tensor) -> Any:
    """L itself if it is a matrix. For an operator this is Lx, whose graph has L's tensors."""
    if not is_matrix_free(L):
        return L
    dtype = getattr(L, "dtype", None) or x.dtype
    if "complex" not in str(dtype):
        x = x.real.contiguous()
    return L.matvec(x.flatten() if stands_for_matrix(L) else x.clone())


def _broadcast_rows(value: Any, x: Tensor, dtype: torch.dtype, count: int) -> Tensor | None:
    """`scale` or `center`, broadcast to the shape of x and then laid out in `count` rows."""
    if value is None:
        return None
    if not isinstance(value, Tensor):
        # NumPy converts more kinds of numbers than PyTorch does.
        value = as_numpy("scale or center", value).tolist()
    vector = torch.as_tensor(value, dtype=dtype, device=x.device)
    if lacks_column_axis(tuple(vector.shape), tuple(x.shape)):
        vector = vector[..., None]
    return vector.expand(x.shape).reshape(count, -1)


def _goal_value_column(value: Any, rows: Tensor) -> Tensor | None:
    """The radius, noise norm or multiplier of each item, if it needs a gradient.

    The node uses only the graph of this column, and not its numbers.
    """
    parts = _as_sequence(value)
    if not any(map(_requires_grad, parts)):
        return None
    dtype = rows.real.dtype
    columns = [
        torch.as_tensor(part, dtype=dtype, device=rows.device).reshape(-1, 1) for part in parts
    ]
    return torch.cat(columns).expand(len(rows), 1)


def _as_sequence(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _requires_grad(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _differentiable_copy(value: Any) -> Any:
    """A copy whose graph leads back to the original, whatever the caller's grad mode is."""
    if not isinstance(value, Tensor):
        return deepcopy(value)
    with torch.inference_mode(False), torch.enable_grad():
        return value.clone()


def _savable(tensor: Tensor | None) -> Tensor | None:
    """Autograd refuses to save a tensor that was made in inference mode, but saves its copy."""
    if tensor is not None and tensor.is_inference():
        return tensor.clone()
    return tensor


def _version(A: Any) -> int | None:
    """PyTorch's count of the in-place changes to A. An inference tensor has none."""
    if isinstance(A, Tensor) and not A.is_inference():
        return A._version
    return None
