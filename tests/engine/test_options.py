"""What each option of `solve` does. The region and the progress bar have their own files."""

from itertools import count, pairwise

import numpy as np
import pytest

from lstr_xp import Solver, Status, solve
from tests.support.backends import Backend
from tests.support.harness import Counted, accuracy, ending, optimal, small, solved
from tests.support.oracle import Oracle, example, krylov_basis, norm, random_problem, relative_error

NUMPY = Backend()


@pytest.fixture
def problem():
    """Δ = 12 is on the boundary and Δ = 100 is inside. Both take over 20 iterations."""
    return random_problem(100, 70, cond=6)


def gradient(A, b, result):
    return norm(A.T @ (A @ result.x - b) + result.multiplier * result.x)


def best_in_space(A, b, radius, k):
    """The solution in the kth Krylov space."""
    basis = krylov_basis(A, b, k)
    return basis @ Oracle(A @ basis, b).solve(radius)[0]


@pytest.mark.parametrize("radius", [12.0, np.inf])
@pytest.mark.parametrize("name", ["rtol", "atol"])
@pytest.mark.parametrize("level", [1e-2, 1e-5, 1e-12])
def test_a_tolerance_stops_the_first_iteration_that_meets_it(problem, radius, name, level):
    A, b = problem
    tolerance = level * norm(A.T @ b)
    options = {"rtol": level} if name == "rtol" else {"rtol": 0.0, "atol": tolerance}
    result = solved(NUMPY, A, b, radius, **options)
    assert gradient(A, b, result) <= 1.01 * tolerance
    met = next(step for step in result.history if step.gradient_norm <= tolerance).iteration
    goes_on = level < 1e-8 and radius == np.inf  # until x itself is confirmed
    assert goes_on or result.iterations <= met
    options["max_iter"] = min(met, result.iterations) - 1
    earlier = solved(NUMPY, A, b, radius, status=Status.MAX_ITER, **options)
    assert gradient(A, b, earlier) > tolerance


def test_the_looser_tolerance_counts(problem):
    A, b = problem
    loose, size = solve(A, b, 12.0, rtol=1e-3).iterations, norm(A.T @ b)
    assert solve(A, b, 12.0, rtol=1e-3, atol=1e-9 * size).iterations == loose
    assert solve(A, b, 12.0, rtol=1e-9, atol=1e-3 * size).iterations == loose


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 2.0**-26), ("float32", 1e-6)])
def test_the_default_tolerance(dtype, rtol):
    A, b = random_problem(100, 70, dtype, cond=6)
    assert np.array_equal(solve(A, b, 12.0).x, solve(A, b, 12.0, rtol=rtol).x)


def test_the_default_tolerance_looks_further_when_x_is_in_doubt():
    A = random_problem(60, 40, cond=1e6)[0]
    truth = np.ones(40)
    plain, cautious = (solve(A, A @ truth, np.inf, rtol=rtol) for rtol in (2e-8, None))
    assert plain.iterations < cautious.iterations <= 2 * plain.iterations
    assert relative_error(cautious.x, truth) < 0.01 < relative_error(plain.x, truth)


@pytest.mark.parametrize("options", [{"rtol": 1.0}, {"atol": 1e3}], ids=str)
def test_a_tolerance_that_zero_meets(problem, options):
    result = solved(NUMPY, *problem, 12.0, **options)
    assert (result.iterations, result.x_norm) == (0, 0)


@pytest.mark.parametrize("radius", [12.0, np.inf])
def test_min_iter(problem, radius):
    assert solve(*problem, radius, rtol=0.1).iterations < 20
    assert solved(NUMPY, *problem, radius, rtol=0.1, min_iter=20).iterations == 20


def test_min_iter_may_exceed_the_default_max_iter():
    A, b = random_problem(3, 2)
    assert solved(NUMPY, A, b, 0.1, min_iter=2200, reorthogonalize=False).success


@pytest.mark.parametrize("max_vectors", [None, 0, 4, 16])
@pytest.mark.parametrize("k", [1, 4, 5, 17])
def test_max_iter_gives_the_best_point_of_that_space(problem, k, max_vectors):
    for radius in (12.0, np.inf):
        options = {"max_iter": k, "max_vectors": max_vectors}
        result = solved(NUMPY, *problem, radius, status=Status.MAX_ITER, **options)
        assert result.iterations == k
        assert relative_error(result.x, best_in_space(*problem, radius, k)) < 1e-8


def test_no_iterations(backend):
    result = solved(backend, *small(backend), 1.0, status=Status.MAX_ITER, max_iter=0)
    assert (result.iterations, result.x_norm, result.products) == (0, 0, 1)


def test_convergence_at_the_limit_is_a_success(problem):
    k = solve(*problem, 12.0).iterations
    assert solved(NUMPY, *problem, 12.0, max_iter=k).iterations == k


@pytest.mark.parametrize("limit", [0, 3])
def test_max_boundary_iter(limit):
    status = Status.MAX_BOUNDARY_ITER
    result = solved(NUMPY, *example(), 1.0, status=status, max_boundary_iter=limit)
    assert (result.iterations, result.on_boundary) == (27 + limit, True)
    assert relative_error(result.x, best_in_space(*example(), 1.0, 27 + limit)) < 1e-9
    optimal(NUMPY, *example(), 10.0, max_boundary_iter=limit)


@pytest.mark.parametrize(("limit", "iterations"), [(0, 0), (10.5, 5)])
def test_time_limit(monkeypatch, problem, limit, iterations):
    """On this clock each product takes a second. The first comes before the solve looks."""
    A, b = problem
    counted = Counted(NUMPY, A)
    monkeypatch.setattr("lstr_xp._settings.monotonic", lambda: 1e6 + counted.calls)
    with ending(Status.TIME_LIMIT):
        result = solve(counted, b, 12.0, time_limit=limit)
    assert result.status is Status.TIME_LIMIT
    assert iterations <= result.iterations <= iterations + bool(limit)
    assert norm(A @ result.x - b) == pytest.approx(result.residual_norm)


@pytest.mark.parametrize("limit", [1e6, np.inf])
def test_a_generous_time_limit(problem, limit):
    optimal(NUMPY, *problem, 12.0, time_limit=limit)


def steihaug_toint_point(A, b, radius):
    """Where the path through the least-squares iterates leaves the region, and in which step."""
    k = next(k for k in count(1) if norm(best_in_space(A, b, np.inf, k)) > radius)
    inside = best_in_space(A, b, np.inf, k - 1) if k > 1 else np.zeros(A.shape[1])
    step = best_in_space(A, b, np.inf, k) - inside
    along = np.vdot(inside, step).real
    t = max(np.roots([norm(step) ** 2, 2 * along, norm(inside) ** 2 - radius**2]))
    return inside + t * step, k


@pytest.mark.parametrize("max_vectors", [None, 0, 2])
def test_steihaug_toint(backend, max_vectors):
    A, b = small(backend, "complex")
    options = {"steihaug_toint": True, "max_vectors": max_vectors}
    for radius in (0.1, 10.0):
        result = solved(backend, A, b, radius, status=Status.STEIHAUG_TOINT, **options)
        x, k = steihaug_toint_point(A, b, radius)
        assert (result.iterations, result.on_boundary) == (k, True)
        assert result.products == 2 * k + 3
        assert relative_error(result.x, x) < accuracy(b)


def test_steihaug_toint_after_compression():
    options = {"steihaug_toint": True, "max_vectors": 16}
    result = solved(NUMPY, *example(), 1.0, status=Status.STEIHAUG_TOINT, **options)
    assert relative_error(result.x, steihaug_toint_point(*example(), 1.0)[0]) < 1e-6


def test_steihaug_toint_leaves_an_interior_solution_alone(problem):
    optimal(NUMPY, *problem, 1e3, steihaug_toint=True)


@pytest.mark.parametrize("max_vectors", [None, 0, 16])
@pytest.mark.parametrize("radius", [12.0, 100.0])
def test_fraction_opt_keeps_its_word_and_saves_iterations(problem, radius, max_vectors):
    (A, b), oracle, counts = problem, Oracle(*problem), []
    best = norm(b) - oracle.residual(oracle.solve(radius)[0])
    for fraction in (0.1, 0.9, 0.9999):
        options = {"fraction_opt": fraction, "max_vectors": max_vectors}
        result = solved(NUMPY, A, b, radius, status=Status.FRACTION_OPT, **options)
        assert norm(b) - oracle.residual(result.x) >= fraction * best
        counts.append(result.iterations)
    counts.append(optimal(NUMPY, A, b, radius, fraction_opt=1, max_vectors=max_vectors).iterations)
    assert all(fewer < more for fewer, more in pairwise(counts))


@pytest.mark.parametrize("max_vectors", [1, 2, 5, 11])
def test_each_held_vector_shortens_the_second_pass(problem, max_vectors):
    result = optimal(NUMPY, *problem, 12.0, max_vectors=max_vectors)
    k = result.iterations
    assert result.products == 2 * k + 3 + 2 * (k - max_vectors)


@pytest.mark.parametrize("spare", [-1, 0, 1, 2])
@pytest.mark.parametrize("radius", [0.3, 12.0, np.inf])
def test_a_basis_that_only_just_fits(problem, radius, spare):
    k = solve(*problem, radius).iterations
    optimal(NUMPY, *problem, radius, max_vectors=k + spare)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_reorthogonalize(dtype):
    A, b = random_problem(60, 40, dtype, cond=100)
    on, off, default = (
        optimal(NUMPY, A, b, np.inf, within=1e-4, reorthogonalize=choice).iterations
        for choice in (True, False, None)
    )
    assert default == on <= 40 < 80 < off


@pytest.mark.parametrize("threads", [1, 3, np.int64(2)])
def test_threads_do_not_change_a_small_solve(problem, threads):
    assert np.array_equal(solve(*problem, 12.0, threads=threads).x, solve(*problem, 12.0).x)


def test_the_callback_sees_each_iteration_as_it_ends(backend):
    (A, b), seen = small(backend), []
    counted = Counted(backend, A)
    result = solve(
        counted, backend.asarray(b), 3, callback=lambda s: seen.append((s, counted.calls))
    )
    assert tuple(step for step, _ in seen) == result.history
    assert all(0 <= calls - 2 * step.iteration - 1 <= backend.ahead for step, calls in seen)
    assert len(seen) == result.iterations > 0


@pytest.mark.parametrize("max_vectors", [None, 0])
def test_the_callback_may_stop_the_solve(problem, max_vectors):
    options = {"callback": lambda step: step.iteration == 9, "max_vectors": max_vectors}
    result = solved(NUMPY, *problem, 12.0, status=Status.CALLBACK, **options)
    assert relative_error(result.x, best_in_space(*problem, 12.0, 9)) < 1e-9


def test_a_stop_at_the_last_iteration_is_convergence(problem):
    k = solve(*problem, 12.0).iterations
    optimal(NUMPY, *problem, 12.0, callback=lambda step: step.iteration == k)


def test_an_exception_in_the_callback_reaches_the_caller(problem):
    with pytest.raises(ZeroDivisionError):
        solve(*problem, 12.0, callback=lambda step: 1 / 0)


def test_a_solve_prints_nothing(problem, capfd):
    solve(*problem, 12.0)
    assert capfd.readouterr() == ("", "")


def test_none_means_the_default(problem):
    names = "rtol atol min_iter max_iter max_boundary_iter time_limit fraction_opt max_vectors"
    names += " reorthogonalize scale center threads callback"
    result = solve(*problem, 12.0, **dict.fromkeys(names.split()))
    assert np.array_equal(result.x, solve(*problem, 12.0).x)


class Steps(list):
    """A callback that is false until it has been called."""

    __call__ = list.append


@pytest.mark.parametrize("options", [{}, {"progress": True}, {"bounds": (0, None)}])
@pytest.mark.parametrize("method", ["solve", "auto"])
def test_a_callback_that_is_false_is_still_called(options, method, capsys):
    A, b = random_problem(30, 12)
    seen = []
    for callback in (steps := Steps(), seen.append):
        solver = Solver(A, b, callback=callback, **options)
        solver.auto() if method == "auto" else solver.solve(0.3)
    assert steps == seen != []
