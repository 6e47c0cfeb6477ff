"""Products that are wrong, not finite or not repeatable never give a false success."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status, solve
from tests.support.backends import Backend
from tests.support.harness import (
    Counted,
    M,
    N,
    any_ending,
    ending,
    is_single,
    on_host,
    radius_at,
    small,
)
from tests.support.oracle import (
    Oracle,
    assert_promises,
    example,
    norm,
    random_problem,
    relative_error,
)


def outcome(backend, operator, A, b, radius, **options):
    """The result, which keeps the promises for the true A, whatever its status."""
    with any_ending():
        result = on_host(backend, solve(operator, backend.asarray(b), radius, **options))
    assert_promises(result, result.x, A, b, radius, options.get("rtol"))
    return result


def with_adjoint(backend, A, wrong):
    return Operator(Counted(backend, A).matvec, Counted(backend, wrong).matvec)


WRONG_ADJOINTS = {
    "scaled": lambda A: 1.05 * A.conj().T,
    "negated": lambda A: -A.conj().T,
    "zero": lambda A: 0 * A.T,
    "not conjugated": lambda A: A.T,
    "shifted": lambda A: np.roll(A.conj().T, 1, axis=0),
}


@pytest.mark.parametrize("mistake", WRONG_ADJOINTS)
def test_a_wrong_adjoint_is_named(backend, mistake):
    A, b = small(backend, "complex")
    operator = with_adjoint(backend, A, WRONG_ADJOINTS[mistake](A))
    with ending(Status.BAD_ADJOINT):
        result = on_host(backend, solve(operator, backend.asarray(b), 1.0))
    assert (result.status, result.success) == (Status.BAD_ADJOINT, False)
    assert "rmatvec" in result.message
    assert result.products <= 5
    assert_promises(result, result.x, A, b, 1.0)


@pytest.mark.parametrize("mistake", WRONG_ADJOINTS)
def test_a_wrong_adjoint_gives_no_point_worse_than_zero(mistake):
    A, b = random_problem(M, N, "complex128")
    operator = with_adjoint(Backend(), A, WRONG_ADJOINTS[mistake](A))
    assert norm(A @ outcome(Backend(), operator, A, b, 1.0).x - b) <= norm(b)


def test_a_wrong_adjoint_is_found_when_the_first_step_converges():
    with ending(Status.BAD_ADJOINT):
        solve(Operator(lambda x: x, lambda y: 1.05 * y), np.ones(M), 1.0)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("seed", range(4))
def test_a_true_adjoint_is_not_blamed_when_b_is_almost_outside_the_range(dtype, seed):
    A, b = random_problem(60, 40, dtype, seed=seed)
    image = A @ Oracle(A, b).tikhonov(0.0)
    b = (b - image + image * 10 * np.finfo(dtype).eps ** (1 / 2 + seed / 6)).astype(dtype)
    assert outcome(Backend(), Counted(Backend(), A), A, b, 1.0).success


def spoilt_at(bad_call, value):
    return lambda call, product: product * value if call == bad_call else product


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_product_that_is_not_finite(backend, value):
    A, b = small(backend)
    last = solve(Counted(backend, A), backend.asarray(b), 1.0).products
    for call in (1, 2, 7, last):
        with ending(Status.NOT_FINITE):
            result = solve(Counted(backend, A, spoilt_at(call, value)), backend.asarray(b), 1.0)
        assert result.status is Status.NOT_FINITE
        assert result.products <= call + 3 + backend.ahead
        assert_promises(result, backend.result(result.x), A, b, 1.0)


@pytest.mark.parametrize("radius", [5.0, np.inf])
@pytest.mark.parametrize("max_vectors", [None, 0, 5, 14])
def test_one_nan_at_each_call_in_turn(max_vectors, radius):
    """The calls include those of a second pass and of the last check."""
    backend, (A, b) = Backend(), random_problem(30, 20, cond=4)
    last = solve(Counted(backend, A), b, radius, max_vectors=max_vectors).products
    for call in range(1, last + 1):

        def spoil(now, product, call=call):
            product[-1] = np.nan if now == call else product[-1]
            return product

        result = outcome(backend, Counted(backend, A, spoil), A, b, radius, max_vectors=max_vectors)
        assert result.status is Status.NOT_FINITE, call


def test_a_late_nan_leaves_the_progress_so_far():
    backend, (A, b) = Backend(), example()
    result = outcome(backend, Counted(backend, A, spoilt_at(80, np.nan)), A, b, 1.0)
    assert (result.status, result.iterations) == (Status.NOT_FINITE, 39)
    assert result.residual_norm == pytest.approx(norm(A @ result.x - b))
    assert result.residual_norm < 6.55


@pytest.mark.parametrize("form", ["dense", "coo"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite(backend, value, form):
    A, b = small(backend)
    A[3, 2] = value
    matrix = backend.asarray(A) if form == "dense" else backend.sparse(A, form)
    with ending(Status.NOT_FINITE):
        result = solve(matrix, backend.asarray(b), 1.0)
    assert not backend.result(result.x).any()


def jitter(backend, size, dtype, seed=0):
    rng = np.random.default_rng(seed)

    def spoil(call, product):
        factors = 1 + size * rng.standard_normal(tuple(product.shape))
        return product * backend.asarray(factors.astype(dtype))

    return spoil


@pytest.mark.parametrize("max_vectors", [None, 0])
def test_products_that_vary_between_calls(backend, max_vectors):
    A, b = small(backend)
    operator = Counted(backend, A, jitter(backend, 1e-7, b.dtype))
    result = outcome(backend, operator, A, b, 1.0, max_vectors=max_vectors)
    assert result.status in (Status.CONVERGED, Status.INACCURATE)
    assert result.success or not is_single(b)
    assert relative_error(result.x, Oracle(A, b).solve(1.0)[0]) < 1e-5


@pytest.mark.parametrize("max_vectors", [None, 0, 5, 16])
@pytest.mark.parametrize("size", [1e-7, 1e-10])
def test_varying_products_over_many_iterations(size, max_vectors):
    """Lost orthogonality magnifies the differences, so a second pass may well fail."""
    backend, (A, b) = Backend(), random_problem(60, 40, cond=30)
    for fraction in (0.7, 2.0):
        operator = Counted(backend, A, jitter(backend, size, b.dtype))
        options = {"max_vectors": max_vectors, "rtol": 1e-6}
        result = outcome(backend, operator, A, b, radius_at(A, b, fraction), **options)
        second_pass = max_vectors in (0, 5) and fraction < 1
        assert result.success or (second_pass and result.status is Status.INACCURATE)
        assert result.residual_norm == pytest.approx(norm(A @ result.x - b), rel=1e-5)


@pytest.mark.parametrize("max_vectors", [None, 0, 16])
def test_success_is_true_at_every_level_of_noise(max_vectors):
    """A path measures some of its answers only, and must not trust the others too far."""
    backend, (A, b), statuses = Backend(), random_problem(30, 20), set()
    radii = radius_at(A, b, 1) * np.array([0.01, 0.5, 0.9])
    for size in np.geomspace(1e-9, 1e-5, 9):
        operator = Counted(backend, A, jitter(backend, size, b.dtype))
        with any_ending():
            results = Solver(operator, b, max_vectors=max_vectors).path(radii)
        for result, radius in zip(results, radii, strict=True):
            assert_promises(result, result.x, A, b, radius)
            statuses.add(result.status)
    assert statuses == {Status.CONVERGED, Status.INACCURATE}


def test_a_measured_answer_does_not_vouch_for_a_longer_one():
    """One bad product weighs little on a small x, and much on a large x from the same space."""
    A, b = random_problem(M, N)
    solver = Solver(Counted(Backend(), A, spoilt_at(10, 1.001)), b, min_iter=3 * N)
    first = solver.solve(1e-3)
    with ending(Status.INACCURATE):
        second = solver.solve(5.0)
    assert (first.success, first.iterations) == (True, second.iterations)


def test_a_measured_answer_does_not_vouch_for_a_second_pass():
    A, b = random_problem(M, N)
    calls = solve(Counted(Backend(), A), b, np.inf, max_vectors=0).products
    solver = Solver(Counted(Backend(), A, spoilt_at(calls + 3, 1.001)), b, max_vectors=0)
    assert solver.solve(np.inf).success
    with ending(Status.INACCURATE):
        solver.solve(1.0)


def test_an_operator_that_changes_on_the_way_is_inaccurate(backend):
    A, b = small(backend)
    operator = Counted(backend, A, lambda call, product: product * (1.01 if call > 5 else 1.0))
    with ending(Status.INACCURATE):
        result = solve(operator, backend.asarray(b), 1.0)
    assert result.status is Status.INACCURATE
    assert_promises(result, backend.result(result.x), A, b, 1.0)


@pytest.mark.parametrize("max_vectors", [0, 3])
def test_a_second_pass_whose_products_vanish(max_vectors):
    backend, (A, b) = Backend(), example()
    first = 2 * solve(A, b, 1.0, max_vectors=0).iterations + 1
    operator = Counted(backend, A, lambda call, product: product * (call <= first))
    assert not outcome(backend, operator, A, b, 1.0, max_vectors=max_vectors).success
