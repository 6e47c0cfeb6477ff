"""min ‖r − AVy‖² + λ‖L(x + Vy)‖² for every λ, from the Gram matrices of AV and LV.

They square V's condition. But y is a change of x, so its error shrinks with it, as in iterative
refinement.
"""

from typing import NamedTuple

import numpy as np

from .._typing import HostArray


class Curve(NamedTuple):
    """y(λ), in coordinates where the Gram matrices are diag(c) and diag(s)."""

    turn: HostArray  # from these coordinates to those of V
    c: HostArray
    s: HostArray
    pull: HostArray  # VᵀAᵀr
    push: HostArray  # VᵀLᵀLx
    slope: HostArray  # (AV)ᵀr, which is `pull` unless rmatvec is inexact

    def y(self, lam: float) -> HostArray:
        pivots = self.c + lam * self.s
        return np.where(pivots > 0, (self.pull - lam * self.push) / pivots, 0.0)

    def penalty_change(self, lam: float) -> float:
        """Of ‖Lx‖²."""
        y = self.y(lam)
        return float(y @ (self.s * y + 2 * self.push))

    def residual_change(self, lam: float) -> float:
        """Of ‖r‖²."""
        y = self.y(lam)
        return float(y @ (self.c * y - 2 * self.slope))


def diagonalized(grams: HostArray, pivot: float, eps: float, noise: float) -> tuple[HostArray, ...]:
    """`turn`, c and s, with c + pivot · s = 1. It leaves out what rounding would decide.

    `noise` is the relative error of the Gram matrices, and `eps` that of the products.
    """
    values, turn = np.linalg.eigh(grams[0] + pivot * grams[1])
    distinct = values > noise ** (2 / 3) * values.max(initial=0.0)
    turn = turn[:, distinct] / np.sqrt(values[distinct])
    turn = turn @ np.linalg.eigh(turn.T @ grams[1] @ turn)[1]
    c, s = np.maximum((turn * (grams @ turn)).sum(axis=1), 0.0)
    return turn, np.where(c > 100 * eps, c, 0.0), s
