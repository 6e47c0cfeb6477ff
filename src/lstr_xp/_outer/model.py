"""A model of H = AᵀA + λLᵀL that is exact on the latest steps S, and θI across them:

    B = θ (I − S (SᵀS)⁻¹Sᵀ) + Y (SᵀY)⁻¹Yᵀ,    Y = HS.

This is the block form of limited-memory BFGS. Unlike a Krylov space, it outlives a change of face.
"""

import numpy as np

from .._typing import Array
from .pencil import Pencil

MEMORY = 10  # steps


class Model:
    """Its matrices have a row for each step, and rows of zeros at first."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.forget()

    def forget(self) -> None:
        vectors = self._pencil.vectors
        empty = vectors.xp.broadcast_to(vectors.zeros(self._pencil.n), (MEMORY, self._pencil.n))
        self._rows, self._count = [empty] * 3, 0  # S, AᵀAS and LᵀLS

    def learn(self, s: Array, of_A: Array, of_L: Array) -> None:
        """Take in a unit vector s, with AᵀAs and LᵀLs."""
        concat, new = self._pencil.vectors.xp.concat, (s, of_A, of_L)
        self._rows = [concat([v[None, :], M[:-1, :]]) for v, M in zip(new, self._rows, strict=True)]
        self._count = min(self._count + 1, MEMORY)

    def direction(self, g: Array, lam: float, free: Array) -> Array | None:
        """B⁻¹g on the free entries, by Woodbury's identity; None if B is unknown or singular.

        g is a unit vector, and zero elsewhere.
        """
        pencil, xp, k, size = self._pencil, self._pencil.vectors.xp, self._count, self._size(lam)
        if not k:
            return None
        S, of_A, of_L = self._rows
        W = xp.concat([of_A * (1 / size) + of_L * (lam / size), S])  # Y in units of ‖H‖, and S
        overlaps = pencil.fetch(S @ W.T)[:k]
        W = W * xp.astype(free, W.dtype)
        gram, rhs = pencil.fetch(W @ W.T), pencil.fetch(W @ g)
        used, SY, SS = np.r_[:k, MEMORY : MEMORY + k], overlaps[:, :k], overlaps[:, MEMORY:][:, :k]
        if not 0 < (theta := gram[0, 0] / SY[0, 0]) < np.inf:
            return None
        middle = np.block([[-theta * SY, 0 * SY], [0 * SS, SS]]) - gram[np.ix_(used, used)]
        weights = np.zeros(2 * MEMORY)
        try:
            weights[used] = np.linalg.solve(middle, rhs[used])
        except np.linalg.LinAlgError:
            return None
        return (g + pencil.vectors.from_host(weights) @ W) * float(1 / theta / size)

    def _size(self, lam: float) -> float:
        return self._pencil.size(lam) ** 2 or 1.0
