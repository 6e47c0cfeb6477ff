"""The node that stands for a solve in autograd's graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.runtime import uncompiled
from .._backends.torch.autograd import FirstOrder, as_in_a_solve, outer_products, refuse_batched
from .closure import differ, images_of
from .products import RowMap, matrix_products
from .rows import norms, on_host, only, ratio
from .sensitivity import Sensitivity, Solved, Wanted


class Record(NamedTuple):
    """All that the node holds beside its saved tensors."""

    solved: Solved
    operator: RowMap | None = None  # None for a matrix
    fault: str | None = None  # why the operator's products cannot give a gradient


class Implicit(torch.autograd.Function):
    """x as a function of A, b, scale, center and the goal's value, each as rows.

    An operator takes part through three more inputs, Ax, Aᴴr and Aᴴt. Their cotangents −b̄, p and e
    send −b̄ xᴴ + r pᴴ + t eᴴ, the gradient for A, on to whatever the products are made of.
    """

    @staticmethod
    def forward(ctx: Any, record: Record, constants: Sequence[Any], *inputs: Any) -> Any:
        x = constants[0].clone()
        ctx.record = record
        ctx.save_for_backward(*inputs[:4], x, *constants[1:])
        return x

    @staticmethod
    @uncompiled
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        refuse_batched(cotangent)
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        with as_in_a_solve(cotangent, record=False):
            gradients = _gradients(ctx.record, saved, cotangent.resolve_conj(), needed)
        kept = [g if need else None for g, need in zip(gradients, needed, strict=True)]
        if torch.is_grad_enabled():
            last: Any = FirstOrder.apply  # x, which is saved[4], depends on every input
            kept = [g if g is None else last(g, cotangent, saved[4]) for g in kept]
        return None, None, *kept


def _gradients(
    record: Record, saved: Sequence[Any], cotangent: Tensor, needed: Sequence[bool]
) -> list[Tensor | None]:
    """One gradient for each input of `Implicit`."""
    A, b, scale, center, x, r, t, *images = saved
    sizes = norms(cotangent)
    if not sizes.any():
        matrix = outer_products(A, []) if needed[0] else None
        zero_b, zero_x, real = (torch.zeros_like(like) for like in (b, x, x.real))
        return [matrix, zero_b, real, zero_x, real[:, :1], zero_b, zero_x, zero_x]
    _require_gradient(record, sizes, images)
    products = record.operator or matrix_products(A, b)
    point = Sensitivity(products, record.solved, x, b, scale, center, (r, t))
    wanted = Wanted(needed[0] or any(needed[5:]), any(needed[1:4]), needed[4])
    # A cotangent that is not finite, as in loss scaling, spoils its own item and raises nothing.
    found = point.pull(only(sizes.isfinite(), ratio(cotangent, sizes)), wanted)
    value, y, scale, center, p, e = (g if g is None else g * sizes for g in found)
    minus_y, matrix = y if y is None else -y, None
    if needed[0]:
        r, t = point.duals(with_t=e is not None)
        pairs = (minus_y, x), (r, p), (t, e)
        matrix = outer_products(A, [(u, v) for u, v in pairs if u is not None and v is not None])
    return [matrix, y, scale, center, value, minus_y, p, torch.zeros_like(x) if e is None else e]


def _require_gradient(record: Record, sizes: Tensor, images: Sequence[Tensor]) -> None:
    """Raise if the formulas do not hold for an item that the loss uses."""
    solved = record.solved
    for i in np.flatnonzero((on_host(sizes) != 0) & ~solved.stationary):
        name = f"Item {i} of x" if solved.batched else "x"
        advice = "leave that item out of the loss" if solved.batched else "detach x"
        raise RuntimeError(
            f"{name} has no gradient, because it is not a stationary point: its status is "
            f"{solved.statuses[i].name}. Let the solve converge, with a larger rtol if need be, or "
            f"{advice}"
        )
    if record.fault:
        raise RuntimeError(record.fault)
    if record.operator and differ(images, images_of(record.operator), solved.given):
        raise RuntimeError(
            "The products of A have changed since the solve, so its gradient is lost. Leave what "
            "they use as it is until the backward pass, and bind loop variables in their closures"
        )
