"""What a user with an explicit matrix would write instead. Each maker is as in `peers`."""

import numpy as np
import scipy.sparse as sp

from .measure import RTOL

MOST_ENTRIES = 10**8  # of a matrix that anyone would make dense


def multiplier(squares, weights, radius):
    """Newton's method on 1/‖x(λ)‖ = 1/Δ, for ‖x‖² = Σ weights/(squares + λ)²."""
    lam = 1e-16 * squares.max()
    for _ in range(100):
        terms = weights / (squares + lam) ** 2
        if (miss := np.sqrt(terms.sum()) / radius - 1) < 1e-12:
            break
        lam += miss * terms.sum() / (terms / (squares + lam)).sum()
    return lam


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def by_eigh(problem):
    """On the Gram matrix of the short side."""
    A, b, tall = problem.matrix, problem.b, len(problem.b) >= problem.n

    def run():
        squares, V = np.linalg.eigh(_dense(A.T @ A if tall else A @ A.T))
        c = (A.T @ b if tall else b) @ V
        y = c / (squares + multiplier(squares, c * c * (1 if tall else squares), problem.radius))
        return V @ y if tall else A.T @ (V @ y), ""

    return run


def by_svd(problem):
    def run():
        U, s, Vh = np.linalg.svd(_dense(problem.matrix), full_matrices=False)
        c = s * (problem.b @ U)
        return c / (s * s + multiplier(s * s, c * c, problem.radius)) @ Vh, ""

    return run


def ridge(problem, lam):
    """scikit-learn's, with its default solver: Cholesky, or conjugate gradients if A is sparse."""
    from sklearn.linear_model import Ridge

    model = Ridge(lam, fit_intercept=False, copy_X=False, tol=RTOL, max_iter=10**5)
    return lambda: (model.fit(problem.matrix, problem.b).coef_, "")
