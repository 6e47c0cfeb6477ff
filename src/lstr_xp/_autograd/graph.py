"""The nodes that stand for a solve in autograd's graph, and the graphs of an operator's products.

A matrix gets the gradient Ā = −b̄xᴴ + rpᴴ + teᴴ of `sensitivity.py`. There r is the residual,
b̄ is the gradient for b, p solves the damped normal equations for the cotangent, and t and e make up
the extra term of a least-norm solution. For a matrix-free A, Ā is
never formed. The solve records Ax, Aᴴr and Aᴴt through the caller's own products, and the backward
pass gives them the cotangents −b̄, p and e. Autograd then carries Ā on to whatever tensors the
products use.

That is valid only if `matvec` and `rmatvec` have the same derivative in those tensors, and do not
change before the backward pass. Both conditions are tested on fixed random vectors v and u.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .._backends.runtime import uncompiled
from .._backends.torch.autograd import (
    FirstOrder,
    as_in_a_solve,
    is_recording,
    outer_products,
    refuse_batched,
    refuse_tangents,
)
from .._iteration.diagnostics import MAX_ACCEPTED_MISMATCH
from .._operators.operator import Operator
from .normal_equations import relative_tolerance
from .products import RowMap, masked, matrix_products, norms, on_host, random_rows, safe_divide
from .sensitivity import (
    Gradients,
    ProblemVectors,
    RequestedGradients,
    ResidualParts,
    Sensitivity,
    SolveSummary,
)

PRODUCT_NAMES = ("matvec", "rmatvec", "matmat", "rmatmat")
DIFFERENTIABILITY_ADVICE = (
    "Write matvec and rmatvec in differentiable operations on the same tensors (with "
    "create_graph=True, if one comes from autograd), or detach those tensors in both"
)

# A node of autograd's graph, with the index of one of the gradients that it receives.
NodeSlot: TypeAlias = tuple[Any, int]


# The nodes


class NodeInputs(NamedTuple):
    """One entry for each differentiable input of `SolveNode`: a tensor, a flag or a gradient."""

    A: Any
    b: Any
    scale: Any
    center: Any
    goal_value: Any
    # The products Ax, Aᴴr and Aᴴt, through which a matrix-free A takes part.
    Ax: Any
    Ahr: Any
    Aht: Any


class NodeConstants(NamedTuple):
    """The tensors that `SolveNode` saves, but that get no gradient."""

    x: Tensor
    residual_parts: ResidualParts
    # Av and Aᴴu at the time of the solve. A matrix has none.
    probe_images: Sequence[Tensor]


class NodeMetadata(NamedTuple):
    """All that `SolveNode` holds beside its saved tensors."""

    summary: SolveSummary
    # The products of a matrix-free A.
    operator: RowMap | None = None
    # Why those products cannot give a gradient.
    derivative_error: str | None = None


class SolveNode(torch.autograd.Function):
    """The solution x as a differentiable function of the `NodeInputs`. All vectors are rows."""

    @staticmethod
    def forward(ctx: Any, metadata: NodeMetadata, constants: NodeConstants, *tensors: Any) -> Any:
        inputs = NodeInputs(*tensors)
        x = constants.x.clone()
        ctx.solve_metadata = metadata
        arguments = inputs.A, inputs.b, inputs.scale, inputs.center
        ctx.save_for_backward(*arguments, x, *constants.residual_parts, *constants.probe_images)
        return x

    @staticmethod
    @uncompiled
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        refuse_batched(cotangent)
        A, b, scale, center, x, r, t, *images = ctx.saved_tensors
        vectors = ProblemVectors(x, b, scale, center)
        constants = NodeConstants(x, ResidualParts(r, t), images)
        # The metadata and the constants come ahead of the inputs, and have no gradient.
        needed = NodeInputs(*ctx.needs_input_grad[2:])
        with as_in_a_solve(cotangent, record=False):
            gradients = _input_gradients(
                ctx.solve_metadata, constants, A, vectors, cotangent.resolve_conj(), needed
            )
        kept = [g if is_needed else None for g, is_needed in zip(gradients, needed, strict=True)]
        if torch.is_grad_enabled():
            # x depends on every input, so any second derivative reaches the node that refuses it.
            first_order: Any = FirstOrder.apply
            kept = [None if g is None else first_order(g, cotangent, x) for g in kept]
        return None, None, *kept


class NoGradientNode(torch.autograd.Function):
    """An x that has no gradient. The error waits for a backward pass, which may never come."""

    @staticmethod
    def forward(ctx: Any, option: str, x: Tensor, *dependencies: Tensor) -> Tensor:
        ctx.option = option
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(
            f"x has no gradient, because it was solved with {ctx.option}. Detach x, or solve under "
            "torch.no_grad(). For a given multiplier, a solve on the stacked [A; √λ L] and the "
            "free entries has one"
        )


def _input_gradients(
    metadata: NodeMetadata,
    constants: NodeConstants,
    A: Any,
    vectors: ProblemVectors,
    cotangent: Tensor,
    needed: NodeInputs,
) -> NodeInputs:
    """The gradient for each input of `SolveNode`."""
    cotangent_norms = norms(cotangent)
    if not cotangent_norms.any():
        return _zero_gradients(A, vectors, needed)
    _require_stationary(metadata.summary, cotangent_norms)
    _require_valid_products(metadata, constants.probe_images)

    products = matrix_products(A, vectors.b) if metadata.operator is None else metadata.operator
    sensitivity = Sensitivity(products, metadata.summary, vectors, constants.residual_parts)
    requested = RequestedGradients(
        for_A=needed.A or needed.Ax or needed.Ahr or needed.Aht,
        for_vectors=needed.b or needed.scale or needed.center,
        for_goal_value=needed.goal_value,
    )
    # The solves get a cotangent of unit norm, or zeros if it is not finite, as in loss scaling.
    # Such a cotangent then raises nothing, and spoils only its own item, once the gradients are
    # multiplied by the norms again.
    found = sensitivity.gradients(
        masked(cotangent_norms.isfinite(), safe_divide(cotangent, cotangent_norms)), requested
    )
    rescaled: list[Any] = [None if g is None else g * cotangent_norms for g in found]
    goal_value, b, scale, center, p, e = Gradients(*rescaled)

    minus_b = None if b is None else -b
    for_matrix = None
    if needed.A:
        r, t = sensitivity.residual_parts(needs_t=e is not None)
        terms = (minus_b, vectors.x), (r, p), (t, e)
        nonzero_terms = [(u, v) for u, v in terms if u is not None and v is not None]
        for_matrix = outer_products(A, nonzero_terms)
    if e is None:
        e = torch.zeros_like(vectors.x)
    return NodeInputs(for_matrix, b, scale, center, goal_value, Ax=minus_b, Ahr=p, Aht=e)


def _zero_gradients(A: Any, vectors: ProblemVectors, needed: NodeInputs) -> NodeInputs:
    for_matrix = outer_products(A, []) if needed.A else None
    like_b = torch.zeros_like(vectors.b)
    like_x = torch.zeros_like(vectors.x)
    like_scale = torch.zeros_like(vectors.x.real)
    return NodeInputs(
        A=for_matrix,
        b=like_b,
        scale=like_scale,
        center=like_x,
        goal_value=like_scale[:, :1],
        Ax=like_b,
        Ahr=like_x,
        Aht=like_x,
    )


def _require_stationary(summary: SolveSummary, cotangent_norms: Tensor) -> None:
    """Raise if the loss uses an item for which the formulas do not hold."""
    is_used = on_host(cotangent_norms) != 0
    invalid_items = np.flatnonzero(is_used & ~summary.is_stationary)
    if not invalid_items.size:
        return
    item = invalid_items[0]
    name = f"Item {item} of x" if summary.is_batch else "x"
    advice = "leave that item out of the loss" if summary.is_batch else "detach x"
    raise RuntimeError(
        f"{name} has no gradient, because it is not a stationary point: its status is "
        f"{summary.statuses[item].name}. Let the solve converge, with a larger rtol if need be, or "
        f"{advice}"
    )


def _require_valid_products(metadata: NodeMetadata, old_images: Sequence[Tensor]) -> None:
    if metadata.derivative_error:
        raise RuntimeError(metadata.derivative_error)
    if metadata.operator is None:
        return
    if images_differ(old_images, probe_images(metadata.operator), metadata.summary.options):
        raise RuntimeError(
            "The products of A have changed since the solve, so its gradient is lost. Leave what "
            "they use as it is until the backward pass, and bind loop variables in their closures"
        )


# The graphs of an operator's products


class GraphDetectingOperator:
    """A proxy for a matrix-free A, which notes whether the products record a graph.

    The iteration runs with autograd off. This proxy makes the first call of each product in the
    caller's grad mode instead. So a solve that needs no gradient spends no product to learn that.
    """

    def __init__(self, A: Any) -> None:
        self._A = A
        # This is unknown until a product has run with autograd on.
        self.has_graph: bool | None = None
        self.begin()

    def begin(self) -> None:
        """Note the caller's grad mode, and watch the next call of each product."""
        self._not_yet_called = set(PRODUCT_NAMES)
        self._caller_records = is_recording()

    def __getattr__(self, name: str) -> Any:
        if name == "shape" and isinstance(self._A, Operator):
            # A subclass of `Operator` may have a shape, but its proxy would then pass for a matrix.
            raise AttributeError(name)
        attribute = getattr(self._A, name)
        if name in self._not_yet_called and attribute:
            return lambda vector: self._watched_call(name, attribute, vector)
        return attribute

    def _watched_call(self, name: str, product: Callable[[Tensor], Any], vector: Tensor) -> Any:
        if name not in self._not_yet_called:
            return product(vector)
        self._not_yet_called.remove(name)
        with torch.set_grad_enabled(self._caller_records):
            try:
                image = product(vector)
            except RuntimeError as error:
                if self._caller_records:
                    error.add_note(f"{name} ran with autograd on; torch.no_grad() turns that off")
                raise
        refuse_tangents([image])
        has_graph = isinstance(image, Tensor) and image.requires_grad
        if self._caller_records and not self.has_graph:
            self.has_graph = has_graph
        return image.detach() if has_graph else image


def probe_images(operator: RowMap) -> list[Tensor]:
    """Av and Aᴴu, for random vectors v and u that are the same at every call."""
    v, u = _probe_vectors(operator)
    return [operator.forward(v), operator.adjoint(u)]


def images_differ(before: Sequence[Tensor], after: Sequence[Tensor], options: Any) -> bool:
    """Whether two results of `probe_images` differ by more than products may from run to run."""
    eps = torch.finfo(before[0].dtype).eps
    tolerance = max(relative_tolerance(options, before[0]), eps**0.5)
    pairs = zip(before, after, strict=True)
    return any(bool((norms(new - old) > tolerance * norms(old)).any()) for old, new in pairs)


def find_derivative_error(operator: RowMap, images: Sequence[Tensor]) -> str | None:
    """Why the products that gave these `probe_images` cannot give a gradient, if they cannot.

    Re uᴴ(Av) and Re vᴴ(Aᴴu) are one function of the tensors that the products use, so they must
    have one gradient.
    """
    v, u = _probe_vectors(operator)
    forward_image, adjoint_image = images
    places_to_compare = _places_to_compare(forward_image, adjoint_image)
    try:
        for slots in places_to_compare:
            inputs = [GradientEdge(*slot) for slot in slots]
            if _gradients_agree(
                _gradients_at(inputs, forward_image, u), _gradients_at(inputs, adjoint_image, v)
            ):
                return None
    except RuntimeError as error:
        return (
            f"x has no gradient: a product of A is not differentiable ({error}). "
            f"{DIFFERENTIABILITY_ADVICE}"
        )
    return (
        "x has no gradient: matvec and rmatvec do not have the same derivative in the tensors that "
        f"they use. {DIFFERENTIABILITY_ADVICE}"
    )


def _probe_vectors(operator: RowMap) -> tuple[Tensor, Tensor]:
    """v and u. They come from one draw, so that they are independent even if m = n."""
    m, n = operator.shape
    both = random_rows((len(operator.like), n + m), operator.like)
    return both[:, :n], both[:, n:]


def _places_to_compare(first: Tensor, second: Tensor) -> tuple[set[NodeSlot], set[NodeSlot]]:
    """Two cuts through the graphs of two tensors. Equal gradients on either cut are enough.

    The first cut lies where the graphs meet, which spares the backward pass of whatever computed
    the shared tensors. But a symmetric kernel may serve in both products, and then the gradients
    agree only in the tensors that the kernel was computed from. So the second cut is the leaves.
    """
    first_edges = _graph_edges(first)
    second_edges = _graph_edges(second)
    edges = first_edges | second_edges
    shared = {node for _, node, _ in first_edges} & {node for _, node, _ in second_edges}
    leaves = {(node, slot) for _, node, slot in edges if not node.next_functions}
    meeting_points = {
        (node, slot) for source, node, slot in edges if source not in shared and node in shared
    }
    unshared_leaves = {(node, slot) for node, slot in leaves if node not in shared}
    return meeting_points | unshared_leaves, leaves


def _graph_edges(root: Tensor) -> set[tuple[Any, Any, int]]:
    """The edges (source, node, slot) of a graph. A backward pass goes from source to node."""
    edges = set()
    visited = set()
    pending = [root.grad_fn] if root.grad_fn else []
    while pending:
        source = pending.pop()
        for node, slot in source.next_functions:
            if node is None:
                continue
            edges.add((source, node, slot))
            if node not in visited:
                visited.add(node)
                pending.append(node)
    return edges


def _gradients_at(inputs: Sequence[Any], image: Tensor, weight: Tensor) -> Sequence[Tensor | None]:
    """The gradients of Re weightᴴimage."""
    if not image.requires_grad:
        return [None] * len(inputs)
    gradients = torch.autograd.grad(image, inputs, weight, retain_graph=True, allow_unused=True)
    # A tensor with `retain_grad` collects from every pass, so a second pass cancels the first.
    torch.autograd.grad(image, inputs, -weight, retain_graph=True, allow_unused=True)
    return gradients


def _gradients_agree(first: Iterable[Tensor | None], second: Iterable[Tensor | None]) -> bool:
    """Whether each pair of gradients matches as closely as `rmatvec` has to match `matvec`.

    A difference is judged by the size of its own pair, unless it is mere rounding beside the
    largest gradient of all. A missing gradient counts as zero.
    """
    comparisons = []
    for pair in zip(first, second, strict=True):
        present = [gradient for gradient in pair if gradient is not None]
        if not present:
            continue
        difference = present[0] - present[1] if len(present) == 2 else present[0]
        error = _largest_entry(difference)
        size = max(map(_largest_entry, present))
        comparisons.append((error, size, torch.finfo(difference.dtype).eps))
    largest = max((size for _, size, _ in comparisons), default=0.0)
    return not any(
        error > MAX_ACCEPTED_MISMATCH * size + eps * largest for error, size, eps in comparisons
    )


def _largest_entry(gradient: Tensor) -> float:
    if gradient.layout is not torch.strided:
        gradient = gradient.to_sparse(layout=torch.sparse_coo).coalesce().values()
    return float(gradient.abs().max()) if gradient.numel() else 0.0
