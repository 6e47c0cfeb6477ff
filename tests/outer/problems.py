"""What the tests of a regulariser and of bounds share."""

import numpy as np

from lstr_xp import Operator
from tests.support.oracle import norm


def blurred(n=24, m=30, dtype="float64", level=0.02):
    """A smoothing kernel, noisy data of a signal that is zero in places, and the noise's norm."""
    t, rng = np.linspace(0, 1, n), np.random.default_rng(0)
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - t) * n / 1.5) ** 2))
    exact, noise = A @ np.maximum(np.sin(7 * t) + 0.2, 0), rng.standard_normal(m)
    noise *= level * norm(exact) / norm(noise)
    return A.astype(dtype), (exact + noise).astype(dtype), norm(noise)


def as_operator(matrix, **declared):
    return Operator(lambda v: matrix @ v, lambda u: matrix.conj().T @ u, **declared)
