import numpy as np

from benchmarks.ill_posed import dense
from lstr_xp import Operator


def decaying(m=60, n=40, decades=3.0, seed=0, complex_=False):
    """Singular values that fall geometrically, and an x whose coefficients fall as their root."""
    rng, k = np.random.default_rng(seed), min(m, n)

    def random(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)

    U, V = (np.linalg.qr(random(size, k))[0] for size in (m, n))
    sigma = np.logspace(0, -decades, k)
    A, x = U * sigma @ V.conj().T, V @ (random(k) * sigma**0.5)
    noise = random(m)
    return A, x, A @ x + 0.01 * np.linalg.norm(A @ x) / np.linalg.norm(noise) * noise


def ridge(A, b, multiplier, L=None):
    L = np.eye(A.shape[1]) if L is None else L
    return np.linalg.lstsq(np.vstack([A, multiplier**0.5 * L]), np.r_[b, np.zeros(len(L))])[0]


def gap(x, y):
    return np.linalg.norm(x - y) / np.linalg.norm(y)


def excess(found, A, x, b):
    """The error of `found` over the least of any Tikhonov solution, for a real A."""
    return np.linalg.norm(found - x) / dense(A, x).least_error(b)


def counted(A, adjoint=None):
    """An operator, and the list that gets an entry for each of its products."""
    calls, adjoint = [], A.conj().T if adjoint is None else adjoint
    return Operator(*(lambda v, M=M: calls.append(1) or M @ v for M in (A, adjoint))), calls
