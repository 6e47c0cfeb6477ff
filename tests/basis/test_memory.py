"""Peak memory is max_vectors + 4 n-vectors and 4 m-vectors, beside the operator's own.

A second pass, or a window too small to compress, takes two n-vectors more.
"""

import tracemalloc

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve
from tests.support.harness import any_ending
from tests.support.oracle import norm
from tests.support.tuning import always_tuned, never_tuned

LONG, SHORT = 100_000, 1000
HOST = 400_000  # bytes that no vector's length changes: the small problem, and scratch


@pytest.fixture(params=[never_tuned, always_tuned], ids=["portable", "tuned"])
def path(request):
    if request.param is always_tuned:
        pytest.importorskip("numba")
    with request.param():
        yield


def diagonal(m, n, dtype="float64", cond=5):
    """An operator that allocates nothing, its b, and the norm of the least-squares solution."""
    k = min(m, n)
    d = np.linspace(1, cond, k).astype(dtype)

    def product(out):
        return lambda vector: (np.multiply(d, vector[:k], out=out[:k]), out)[1]

    operator = Operator(product(np.zeros(m, dtype)), product(np.zeros(n, dtype)))
    return operator, np.ones(m, dtype), norm(1 / d)


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_within_formula(A, b, n, radius, max_vectors, **options):
    with any_ending():  # the same kernels, so that loading them is not counted
        solve(A, b, radius, max_vectors=max_vectors, max_iter=max_vectors + 12, **options)
    result, peak = peak_of(lambda: solve(A, b, radius, max_vectors=max_vectors, **options))
    compressed = max_vectors >= 12 and result.products <= 2 * result.iterations + 4
    held = max_vectors + (4 if compressed else 6)
    assert result.success
    assert result.iterations > max_vectors
    assert max_vectors * n * b.itemsize < peak
    assert peak <= (held * n + 4 * len(b)) * b.itemsize + HOST
    return result


@pytest.mark.parametrize("fraction", [0.9, 2.0], ids=["boundary", "interior"])
@pytest.mark.parametrize(
    ("m", "n", "max_vectors"),
    [(SHORT, LONG, 32), (SHORT, LONG, 5), (SHORT, LONG, 0), (LONG, SHORT, 32), (LONG, SHORT, 5)],
)
def test_an_operator(path, m, n, max_vectors, fraction):
    A, b, free = diagonal(m, n)
    assert_within_formula(A, b, n, fraction * free, max_vectors)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_other_dtypes_with_reorthogonalisation(path, dtype):
    A, b, free = diagonal(SHORT, LONG, dtype, cond=4)
    assert_within_formula(A, b, LONG, 0.9 * free, 16, reorthogonalize=True)


def test_a_real_x_with_complex_data(path):
    A, b, free = diagonal(LONG, SHORT, "complex128")
    back = np.zeros(SHORT)
    real = Operator(A.matvec, lambda y: (np.copyto(back, A.rmatvec(y).real), back)[1])
    assert_within_formula(real, b, SHORT // 2, 0.9 * free, 32)  # x has half of b's item size


def test_a_sparse_matrix(path):
    sparse = pytest.importorskip("scipy.sparse")
    d = np.linspace(1, 4, LONG)
    A, b = sparse.diags_array(d, format="csr"), np.ones(LONG)
    assert_within_formula(A, b, LONG, 0.9 * norm(1 / d), 16, threads=1)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_dense_matrix_is_not_copied(path, order):
    A = np.asarray(np.random.default_rng(0).standard_normal((1000, 400)), order=order)
    assert_within_formula(A, np.ones(1000), 400, np.inf, 16, threads=1)


def test_the_second_pass_after_a_failed_check_takes_the_window_s_place(path):
    d = np.geomspace(1, 1 / 300, 40)
    out, back = np.zeros(40), np.zeros(LONG)
    A = Operator(
        lambda x: np.multiply(d, x[:40], out=out), lambda y: (np.multiply(d, y, back[:40]), back)[1]
    )
    options = {"reorthogonalize": True}
    result = assert_within_formula(A, np.ones(40), LONG, 0.5 * norm(1 / d), 12, **options)
    assert result.products > 3 * result.iterations


def test_a_path_adds_two_vectors_for_each_radius():
    A, b, free = diagonal(SHORT, LONG)
    radii = np.linspace(0.1, 0.9, 10) * free
    with never_tuned():
        results, peak = peak_of(lambda: Solver(A, b, max_vectors=32).path(radii))
    assert results[-1].iterations > 32
    assert peak <= ((32 + 4 + 2 * len(radii)) * LONG + 5 * SHORT) * 8 + HOST


def test_a_new_pass_frees_the_old_window_first():
    A, b, free = diagonal(SHORT, LONG)

    def twice():
        solver = Solver(A, b, max_vectors=16)
        return [solver.solve(fraction * free).products for fraction in (0.5, 0.95)]

    with never_tuned():
        products, peak = peak_of(twice)
    assert min(products) > 2 * 16
    assert peak <= ((16 + 4) * LONG + 5 * SHORT) * 8 + HOST
