"""Rounding errors that grow with ‖x‖ or with the centre must not pass for a success."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status, solve
from tests.support.oracle import Oracle, norm, random_problem, relative_error


def deficient(dtype, seed):
    """Rank 50 exactly, since the entries are integers, and a b far outside the range."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (300, 50)) @ rng.integers(-3, 4, (50, 200))
    b = A @ rng.standard_normal(200)
    return A.astype(dtype), (b + b.std() * rng.standard_normal(300)).astype(dtype)


def dependent_columns(dtype, seed):
    A, b = random_problem(400, 150, dtype, cond=300 if dtype == "float64" else 30, seed=seed)
    return np.hstack([A, A[:, :40] + A[:, 40:80]]), b


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("options", "seed"), [({}, 0), ({"max_vectors": 0}, 1), ({"max_vectors": 16}, 0)]
)
@pytest.mark.parametrize("problem", [deficient, dependent_columns])
def test_going_on_at_rounding_level_gathers_no_null_vectors(problem, options, dtype, seed):
    A, b = problem(dtype, seed)
    oracle, accuracy = Oracle(A, b), 1e-8 if dtype == "float64" else 2e-3
    least = oracle.tikhonov(0.0)
    for radius in (np.inf, 10 * norm(least)):
        forced = solve(A, b, radius, min_iter=20_000, **options)
        assert forced.success
        assert relative_error(forced.x, least) < accuracy
    with pytest.warns(ConvergenceWarning):
        exact = solve(A, b, np.inf, rtol=0, **options)
    with pytest.warns(ConvergenceWarning):
        fitted = Solver(A, b, **options).discrepancy(oracle.residual(least) / 2)
    assert (exact.status, fitted.status) == (Status.PRECISION_LIMIT, Status.NOISE_TOO_SMALL)
    assert max(relative_error(result.x, least) for result in (exact, fitted)) < accuracy


@pytest.mark.parametrize("max_vectors", [None, 0, 16])
def test_a_gradient_that_turns_back_above_the_floor(max_vectors):
    rng, values = np.random.default_rng(0), np.linspace(1, 1 / 3000, 300)
    left, right = (np.linalg.qr(rng.standard_normal((size, 300)))[0] for size in (500, 400))
    A, b = (left * values) @ right.T, rng.standard_normal(500)
    result = solve(A, b, np.inf, min_iter=3000, reorthogonalize=False, max_vectors=max_vectors)
    assert result.success
    assert relative_error(result.x, right @ (left.T @ b / values)) < 1e-9


def test_a_huge_x_does_not_excuse_a_missed_noise_norm():
    t = np.arange(200.0)
    A = np.exp(-(((t[:, None] - t) / 3) ** 2) / 2).astype("float32")
    exact = A @ np.sin(t / 20)
    noise = np.random.default_rng(0).normal(0, 0.01 * exact.std(), 200)
    with pytest.warns(ConvergenceWarning):
        result = Solver(A, (exact + noise).astype("float32")).discrepancy(norm(noise) / 3)
    assert not result.success


@pytest.mark.parametrize("max_vectors", [12, 32])
@pytest.mark.parametrize("level", [1e-9, 1e-12])
def test_compression_keeps_a_tiny_residual(max_vectors, level):
    d = np.geomspace(1, 0.01, 2000)
    b = d * np.random.default_rng(0).standard_normal(2000)
    solver = Solver(Operator(d.__mul__, d.__mul__), b, max_vectors=max_vectors)
    result = solver.discrepancy(level * norm(b))
    assert result.success
    assert norm(d * result.x - b) / norm(b) == pytest.approx(level, rel=2e-3, abs=0)


@pytest.mark.parametrize("exponent", range(10, 22))
def test_a_noise_norm_near_rounding(exponent):
    result = Solver(np.eye(3), np.ones(3)).discrepancy(10.0**-exponent)
    assert result.success
    assert norm(result.x - 1) <= 1.001 * 10.0**-exponent + 1e-14


def test_a_long_x_does_not_vouch_for_inexact_products():
    A, b = random_problem(300, 100, "float32", cond=1e4)
    solver = Solver(
        Operator(A.dot, lambda y: A.T @ y.astype("float16").astype("float32")), b, rtol=2e-6
    )
    solver.solve(1e4)  # whose rounding allowance hides the error
    with pytest.warns(ConvergenceWarning):
        assert solver.solve(1.0).status is Status.INACCURATE


@pytest.mark.parametrize("radius", [np.inf, 1.0, 5.1e-4])
def test_a_large_entry_of_the_centre_costs_the_others_nothing(backend, radius):
    A = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], "float32")
    b = np.array([1e4, 1e4 + 2**-10, 1e-4, 1e-4], "float32")
    center = np.array([1e4 + 2**-10, 0, 0], "float32")
    result = solve(backend.asarray(A), backend.asarray(b), radius, center=backend.asarray(center))
    x = backend.result(result.x)
    assert norm(x - center) <= radius
    assert x[1:] == pytest.approx([1e-4, 1e-4], rel=1e-4)
