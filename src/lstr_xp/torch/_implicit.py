"""J by its products, for a single fit that is too large to form it."""

from math import sqrt

import torch
from torch import Tensor

from ._graph import Noise
from ._model import Model, Trial

PROBE_PAIRS = 3  # six probes give a column's norm to about 30%, which is enough for a scale


class Implicit:
    """On flat tensors."""

    def __init__(self, model: Model, trial: Trial) -> None:
        self._model, self._trial, self.graph = model, trial, model.graph(trial)

    def adjoint(self, u: Tensor) -> Tensor:
        self._model.products += 1
        return self.graph.adjoint(u)

    def forward(self, v: Tensor) -> Tensor:
        self._model.products += 1
        return self.graph.forward(v) if self._model.has_forward else self._difference(v)

    def columns(self) -> Tensor:
        """Estimates of their norms: (Jᵀu)ⱼ has the variance ‖Jeⱼ‖² for a normal u.

        A column that holds only rounding errors is not additive in u, and counts as zero.
        """
        noise, r = Noise(2), self._trial.r[0]
        signal = error = torch.zeros_like(self._trial.x[0])
        for _ in range(PROBE_PAIRS):
            u, w = noise.like(r), noise.like(r)
            first, second = self.adjoint(u), self.adjoint(w)
            signal = signal.hypot(first).hypot(second)
            error = error.hypot(self.adjoint(u + w) - first - second)
        void = (signal < 30 * error) | (signal < 4 * self._model.rows.tiny)
        return (signal / sqrt(2 * PROBE_PAIRS)).masked_fill(void & signal.isfinite(), 0.0)

    def _difference(self, v: Tensor) -> Tensor:
        """A central one, which slides into the bounds. It moves no entry far beside its size."""
        model, x, items = self._model, self._trial.x, self._trial.items
        sizes = x.abs() + (float(x.abs().mean()) or 1.0)
        if not (largest := float((v / sizes).abs().max())):
            return torch.zeros_like(self._trial.r[0])
        width = 2 * model.eps ** (1 / 3) / largest
        below = model.clip(items, model.clip(items, x + v * (width / 2)) - v * width)
        above = model.evaluate(items, model.clip(items, below + v * width))
        return (above.r - model.evaluate(items, below).r)[0] / width  # type: ignore[no-any-return]
