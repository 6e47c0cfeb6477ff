"""The modes of PyTorch's differentiation, and errors for those that a solve does not support."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._backends.torch.backend import TorchBackend


def is_recording() -> bool:
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


@contextmanager
def as_in_a_solve(x: Tensor, record: bool) -> Iterator[None]:
    """Products must round as they did in the solve, which turns autocast off."""
    with TorchBackend(x, None).active(), torch.set_grad_enabled(record):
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
