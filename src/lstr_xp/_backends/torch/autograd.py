"""The parts of PyTorch's autograd that the backend and the gradient of a solve both need.

The first half sets the modes in which a solve runs, and refuses the kinds of differentiation that a
solve does not support. The second half forms the gradient with respect to a matrix A. That gradient
is a sum of a few outer products u vᴴ, and for a sparse A it is formed only at the stored entries.

A *cotangent* is the gradient that a backward pass receives for an output.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

# The factors (u, v) of outer products u vᴴ. Each factor is a matrix with a row for each item.
OuterFactors: TypeAlias = Sequence[tuple[Tensor, Tensor]]

# The most entries of the factors that are gathered at a time for a sparse gradient. This bounds the
# temporary memory, at the price of more operations for a large matrix.
MAX_GATHERED_ENTRIES = 2**22


def is_recording() -> bool:
    """Whether the present modes let autograd record operations."""
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def has_graph(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return is_recording() and any(tensor.requires_grad for tensor in tensors)


@contextmanager
def solve_modes(device: torch.device) -> Iterator[None]:
    """The modes of a solve: no autograd, no inference mode, no autocast and no NumPy warnings."""
    device_type = device.type
    with np.errstate(all="ignore"), ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            # A `Solver` may write to its vectors after the caller's inference mode has ended.
            stack.enter_context(torch.inference_mode(False))
        if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        with torch.no_grad():
            yield


@contextmanager
def as_in_a_solve(x: Tensor, record: bool) -> Iterator[None]:
    """The modes of a solve, but with autograd on if `record` is true.

    The products of a backward pass must round as they did in the solve, where autocast was off.
    """
    with solve_modes(x.device), torch.set_grad_enabled(record):
        yield


def refuse_transforms() -> None:
    """Raise an error inside a `torch.func` transform, such as `grad` or `vmap`."""
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "A solve cannot run inside a torch.func transform, because its loop reads values. "
            "Use backward or torch.autograd.grad in place of grad, and solve_batch in place of vmap"
        )


def refuse_tangents(values: Iterable[Any]) -> None:
    """Raise an error if a value has a forward-mode tangent, which a solve would silently drop."""
    for value in values:
        if not isinstance(value, Tensor) or value.layout is not torch.strided:
            continue
        if forward_ad.unpack_dual(value).tangent is not None:  # type: ignore[no-untyped-call]
            raise RuntimeError("A solve has no forward-mode derivative; use reverse mode")


def refuse_batched(cotangent: Tensor) -> None:
    """Raise an error unless a backward pass has one plain cotangent, outside any transform."""
    if torch._C._functorch.is_legacy_batchedtensor(cotangent):
        raise RuntimeError(
            "The backward pass of a solve takes one cotangent at a time; "
            "leave out is_grads_batched=True or vectorize=True"
        )
    refuse_transforms()
    refuse_tangents([cotangent])


class FirstOrder(torch.autograd.Function):
    """The identity on a gradient, which raises an error if that gradient is differentiated.

    `once_differentiable` is not enough: autograd skips its node unless the cotangent has a graph.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError("A solve has no second derivative: its gradient is not differentiable")


def outer_products(A: Tensor, pairs: OuterFactors) -> Tensor:
    """Σ u vᴴ over the pairs (u, v), with the layout and dtype of A.

    If the items share one matrix, the sum runs over the items too.
    """
    if A.layout is torch.strided:
        return _dense_outer_products(A, pairs)
    if A.layout is torch.sparse_coo:
        indices = A.coalesce().indices()
        values = _outer_products_at(A, pairs, indices[0], indices[1])
        return torch.sparse_coo_tensor(
            indices, values, A.shape, is_coalesced=True, check_invariants=False
        )
    return _compressed_outer_products(A, pairs)


def _dense_outer_products(A: Tensor, pairs: OuterFactors) -> Tensor:
    if not pairs:
        return torch.zeros_like(A)
    left_factors, right_factors = zip(*pairs, strict=True)
    u = torch.stack(left_factors, dim=1)
    v = torch.stack(right_factors, dim=1)
    if A.ndim == 2:
        u = u.flatten(0, 1)
        v = v.flatten(0, 1)
    # On Apple's MPS a matrix product may ignore the flag that `conj` sets. So the conjugate is
    # computed, and in place, since v is a copy.
    return gradient_like(A, u.mT @ v.conj_physical_())


def _compressed_outer_products(A: Tensor, pairs: OuterFactors) -> Tensor:
    """The sum for an A in the layout CSR or CSC, or in their block forms BSR and BSC."""
    if A.layout in (torch.sparse_csr, torch.sparse_bsr):
        pointers = A.crow_indices()
        indices = A.col_indices()
        rows = torch.repeat_interleave(pointers.diff())
        columns = indices
    else:
        pointers = A.ccol_indices()
        indices = A.row_indices()
        rows = indices
        columns = torch.repeat_interleave(pointers.diff())
    shape = A.values().shape
    if len(shape) > 1:
        # The indices count blocks. Expand them to the row and column of each entry of each block.
        _, height, width = shape
        row_in_block = torch.arange(height, device=A.device)[:, None]
        column_in_block = torch.arange(width, device=A.device)
        rows = (rows[:, None, None] * height + row_in_block).expand(shape).reshape(-1)
        columns = (columns[:, None, None] * width + column_in_block).expand(shape).reshape(-1)
    values = _outer_products_at(A, pairs, rows, columns).reshape(shape)
    return torch.sparse_compressed_tensor(
        pointers, indices, values, A.shape, layout=A.layout, device=A.device, check_invariants=False
    )


def _outer_products_at(A: Tensor, pairs: OuterFactors, rows: Tensor, columns: Tensor) -> Tensor:
    """The entries of Σ u vᴴ at the given rows and columns. No other entry is formed."""
    if not pairs or not len(rows):
        return torch.zeros(len(rows), dtype=A.dtype, device=A.device)
    left_factors, right_factors = zip(*pairs, strict=True)
    u = torch.cat(left_factors)
    v = torch.cat(right_factors)
    piece_length = max(1, MAX_GATHERED_ENTRIES // len(u))
    row_pieces = rows.split(piece_length)  # type: ignore[no-untyped-call]
    column_pieces = columns.split(piece_length)  # type: ignore[no-untyped-call]
    pieces = zip(row_pieces, column_pieces, strict=True)
    entries = torch.cat([(u[:, i] * v[:, j].conj()).sum(dim=0) for i, j in pieces])
    return gradient_like(A, entries)


def gradient_like(A: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in the dtype of A. A real A gets the real part."""
    return (gradient if A.is_complex() else gradient.real).to(A.dtype)
