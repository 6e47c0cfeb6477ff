"""How a vector u is spread over the singular values of A, as far as its bidiagonal matrix shows.

With B = P diag(σ) Qᵀ, the nodes σⱼ² and the weights ‖u‖² P₁ⱼ² are a Gauss-Radau rule for
uᴴf(AAᴴ)u. Its fixed node is 0, and holds what the Krylov space has not explained.
"""

from typing import NamedTuple

import numpy as np

from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._typing import HostArray

HEAD = 32  # columns of a long B that are kept as they are, for the large σ
SHIFTS = np.logspace(-22, -2, 61)  # in units of ‖B‖², for the small σ
COPY, GHOST = 1e-3, 1e-6  # a node so near to the last, or of so little weight, is no new one


class Spectrum(NamedTuple):
    """uᴴf(AAᴴ)u ≈ f(nodes) · weights + f(0) rest."""

    nodes: HostArray
    weights: HostArray
    rest: float

    @property
    def total(self) -> float:
        return float(self.weights.sum()) + self.rest

    def scaled(self, nodes: float, weights: float = 1.0) -> "Spectrum":
        return Spectrum(self.nodes * nodes, self.weights * weights, self.rest * weights)

    def as_count(self) -> "Spectrum":
        """A probe's weights as numbers of singular values: a node stands for one at least.

        A weight that is small by chance would make the noise in b look like signal. Copies of a
        node, which come with a loss of orthogonality, count as one.
        """
        real = self.weights > GHOST
        if not real.any():
            return self
        nodes, weights = self.nodes[real], self.weights[real]
        starts = np.flatnonzero(np.r_[True, nodes[1:] < (1 - COPY) * nodes[:-1]])
        sums = np.add.reduceat(weights, starts)
        counts = np.maximum(sums, 1.0)
        counts *= min(1.0, self.total / counts.sum())
        rest = max(self.total - float(counts.sum()), 0.0)
        return Spectrum(np.add.reduceat(nodes * weights, starts) / sums, counts, rest)


class Quadrature:
    """The spectra of a growing B, for ‖u‖ = 1. One costs O(k), and has under a hundred nodes."""

    def __init__(self, matrix: Bidiagonal) -> None:
        self.matrix = matrix
        self._shifted: DampedLsqr | None = None

    def spectrum(self, k: int) -> Spectrum:
        """That of Bₖ. k must not fall from call to call."""
        columns = self._columns(k)
        system = np.zeros((k + 1, columns.shape[1] + 1))  # [BC, e₁]
        system[:-1, :-1] = np.array(self.matrix.alpha[:k])[:, None] * columns
        system[1:, :-1] += np.array(self.matrix.beta[:k])[:, None] * columns
        system[0, -1] = 1.0
        triangle = np.asarray(np.linalg.qr(system, mode="r"))
        left, values, _ = np.linalg.svd(triangle[:-1, :-1])
        return Spectrum(values**2, (triangle[:-1, -1] @ left) ** 2, float(triangle[-1, -1]) ** 2)

    def _columns(self, k: int) -> HostArray:
        """An orthonormal C whose span holds y(λ) at each shift: the rule stays exact at those."""
        if k <= HEAD + len(SHIFTS):
            return np.eye(k)
        if not self._shifted:
            self._shifted = DampedLsqr(self.matrix, SHIFTS * max(self.matrix.alpha[:HEAD]) ** 2)
        self._shifted.advance(k)
        columns = np.eye(k, HEAD + len(SHIFTS))
        columns[HEAD:, HEAD:] = np.linalg.qr(np.array(self._shifted.solution()[HEAD:]))[0]
        return columns
