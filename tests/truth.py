"""The solution to more digits than LAPACK gives, so that LAPACK's own error can be measured."""

import numpy as np

from .oracle import norm, widened


class Factored:
    """The solutions that an SVD in A's dtype gives, from its first `rank` singular values."""

    def __init__(self, A, b, rank=None):
        from scipy.linalg import svd  # NumPy's would work in double precision

        left, values, right = svd(A, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(values[:rank])
        self.left, self.right = left[:, :rank], right[:rank].conj().T
        self.values, self.rhs = widened(values[:rank]), widened(self.left.conj().T @ b)
        self.outside = norm(b - self.left @ self.rhs)

    def multiplier(self, kind, value):
        """λ for a "radius", a "noise" norm or a "multiplier"."""
        if kind == "multiplier":
            return value

        def holds(lam):
            parts = self.rhs / (self.values**2 + lam)
            if kind == "radius":
                return np.linalg.norm(parts * self.values) <= value
            return np.hypot(np.linalg.norm(parts * lam), self.outside) >= value

        if not len(self.values) or holds(0.0):
            return 0.0
        low, high = -250.0, 250.0
        for _ in range(62):
            middle = (low + high) / 2
            low, high = (low, middle) if holds(2**middle) else (middle, high)
        return 2**high

    def solve(self, kind, value):
        lam = self.multiplier(kind, value)
        return self.right @ (self.rhs * self.values / (self.values**2 + lam))


class Truth:
    """A double-precision SVD, refined with residuals in extended precision (Björck, 1967)."""

    def __init__(self, A, b, rank=None):
        self._svd = Factored(widened(A), widened(b), rank)
        wide = np.clongdouble if np.iscomplexobj(A) else np.longdouble
        self._A, self._b = A.astype(wide), b.astype(wide)

    def solve(self, kind, value):
        """x, and an estimate of its own relative error."""
        svd, lam = self._svd, self._svd.multiplier(kind, value)
        x, r = self._A[0] * 0, self._b * 0
        for _ in range(8):
            x, r, change = self._refined(x, r, lam)
            if lam and kind != "multiplier" and x.any():
                slope = -(svd.right @ (svd.right.conj().T @ x / (svd.values**2 + lam)))
                rate = np.vdot(x, slope).real * (1 if kind == "radius" else -lam)
                miss = value**2 - np.sum(np.abs(x if kind == "radius" else r) ** 2)
                step = max(miss / 2 / rate, -lam / 2)
                lam, change = lam + step, change + norm(step * slope)
            if change <= 1e-15 * norm(x):
                break
        return x, change / norm(x) if x.any() else 0.0

    def _refined(self, x, r, lam):
        """One step on r + Ax = b and Aᴴr = λx."""
        A, svd = self._A, self._svd
        f, g = self._b - r - A @ x, A.conj().T @ r - lam * x
        along = svd.right.conj().T @ g
        step = svd.right @ ((svd.values * (svd.left.conj().T @ f) + along) / (svd.values**2 + lam))
        return x + step, r + f - A @ step, norm(step)
