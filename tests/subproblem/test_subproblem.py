"""The bidiagonal problem and its secular equations, against dense linear algebra."""

import numpy as np
import pytest

from lstr_xp._basis.compression import Compression
from lstr_xp._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from lstr_xp._subproblem.errors import gauss_radau_bound
from lstr_xp._subproblem.goal import NoiseNorm, Radius
from lstr_xp._subproblem.secular import EXACT_MISS, find_root
from tests.support.oracle import Oracle, norm, relative_error


def bidiagonal(k, decay=0.8, seed=0):
    """The matrix as the solver holds it, then as an array with the next column, and e₁."""
    rng = np.random.default_rng(seed)
    alpha, beta = (decay ** np.arange(k + 1) * rng.uniform(0.5, 1, k + 1) for _ in range(2))
    alpha[0] = 1.0
    matrix = Bidiagonal(1.0)
    for column in zip(beta[:k].tolist(), alpha[1:].tolist(), strict=True):
        matrix.append(*column)
    return matrix, np.diag(alpha) + np.diag(beta[:k], -1), np.eye(k + 1)[0]


@pytest.mark.parametrize("multiplier", [0.0, 1e-9, 0.01, 1e6])
@pytest.mark.parametrize("k", [1, 2, 15])
def test_the_recurrences(k, multiplier):
    matrix, full, e = bidiagonal(k)
    B, p = full[:, :k], DampedLsqr(matrix, multiplier, k)
    y, inverse = Oracle(B, e).tikhonov(multiplier), np.linalg.inv(B.T @ B + multiplier * np.eye(k))
    assert relative_error(p.solution(), y) < 1e-11
    assert relative_error(p.derivative(p.solution()), -inverse @ y) < 1e-9
    assert p.inverse_quotient() == pytest.approx(y @ inverse @ y / (y @ y), rel=1e-9)
    assert (p.y_squared, p.residual_squared) == pytest.approx(
        (y @ y, norm(B @ y - e) ** 2), rel=1e-9
    )
    assert p.objective_decrease + p.objective == pytest.approx(1, rel=1e-14)
    gradient = full.T @ (B @ y - e) + multiplier * np.append(y, 0)
    assert p.gradient == pytest.approx(norm(gradient), rel=1e-8, abs=1e-14)
    assert p.inverse_norm() >= np.linalg.norm(inverse, 2) * (1 - 1e-9)
    assert matrix.norm <= np.linalg.norm(full, 2) * (1 + 1e-14) <= 2 * matrix.norm


@pytest.mark.parametrize("multiplier", [1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("k", [1, 2, 6])
def test_the_gauss_radau_bound(k, multiplier):
    """The whole problem has 30 columns, of which the iterate has seen k."""
    matrix, full, e = bidiagonal(30)
    p = DampedLsqr(matrix, multiplier, k)
    y = np.pad(p.solution(), (0, 31 - k))
    gradient = full.T @ (full @ y - e) + multiplier * y
    square = full[: k + 1, : k + 1]  # the next column without its β
    energy = gradient[k] ** 2 * np.linalg.inv(square.T @ square + multiplier * np.eye(k + 1))[k, k]
    assert gauss_radau_bound(p) == pytest.approx((energy / multiplier) ** 0.5 / norm(y), rel=1e-6)
    assert gauss_radau_bound(p) >= norm(Oracle(full, e).tikhonov(multiplier) - y) / norm(y)


def test_one_column_at_a_time_gives_the_same_bits():
    matrix = bidiagonal(15)[0]
    stepwise, whole = DampedLsqr(matrix, 0.01), DampedLsqr(matrix, 0.01, 15)
    for k in range(1, 16):
        stepwise.advance(k)
    assert (stepwise.solution(), stepwise.gradient) == (whole.solution(), whole.gradient)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_a_column_that_is_not_finite_is_left_out(value):
    matrix = bidiagonal(3)[0]
    assert not matrix.append(value, 1.0)
    assert not matrix.append(1.0, value)
    assert (matrix.k, len(matrix.alpha), len(matrix.beta)) == (3, 4, 3)


@pytest.mark.parametrize("start", [0.0, 1e-3, 1.0, 1.9], ids="{} of the root".format)
@pytest.mark.parametrize("multiplier", [1e-12, 1e-6, 1e-2, 1e3])
@pytest.mark.parametrize("kind", [Radius, NoiseNorm])
def test_newton_finds_the_root_from_either_side(kind, multiplier, start):
    matrix, full, e = bidiagonal(30, decay=0.6)
    oracle = Oracle(full[:, :30], e)
    y = oracle.tikhonov(multiplier)
    goal = kind(norm(y) if kind is Radius else oracle.residual(y))
    root = find_root(goal, DampedLsqr(matrix, start * multiplier, 30), EXACT_MISS)
    assert root.found
    assert root.newton_steps <= 30
    assert root.iterate.multiplier + root.correction == pytest.approx(multiplier, rel=1e-7, abs=0)


def test_a_radius_that_does_not_bind_has_no_multiplier():
    root = find_root(Radius(1e9), DampedLsqr(bidiagonal(5)[0], 0.0, 5), EXACT_MISS)
    assert (root.found, root.iterate.multiplier, root.correction, root.newton_steps) == (
        True,
        0,
        0,
        0,
    )


def test_a_limit_on_newton_s_steps_is_reported():
    root = find_root(
        Radius(1.0), DampedLsqr(bidiagonal(30, 0.6)[0], 0.0, 30), EXACT_MISS, max_steps=1
    )
    assert (root.found, root.newton_steps) == (False, 1)


@pytest.mark.parametrize("kind", [Radius, NoiseNorm])
def test_the_bounds_from_an_early_space_hold_for_the_final_multiplier(kind):
    matrix, full, e = bidiagonal(30)
    oracle, final, verdicts = Oracle(full[:, :30], e), 1e-3, set()
    y = oracle.tikhonov(final)
    goal = kind(norm(y) if kind is Radius else oracle.residual(y))
    assert goal.min_multiplier <= final <= goal.max_multiplier
    for k in (2, 6, 12, 20):
        for lam in np.geomspace(1e-8, 10, 50).tolist():
            p = DampedLsqr(matrix, lam, k)
            norms = lam, p.y_squared**0.5, p.residual_squared**0.5, p.gradient
            verdict = goal.is_lower_bound(*norms), goal.is_upper_bound(*norms)
            assert verdict in [(False, False), (lam < final, lam > final)]
            verdicts.add(verdict)
    assert len(verdicts) == 3


def test_a_window_keeps_the_final_solution_and_knows_what_it_lost():
    whole, full, e = bidiagonal(80, decay=0.95)
    B = full[:, :80]
    oracle = Oracle(B, e)
    y, other = oracle.tikhonov(1e-3), oracle.tikhonov(1e-2)
    matrix, C = Bidiagonal(1.0), np.zeros((0, 0))
    compression = Compression(matrix, 20, 2.0**-52, 1e-12)
    for k in range(10, 81, 10):
        for j in range(matrix.k, k):
            matrix.append(whole.beta[j], whole.alpha[j + 1])
        kept = compression.compress([Radius(norm(y))])
        C = np.vstack([C @ kept[:, :-10].T, kept[:, -10:].T])
    assert C.shape[1] < 20
    assert np.allclose(C.T @ C, np.eye(C.shape[1]), 0, 1e-13)
    assert np.allclose(compression.coordinates(y), C.T @ y, 0, 1e-13)
    assert relative_error(C @ C.T @ y, y) < 1e-11
    assert compression.covers(Radius(norm(y)))
    assert not compression.covers(Radius(norm(other)))
    lost = C @ C.T @ other - other
    change = norm(full.T @ (B @ lost) + 1e-2 * np.append(lost, 0))
    assert compression.loss(other, C.T @ other, 1e-2).gradient == pytest.approx(change, rel=1e-4)
