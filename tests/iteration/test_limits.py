"""A limit that ends the search after its gradient test: when it warns, and what it says."""

from itertools import count
from unittest import mock

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, Solver, Status, solve, solve_batch
from tests.support.harness import Counted, any_ending
from tests.support.oracle import Oracle, norm, random_problem, relative_error


def ticking():
    """A clock that gains one second at each reading, so that `time_limit` counts iterations."""
    return mock.patch("lstr_xp._settings.monotonic", count().__next__)


def price_table():
    """A price beside ordinary columns. The gradient test is met at once."""
    A = np.random.default_rng(0).standard_normal((100, 20))
    A[:, 0] *= 1e6
    return A, A @ np.ones(20)


@pytest.mark.parametrize(
    ("option", "value", "radius"),
    [("max_iter", 3, np.inf), ("time_limit", 3, np.inf), ("max_boundary_iter", 0, 2.0)],
)
def test_the_warning_names_the_limit(option, value, radius):
    A, b = price_table()
    with ticking(), pytest.warns(AccuracyWarning, match=f"cut short by {option} .* Raise {option}"):
        result = Solver(A, b, **{option: value}).solve(radius)
    assert result.status is Status.CONVERGED
    assert "rounding" not in result.message
    assert relative_error(solve(A, b, radius).x, Oracle(A, b).solve(radius)[0]) < 1e-3


def test_a_direction_outside_the_support_of_the_krylov_space_is_not_cleared():
    """With a banded A and a sparse b, the Krylov vectors have exact zeros."""
    A, b = np.eye(20) + 0.3 * np.eye(20, k=-1), np.eye(20)[0]
    A[-1, -1] = 1e-12
    with pytest.warns(AccuracyWarning, match="cut short by max_iter"):
        solve(A, b, np.inf, max_iter=16)


def test_a_batch_names_the_limit():
    A, b = price_table()
    with pytest.warns(AccuracyWarning, match="8 of 8 items.* cut short by max_iter"):
        solve_batch(A, np.stack([b] * 8), 100.0, max_iter=3)


def gaussian_problem(m=400, n=100):
    rng = np.random.default_rng(0)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


@pytest.mark.parametrize("max_vectors", [None, 0])
@pytest.mark.parametrize("limit", [{"max_iter": 30}, {"time_limit": 31}], ids=str)
@pytest.mark.parametrize("shape", [(400, 100), (100, 400)], ids=str)
def test_a_well_conditioned_problem_that_is_cut_short_does_not_warn(shape, limit, max_vectors):
    A, b = gaussian_problem(*shape)
    with ticking():
        result = solve(A, b, 100.0, max_vectors=max_vectors, **limit)
    assert (result.status, result.iterations) == (Status.CONVERGED, 30)
    assert "may be off" not in result.message
    assert relative_error(result.x, Oracle(A, b).tikhonov(0.0)) < 1e-7


def test_a_tiny_multiplier_that_is_cut_short_does_not_warn():
    A, b = gaussian_problem()
    oracle = Oracle(A, b)
    radius = norm(oracle.tikhonov(0.0)) * (1 - 1e-9)
    result = solve(A, b, radius, max_boundary_iter=8)
    assert (result.status, result.on_boundary) == (Status.CONVERGED, True)
    assert "may be off" not in result.message
    assert result.iterations < solve(A, b, radius).iterations
    assert relative_error(result.x, oracle.solve(radius)[0]) < 1e-7


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("shape", [(400, 100), (100, 400)], ids=str)
def test_a_batch_that_is_cut_short_does_not_warn_in_any_units(shape, unit):
    A, b = gaussian_problem(*shape)
    result = solve_batch(A * unit, np.stack([b * unit] * 8), 100.0, max_iter=30)
    assert "may be off" not in result[7].message
    assert relative_error(result.x[7], Oracle(A, b).tikhonov(0.0)) < 1e-7


@pytest.mark.parametrize(("shape", "limit"), [((60, 40), 14), ((40, 60), 13)], ids=str)
def test_the_confirmation_is_counted_and_made_once(backend, shape, limit):
    backend.spare(True)
    A, b = random_problem(*shape, "complex64", cond=2)
    counted = Counted(backend, A)
    solver = Solver(counted, backend.asarray(b), max_iter=limit)
    result = solver.solve(np.inf)
    assert "may be off" not in result.message
    assert 2 * limit + 3 < result.products == counted.calls <= 4 * limit + 5
    assert solver.solve(np.inf).products <= 2
    assert relative_error(backend.result(result.x), Oracle(A, b).tikhonov(0.0)) < 1e-5


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("hidden", ["collinear columns", "intercept"])
def test_a_direction_that_the_search_has_not_reached_is_warned_of(hidden, wide):
    """The gradient falls just as it does for the Gaussian matrix, but x is far off."""
    A, _ = gaussian_problem()
    if hidden == "intercept":
        A[:, 1] = 1e-6
    else:
        A[:, 1] = A[:, 0] + 1e-6 * A[:, 1]
    A = A.T if wide else A
    truth = np.linalg.svd(A, full_matrices=False)[2].sum(axis=0)
    for max_iter in (28, 30, 34):
        with any_ending():
            result = solve(A, A @ truth, np.inf, max_iter=max_iter)
        assert result.status is Status.CONVERGED
        assert relative_error(result.x, truth) > 1e-2
        assert "cut short by max_iter" in result.message
