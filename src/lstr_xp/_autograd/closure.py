"""The tensors that an operator's products use: whether any needs a gradient, and can get it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .._backends.torch.autograd import is_recording, refuse_tangents
from .._iteration.diagnostics import MAX_ACCEPTED_MISMATCH
from .._operators.operator import Operator
from .krylov import tolerance
from .products import RowMap
from .rows import norms, probe

PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")
ADVICE = (
    "Write matvec and rmatvec in differentiable operations on the same tensors (with "
    "create_graph=True, if one comes from autograd), or detach those tensors in both"
)


class Watched:
    """A, with the first call of each product in the caller's grad mode, to see if it has a graph.

    So a solve that needs no gradient spends no product on finding that out.
    """

    def __init__(self, A: Any) -> None:
        self._A = A
        self.has_graph: bool | None = None  # unknown until a product runs with autograd on
        self.begin()

    def begin(self) -> None:
        self._waiting, self._recording = set(PRODUCTS), is_recording()

    def __getattr__(self, name: str) -> Any:
        if name == "shape" and isinstance(self._A, Operator):
            raise AttributeError(name)  # it would then pass for a matrix
        found = getattr(self._A, name)
        if name in self._waiting and found:
            return lambda vector: self._first(name, found, vector)
        return found

    def _first(self, name: str, product: Callable[[Tensor], Any], vector: Tensor) -> Any:
        if name not in self._waiting:
            return product(vector)
        self._waiting.remove(name)
        with torch.set_grad_enabled(self._recording):
            try:
                image = product(vector)
            except RuntimeError as error:
                if self._recording:
                    error.add_note(f"{name} ran with autograd on; torch.no_grad() turns that off")
                raise
        refuse_tangents([image])
        has_graph = isinstance(image, Tensor) and image.requires_grad
        if self._recording:
            self.has_graph = self.has_graph or has_graph
        return image.detach() if has_graph else image


class Closure:
    """An operator at the time of a solve, known by its products with random vectors."""

    def __init__(self, operator: RowMap) -> None:
        self.operator = operator
        images = images_of(operator)
        self.images = [image.detach() for image in images]
        self.has_graph = any(image.requires_grad for image in images)
        # The error waits for a backward pass: the caller may never ask for the gradient.
        self.fault = _fault(images, _probes(operator)[::-1]) if self.has_graph else None


def images_of(operator: RowMap) -> list[Tensor]:
    """Av and Aᴴu, for a v and u that never change."""
    v, u = _probes(operator)
    return [operator.forward(v), operator.adjoint(u)]


def differ(before: Sequence[Tensor], after: Sequence[Tensor], options: Any) -> bool:
    """Whether two results of `images_of` are further apart than products may be from run to run."""
    slack = max(tolerance(options, before[0]), torch.finfo(before[0].dtype).eps ** 0.5)
    pairs = zip(before, after, strict=True)
    return any(bool((norms(new - old) > slack * norms(old)).any()) for old, new in pairs)


def _probes(operator: RowMap) -> list[Tensor]:
    """v and u, which must be independent even if they have one length."""
    m, n = operator.shape
    both = probe((len(operator.like), n + m), operator.like)
    return [both[:, :n], both[:, n:]]


def _fault(images: Sequence[Tensor], weights: Sequence[Tensor]) -> str | None:
    """Re uᴴ(Av) and Re vᴴ(Aᴴu) are one function of the tensors, so must have one gradient."""
    first, second = (_edges(image) for image in images)
    shared = {node for _, node, _ in first} & {node for _, node, _ in second}
    # Compare where the graphs meet, to spare whatever computed the tensors. But a symmetric kernel
    # may serve in both products, and then they agree only on what it was computed from.
    ends = {(n, k) for _, n, k in first | second if not n.next_functions}
    meeting = {(n, k) for source, n, k in first | second if source not in shared and n in shared}
    try:
        for edges in (meeting | {end for end in ends if end[0] not in shared}, ends):
            inputs = [GradientEdge(*edge) for edge in edges]
            if _agree(*(_pulled(*pair, inputs) for pair in zip(images, weights, strict=True))):
                return None
    except RuntimeError as error:
        return f"x has no gradient: a product of A is not differentiable ({error}). {ADVICE}"
    return (
        "x has no gradient: matvec and rmatvec do not have the same derivative in the tensors that "
        f"they use. {ADVICE}"
    )


def _edges(root: Tensor) -> set[tuple[Any, Any, int]]:
    """(node, the node that it feeds in a backward pass, that one's input) for a tensor's graph."""
    edges, seen, waiting = set(), set(), [root.grad_fn] if root.grad_fn else []
    while waiting:
        node = waiting.pop()
        for child, place in node.next_functions:
            if child is not None:
                edges.add((node, child, place))
                if child not in seen:
                    seen.add(child)
                    waiting.append(child)
    return edges


def _pulled(image: Tensor, weight: Tensor, inputs: Sequence[Any]) -> Sequence[Tensor | None]:
    if not image.requires_grad:
        return [None] * len(inputs)
    found = torch.autograd.grad(image, inputs, weight, retain_graph=True, allow_unused=True)
    # `retain_grad` collects from every pass, so a second one takes the first back.
    torch.autograd.grad(image, inputs, -weight, retain_graph=True, allow_unused=True)
    return found


def _agree(first: Sequence[Tensor | None], second: Sequence[Tensor | None]) -> bool:
    """Each tensor is judged by its own size, unless its gradient is mere rounding beside others."""
    found = []
    for one, other in zip(first, second, strict=True):
        if parts := [g for g in (one, other) if g is not None]:
            gap = parts[0] - parts[1] if len(parts) == 2 else parts[0]
            found.append((_peak(gap), max(map(_peak, parts)), torch.finfo(gap.dtype).eps))
    largest = max((size for _, size, _ in found), default=0.0)
    return not any(gap > MAX_ACCEPTED_MISMATCH * size + eps * largest for gap, size, eps in found)


def _peak(gradient: Tensor) -> float:
    if gradient.layout is not torch.strided:
        gradient = gradient.to_sparse(layout=torch.sparse_coo).coalesce().values()
    return float(gradient.abs().max()) if gradient.numel() else 0.0
