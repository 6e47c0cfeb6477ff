"""`Solver`: many radii, noise levels and multipliers from one Krylov space."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Solver, Status, solve
from tests.support.backends import Backend
from tests.support.harness import (
    Counted,
    accuracy,
    assert_optimal,
    assert_true,
    ending,
    on_host,
    radius_at,
    small,
)
from tests.support.oracle import Oracle, norm, random_problem, relative_error

NUMPY = Backend()
A, B = random_problem(100, 50, cond=20)
ORACLE, FREE = Oracle(A, B), radius_at(A, B, 1)
LEAST = ORACLE.residual(ORACLE.tikhonov(0.0))
EACH_BASIS = pytest.mark.parametrize("max_vectors", [None, 0, 5, 12, 32])


def check(result, radius, A=A, b=B):
    assert result.status is Status.CONVERGED
    # A gradient that was not measured leaves out the window's error, up to half the tolerance.
    assert_true(result, A, b, radius, slack=2.0**-27 * norm(A.conj().T @ b))
    assert_optimal(result, A, b, radius)


def check_multiplier(result, multiplier, A=A, b=B):
    assert result.status is Status.CONVERGED
    assert_true(result, A, b)
    assert result.multiplier == pytest.approx(multiplier, rel=10 * accuracy(b), abs=0)
    assert relative_error(result.x, Oracle(A, b).tikhonov(multiplier)) < accuracy(b)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_every_method_on_each_backend(backend, kind):
    A, b = small(backend, kind)
    counted, oracle = Counted(backend, A), Oracle(A, b)
    solver, radii = Solver(counted, backend.asarray(b)), [1.0, 0.1, 100.0, 5.0, 0.5, 2.0]
    results = [*map(solver.solve, radii[:3]), *solver.path(radii[3:])]
    results += [solver.tikhonov(0.1), solver.discrepancy(oracle.residual(oracle.tikhonov(0.1)))]
    assert sum(result.products for result in results) == counted.calls
    results = [on_host(backend, result, b.dtype) for result in results]
    for result, radius in zip(results, radii, strict=False):
        check(result, radius, A, b)
    for result in results[-2:]:
        check_multiplier(result, 0.1, A, b)


@EACH_BASIS
@pytest.mark.parametrize(
    "fractions",
    [(0.5, 0.1, 0.01), (0.01, 0.5, 0.9, 2), (2, 0.5, np.inf, 0.99), (0.6, 0.6, 0.601, 0.599, 0.9)],
    ids=["smaller", "larger", "from the interior", "nearby"],
)
def test_any_sequence_of_radii(fractions, max_vectors):
    counted = Counted(NUMPY, A)
    solver = Solver(counted, B, max_vectors=max_vectors)
    results = [solver.solve(fraction * FREE) for fraction in fractions]
    assert sum(result.products for result in results) == counted.calls
    for result, fraction in zip(results, fractions, strict=True):
        check(result, fraction * FREE)


@pytest.mark.parametrize("first", [0.9, 2.0])
@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_a_smaller_radius_costs_no_product(first, reorthogonalize):
    counted = Counted(NUMPY, A)
    solver = Solver(counted, B, reorthogonalize=reorthogonalize)
    spent = solver.solve(first * FREE).products
    for fraction in (0.5, 1e-3, 0.8, first):
        result = solver.solve(fraction * FREE)
        check(result, fraction * FREE)
        assert (result.products, counted.calls) == (0, spent)


def test_a_larger_radius_continues_the_iteration():
    solver = Solver(A, B)
    first, second = solver.solve(0.1 * FREE), solver.solve(0.9 * FREE)
    assert second.products == 2 * (second.iterations - first.iterations) + 2
    assert np.array_equal(second.x, solve(A, B, 0.9 * FREE).x)


def test_a_radius_outside_the_window_starts_a_new_pass():
    solver = Solver(A, B, max_vectors=16)
    assert solver.solve(0.5 * FREE).iterations > 32
    result = solver.solve(0.9 * FREE)
    check(result, 0.9 * FREE)
    assert result.products == 2 * result.iterations + 3


@EACH_BASIS
def test_earlier_results_and_later_calls_are_independent(max_vectors):
    b = B.copy()
    solver = Solver(A, b, max_vectors=max_vectors)
    b[:] = np.nan
    first, spoilt = solver.solve(0.3 * FREE), solver.solve(2 * FREE)
    before = first.x.copy()
    spoilt.x[:] = np.nan
    check(solver.solve(2 * FREE), 2 * FREE)
    solver.path([0.1 * FREE, 0.9 * FREE]), solver.tikhonov(0.1), solver.discrepancy(1.1 * LEAST)
    assert np.array_equal(first.x, before)
    assert first.history == solve(A, B, 0.3 * FREE, max_vectors=max_vectors).history


def test_a_solver_has_its_own_b_and_x_on_each_backend(backend):
    A, b = small(backend)
    rhs = backend.asarray(b)
    solver = Solver(backend.asarray(A), rhs, max_vectors=0)
    rhs *= 0
    x = solver.solve(100.0).x
    x *= 0
    check(on_host(backend, solver.solve(100.0)), 100.0, A, b)


@pytest.mark.parametrize("max_vectors", [None, 32])
@pytest.mark.parametrize("radii", [np.geomspace(1e-3, 0.95, 25), np.linspace(0.05, 1.2, 25)])
def test_25_radii_cost_little_more_than_the_hardest(radii, max_vectors):
    radii, counted = np.random.default_rng(0).permutation(radii * FREE), Counted(NUMPY, A)
    results = Solver(counted, B, max_vectors=max_vectors).path(radii)
    for result, radius in zip(results, radii, strict=True):
        check(result, radius)
    longest = max(result.iterations for result in results)
    assert longest > 32
    assert counted.calls <= 2 * longest + 4
    assert counted.calls <= 1.2 * solve(A, B, max(radii), max_vectors=max_vectors).products


@pytest.mark.parametrize("collect", [list, tuple, iter, np.array])
def test_a_path_keeps_the_order_given(collect):
    radii = [2.0, np.inf, 0.5, 2.0]
    results = Solver(A, B).path(collect(radii))
    for result, radius in zip(results, radii, strict=True):
        check(result, radius)
    assert not np.shares_memory(results[0].x, results[3].x)


def test_the_radii_may_be_an_array_of_the_backend(backend):
    A, b = small(backend)
    solver = Solver(backend.asarray(A), backend.asarray(b))
    results = solver.path(backend.asarray(np.array([2, 1], b.dtype)))
    assert [result.x_norm for result in results] == [2, 1]


def test_an_empty_path():
    assert Solver(A, B).path([]) == []


def test_each_radius_of_a_path_has_its_own_status():
    with pytest.warns(ConvergenceWarning) as caught:
        results = Solver(A, B, max_iter=15).path([FREE, 0.01 * FREE, 0.5 * FREE])
    assert [result.success for result in results] == [False, True, False]
    assert len(caught) == 2


@EACH_BASIS
@pytest.mark.parametrize("option", [{"steihaug_toint": True}, {"fraction_opt": 0.99}], ids=str)
def test_early_stops_apply_to_radii_only(option, max_vectors):
    solver, radii = Solver(A, B, max_vectors=max_vectors, **option), [0.9 * FREE, 0.2 * FREE]
    for result, radius in zip(
        [*solver.path(radii), *map(solver.solve, radii)], radii * 2, strict=True
    ):
        alone = solve(A, B, radius, max_vectors=max_vectors, **option)
        assert result.success
        assert_true(result, A, B, radius)
        assert result.residual_norm <= alone.residual_norm * (1 + 1e-6)
    check_multiplier(solver.tikhonov(0.01), 0.01)
    check_multiplier(solver.discrepancy(ORACLE.residual(ORACLE.tikhonov(0.01))), 0.01)


@EACH_BASIS
@pytest.mark.parametrize("multiplier", [1e-3, 0.1, 1e4])
def test_discrepancy_meets_the_noise_at_the_cost_of_one_solve(multiplier, max_vectors):
    x = ORACLE.tikhonov(multiplier)
    noise = ORACLE.residual(x)
    result = Solver(A, B, max_vectors=max_vectors).discrepancy(noise)
    check_multiplier(result, multiplier)
    assert result.on_boundary
    assert ORACLE.residual(result.x) == pytest.approx(noise, rel=1e-8)
    if max_vectors != 12:  # whether so small a window suffices depends on the goal
        assert result.products <= 1.1 * solve(A, B, norm(x), max_vectors=max_vectors).products + 4


@pytest.mark.parametrize("factor", [1 + 1e-6, 1e6])
def test_discrepancy_gives_zero_when_b_is_noise(backend, factor):
    A, b = small(backend)
    result = Solver(*map(backend.asarray, (A, b))).discrepancy(factor * norm(b))
    assert not backend.result(result.x, b.dtype).any()
    assert (result.success, result.multiplier, result.iterations) == (True, np.inf, 0)
    assert result.residual_norm == pytest.approx(norm(b))


@EACH_BASIS
@pytest.mark.parametrize("noise", [0.0, LEAST * (1 - 1e-9)], ids=["zero", "just below"])
def test_discrepancy_says_when_no_x_fits_that_well(noise, max_vectors):
    solver = Solver(A, B, max_vectors=max_vectors)
    with ending(Status.NOISE_TOO_SMALL):
        result = solver.discrepancy(noise)
    assert (result.status, result.success) == (Status.NOISE_TOO_SMALL, False)
    assert_optimal(result, A, B, np.inf)
    assert solver.discrepancy(LEAST * (1 + 1e-9)).success


def test_discrepancy_with_no_noise_solves_a_consistent_system():
    check(Solver(A.T, B[:50]).discrepancy(0), np.inf, A.T, B[:50])


def test_discrepancy_with_a_zero_matrix():
    with ending(Status.NOISE_TOO_SMALL):
        assert not Solver(0 * A, B).discrepancy(1.0).x.any()


@EACH_BASIS
def test_tikhonov(max_vectors):
    solver = Solver(A, B, max_vectors=max_vectors)
    for multiplier in (0.1, 1e6, 0.0, 1e-3):
        result = solver.tikhonov(multiplier)
        check_multiplier(result, multiplier)
        assert result.multiplier == pytest.approx(multiplier, rel=1e-15, abs=0)
        assert not result.on_boundary


@pytest.mark.parametrize("max_vectors", [None, 0, 5, 32])
def test_tikhonov_needs_one_pass_in_any_memory(max_vectors):
    result = Solver(A, B, max_vectors=max_vectors).tikhonov(1e-3)
    assert result.products == 2 * result.iterations + 3


def test_a_solve_that_was_stopped_can_go_on():
    stops = [10]
    solver = Solver(A, B, callback=lambda step: step.iteration in stops and stops.pop())
    assert solver.solve(0.5 * FREE).status is Status.CALLBACK
    result = solver.solve(0.5 * FREE)
    check(result, 0.5 * FREE)
    assert result.products == 2 * (result.iterations - 10) + 2


@EACH_BASIS
@pytest.mark.parametrize("call", [2, 41, 90])
def test_a_solver_recovers_from_a_bad_product(call, max_vectors):
    def spoil(now, product):
        return product * np.nan if now == call else product

    solver = Solver(Counted(NUMPY, A, spoil), B, max_vectors=max_vectors, reorthogonalize=False)
    with ending(Status.NOT_FINITE):
        solver.solve(0.9 * FREE)
    check(solver.solve(0.9 * FREE), 0.9 * FREE)
