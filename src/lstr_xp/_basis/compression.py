"""Which combinations of the basis vectors to keep, so that x needs no second pass.

With T = BₖᵀBₖ, the first k entries of every later y(λ) lie in the span of (T + λI)⁻¹e₁ and
(T + λI)⁻¹eₖ. Over the bracket that must hold the final λ, these two families have low numerical
rank. The window W = VₖC keeps an orthonormal basis C of them, and at the end x = W Cᵀy.
"""

from collections.abc import Sequence
from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.goal import Goal
from .._typing import HostArray

SAMPLES = 40
MARGIN = 0.02  # around the bracket, because the correction of ‖x‖ moves λ a little
EPS = float(np.finfo(float).eps)


class Loss(NamedTuple):
    """An error in x, by the changes that it makes."""

    gradient: float
    residual: float


class _Spectrum:
    """The projected problem min ‖Mz − f‖² + λ‖z‖² in M's singular vectors, for many λ at once."""

    def __init__(self, model: HostArray, coupling: float) -> None:
        left, values, self.right = np.linalg.svd(model[:, :-1], full_matrices=False)
        self.rhs = left.T @ model[:, -1]
        self.outside = float(np.sum((model[:, -1] - left @ self.rhs) ** 2))
        self.values = np.maximum(values, EPS * EPS * values[0])
        self.last, self.coupling = self.right[:, -1], coupling

    def grid(self, low: float, high: float, count: int, margin: float = 0.0) -> HostArray:
        """Chebyshev points in log(λ + σ²), with σ the least singular value: λ may start at 0."""
        shift = float(self.values[-1]) ** 2
        nodes = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        start = max(low - margin * (low + shift), 0.0)
        span = np.log1p((high + margin * (high + shift) - start) / (start + shift))
        points: HostArray = start + (start + shift) * np.expm1(span * nodes)
        return points

    def sample(self, lam: HostArray) -> tuple[HostArray, HostArray, tuple[HostArray, ...]]:
        """A row for each λ of y and of (T + λI)⁻¹eₖ, and the norms of y, r and the gradient."""
        inverse = 1 / (self.values**2 + lam[:, None])
        y = inverse * (self.values * self.rhs)
        r = np.sqrt(self.outside + _norms(inverse * self.rhs * lam[:, None]) ** 2)
        return y, inverse * self.last, (_norms(y), r, self.coupling * np.abs(y @ self.last))


def _norms(rows: HostArray) -> HostArray:
    norms: HostArray = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms


class Compression:
    """The coefficients C of the window, as a product of small stages.

    A stage works on [BC, e₁] reduced to a triangle, so its cost does not depend on k.
    """

    def __init__(self, matrix: Bidiagonal, width: int, eps: float, tolerance: float) -> None:
        self.matrix, self.width = matrix, width
        self.k = 0  # columns of B that have been compressed
        self.rank = 0  # columns of C
        self._eps, self._tolerance = eps, tolerance
        self._bracket = 0.0, inf  # holds the final λ of every goal
        self._covered = 0.0, inf  # the same with its margin
        self._model = np.ones((1, 1))  # its last row is still that of B: the next α joins it
        self._stages: list[tuple[HostArray, int]] = []  # (rotation, the rank before it)

    def compress(self, goals: Sequence[Goal], pinned: HostArray | None = None) -> HostArray:
        """Take in the new columns; return the kept rows as combinations of the window's rows.

        `pinned` is an earlier y that the window must go on to hold.
        """
        first = len(self._stages)
        while self.k < self.matrix.k:
            self._stage(min(self.matrix.k, self.k + self.width - self.rank), goals, pinned)
        return self._expand(np.eye(self.rank), first)

    def covers(self, goal: Goal) -> bool:
        """Whether the final λ of a new goal is sure to lie where the window is accurate."""

        def norms(lam: float) -> tuple[float, float, float, float]:
            p = DampedLsqr(self.matrix, lam, self.matrix.k)
            return lam, sqrt(p.y_squared), sqrt(p.residual_squared), p.gradient

        low, high = self._covered
        return bool(
            (not low or goal.is_lower_bound(*norms(low))) and goal.is_upper_bound(*norms(high))
        )

    def coordinates(self, y: HostArray) -> HostArray:
        """Cᵀy, followed by the entries of y that came after the last compression."""
        y, kept, start = self._padded(y, self.k), y[:0], 0
        for rotation, before in self._stages:
            stop = start + rotation.shape[1] - before
            kept, start = rotation @ np.concatenate([kept, y[start:stop]]), stop
        return np.concatenate([kept, y[start:]])

    def loss(self, y: HostArray, coordinates: HostArray, multiplier: float) -> Loss:
        """What the window loses of y: with e = CCᵀy − y, the norms of (BᵀB + λI)e and of Be."""
        lost = (
            self._expand(coordinates[None, : self.rank], 0)[0] - self._padded(y, self.k)[: self.k]
        )
        alpha = np.array(self.matrix.alpha[: self.k + 1])
        beta = np.array(self.matrix.beta[: self.k])
        image = np.append(alpha[:-1] * lost, 0.0)
        image[1:] += beta * lost
        change = alpha * image
        change[:-1] += beta * image[1:] + multiplier * lost
        return Loss(float(np.linalg.norm(change)), float(np.linalg.norm(image)))

    @staticmethod
    def _padded(y: HostArray, k: int) -> HostArray:
        return y if len(y) >= k else np.pad(y, (0, k - len(y)))

    def _expand(self, rows: HostArray, first: int) -> HostArray:
        """Undo the stages from `first` on, for each row of coordinates."""
        parts = []
        for rotation, before in reversed(self._stages[first:]):
            rows = rows @ rotation
            parts.append(rows[:, before:])
            rows = rows[:, :before]
        return np.concatenate([rows, *reversed(parts)], axis=1)

    def _stage(self, k: int, goals: Sequence[Goal], pinned: HostArray | None) -> None:
        model = self._extended(k)
        spectrum = _Spectrum(model, self.matrix.coupling(k))
        kept = np.empty((0, model.shape[1] - 1))
        if pinned is not None:
            kept = self.coordinates(self._padded(pinned / hypot(*pinned), k)[:k])[None, :]
        lam = self._samples(spectrum, goals)
        rotation = self._leading(spectrum, lam, kept @ spectrum.right.T) @ spectrum.right
        model = np.column_stack([model[:, :-1] @ rotation.T, model[:, -1]])
        self._model = np.vstack([np.linalg.qr(model[:-1], mode="r"), model[-1]])
        self._stages.append((rotation, self.rank))
        self.k, self.rank = k, len(rotation)

    def _extended(self, k: int) -> HostArray:
        """The model with the columns of B up to the kth."""
        rows, new = len(self._model), np.arange(k - self.k)
        model = np.zeros((rows + len(new), self.rank + len(new) + 1))
        model[:rows, : self.rank], model[:rows, -1] = self._model[:, :-1], self._model[:, -1]
        model[rows - 1 + new, self.rank + new] = self.matrix.alpha[self.k : k]
        model[rows + new, self.rank + new] = self.matrix.beta[self.k : k]
        return model

    def _samples(self, spectrum: _Spectrum, goals: Sequence[Goal]) -> HostArray:
        """Narrow the bracket of the final λ, and return points that span it."""
        low = max(self._bracket[0], min(goal.min_multiplier for goal in goals))
        high = max(low, min(self._bracket[1], max(goal.max_multiplier for goal in goals)))
        if all(goal.min_multiplier == goal.max_multiplier for goal in goals) and low == high:
            self._bracket = self._covered = low, high
            return np.array([low])
        for _ in range(2):
            lam = spectrum.grid(low, high, SAMPLES)
            norms = spectrum.sample(lam)[2]
            under = np.logical_and.reduce([goal.is_lower_bound(lam, *norms) for goal in goals])
            over = np.logical_and.reduce([goal.is_upper_bound(lam, *norms) for goal in goals])
            width = high - low
            low = float(lam[under].max(initial=low))
            high = max(low, float(lam[over].min(initial=high)))
            if high - low > width / 2:
                break
        lam = spectrum.grid(low, high, max(SAMPLES, self.width), MARGIN)
        self._bracket, self._covered = (low, high), (float(lam[0]), float(lam[-1]))
        return lam

    def _leading(self, spectrum: _Spectrum, lam: HostArray, kept: HostArray) -> HostArray:
        """An orthonormal basis of the two sampled families and `kept`, in singular vectors."""
        y, tail, (y_norm, _, gradient) = spectrum.sample(lam)
        # All later iterations together move y by at most ‖g‖/λ, which weights the second family.
        weight = gradient / np.maximum(lam * y_norm, gradient + EPS * EPS)
        weight[lam == 0] = 1.0
        families = np.vstack([y / y_norm[:, None], tail * (weight / _norms(tail))[:, None], kept])
        _, values, vectors = np.linalg.svd(families, full_matrices=False)
        # A relative error δ in y changes the gradient by at most δ‖A‖²‖y‖.
        harmless = 1e-3 * self._tolerance / (self.matrix.norm**2 * y_norm.max())
        needed = int(np.sum(values > max(self._eps, 4 * EPS * values[0], min(harmless, 1e-6))))
        leading: HostArray = vectors[: min(needed, self.width - max(3, self.width // 8))]
        return leading
