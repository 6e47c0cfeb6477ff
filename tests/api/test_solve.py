"""`solve` against the SVD: each dtype, each kind of A, and each way to form x."""

from itertools import product

import numpy as np
import pytest

from lstr_xp import solve
from tests.support.backends import Backend
from tests.support.harness import (
    Counted,
    M,
    N,
    assert_optimal,
    on_host,
    optimal,
    radius_at,
    small,
    solved,
    widest,
)
from tests.support.oracle import Oracle, norm, random_problem, relative_error

DTYPES = ["float32", "float64", "complex64", "complex128"]


@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_boundary_and_interior(backend, dtype, form):
    A, b = random_problem(M, N, dtype)
    assert optimal(backend, A, b, 1.0, form).on_boundary
    assert not optimal(backend, A, b, 100.0, form).on_boundary


@pytest.mark.parametrize("form", Backend.sparse_formats)
def test_each_sparse_format(backend, form):
    for kind in ("real", "complex"):
        A, b = small(backend, kind)
        optimal(backend, np.where(abs(A) > 0.05, A, 0), b, 1.0, form)


@pytest.mark.parametrize("fraction", [1e-12, 1e-3, 0.5, 1 - 1e-4, 1 + 1e-4, 1e12, np.inf])
def test_radii_from_tiny_to_infinite(fraction):
    A, b = random_problem(60, 40)
    optimal(Backend(), A, b, radius_at(A, b, fraction), within=1e-7, rtol=1e-13)


@pytest.mark.parametrize("max_vectors", [None, 0, 12])
@pytest.mark.parametrize("miss", [-1e-9, -1e-15, 0, 1e-15, 1e-9])
def test_a_radius_that_just_touches_the_least_squares_solution(miss, max_vectors):
    A, b = random_problem(60, 40)
    radius = radius_at(A, b, 1 + miss)
    result = solve(A, b, radius, max_vectors=max_vectors)
    assert result.success
    assert norm(result.x) <= radius * (1 + 20 * np.finfo(float).eps)
    assert relative_error(result.x, Oracle(A, b).solve(radius)[0]) < 5e-6
    assert 0 <= result.multiplier < 1e-8


@pytest.mark.parametrize("max_vectors", [0, 3])
def test_a_second_pass_gives_the_same_answer(backend, max_vectors):
    A, b = small(backend)
    for radius in (1.0, 100.0):
        optimal(backend, A, b, radius, max_vectors=max_vectors)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("max_vectors", [None, 0, 5, 16])
def test_x_is_feasible_after_orthogonality_is_lost(dtype, max_vectors):
    A, b = random_problem(60, 40, dtype, cond=100)
    radius = radius_at(A, b, 0.7)
    within = 1e-2 if np.finfo(dtype).bits == 32 else 1e-4  # the tolerance times cond²
    options = {"reorthogonalize": False, "max_vectors": max_vectors}
    assert optimal(Backend(), A, b, radius, within=within, **options).iterations > 2 * 40


def drifting_solves():
    """For problems whose ‖Vy‖ drifts from ‖y‖, the iterations after the recurrences converged."""
    extra = []
    for seed, fraction in product(range(3), (0.1, 0.4, 0.7)):
        A, b = random_problem(30, 20, cond=1e6, seed=seed)
        options = {"rtol": 2e-8, "reorthogonalize": False}
        result = solved(Backend(), A, b, radius_at(A, b, fraction), **options)
        met = next(s for s in result.history if s.gradient_norm <= 2e-8 * norm(A.T @ b))
        extra.append(result.iterations - met.iteration)
    return extra


def test_a_drifted_norm_is_corrected_without_more_iterations():
    assert not any(drifting_solves())


def test_more_iterations_mend_what_the_correction_cannot(monkeypatch):
    monkeypatch.setattr("lstr_xp._iteration.candidate.LONGEST_CORRECTION", 0.0)
    assert any(drifting_solves())


def test_a_held_basis_costs_two_products_an_iteration(backend):
    A, b = small(backend)
    for radius in (1.0, 100.0):
        counted = Counted(backend, A)
        result = on_host(backend, solve(counted, backend.asarray(b), radius))
        assert result.products == counted.calls
        assert 0 <= result.products - (2 * result.iterations + 3) <= backend.ahead
        assert_optimal(result, A, b, radius)


@pytest.mark.parametrize(
    ("of_a", "of_b", "of_x"),
    [
        ("float32", "float64", "float64"),
        ("float64", "float32", "float64"),
        ("complex64", "float64", "complex128"),
        ("float16", "float16", "float32"),
        ("float16", "float32", "float32"),
    ],
)
def test_the_working_dtype_is_the_promotion(backend, of_a, of_b, of_x):
    if not hasattr(backend.xp, of_a):
        pytest.skip(f"this library has no {of_a}")
    A, b = random_problem(M, N)
    A, b = A.astype(of_a), b.astype(of_b)
    result = on_host(backend, solve(backend.asarray(A), backend.asarray(b), 1.0), of_x)
    assert_optimal(result, A.astype(of_x), b.astype(of_x), 1.0)


def test_the_multiplier_is_lsqr_s_damping_squared(backend):
    lsqr = pytest.importorskip("scipy.sparse.linalg").lsqr
    A, b = small(backend)
    result = optimal(backend, A, b, 1.0)
    x = lsqr(A, b, damp=result.multiplier**0.5, atol=1e-14, btol=1e-14)[0]
    assert relative_error(result.x, x) < (1e-5 if widest(backend) == "float32" else 1e-7)


def test_a_solve_inside_a_product_disturbs_nothing():
    (A, b), (inner, c) = random_problem(M, N), random_problem(M, N, seed=1)
    alone, answers = solve(inner, c, 2.0), []

    def nest(call, product):
        answers.append(solve(inner, c, 2.0).x)
        return product

    outer = solve(Counted(Backend(), A, nest), b, 1.0)
    assert np.array_equal(outer.x, solve(Counted(Backend(), A), b, 1.0).x)
    assert len(answers) == outer.products
    assert all(np.array_equal(x, alone.x) for x in answers)


def test_numpy_s_error_state_is_neither_felt_nor_changed():
    A, b = random_problem(M, N)
    with np.errstate(all="raise"):
        result = solve(A * 1e-160, b * 1e-160, 1.0)
        assert set(np.geterr().values()) == {"raise"}
    assert relative_error(result.x, Oracle(A, b).solve(1.0)[0]) < 5e-6
