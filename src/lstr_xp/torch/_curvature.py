"""The cost's true Hessian on a small space, for the review of a point where a fit would end.

Gauss-Newton knows only JᵀJ. So it takes a saddle for a minimiser, and where J is singular at a
minimiser it promises a gain that no step delivers.
"""

import numpy as np
import torch
from torch import Tensor

from ._graph import Noise
from ._point import Point, norm

DIMENSION = 30  # with no more parameters than this, the whole Hessian is seen


class Curvature:
    """Ritz pairs in the variable z of x + ‖r‖ z / scale, where the gain is −2gᵀz − zᵀHz."""

    def __init__(self, point: Point, scale: Tensor) -> None:
        self._point, unit, weights = point, point.r / point.norm, scale.reciprocal()
        gradient, second = weights * point.adjoint(unit), point.linear.curvature(unit)
        basis: list[Tensor] = []
        images: list[Tensor] = []
        # Two Krylov sequences: the gradient's holds the Newton step, a random one finds saddles.
        noise, waiting = Noise(3), [gradient]
        for _ in range(2 * DIMENSION):
            if len(basis) == min(DIMENSION, len(weights)):
                break
            if len(waiting) < 2:
                waiting.append(noise.like(weights))
            if (q := _orthonormal(waiting.pop(0), basis)) is not None:
                v = weights * q
                basis.append(q)
                images.append(weights * (point.adjoint(point.forward(v)) + point.norm * second(v)))
                waiting.append(images[-1])
        rows = torch.stack(basis)
        projected = np.array((rows @ torch.stack(images).T).nan_to_num(0.0, 0.0, 0.0).tolist())
        self._values, vectors = np.linalg.eigh(projected / 2 + projected.T / 2)
        self._slopes = vectors.T @ np.array((rows @ gradient).tolist())
        self._rounding = DIMENSION * point.eps * float(abs(self._values).max())
        lowest = torch.from_numpy(vectors[:, 0].copy()).to(rows.dtype).to(rows.device) @ rows
        self._lowest = point.norm * weights * lowest

    def escape(self, least: float) -> Point | None:
        """A point along the most negative curvature that gains more than `least`, if any does."""
        point, length = self._point, 1.0
        while -self._values[0] * length * length > max(least, self._rounding):
            for sign in (1, -1):
                trial = point.moved(sign * length * self._lowest)
                if point.gain(trial.r - point.r) > least and trial.usable:
                    return trial
            length /= 4
        return None

    def gain(self) -> float:
        """The share of the cost that Newton's step would save, if each curvature were positive."""
        curvatures = np.maximum(abs(self._values), self._rounding or 1.0)
        return float((self._slopes * (self._slopes / curvatures)).sum())


def _orthonormal(vector: Tensor, basis: list[Tensor]) -> Tensor | None:
    """The unit vector that extends the basis, unless rounding has taken most of it."""
    length = norm(vector)
    for _ in range(2):
        vector = vector / length
        for q in basis:
            vector = vector - (q @ vector) * q
        length = norm(vector)
    return vector / length if length > 0.5 else None
