"""`scale` and `center`: the constraint ‖scale ⊙ (x − center)‖ ≤ Δ."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve
from tests.support.backends import Backend
from tests.support.harness import Counted, M, N, accuracy, on_host, operand, small
from tests.support.oracle import Oracle, norm, random_problem, relative_error, widened


def region(b):
    rng = np.random.default_rng(1)
    center = random_problem(N, 1, b.dtype.name, seed=2)[1]
    return {"scale": rng.uniform(0.5, 2, N).astype(b.real.dtype), "center": center}


def check(result, A, b, radius, scale=1.0, center=0.0):
    """The result is that of the plain problem in z = scale ⊙ (x − center)."""
    A, x, within = widened(A), widened(result.x).ravel(), 4 * accuracy(result.x)
    expected, multiplier = Oracle(A / scale, b - A @ (center + np.zeros(N))).solve(radius)
    z = scale * (x - center)
    assert result.success
    assert norm(z) <= radius * (1 + 20 * np.finfo(result.x.dtype).eps)
    assert relative_error(z, expected) < within
    assert result.multiplier == pytest.approx(multiplier, rel=10 * within)
    assert result.x_norm == pytest.approx(norm(z), rel=within)
    assert result.residual_norm == pytest.approx(norm(A @ x - b), rel=within)


@pytest.mark.parametrize("names", [["scale"], ["center"], ["scale", "center"]], ids="+".join)
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_against_the_change_of_variable(backend, kind, names):
    A, b = small(backend, kind)
    chosen = {name: region(b)[name] for name in names}
    given = {name: backend.asarray(value) for name, value in chosen.items()}
    for radius, form, max_vectors in [(1.0, "operator", 0), (np.inf, "dense", None)]:
        operands = operand(backend, A, form), backend.asarray(b)
        result = solve(*operands, radius, max_vectors=max_vectors, **given)
        check(on_host(backend, result, b.dtype), A, b, radius, **chosen)
    assert all(np.array_equal(backend.to_numpy(given[name]), chosen[name]) for name in names)


def test_numbers_and_lists_serve_on_any_backend(backend):
    A, b = small(backend)
    scale, center = list(range(4, 4 + N)), np.float64(0.5)
    result = solve(backend.asarray(A), backend.asarray(b), 1.0, scale=scale, center=center)
    check(on_host(backend, result, b.dtype), A, b, 1.0, np.array(scale), 0.5)


def test_they_broadcast_to_the_shape_of_x():
    A, b = random_problem(M, N)
    operator = Operator(lambda x: A @ x.ravel(), lambda y: (A.T @ y).reshape(2, 4))
    scale, center = np.array([[1.0], [2.0]]), np.arange(4.0)
    result = solve(operator, b, 1.0, scale=scale, center=center)
    assert result.x.shape == (2, 4)
    check(result, A, b, 1.0, np.repeat(scale, 4), np.tile(center, 2))


@pytest.mark.parametrize("shape", [(N,), (N, 1)])
def test_with_a_column(shape):
    A, b = random_problem(M, N)
    given = {name: value.reshape(shape) for name, value in region(b).items()}
    result = solve(A, b[:, None], 1.0, **given)
    assert result.x.shape == (N, 1)
    check(result, A, b, 1.0, **region(b))


def test_the_shift_is_counted_among_the_products():
    A, b = random_problem(M, N)
    counted = Counted(Backend(), A)
    assert solve(counted, b, 1.0, **region(b)).products == counted.calls


def test_a_wide_problem_gives_the_solution_nearest_the_center():
    A, b = random_problem(3, N)
    check(solve(A, b, np.inf, **region(b)), A, b, np.inf, **region(b))


def test_scale_undoes_badly_scaled_columns():
    A, b = random_problem(M, N)
    scale = np.geomspace(1e-100, 1e100, N)
    result = solve(A * scale, b, 1.0, scale=scale)
    assert relative_error(result.x * scale, Oracle(A, b).solve(1.0)[0]) < 1e-7


def test_a_center_that_solves_the_problem_is_returned_as_a_copy():
    A, center = np.eye(M, N), np.arange(float(N))
    result = solve(A, A @ center, 1.0, center=center)
    assert (result.success, result.x_norm, result.residual_norm) == (True, 0, 0)
    assert np.array_equal(result.x, center)
    assert not np.shares_memory(result.x, center)


@pytest.mark.parametrize("distance", [1e2, 1e4, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_at_a_distant_center_never_leaves_the_region(distance, seed):
    A, b = random_problem(M, N, "float32", seed=seed)
    scale, center = region(b)["scale"], distance * region(b)["center"]
    step = scale * (widened(solve(A, b, 1.0, scale=scale, center=center).x) - center)
    assert 1 - 20 * distance * 2.0**-23 <= norm(step) <= 1 + 20 * 2.0**-23


def test_a_solver_keeps_its_own_region():
    A, b = random_problem(M, N)
    given = region(b)
    solver = Solver(A, b, **given)
    given["scale"][:], given["center"][:] = np.nan, np.nan
    for radius, result in zip((2.0, 0.5), solver.path([2.0, 0.5]), strict=True):
        check(result, A, b, radius, **region(b))
    check(solver.discrepancy(result.residual_norm), A, b, 0.5 * (1 + 1e-7), **region(b))
