"""The modes of PyTorch's differentiation, and errors for those that a solve does not support.

The gradient for a matrix: a few outer products, at the entries that the matrix stores.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_recording() -> bool:
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def has_graph(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return is_recording() and any(tensor.requires_grad for tensor in tensors)


@contextmanager
def solve_modes(device: torch.device) -> Iterator[None]:
    """The modes of a solve: no autograd, no inference mode, no autocast and no NumPy warnings."""
    kind = device.type
    with np.errstate(all="ignore"), ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            # A `Solver` may write to its vectors after the caller's inference mode has ended.
            stack.enter_context(torch.inference_mode(False))
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        with torch.no_grad():
            yield


@contextmanager
def as_in_a_solve(x: Tensor, record: bool) -> Iterator[None]:
    """Products must round as they did in the solve, which turns autocast off."""
    with solve_modes(x.device), torch.set_grad_enabled(record):
        yield


def refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "A solve cannot run inside a torch.func transform, because its loop reads values. "
            "Use backward or torch.autograd.grad in place of grad, and solve_batch in place of vmap"
        )


def refuse_tangents(values: Iterable[Any]) -> None:
    """The solve would drop a tangent without a word."""
    for value in values:
        if not isinstance(value, Tensor) or value.layout is not torch.strided:
            continue
        if forward_ad.unpack_dual(value).tangent is not None:  # type: ignore[no-untyped-call]
            raise RuntimeError("A solve has no forward-mode derivative; use reverse mode")


def refuse_batched(cotangent: Tensor) -> None:
    if torch._C._functorch.is_legacy_batchedtensor(cotangent):
        raise RuntimeError(
            "The backward pass of a solve takes one cotangent at a time; "
            "leave out is_grads_batched=True or vectorize=True"
        )
    refuse_transforms()
    refuse_tangents([cotangent])


class FirstOrder(torch.autograd.Function):
    """Passes a gradient on, and raises if it is differentiated with respect to anything.

    `once_differentiable` would not: autograd skips its node unless the cotangent has a graph.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError("A solve has no second derivative: its gradient is not differentiable")


Pairs = Sequence[tuple[Tensor, Tensor]]
SLAB = 2**22  # entries gathered at a time


def outer_products(A: Tensor, pairs: Pairs) -> Tensor:
    """Σ u vᴴ with A's layout and dtype. A matrix that the items share gets their sum."""
    if A.layout is torch.strided:
        if not pairs:
            return torch.zeros_like(A)
        u, v = (torch.stack(side, dim=1) for side in zip(*pairs, strict=True))
        if A.ndim == 2:
            u, v = u.flatten(0, 1), v.flatten(0, 1)
        # v is a copy. On Apple's MPS a matrix product may ignore the flag that `conj` sets.
        return gradient_like(A, u.mT @ v.conj_physical_())
    if A.layout is torch.sparse_coo:
        indices = A.coalesce().indices()
        values = _sampled(A, pairs, indices[0], indices[1])
        return torch.sparse_coo_tensor(
            indices, values, A.shape, is_coalesced=True, check_invariants=False
        )
    return _compressed(A, pairs)


def _compressed(A: Tensor, pairs: Pairs) -> Tensor:
    """For CSR, CSC and their block forms."""
    by_rows = A.layout in (torch.sparse_csr, torch.sparse_bsr)
    pointers = A.crow_indices() if by_rows else A.ccol_indices()
    minor = A.col_indices() if by_rows else A.row_indices()
    major = torch.repeat_interleave(pointers.diff())
    i, j = (major, minor) if by_rows else (minor, major)
    shape = A.values().shape
    if len(shape) > 1:
        height, width = (torch.arange(size, device=A.device) for size in shape[1:])
        i = (i[:, None, None] * shape[1] + height[:, None]).expand(shape).reshape(-1)
        j = (j[:, None, None] * shape[2] + width).expand(shape).reshape(-1)
    values = _sampled(A, pairs, i, j).reshape(shape)
    return torch.sparse_compressed_tensor(
        pointers, minor, values, A.shape, layout=A.layout, device=A.device, check_invariants=False
    )


def _sampled(A: Tensor, pairs: Pairs, i: Tensor, j: Tensor) -> Tensor:
    """The sum at the entries (i, j), without forming the others."""
    if not pairs or not len(i):
        return torch.zeros(len(i), dtype=A.dtype, device=A.device)
    u, v = (torch.cat(side) for side in zip(*pairs, strict=True))
    width = max(1, SLAB // len(u))
    slabs = zip(i.split(width), j.split(width), strict=True)  # type: ignore[no-untyped-call]
    return gradient_like(A, torch.cat([(u[:, i] * v[:, j].conj()).sum(dim=0) for i, j in slabs]))


def gradient_like(A: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in the dtype of A. A real A gets the real part."""
    return (gradient if A.is_complex() else gradient.real).to(A.dtype)
