"""Pairs that nearly match, products of limited precision, and the advice that each is given."""

import re

import numpy as np
import pytest

from lstr_xp import (
    AccuracyWarning,
    ConvergenceWarning,
    Operator,
    Solver,
    Status,
    solve,
    solve_batch,
)
from tests.support.backends import Backend
from tests.support.harness import Counted, any_ending, on_host, radius_at, small
from tests.support.oracle import Oracle, norm, random_problem, relative_error


def pair(backend, A, other):
    return Operator(Counted(backend, A).matvec, Counted(backend, other).rmatvec)


def perturbed(A, size):
    return (A * (1 + size * np.random.default_rng(5).standard_normal(A.shape))).astype(A.dtype)


def advised_rtol(result):
    return float(re.search(r"rtol=(1e-\d+)", result.message)[1])


@pytest.fixture(scope="module", params=[True, False], ids=["circle", "square"])
def scanner(request):
    """scikit-image's projector with its unfiltered back-projector, an image, and noisy data."""
    pytest.importorskip("skimage")
    from skimage import data, transform

    how = {"theta": np.linspace(0, 180, 24, endpoint=False), "circle": request.param}
    A = Operator(
        lambda x: transform.radon(x, **how),
        lambda y: transform.iradon(y, filter_name=None, output_size=24, **how) * (48 / np.pi),
    )
    image = np.pad(transform.resize(data.shepp_logan_phantom(), (20, 20)), 2)
    b = A.matvec(image)
    noise = 0.02 * b.std() * np.random.default_rng(0).standard_normal(b.shape)
    return A, image, b + noise, norm(noise)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_projector_pair_is_solved(scanner, dtype):
    A, image, b, noise = scanner
    solver = Solver(A, b.astype(dtype))
    bounded, fitted = solver.solve(0.97 * norm(image)), solver.discrepancy(noise)
    assert norm(A.matvec(fitted.x) - b) == pytest.approx(noise, rel=1.1e-3)
    for result in (bounded, fitted):
        assert result.status is Status.CONVERGED
        assert relative_error(result.x, image) < 0.15
        assert result.error_bound == np.inf


def test_a_near_match_meets_the_tolerance_of_its_own_gradient(backend):
    A, b = small(backend)
    other = perturbed(A, 1e-3)
    result = on_host(backend, solve(pair(backend, A, other), backend.asarray(b), 1.0))
    gradient = other.T @ (A @ result.x - b) + result.multiplier * result.x
    assert result.success
    assert "differs from the adjoint" in result.message
    assert norm(gradient) < 10 * max(1.5e-8, 10 * np.finfo(b.dtype).eps) * norm(A.T @ b)
    assert relative_error(result.x, Oracle(A, b).solve(1.0)[0]) < 1e-2


@pytest.mark.parametrize("factor", [1.05, 0.5, -1.0, 60.0])
def test_a_constant_factor_is_named(backend, factor):
    A, b = small(backend)
    with pytest.warns(ConvergenceWarning, match="mismatch is .* constant factor"):
        refused = solve(pair(backend, A, factor * A), backend.asarray(b), 1.0)
    found = float(re.search(r"result by (\S+)\.$", refused.message)[1])
    assert (refused.status, found) == (Status.BAD_ADJOINT, pytest.approx(factor, rel=1e-4))
    x = solve(pair(backend, A, factor / found * A), backend.asarray(b), 1.0).x
    assert relative_error(backend.result(x), Oracle(A, b).solve(1.0)[0]) < 1e-3


@pytest.mark.parametrize("factor", [1.001, 0.9999])
def test_a_small_constant_factor_is_no_near_match(factor):
    A, b = random_problem(60, 40, cond=100)
    with pytest.warns(ConvergenceWarning, match=f"result by {factor}.$"):
        assert solve(pair(Backend(), A, factor * A), b, np.inf).status is Status.BAD_ADJOINT


def test_a_refused_pair_may_go_on():
    (A, b), backend = random_problem(30, 20), Backend()
    other = perturbed(A, 0.2)
    with pytest.warns(ConvergenceWarning, match="mismatch is .* check_adjoint=False"):
        refused = solve(pair(backend, A, other), b, 1.0)
    assert "constant" not in refused.message
    batched = Operator(lambda x: x @ A.T, lambda y: y @ other)
    for result in (
        solve(pair(backend, A, other), b, 1.0, check_adjoint=False),
        solve_batch(batched, np.stack([b, b]), 1.0, check_adjoint=False)[1],
    ):
        gradient = other.T @ (A @ result.x - b) + result.multiplier * result.x
        assert (result.success, result.error_bound) == (True, np.inf)
        assert norm(gradient) < 1.5e-7 * norm(A.T @ b)


def test_a_hopeless_pair_that_goes_on_has_no_success():
    A, b = random_problem(30, 20)
    with pytest.warns(ConvergenceWarning, match="divide the adjoint's result by -1"):
        assert not solve(pair(Backend(), A, -A), b, 1.0, check_adjoint=False, max_iter=99).success


@pytest.fixture
def picture():
    pytest.importorskip("scipy")
    t = np.linspace(0, 3, 24)
    return 2 + np.outer(np.sin(t), np.cos(2 * t))


def blur(width, mode):
    from scipy.ndimage import gaussian_filter

    return lambda x: gaussian_filter(x, width, mode=mode)


def test_a_filter_that_is_not_its_own_adjoint(picture):
    mirror, radius = blur(2, "mirror"), 0.9 * norm(picture)
    with pytest.warns(AccuracyWarning, match="Correct rmatvec, or .* check_adjoint=False"):
        solve(Operator(mirror, mirror), mirror(picture), radius)
    assert solve(Operator(mirror, mirror), mirror(picture), radius, check_adjoint=False).success


@pytest.mark.parametrize("check_adjoint", [True, False])
@pytest.mark.parametrize("level", [0.01, 0.2])
@pytest.mark.parametrize("excess", [1.02, 1.3])
def test_discrepancy_succeeds_only_at_the_noise_norm(picture, excess, level, check_adjoint):
    A = Operator(blur(1, "reflect"), blur(excess, "reflect"))
    noise = level * np.random.default_rng(0).standard_normal(picture.shape)
    b = A.matvec(picture) + noise
    with any_ending():
        result = Solver(A, b, check_adjoint=check_adjoint, max_iter=300).discrepancy(norm(noise))
    assert result.success or excess > 1.1
    assert not result.success or norm(A.matvec(result.x) - b) == pytest.approx(norm(noise), 1.1e-3)


@pytest.mark.parametrize("rtol", [1e-2, 1e-1])
def test_a_loose_discrepancy_is_at_the_noise_norm(rtol):
    A, b = random_problem(60, 40, cond=1e4)
    result = Solver(A, b, rtol=rtol, reorthogonalize=False).discrepancy(0.7 * norm(b))
    assert norm(A @ result.x - b) == pytest.approx(0.7 * norm(b), rel=1.1e-3)


def ten_bits(x):
    mantissa, exponent = np.frexp(x)
    return np.ldexp(np.round(mantissa * 2**11) / 2**11, exponent).astype(x.dtype)


def coarse(backend, A):
    """A, with the argument of each product rounded as TF32 does."""

    def product(matrix):
        return lambda x: backend.asarray(matrix @ ten_bits(backend.to_numpy(x)))

    return Operator(product(A), product(A.T))


def test_rounded_products_succeed_at_their_own_precision(backend):
    A, b = random_problem(12, 8, "float32", cond=3)
    for radius in (1.0, np.inf):
        result = on_host(backend, solve(coarse(backend, A), backend.asarray(b), radius))
        error = relative_error(result.x, Oracle(A, b).solve(radius)[0])
        assert result.status is Status.CONVERGED
        assert re.search(r"limited precision of about \de-04", result.message)
        assert error < min(3e-3, result.error_bound)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounded_products_gather_no_null_vectors(dtype):
    A, b = random_problem(300, 200, dtype, cond=3, rank=120)
    noisy = Operator(lambda x: ten_bits(A @ x), lambda y: ten_bits(A.T @ y))
    assert relative_error(solve(noisy, b, np.inf).x, Oracle(A, b).tikhonov(0.0)) < 1e-2


def test_rounded_products_warn_where_x_needs_more():
    A, b = random_problem(12, 8, "float32", cond=1e3, seed=1)
    noisy = Operator(lambda x: ten_bits(A @ x), lambda y: ten_bits(A.T @ y))
    with pytest.warns(AccuracyWarning, match="at that precision"):
        solve(noisy, b, np.inf)
    assert relative_error(solve(noisy, b, 1.0).x, Oracle(A, b).solve(1.0)[0]) < 1e-2


def test_a_given_tolerance_is_not_raised():
    A, b = random_problem(60, 40, "float32")
    with pytest.warns(ConvergenceWarning, match="limited precision"):
        missed = solve(coarse(Backend(), A), b, 1.0, rtol=1e-6)
    assert missed.status is Status.INACCURATE
    assert solve(coarse(Backend(), A), b, 1.0, rtol=advised_rtol(missed)).success


@pytest.mark.parametrize("size", [1e-6, 1e-4])
@pytest.mark.parametrize("max_vectors", [None, 0])
def test_the_advice_for_products_that_vary_works(size, max_vectors):
    (A, b), rng = random_problem(60, 40, cond=30), np.random.default_rng(0)
    noisy = Counted(Backend(), A, lambda _, p: p * (1 + size * rng.standard_normal(p.shape)))
    radius = radius_at(A, b, 0.7)
    with pytest.warns(ConvergenceWarning):
        missed = solve(noisy, b, radius, max_vectors=max_vectors)
    assert ("max_vectors" in missed.message) is (max_vectors == 0)
    assert solve(noisy, b, radius, rtol=advised_rtol(missed), max_vectors=32).success


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_advice_for_an_unreachable_tolerance_works(dtype):
    A, b = random_problem(60, 40, dtype, cond=30)
    with pytest.warns(ConvergenceWarning):
        missed = solve(A, b, 5.0, rtol=0)
    assert ("double precision" in missed.message) is (dtype == "float32")
    assert solve(A, b, 5.0, rtol=advised_rtol(missed)).success


def test_the_advice_at_a_limit_works():
    A, b = random_problem(60, 40, cond=30)
    with any_ending():
        assert "Raise max_iter or rtol" in solve(A, b, 5.0, max_iter=8).message
        unfit = Solver(A, b).discrepancy(0.1)
    assert solve(A, b, 5.0, max_iter=80).success
    assert solve(A, b, 5.0, max_iter=8, rtol=0.1).success
    assert "Raise noise_norm above its residual_norm" in unfit.message
    assert Solver(A, b).discrepancy(1.01 * unfit.residual_norm).success


def test_products_that_are_not_linear_are_named():
    A, b = random_problem(60, 40)
    clipped = Operator(lambda x: A @ np.maximum(x, 0), lambda y: A.T @ y)
    shifted = Operator(lambda x: A @ x + 0.2, lambda y: A.T @ y)
    with any_ending():
        assert not solve(clipped, b, 1.0, check_adjoint=False, max_iter=99).success
        assert "not linear:" in solve(shifted, b, 1.0, check_adjoint=False, max_iter=99).message
