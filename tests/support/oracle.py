"""The truth by another method, a dense SVD with bisection, and the promises as assertions."""

import numpy as np


def widened(array):
    array = np.asarray(array)
    return array.astype(np.result_type(array, np.float64))


def norm(vector):
    """‖vector‖ in extended precision, safe from over- and underflow."""
    size = np.abs(np.asarray(vector).astype(np.clongdouble)).ravel()
    peak = size.max(initial=0)
    return float(peak * np.sqrt(np.sum((size / peak) ** 2))) if peak else 0.0


class Oracle:
    """Solutions of least norm for one dense A and b."""

    def __init__(self, A, b):
        eps = np.finfo(np.result_type(A, np.float32)).eps
        self.A, self.b = widened(A), widened(b).ravel()
        left, values, right = np.linalg.svd(self.A, full_matrices=False)
        keep = values > values[0] * min(eps * max(self.A.shape), 20 * eps)
        self.values, self.right = values[keep], right[keep].conj().T
        self.rhs = left[:, keep].conj().T @ self.b

    def tikhonov(self, multiplier):
        return self.right @ (self.rhs / (self.values + multiplier / self.values))

    def solve(self, radius):
        """(x, λ) for ‖x‖ ≤ radius."""
        return self._first(lambda x: norm(x) <= radius)

    def discrepancy(self, noise):
        """(x, λ) for the smallest x with ‖Ax − b‖ ≤ noise."""
        return self._first(lambda x: self.residual(x) >= noise)

    def residual(self, x):
        return norm(self.A @ x - self.b)

    def _first(self, holds):
        """The least λ ≥ 0 whose x passes a monotone test."""
        if holds(x := self.tikhonov(0.0)):
            return x, 0.0
        low, high = -200.0, 200.0
        for _ in range(64):
            middle = (low + high) / 2
            passes = holds(self.tikhonov(self.values[0] ** 2 * 2**middle))
            low, high = (low, middle) if passes else (middle, high)
        multiplier = self.values[0] ** 2 * 2**high
        return self.tikhonov(multiplier), multiplier


def example():
    """The example of GALAHAD's specification: A = [I; diag(1..50)], b = 1."""
    return np.vstack([np.eye(50), np.diag(np.arange(1.0, 51))]), np.ones(100)


def random_problem(m, n, dtype="float64", cond=10.0, rank=None, seed=0):
    """A with geometric singular values from 1 to 1/cond, and a random b."""
    rng, rank = np.random.default_rng(seed), rank or min(m, n)

    def normal(*shape):
        imaginary = 1j * rng.standard_normal(shape) if "complex" in dtype else 0
        return rng.standard_normal(shape) + imaginary

    left, right = (np.linalg.qr(normal(size, rank))[0] for size in (m, n))
    A = (left * np.geomspace(1, 1 / cond, rank)) @ right.conj().T
    return A.astype(dtype), normal(m).astype(dtype)


def relative_error(x, reference):
    return norm(widened(x).ravel() - reference.ravel()) / norm(reference)


def assert_promises(result, x, A, b, radius=np.inf, rtol=None, atol=0.0):
    """x, the result's vector on the host, is feasible; if it converged, it is optimal."""
    eps = float(np.finfo(x.dtype).eps)
    assert np.isfinite(x).all()
    assert norm(x) <= radius * (1 + 20 * eps)
    if result.status.name != "CONVERGED":
        return
    if rtol is None:
        rtol = 1e-6 if eps > 1e-10 else eps**0.5
    A, b, x = widened(A), widened(b).ravel(), widened(x).ravel()
    size = np.linalg.norm(A, 2)
    gradient = norm(A.conj().T @ (A @ x - b) + result.multiplier * x)
    tolerance = max(rtol * norm(A.conj().T @ b), atol)
    assert gradient <= 10 * tolerance + 10 * eps * size * (size * norm(x) + norm(b))
    assert result.multiplier >= 0
    if result.multiplier > 0 and radius < np.inf:
        assert norm(x) >= radius * (1 - 20 * eps)


def krylov_basis(A, b, k):
    """Orthonormal columns that span the kth Krylov space of AᴴA and Aᴴb, by Arnoldi's method."""
    A = widened(A)
    w = A.conj().T @ widened(b)
    basis = np.zeros((len(w), 0), w.dtype)
    for _ in range(k):
        for _ in range(2):
            w = w - basis @ (basis.conj().T @ w)
        basis = np.column_stack([basis, w / norm(w)])
        w = A.conj().T @ (A @ basis[:, -1])
    return basis
