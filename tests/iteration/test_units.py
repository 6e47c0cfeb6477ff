"""Units do not matter, and the limits of a dtype are met honestly."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status, solve
from tests.support.backends import Backend
from tests.support.harness import M, N, accuracy, ending, on_host, operand, small, solved
from tests.support.oracle import Oracle, example, norm, random_problem, relative_error, widened

UNITS = [
    ("float64", 1e150, 1e150),
    ("float64", 1e-150, 1e-150),
    ("float64", 1.0, 1e150),
    ("float64", 1.0, 1e-150),
    ("complex128", 1e150, 1.0),
    ("complex128", 1e-150, 1.0),
    ("float32", 1.0, 1e22),
    ("float32", 1.0, 1e-22),
    ("complex64", 1e22, 1e22),
    ("complex64", 1e-22, 1e-22),
]


@pytest.mark.parametrize(("dtype", "of_a", "of_b"), UNITS)
def test_extreme_units_give_the_same_x(backend, dtype, of_a, of_b):
    A, b = random_problem(M, N, dtype)
    oracle, unit = Oracle(A, b), of_b / of_a
    for radius, form, max_vectors in [(1.0, "dense", None), (1.0, "operator", 0), (99, "dense", 0)]:
        operands = operand(backend, A * of_a, form), backend.asarray(b * of_b)
        result = on_host(backend, solve(*operands, radius * unit, max_vectors=max_vectors), dtype)
        (x, multiplier), within = oracle.solve(radius), accuracy(b)
        assert result.status is Status.CONVERGED
        assert relative_error(widened(result.x) / unit, x) < within
        assert result.x_norm / unit == pytest.approx(norm(x), rel=within)
        assert result.residual_norm / of_b == pytest.approx(oracle.residual(x), rel=within)
        assert result.multiplier / of_a / of_a == pytest.approx(multiplier, rel=within)


@pytest.mark.parametrize("max_vectors", [None, 0, 16])
@pytest.mark.parametrize(("of_a", "of_b"), [(2.0**40, 1.0), (1.0, 2.0**-300), (2.0**-400, 2.0**90)])
def test_powers_of_two_change_no_bit(of_a, of_b, max_vectors):
    """Any absolute constant in the numerics would show here."""
    (A, b), unit = example(), of_b / of_a
    for radius in (1.0, 10.0):
        plain = solve(A, b, radius, max_vectors=max_vectors)
        scaled = solve(A * of_a, b * of_b, radius * unit, max_vectors=max_vectors)
        assert np.array_equal(scaled.x, plain.x * unit)
        assert (scaled.iterations, scaled.products) == (plain.iterations, plain.products)
        assert scaled.multiplier == plain.multiplier * of_a * of_a
        assert scaled.gradient_norm == plain.gradient_norm * of_a * of_b


@pytest.mark.parametrize("radius", [1e-30, 1e-120, 1e-300])
def test_a_vanishing_radius_gives_steepest_descent(radius):
    A, b = random_problem(M, N)
    result, gradient = solved(Backend(), A, b, radius), A.T @ b
    assert relative_error(result.x / radius, gradient / norm(gradient)) < 1e-14
    assert result.multiplier == pytest.approx(norm(gradient) / radius, rel=1e-14)


@pytest.mark.parametrize(("of_a", "multiplier"), [(1.0, 1e300), (1e-150, 1e10), (1e-200, 1.0)])
def test_an_overwhelming_multiplier_gives_steepest_descent(of_a, multiplier):
    A, b = random_problem(M, N)
    result = Solver(A * of_a, b).tikhonov(multiplier)
    assert result.success
    assert result.multiplier == pytest.approx(multiplier, rel=1e-14)
    assert relative_error(result.x, A.T @ b * (of_a / multiplier)) < 1e-14


@pytest.mark.parametrize("unit", [1e25, 1e-25])
def test_a_solution_outside_the_dtype_is_no_success(backend, unit):
    A, b = random_problem(M, N, "float32")
    with ending(Status.NOT_FINITE):
        result = solve(backend.asarray(A / unit), backend.asarray(b * unit), np.inf)
    assert not backend.result(result.x).any()


@pytest.mark.parametrize("rtol", [1e-12, 0.0])
def test_an_unreachable_tolerance_ends_soon_and_says_so(backend, rtol):
    A, b = random_problem(M, N, "float32")
    for radius, max_vectors in [(1.0, None), (100.0, 0)]:
        options = {"rtol": rtol, "max_vectors": max_vectors}
        result = solved(backend, A, b, radius, status=Status.PRECISION_LIMIT, **options)
        assert result.iterations <= 4 * N
        assert relative_error(result.x, Oracle(A, b).solve(radius)[0]) < 1e-5


def test_a_tolerance_near_rounding_is_met(backend):
    A, b = small(backend)
    solved(backend, A, b, 1.0, rtol=10 * float(np.finfo(b.dtype).eps))


@pytest.fixture(scope="module")
def long_b():
    """Entries of one sign and size, on which a running sum in single precision drifts most."""
    b = np.random.default_rng(0).random(10**7, np.float32) / 4 + 1
    return b, float(np.sqrt(np.sum(np.square(b), dtype=np.float64)))


def test_norms_of_ten_million_single_precision_entries(backend, long_b):
    (b, size), double = long_b, Operator(lambda x: x * 2, lambda y: y * 2)
    result = solve(double, backend.asarray(b), size / 8, max_vectors=0)
    x = backend.result(result.x, "float32")
    assert result.success
    assert np.sqrt(np.sum(np.square(x), dtype=np.float64)) == pytest.approx(size / 8, rel=1e-6)
    assert result.residual_norm == pytest.approx(size * 3 / 4, rel=1e-6)
    assert result.multiplier == pytest.approx(12, rel=2e-6)
