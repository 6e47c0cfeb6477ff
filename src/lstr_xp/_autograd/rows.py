"""Vectors as the rows of a matrix, one for each item of a batch; their scalars as columns."""

import torch
from torch import Tensor

from .._typing import PerItem


def column(values: PerItem, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.real.dtype, device=like.device)[:, None]


def on_host(column: Tensor) -> PerItem:
    return column[:, 0].cpu().double().numpy()


def dots(x: Tensor, y: Tensor) -> Tensor:
    """Re xᴴy."""
    return (x.conj() * y).real.sum(dim=1, keepdim=True)


def norms(x: Tensor) -> Tensor:
    """‖x‖, with no over- or underflow."""
    peak = x.abs().amax(dim=1, keepdim=True)
    x = ratio(x, peak)
    return peak * dots(x, x).sqrt()


def ratio(x: Tensor, size: Tensor) -> Tensor:
    """x / size, and zero where the size is."""
    if x.is_complex():  # a complex division would square the size
        return torch.complex(ratio(x.real, size), ratio(x.imag, size))
    return x / size if x.is_cpu and size.all() else only(size != 0, x / size)


def only(kept: Tensor, x: Tensor) -> Tensor:
    """x with zeros in the other rows, even if they held NaN."""
    return torch.where(kept, x, torch.zeros_like(x[:1, :1]))


def as_pairs(x: Tensor) -> Tensor:
    """Complex rows as twice as many reals. A view's backward pass would refuse some layouts."""
    return torch.stack([x.real, x.imag], dim=2).flatten(1)


def from_pairs(x: Tensor) -> Tensor:
    return torch.complex(x[:, ::2], x[:, 1::2])


def probe(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Random rows, the same at every call, that leave the caller's generator alone."""
    generator = torch.Generator().manual_seed(shape[1])
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
