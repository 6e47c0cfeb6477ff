"""Differentiable operations on the caller's tensors: weighting, products and derived adjoints.

In the weighting of rows, the mask `kept` is true where a weight is positive. Any other row has a
zero result and a zero gradient, even if the row holds NaN.

The calls of a `Solver` share the autograd nodes that are defined here. So the nodes keep their
tensors after a backward pass, where `save_for_backward` would free them.

The backward pass of a linear map is its adjoint, which is how `adjoint_by_autograd` computes Aᴴy.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.overrides import TorchFunctionMode

from ..backend import AsCotangent
from ..vectors import Product
from .autograd import as_in_a_solve, gradient_like, is_recording, outer_products
from .sparse import CsrArrays, checked_csr


def masked_product(array: Tensor, weights: Tensor, kept: Tensor) -> Tensor:
    """The entrywise product array ⊙ weights where `kept` is true, and zero elsewhere."""
    return (array * weights).masked_fill_(~kept, 0)


def weighted_csr(A: Tensor, weights: Tensor, kept: Tensor, dtype: torch.dtype) -> CsrArrays:
    """diag(weights) A, for a sparse A."""
    csr, is_transposed = checked_csr(A)
    if is_transposed:
        csr = csr.transposed()
    rows = _row_of_each_entry(csr)
    values = masked_product(csr.values.to(dtype), weights[rows], kept[rows])
    return csr._replace(values=values)


class RetainedTensors:
    """Tensors that are saved for any number of backward passes.

    Like autograd's own saved tensors, they are checked for changes by their version counters. An
    inference tensor has no such counter, so it is copied.
    """

    def __init__(self, *tensors: Tensor) -> None:
        self._tensors = [t.clone() if t.is_inference() else t for t in tensors]
        self._versions = [t._version for t in self._tensors]

    def unpack(self) -> list[Tensor]:
        if [t._version for t in self._tensors] != self._versions:
            raise RuntimeError(
                "A or b has been modified by an inplace operation since it was weighted, so the "
                "gradient is lost; make a new Solver for each A"
            )
        return [t.detach() for t in self._tensors]


class WeightingFunction(Function):
    """`masked_product`, with gradients for the array and for the weights."""

    @staticmethod
    def forward(ctx: Any, array: Tensor, weights: Tensor, kept: Tensor) -> Tensor:
        ctx.retained = RetainedTensors(array, weights, kept)
        return masked_product(array, weights, kept)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        array, weights, kept = ctx.retained.unpack()
        array_gradient = None
        weights_gradient = None
        if ctx.needs_input_grad[0]:
            array_gradient = gradient_like(array, masked_product(cotangent, weights, kept))
        if ctx.needs_input_grad[1]:
            terms = masked_product(cotangent, array.conj(), kept).real
            weights_gradient = terms.sum_to_size(weights.shape)
        return array_gradient, weights_gradient, None


class SparseWeightingFunction(Function):
    """diag(weights) A for a sparse A, with gradients for A and for the weights.

    The result is a coalesced COO matrix, because gradients in that layout keep their pattern of
    entries when autograd adds them up. The backward pass relies on that pattern.
    """

    @staticmethod
    def forward(ctx: Any, A: Tensor, weights: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
        csr = weighted_csr(A.detach(), torch.ones_like(weights), kept, dtype)
        coordinates = torch.stack([_row_of_each_entry(csr), csr.indices.long()])
        unweighted = _coo_like(A, coordinates, csr.values, coalesced=False).coalesce()
        coordinates = unweighted.indices()
        rows = coordinates[0]
        ctx.retained = RetainedTensors(A, unweighted, weights, kept)
        values = masked_product(unweighted.values(), weights[rows], kept[rows])
        return _coo_like(A, coordinates, values, coalesced=True)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        A, unweighted, weights, kept = ctx.retained.unpack()
        coordinates = unweighted.indices()
        rows = coordinates[0]
        cotangent_values = cotangent.coalesce().values()
        matrix_gradient = None
        weights_gradient = None
        if ctx.needs_input_grad[0]:
            values = gradient_like(A, masked_product(cotangent_values, weights[rows], kept[rows]))
            matrix_gradient = _coo_like(A, coordinates, values, coalesced=True)
            del values  # A change of layout then frees the COO values.
            if A.layout is not torch.sparse_coo:
                has_blocks = A.values().ndim > 1
                blocksize = A.values().shape[1:] if has_blocks else None
                matrix_gradient = matrix_gradient.to_sparse(layout=A.layout, blocksize=blocksize)
        if ctx.needs_input_grad[1]:
            terms = masked_product(cotangent_values, unweighted.values().conj(), kept[rows]).real
            weights_gradient = torch.zeros_like(weights).index_add(0, rows, terms)
        return matrix_gradient, weights_gradient, None, None


class MatrixProductFunction(Function):
    """The product of A or Aᴴ with constant vectors, which are given as rows.

    Only A has a gradient, and that gradient has the layout of A.
    """

    @staticmethod
    def forward(ctx: Any, A: Tensor, rows: Tensor, product: Product, is_adjoint: bool) -> Any:
        ctx.retained = RetainedTensors(A, rows.clone())
        ctx.is_adjoint = is_adjoint
        return product(rows).clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        A, rows = ctx.retained.unpack()
        factors = (rows, cotangent) if ctx.is_adjoint else (cotangent, rows)
        return outer_products(A, [factors]), None, None, None


class OperatorAdjointFunction(Function):
    """Makes `image`, the product Aᴴy of a matrix-free A, differentiable with respect to y too.

    The backward pass for y is a product with A. It is computed by `matvec`, so it works even for an
    operator whose products autograd cannot trace.
    """

    @staticmethod
    def forward(ctx: Any, image: Tensor, y: Tensor, matvec: Product) -> Tensor:
        ctx.matvec = matvec
        ctx.empty_like_y = y.new_empty(0)  # The backward pass needs only the dtype of y.
        return image.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        with as_in_a_solve(cotangent, record=False):
            x = cotangent.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
            y_gradient = gradient_like(ctx.empty_like_y, ctx.matvec(x)).clone()
            return cotangent, y_gradient, None


def _row_of_each_entry(csr: CsrArrays) -> Tensor:
    positions = torch.arange(len(csr.values), device=csr.values.device)
    return torch.searchsorted(csr.pointers.long(), positions, right=True) - 1


def _coo_like(A: Tensor, coordinates: Tensor, values: Tensor, coalesced: bool) -> Tensor:
    """A COO matrix with the shape and device of A."""
    return torch.sparse_coo_tensor(
        coordinates,
        values,
        A.shape,
        device=A.device,
        is_coalesced=coalesced,
        check_invariants=False,
    )


def adjoint_by_autograd(
    matvec: Product, zero: Tensor, as_cotangent: AsCotangent, y: Tensor
) -> Tensor:
    """Aᴴy, as the backward pass of `matvec` at x = 0 for the cotangent y.

    Each call records a new graph, so that it sees the present values of the tensors in `matvec`.
    """
    # Aᴴy needs a graph only if a tensor inside `matvec` needs a gradient. That is tested on a
    # constant x, because the image of the x below always needs a gradient.
    needs_graph = False
    if is_recording():
        needs_graph = getattr(matvec(torch.zeros_like(zero)), "requires_grad", False)
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros_like(zero, requires_grad=True)
        image = _record_product(matvec, x)
        y = _copy_inference_tensors(as_cotangent(image, y))
        gradient = None
        if image.requires_grad:
            (gradient,) = torch.autograd.grad(
                image, x, y, create_graph=needs_graph, allow_unused=True
            )
    if gradient is None:
        raise TypeError(
            "rmatvec cannot be derived: autograd finds no path from x to matvec(x). Write matvec "
            "in differentiable operations, or give rmatvec"
        )
    return gradient


def _record_product(matvec: Product, x: Tensor) -> Any:
    """Run matvec(x) under autograd. If it uses inference tensors, run it again on copies."""
    try:
        return matvec(x)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    with _CopyInferenceTensors():
        return matvec(x)


class _CopyInferenceTensors(TorchFunctionMode):
    """A mode in which every operation receives copies of its inference tensors.

    Autograd cannot save a tensor that was made under `inference_mode`, but it can save a copy.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if kwargs is None:
            kwargs = {}
        args, kwargs = _copy_inference_tensors((args, kwargs))
        return func(*args, **kwargs)


def _copy_inference_tensors(value: Any) -> Any:
    """The value, or a copy of its nested containers. PyTorch's `tree_map` would skip subclasses."""
    if isinstance(value, dict):
        return {key: _copy_inference_tensors(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        parts = [_copy_inference_tensors(part) for part in value]
        # A named tuple is built by `_make`.
        return getattr(value, "_make", type(value))(parts)
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
