"""The example of GALAHAD's specification, with the figures of GALAHAD 5.5.3.

GALAHAD does not reorthogonalise, and rounding may move a count by two.
"""

import numpy as np
import pytest

from lstr_xp import Solver, Status
from tests.support.backends import Backend
from tests.support.harness import assert_optimal, is_single, on_host, solved, widest
from tests.support.oracle import Oracle, example, norm

ROWS = {
    1.0: (59, 6.54248783298, 1.38449057755),
    0.1: (16, 8.37854928792, 963.932781597),
    10.0: (59, 6.50729815601, 0.0),
}


@pytest.fixture
def problem(backend):
    return tuple(part.astype(widest(backend)) for part in example())


def most(iterations, multiplier):
    """GALAHAD's count on the boundary. Inside, the search goes on to the rounding floor."""
    return iterations + 2 if multiplier else 2 * iterations


def close(value, like, digits=1e-11):
    return pytest.approx(value, rel=max(digits, 1e-6 * is_single(like)), abs=0)


@pytest.mark.parametrize("radius", ROWS)
def test_the_solutions(backend, problem, radius):
    (iterations, residual, multiplier), (A, b) = ROWS[radius], problem
    result = solved(backend, A, b, radius, reorthogonalize=False)
    assert result.residual_norm == close(residual, b)
    assert result.multiplier == pytest.approx(multiplier, rel=1e-4 if is_single(b) else 1e-9, abs=0)
    assert_optimal(result, A, b, radius)
    assert is_single(b) or iterations - 2 <= result.iterations <= most(iterations, multiplier)


@pytest.mark.parametrize("radius", ROWS)
def test_the_default_needs_no_more_iterations_than_columns(radius):
    iterations, residual, multiplier = ROWS[radius]
    result = solved(Backend(), *example(), radius)
    assert result.iterations <= min(iterations, 50)
    assert (result.residual_norm, result.multiplier) == pytest.approx((residual, multiplier), 1e-9)


@pytest.mark.parametrize("radius", ROWS)
def test_the_two_pass_method_repeats_only_a_boundary_solve(radius):
    iterations, residual, multiplier = ROWS[radius]
    result = solved(Backend(), *example(), radius, max_vectors=0)
    k = result.iterations
    assert iterations - 2 <= k <= most(iterations, multiplier)
    assert result.residual_norm == pytest.approx(residual, rel=1e-11)
    assert result.products == 2 * k + 3 + (2 * k - 1 if multiplier else 0)


def test_a_smaller_radius_after_a_larger_one(backend, problem):
    solver = Solver(*map(backend.asarray, problem))
    solver.solve(1.0)
    result = on_host(backend, solver.solve(0.1))
    assert result.products == 0
    assert result.residual_norm == close(ROWS[0.1][1], result.x)
    assert_optimal(result, *problem, 0.1)


def test_fraction_opt(backend, problem):
    result = solved(backend, *problem, 1.0, status=Status.FRACTION_OPT, fraction_opt=0.99)
    assert 10 - result.residual_norm >= 0.99 * (10 - ROWS[1.0][1])
    assert 28 <= result.iterations < 50  # no space before the 28th holds such a point


def test_steihaug_toint(backend, problem):
    result = solved(backend, *problem, 1.0, status=Status.STEIHAUG_TOINT, steihaug_toint=True)
    assert (result.iterations, result.on_boundary) == (27, True)
    assert result.residual_norm == close(6.58358, result.x, 1e-6)


def test_an_iteration_limit_inside_the_region(backend, problem):
    result = solved(backend, *problem, 1.0, status=Status.MAX_ITER, max_iter=3)
    assert (result.iterations, result.multiplier, result.on_boundary) == (3, 0, False)
    assert result.residual_norm == close(7.51187952437, result.x)


def test_an_iteration_limit_on_the_boundary_is_no_success(backend, problem):
    result = solved(backend, *problem, 1.0, status=Status.MAX_ITER, max_iter=30)
    assert (result.iterations, result.on_boundary) == (30, True)
    assert 0.15 < norm(result.x - Oracle(*problem).solve(1.0)[0]) < 0.25


@pytest.mark.parametrize(("of_a", "of_b"), [(1e-8, 1e-8), (1.0, 1e-14)])
def test_the_units_that_break_galahad(backend, problem, of_a, of_b):
    (A, b), unit = problem, of_b / of_a
    result = solved(backend, A * of_a, b * of_b, unit)
    error = norm(result.x.astype(np.float64) / unit - Oracle(A, b).solve(1.0)[0])
    assert error < (5e-4 if is_single(b) else 1e-9)
