"""One pass in fixed memory: a compressed basis costs no product and no accuracy."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status, solve
from lstr_xp._basis.storage import plan_basis
from tests.support.backends import Backend
from tests.support.harness import (
    Counted,
    assert_true,
    is_single,
    on_host,
    radius_at,
    solved,
    widest,
)
from tests.support.oracle import Oracle, norm, random_problem, relative_error

NUMPY = Backend()


def assert_one_pass(result, window, ahead=0):
    assert result.status is Status.CONVERGED
    assert result.iterations > 1.5 * window
    assert result.products <= 2 * result.iterations + 4 + ahead


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_on_each_backend(backend, kind):
    A, b = random_problem(30, 20, widest(backend, kind), cond=20)
    for fraction in (0.9, 2.0):
        radius, counted = radius_at(A, b, fraction), Counted(backend, A)
        result = solve(counted, backend.asarray(b), radius, max_vectors=16, reorthogonalize=False)
        result = on_host(backend, result, b.dtype)
        assert_one_pass(result, 16, backend.ahead)
        assert counted.calls == result.products
        assert_true(result, A, b, radius)
        error = relative_error(result.x, Oracle(A, b).solve(radius)[0])
        assert error < (1e-4 if is_single(b) else 1e-6)


@pytest.mark.parametrize("fraction", [0.5, 0.95, 2.0])
@pytest.mark.parametrize("shape", [(100, 50), (50, 100)], ids=["tall", "wide"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_the_answer_is_that_of_the_stored_basis(dtype, shape, fraction):
    A, b = random_problem(*shape, dtype, cond=50)
    radius = radius_at(A, b, fraction)
    stored = solved(NUMPY, A, b, radius, reorthogonalize=False)
    result = solved(NUMPY, A, b, radius, reorthogonalize=False, max_vectors=32)
    assert_one_pass(result, 32)
    assert result.iterations == stored.iterations
    assert relative_error(result.x, stored.x) < (1e-5 if is_single(b) else 1e-10)


@pytest.mark.parametrize("max_vectors", [16, 128, 129, 200])
def test_windows_of_each_size(max_vectors):
    """Past 128 vectors, the basis lies in several blocks when it is first compressed."""
    d = np.geomspace(1, 0.01, 2000)
    A, b = Operator(d.__mul__, d.__mul__), np.ones(2000)
    radius, options = 0.8 * norm(1 / d), {"reorthogonalize": False}
    result = solve(A, b, radius, max_vectors=max_vectors, **options)
    assert_one_pass(result, max_vectors)
    assert relative_error(result.x, solve(A, b, radius, **options).x) < 1e-10
    assert relative_error(result.x, d / (d * d + result.multiplier)) < 1e-5


def test_a_late_meeting_with_the_boundary():
    """Most of x lies along a singular vector that the first windows know nothing of."""
    d, b = np.r_[np.linspace(1, 0.1, 199), 1e-3], np.r_[np.ones(199), 0.1]
    result = solved(NUMPY, np.diag(d), b, 80.0, max_vectors=16)
    assert not result.history[32].on_boundary
    assert_one_pass(result, 16)
    assert relative_error(result.x, Oracle(np.diag(d), b).solve(80.0)[0]) < 1e-4


@pytest.mark.parametrize("method", ["discrepancy", "tikhonov"])
def test_the_other_goals_need_one_pass_too(method):
    A, b = random_problem(100, 50, cond=100)
    oracle = Oracle(A, b)
    x = oracle.tikhonov(1e-4)
    value = 1e-4 if method == "tikhonov" else oracle.residual(x)
    result = getattr(Solver(A, b, max_vectors=32), method)(value)
    assert_one_pass(result, 32)
    assert relative_error(result.x, x) < 1e-5


@pytest.mark.parametrize("interior", [False, True])
@pytest.mark.parametrize("name", ["tomography", "long_vectors"])
def test_the_benchmark_problems_at_a_small_size(name, interior):
    pytest.importorskip("skimage" if name == "tomography" else "scipy")
    from benchmarks import workloads

    size = (24, 30) if interior else (32, 40)  # inside, the smaller takes 4,000 iterations
    p = workloads.tomography(*size) if name == "tomography" else workloads.long_vectors(2000)
    A = Operator(p.matvec, p.rmatvec) if p.matrix is None else p.matrix
    radius = np.inf if interior else p.radius
    result, stored = solve(A, p.b, radius, max_vectors=32), solve(A, p.b, radius)
    assert_one_pass(result, 32)
    assert result.on_boundary is not interior
    gradient = p.rmatvec(p.matvec(result.x) - p.b) + result.multiplier * result.x
    assert norm(gradient) <= 1.1 * 2.0**-26 * norm(p.rmatvec(p.b))
    assert result.residual_norm == pytest.approx(stored.residual_norm, rel=1e-6)


@pytest.mark.parametrize(
    ("n", "itemsize", "held"), [(2**15, 8, 1024), (2**15, 4, 2048), (2**20, 8, 32), (10**9, 16, 32)]
)
def test_the_default_holds_256_mib_and_32_vectors_at_least(n, itemsize, held):
    plan = plan_basis((n, n), 0, itemsize, 10**6, max_vectors=None, reorthogonalize=None)
    assert (plan.capacity, plan.compress) == (held, True)
