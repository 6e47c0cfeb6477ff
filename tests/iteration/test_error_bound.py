"""`error_bound` is never below the true error, and is useful where λ > 0."""

import numpy as np
import pytest

from lstr_xp import Solver, solve, solve_batch
from tests.support.harness import any_ending, on_host, radius_at, small
from tests.support.oracle import Oracle, norm, random_problem


def error(result, truth):
    return norm(result.x - truth) / norm(result.x)


@pytest.mark.parametrize("radius", [1.0, 100.0])
def test_a_small_problem_has_a_small_bound(backend, radius):
    A, b = small(backend)
    result = on_host(backend, solve(backend.asarray(A), backend.asarray(b), radius))
    assert error(result, Oracle(A, b).solve(radius)[0]) <= result.error_bound < 1e-3


@pytest.mark.parametrize("method", ["solve", "discrepancy", "tikhonov"])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}, {"rtol": 1e-5, "max_vectors": 0}], ids=str)
def test_each_goal_at_each_tolerance(method, options):
    A, b = random_problem(300, 200, cond=1e3)
    oracle = Oracle(A, b)
    truth = oracle.tikhonov(0.1)
    value = {"solve": norm(truth), "discrepancy": oracle.residual(truth), "tikhonov": 0.1}[method]
    result = getattr(Solver(A, b, **options), method)(value)
    assert error(result, truth) <= result.error_bound < 30 * options.get("rtol", 1.5e-8)


@pytest.mark.parametrize(
    "options", [{"max_iter": 9}, {"fraction_opt": 0.9}, {"max_boundary_iter": 3}], ids=str
)
def test_an_early_stop_has_a_bound(options):
    A, b = random_problem(300, 200, cond=1e3)
    with any_ending():
        result = solve(A, b, 3.0, **options)
    assert error(result, Oracle(A, b).solve(3.0)[0]) <= result.error_bound < np.inf


def test_no_bound_is_known_without_damping_or_the_whole_space():
    A, b = random_problem(300, 200, cond=2)
    assert solve(A, b, np.inf).error_bound == np.inf
    assert solve(A, b, 1.0, steihaug_toint=True).error_bound == np.inf


def test_an_exact_zero():
    A, b = random_problem(12, 8)
    solver = Solver(A, b)
    zeros = solve(A, 0 * b, 1.0), solver.discrepancy(2 * norm(b)), solver.path([0.0])[0]
    assert [result.error_bound for result in zeros] == [0, 0, 0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("offset", [0.0, 1.0, 1e3])
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_the_bound_is_on_x_whatever_the_region(dtype, offset, rtol):
    A, b = random_problem(60, 40, dtype)
    scale, center = np.geomspace(1e-2, 1e1, 40).astype(dtype), np.full(40, offset, dtype)
    wide = A.astype(float)
    oracle = Oracle(wide / scale, b - wide @ center)
    radius = 0.1 * norm(oracle.tikhonov(0.0))
    truth = center + oracle.solve(radius)[0] / scale
    options = {"scale": scale, "center": center, "rtol": rtol}
    with any_ending():
        results = solve(A, b, radius, **options), solve_batch(A, b[None], radius, **options)[0]
    for result in results:
        assert error(result, truth) <= result.error_bound < np.inf
        assert rtol or error(result, truth) < 1e-2


def test_a_batch_has_a_bound_for_each_item():
    A, b = random_problem(300, 200)
    radii = [radius_at(A, b, 0.3), np.inf]
    batch = solve_batch(A, np.stack([b, b]), radii)
    assert batch.error_bound.tolist() == [item.error_bound for item in batch]
    assert error(batch[0], Oracle(A, b).solve(radii[0])[0]) <= batch.error_bound[0] < 1e-5
    assert batch.error_bound[1] == np.inf


def test_a_long_sum_that_starts_with_a_heavy_row():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((3000, 4)).astype("f4"), rng.standard_normal(3000).astype("f4")
        A[0], b[0] = 1e4 * A[0], 400
        result = Solver(A, b).tikhonov(1e10)
        assert error(result, Oracle(A, b).tikhonov(1e10)) <= result.error_bound < 1e-3
