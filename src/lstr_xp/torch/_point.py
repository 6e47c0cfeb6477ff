"""The points of a fit, and what is measured at each."""

from collections.abc import Callable
from functools import cached_property
from math import inf, sqrt
from typing import Any

import torch
from torch import Tensor

from ._graph import Noise
from ._layout import Layout
from ._linearization import Linearization

PROBE_PAIRS = 3  # six probes give a column's norm to about 30%, which is enough for a scale


def norm(vector: Tensor) -> float:
    """‖vector‖, without overflow or underflow."""
    peak = float(vector.abs().max())
    return peak * sqrt(float((vector / peak).square().sum())) if 0 < peak < inf else peak


class Model:
    """The caller's function, with a count of the work done on it."""

    def __init__(self, fn: Callable[[Any], Any], layout: Layout) -> None:
        self.fn, self.layout = fn, layout
        self.evaluations = self.products = 0


class Point:
    """x, the residual r there, and its Jacobian J."""

    def __init__(self, model: Model, x: Tensor) -> None:
        model.evaluations += 1
        self._model, self.linear = model, Linearization(model.fn, model.layout, x)
        self.r, self.eps = self.linear.residual, self.linear.eps
        self.x, self.norm = x.to(self.r.dtype), norm(self.r)
        self.cost = self.norm * self.norm / 2

    def moved(self, step: Tensor) -> "Point":
        other = Point(self._model, self.x + step)
        before, after = self.linear.outputs.shape, other.linear.outputs.shape
        if before != after:
            raise ValueError(f"fn(params) changed its shape from {before} to {after}")
        return other

    def forward(self, v: Tensor) -> Tensor:
        self._model.products += 1
        return self.linear.forward(v)

    def adjoint(self, u: Tensor) -> Tensor:
        self._model.products += 1
        return self.linear.adjoint(u)

    def gain(self, change: Tensor) -> float:
        """The share of the cost that is saved if r changes so, with no cancellation in the sum."""
        change = change / self.norm
        return -float((change * (2 * (self.r / self.norm) + change)).sum())

    def rounding(self, sizes: Tensor | None = None) -> float:
        """How much r changes when x, or a vector of these sizes, is rounded."""
        return self.eps * norm(self.columns * (self.x if sizes is None else sizes))

    @cached_property
    def noise(self) -> float:
        """A bound on the error of a measured gain."""
        return 2 * (self.eps + self.rounding() / self.norm)

    @cached_property
    def columns(self) -> Tensor:
        """Estimates of the norms of J's columns: (Jᵀu)ⱼ has the variance ‖Jeⱼ‖² for a normal u.

        A column that holds only rounding errors, such as that of a bias before a normalisation,
        must not be scaled up. It is known by not being additive in u, and counts as zero.
        """
        noise = Noise(2)
        signal = error = torch.zeros_like(self.x)
        for _ in range(PROBE_PAIRS):
            u, w = noise.like(self.r), noise.like(self.r)
            first, second = self.adjoint(u), self.adjoint(w)
            signal = signal.hypot(first).hypot(second)
            error = error.hypot(self.adjoint(u + w) - first - second)
        void = (signal < 30 * error) | (signal < 4 * torch.finfo(signal.dtype).tiny)
        return (signal / sqrt(2 * PROBE_PAIRS)).masked_fill(void & signal.isfinite(), 0.0)

    @property
    def usable(self) -> bool:
        """Whether a fit can end here, or go on from here."""
        finite = self.norm < inf and bool(self.x.isfinite().all())
        return finite and (not self.norm or bool(self.columns.isfinite().all()))
