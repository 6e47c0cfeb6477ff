"""A node for an x that has no gradient. The error waits for a backward pass, which may not come."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._operators.operator import is_matrix_free, stands_for_matrix

MESSAGE = (
    "x has no gradient, because it was solved with {}. Detach x, or solve under torch.no_grad(). "
    "For a given multiplier, a solve on the stacked [A; √λ L] and the free entries has one"
)


class Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, option: str, x: Tensor, *dependencies: Tensor) -> Tensor:
        ctx.option = option
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(MESSAGE.format(ctx.option))


def refusing(option: str, x: Tensor, arguments: Iterable[Any]) -> Tensor:
    """x, tied to those of the arguments that need a gradient."""
    needy = [value for value in arguments if isinstance(value, Tensor) and value.requires_grad]
    tied: Any = Refusal.apply
    return tied(option, x, *needy) if needy else x


def stand_in(L: Any, x: Tensor) -> Any:
    """A matrix itself; for an operator Lx, which leads to the tensors that it uses."""
    if not is_matrix_free(L):
        return L
    is_real = "complex" not in str(getattr(L, "dtype", None) or x.dtype)
    x = x.real.contiguous() if is_real else x
    return L.matvec(x.flatten() if stands_for_matrix(L) else x.clone())
