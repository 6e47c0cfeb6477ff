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
        self.svd = Factored(widened(A), widened(b), rank)
        wide = np.clongdouble if np.iscomplexobj(A) else np.longdouble
        self._A, self._b = A.astype(wide), b.astype(wide)

    def solve(self, kind, value):
        """x, and an estimate of its own relative error."""
        svd, lam = self.svd, self.svd.multiplier(kind, value)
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
        if kind == "radius" and norm(x) > value * (1 + 1e-6):
            return x, np.inf  # the SVD was too coarse to show that the boundary is met
        return x, change / norm(x) if x.any() else 0.0

    def _refined(self, x, r, lam):
        """One step on r + Ax = b and Aᴴr = λx."""
        A, svd = self._A, self.svd
        f, g = self._b - r - A @ x, A.conj().T @ r - lam * x
        along = svd.right.conj().T @ g
        step = svd.right @ ((svd.values * (svd.left.conj().T @ f) + along) / (svd.values**2 + lam))
        return x + step, r + f - A @ step, norm(step)


class Judge:
    """The sixth promise for one problem. A goal is a pair (kind, value), as `Factored` takes."""

    def __init__(self, A, b, rank):
        self._A, self._b, self._rank = A, b, rank
        self._eps, self._truth = float(np.finfo(A.dtype).eps), Truth(A, b, rank)

    def least_error(self, x, goal):
        """‖x − x*‖/‖x‖ for the matrix as it is stored, less the doubt in x*."""
        full = self._rank == min(self._A.shape)
        exact, own = (self._truth if full else Truth(self._A, self._b)).solve(*goal)
        return (norm(x - exact) - 3 * own * norm(exact)) / norm(x) if own < 1e-4 else 0.0

    def is_wrong(self, x, goal):
        """Whether x is off by 1% where LAPACK is within 0.1%, and `lstsq` sees the full rank."""
        exact, own = self._truth.solve(*goal)
        error, size = norm(x - exact), norm(exact)
        if own > 1e-4 or error <= 1e-2 * size:
            return False
        if norm(Factored(self._A, self._b, self._rank).solve(*goal) - exact) > 1e-3 * size:
            return False
        if error <= min(self._rounding(goal, exact), 1e-2 * self._unit()):
            return False  # b lies almost outside the range, and x is little but rounding
        columns = np.linalg.norm(widened(self._A), axis=0)
        values = np.linalg.svd(self._A / np.where(columns, columns, 1), compute_uv=False)
        plain = self._truth.svd.values
        even = values[0] / values[self._rank - 1] > plain[0] / plain[-1] / 10
        outside = size < self._unit() / 10
        if even and self._rounding(goal, exact) > (1 if outside else 64) * size:
            return False  # the rounding of A decides x, and LAPACK was right by chance
        return values[self._rank - 1] > max(*self._A.shape, 40) * self._eps * values[0]

    def is_sensitive(self, goal, level=1e-3):
        """Whether a change of eps‖A‖ in A may move x by this much, relatively."""
        x = self._truth.solve(*goal)[0]
        return self._rounding(goal, x) > level * max(norm(x), self._unit())

    def _unit(self):
        return norm(self._b) / self._truth.svd.values[0]

    def _rounding(self, goal, x):
        svd = self._truth.svd
        least = svd.values[-1] ** 2 + svd.multiplier(*goal)
        error = norm(x) / least**0.5 + norm(self._A @ x - self._b) / least
        return self._eps * svd.values[0] * error

    def is_well_scaled(self, goal):
        """Moderate in condition and even in its rows and columns, null vectors and zeros aside."""
        values, sizes = self._truth.svd.values, np.abs(widened(self._A))
        peaks = (part[part > 0] for part in (sizes.max(axis=0), sizes.max(axis=1)))
        even = all(part.min() > 0.05 * part.max() for part in peaks)
        return even and values[0] < 100 * values[-1] and not self.is_sensitive(goal, 5e-4)
