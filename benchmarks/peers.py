"""The contenders. Each maker returns a function that gives (x, products)."""

import warnings
from importlib.util import find_spec
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr

import lstr_xp
from lstr_xp._backends.numpy.pool import Pool

from . import direct, galahad_c
from .measure import RTOL


def ours(A, b, radius, **options):
    def run():
        result = lstr_xp.solve(A, b, radius, **{"rtol": RTOL} | options)
        if not result.success:
            raise AssertionError(result.message)
        return result.x, result.products

    return run


def without_fast(run):
    """The same call as it runs when Numba is not installed."""

    def portable():
        with mock.patch("lstr_xp._backends.numpy.backend.load_tuned", lambda: None):
            return run()

    return portable


def without_reduction(run):
    def iterating():
        with mock.patch("lstr_xp._engine.session.LEAST_REDUCED_ENTRIES", np.inf):
            return run()

    return iterating


def galahad(problem, products=None, **controls):
    matvec, rmatvec = products or (problem.matvec, problem.rmatvec)

    def run():
        ((x, inform),) = galahad_c.solve(
            matvec, rmatvec, problem.n, problem.b, [problem.radius], stop_relative=RTOL, **controls
        )
        return x, inform["products"]

    return run


def galahad_on_mkl(problem, **controls):
    """With PyTorch's threaded sparse products, and the transpose made before the clock starts."""
    import torch

    pair = (as_torch(matrix) for matrix in (problem.matrix, problem.matrix.T.tocsr()))
    products = [lambda v, A=A: (A @ torch.from_numpy(v)).numpy() for A in pair]
    return galahad(problem, products, **controls)


def as_torch(matrix):
    import torch

    if not sp.issparse(matrix):
        return torch.from_numpy(matrix)
    parts = (torch.from_numpy(part) for part in (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
        return torch.sparse_csr_tensor(*parts, matrix.shape, check_invariants=False)


def told_the_answer(problem):
    """√λ, and the iterations that plain damped LSQR needs for the same tolerance."""
    multiplier = lstr_xp.solve(problem.A, problem.b, problem.radius, rtol=RTOL).multiplier
    plain = lstr_xp.Solver(problem.A, problem.b, rtol=RTOL, reorthogonalize=False)
    return multiplier**0.5, plain.tikhonov(multiplier).iterations


def scipy_lsqr(problem, damp, steps):
    A = LinearOperator((len(problem.b), problem.n), problem.matvec, problem.rmatvec, dtype=float)

    def run():
        x, _, done, *_ = lsqr(A, problem.b, damp, atol=0, btol=0, conlim=0, iter_lim=steps)
        return x, 2 * done + 1

    return run


def limit(problem, products):
    """One threaded read of a matrix for each pair of products, or an operator's products alone."""
    A, sweeps = problem.matrix, products // 2
    if A is None:
        v = np.ones(problem.n)

        def multiply():
            for _ in range(sweeps):
                problem.matvec(v)
                problem.rmatvec(problem.b)
            return None, products

        return multiply
    words = [a.ravel().view(np.uint32) for a in ((A.data, A.indices) if sp.issparse(A) else (A,))]

    def scan(part, start, stop, array):
        return array[start:stop].max()

    def read():
        with (pool := Pool(None)):
            jobs = [(pool.split(len(array), len(array)), array) for array in words]
            for _ in range(sweeps):
                for bounds, array in jobs:
                    pool.run(scan, bounds, array)
        return None, products

    return read


def direct_methods(problem, multiplier):
    if problem.matrix is None:
        return {}
    found = {"Ridge told λ": direct.ridge(problem, multiplier)} if find_spec("sklearn") else {}
    if len(problem.b) * problem.n <= direct.MOST_ENTRIES:
        found |= {"eigh": direct.by_eigh(problem), "SVD": direct.by_svd(problem)}
    return found


def lineup(problem):
    """Every contender that applies to the problem and is installed."""
    solve = ours(problem.A, problem.b, problem.radius)
    damp, steps = told_the_answer(problem)
    contenders = {"lstr-xp": solve, "lstr-xp without fast": without_fast(solve)}
    if find_spec("galahad"):
        one_pass = {"extra_vectors": steps + steps // 10 + 5}
        contenders["GALAHAD"] = galahad(problem)
        contenders["GALAHAD, one pass"] = galahad(problem, **one_pass)
        if sp.issparse(problem.matrix) and find_spec("torch"):
            contenders["GALAHAD on MKL"] = galahad_on_mkl(problem)
            contenders["GALAHAD on MKL, one pass"] = galahad_on_mkl(problem, **one_pass)
    contenders |= direct_methods(problem, damp**2)
    return contenders | {
        "lsqr told λ": scipy_lsqr(problem, damp, steps),
        "limit": limit(problem, solve()[1]),
    }
