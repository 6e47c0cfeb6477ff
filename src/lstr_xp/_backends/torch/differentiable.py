"""Differentiable operations on the caller's tensors: weighting, products and derived adjoints.

A row whose weight is zero has a zero gradient, even if the row holds NaN. The calls of a `Solver`
share the autograd nodes defined here, so the nodes hold their tensors past a backward pass.

The adjoint of a linear map is its backward pass, which is how `derived_product` computes Aᴴy.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ..backend import AsCotangent
from ..vectors import Product
from .autograd import as_in_a_solve, gradient_like, is_recording, outer_products
from .sparse import Lines, checked_lines


def weighed(array: Tensor, weights: Tensor, kept: Tensor) -> Tensor:
    return (array * weights).masked_fill_(~kept, 0)


def weighed_lines(A: Tensor, weights: Tensor, kept: Tensor, dtype: torch.dtype) -> Lines:
    """The weighted rows of a sparse matrix."""
    lines, by_rows = checked_lines(A)
    lines = lines if by_rows else lines.transposed()
    rows = _rows(lines)
    return lines._replace(values=weighed(lines.values.to(dtype), weights[rows], kept[rows]))


class HeldTensors:
    """Tensors for any number of backward passes."""

    def __init__(self, *tensors: Tensor) -> None:
        self._tensors = [t.clone() if t.is_inference() else t for t in tensors]
        self._versions = [t._version for t in self._tensors]

    def __call__(self) -> list[Tensor]:
        if [t._version for t in self._tensors] != self._versions:
            raise RuntimeError(
                "A or b has been modified by an inplace operation since it was weighted, so the "
                "gradient is lost; make a new Solver for each A"
            )
        return [t.detach() for t in self._tensors]


class Weigh(Function):
    """The function `weighed`, with gradients for the array and for the weights."""

    @staticmethod
    def forward(ctx: Any, array: Tensor, weights: Tensor, kept: Tensor) -> Tensor:
        ctx.held = HeldTensors(array, weights, kept)
        return weighed(array, weights, kept)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        array, weights, kept = ctx.held()
        own = other = None
        if ctx.needs_input_grad[0]:
            own = gradient_like(array, weighed(cotangent, weights, kept))
        if ctx.needs_input_grad[1]:
            other = weighed(cotangent, array.conj(), kept).real.sum_to_size(weights.shape)
        return own, other, None


class WeighSparse(Function):
    """`weighed_lines` as a coalesced COO matrix, whose gradients keep its entries when added."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, weights: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
        lines = weighed_lines(A.detach(), torch.ones_like(weights), kept, dtype)
        plain = _coo(torch.stack([_rows(lines), lines.indices.long()]), lines.values, A).coalesce()
        rows = plain.indices()[0]
        ctx.held = HeldTensors(A, plain, weights, kept)
        return _coo(plain.indices(), weighed(plain.values(), weights[rows], kept[rows]), A, True)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        A, plain, weights, kept = ctx.held()
        rows, values = plain.indices()[0], cotangent.coalesce().values()
        own = other = None
        if ctx.needs_input_grad[0]:
            own = _coo(
                plain.indices(),
                gradient_like(A, weighed(values, weights[rows], kept[rows])),
                A,
                True,
            )
            if A.layout is not torch.sparse_coo:
                own = own.to_sparse(layout=A.layout, blocksize=A.values().shape[1:] or None)
        if ctx.needs_input_grad[1]:
            terms = weighed(values, plain.values().conj(), kept[rows]).real
            other = torch.zeros_like(weights).index_add(0, rows, terms)
        return own, other, None, None


class MatrixProduct(Function):
    """A or Aᴴ on constant rows, with a gradient in A's layout."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, rows: Tensor, product: Product, is_adjoint: bool) -> Any:
        ctx.held, ctx.is_adjoint = HeldTensors(A, rows.clone()), is_adjoint
        return product(rows).clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        A, rows = ctx.held()
        pair = (rows, cotangent) if ctx.is_adjoint else (cotangent, rows)
        return outer_products(A, [pair]), None, None, None


class AdjointProduct(Function):
    """Aᴴy as a function of y too. That derivative is A, even where autograd cannot see into it."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, y: Tensor, matvec: Product) -> Tensor:
        ctx.matvec, ctx.like = matvec, y.new_empty(0)
        return image.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        with as_in_a_solve(cotangent, record=False):
            x = cotangent.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
            return cotangent, gradient_like(ctx.like, ctx.matvec(x)).clone(), None


def _rows(lines: Lines) -> Tensor:
    entries = torch.arange(len(lines.values), device=lines.values.device)
    return torch.searchsorted(lines.pointers.long(), entries, right=True) - 1


def _coo(indices: Tensor, values: Tensor, like: Tensor, coalesced: bool = False) -> Tensor:
    return torch.sparse_coo_tensor(
        indices, values, like.shape, device=like.device, is_coalesced=coalesced,
        check_invariants=False,
    )  # fmt: skip


def derived_product(matvec: Product, zero: Tensor, as_cotangent: AsCotangent, y: Tensor) -> Tensor:
    """Aᴴy. The graph is made anew, so that it sees the tensors of `matvec` as they are now."""
    # A graph of the backward pass would need a gradient for x's sake alone.
    keeps_graph = is_recording() and getattr(matvec(torch.zeros_like(zero)), "requires_grad", False)
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros_like(zero, requires_grad=True)
        image = _recorded(matvec, x)
        y = _savable(as_cotangent(image, y))
        found = None
        if image.requires_grad:
            (found,) = torch.autograd.grad(image, x, y, create_graph=keeps_graph, allow_unused=True)
    if found is None:
        raise TypeError(
            "rmatvec cannot be derived: autograd finds no path from x to matvec(x). Write matvec "
            "in differentiable operations, or give rmatvec"
        )
    return found


def _recorded(matvec: Product, x: Tensor) -> Any:
    try:
        return matvec(x)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    with _CopyInferenceTensors():
        return matvec(x)


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save a tensor that was made under `inference_mode`, but it can a copy."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = tree_map(_savable, (args, kwargs or {}))
        return func(*args, **kwargs)


def _savable(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
