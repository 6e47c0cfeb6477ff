"""The normal equations, for a formed J on the host and a λ that is known.

Near a minimiser nearly all steps are Gauss-Newton's own, inside the region. They need no iteration.
"""

import numpy as np

from .._typing import HostArray, PerItem

CONDITION = 1e8  # of the equations, with their diagonal scaled to 1. The step keeps half its digits


def damped(
    J: HostArray, w: HostArray, b: HostArray, multiplier: PerItem
) -> tuple[HostArray, PerItem]:
    """z for min ‖J diag(w) z − b‖² + λ‖z‖², and whether it can be trusted. J is transposed."""
    A = J * w[:, :, None]
    H, diagonal = A @ A.swapaxes(1, 2), np.arange(w.shape[1])
    H[:, diagonal, diagonal] += np.where(w == 0, 1.0, multiplier[:, None])
    units = np.einsum("ijj->ij", H) ** -0.5
    sound = np.isfinite(np.einsum("ij,ij->i", units, 1 / units))
    H = np.where(sound[:, None, None], H * units[:, :, None] * units[:, None, :], 0.0)
    H[:, diagonal, diagonal] = 1 + 1e-15 * len(diagonal)  # so that none is singular
    inverse = np.linalg.inv(H)
    z = units * np.einsum("ijk,ik->ij", inverse, units * np.einsum("ijk,ik->ij", A, b))
    return z, sound & (np.einsum("ijk,ijk->i", inverse, inverse) < CONDITION**2)
