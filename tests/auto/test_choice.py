"""How good the chosen multiplier is, and what it costs."""

import numpy as np
import pytest

from benchmarks import ill_posed
from lstr_xp import Operator, Solver
from lstr_xp._auto.spectrum import Quadrature
from lstr_xp._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from tests.auto.support import decaying, excess, gap, ridge

norm = np.linalg.norm


def chosen(A, b, **options):
    """`auto`'s result, which is that of `tikhonov` for at most three times the products."""
    result = Solver(A, b, **options).auto()
    told = Solver(A, b, **options).tikhonov(result.multiplier)
    assert result.success and result.products <= 3 * told.products
    assert norm(result.x - told.x) <= 1e-6 * norm(told.x)
    return result


def scene(size):
    t = ill_posed.midpoints(size)
    return 1 + (np.hypot(t - 0.4, t[:, None] - 0.5) < 0.25) + np.outer(t > 0.7, t < 0.6) / 2


def test_ill_posed_problems():
    names = "shaw", "phillips", "gravity", "heat", "baart", "foxgood", "deriv2", "wing"
    cases = [getattr(ill_posed, name)(60) for name in names]
    cases += ill_posed.blur(scene(32), ill_posed.gaussian(1.5)), ill_posed.tomography(scene(12), 9)
    ratios = []
    for seed, case in enumerate(cases):
        for level in (1e-3, 1e-2, 5e-2):
            b = case.data(level, seed)
            ratios.append(norm(chosen(case.A, b).x.ravel() - case.x.ravel()) / case.least_error(b))
    assert np.all(np.quantile(ratios, [0.5, 0.9, 1]) <= [1.1, 1.8, 4])


def test_a_large_mean_does_not_hide_the_picture():
    case, mean = ill_posed.blur(scene(32), ill_posed.gaussian(1.5)), 1000
    lifted = ill_posed.blur(scene(32) + mean, ill_posed.gaussian(1.5))
    b = case.data(1e-2, 0) + mean
    assert norm(chosen(lifted.A, b).x - lifted.x.reshape(b.shape)) < 1.5 * lifted.least_error(b)


@pytest.mark.parametrize(("name", "length"), [("coins", 13), ("hubble_deep_field", 3)])
def test_detail_at_the_zeros_of_a_motion_blur_is_not_taken_for_noise(name, length):
    pytest.importorskip("skimage")
    case = ill_posed.blur(ill_posed.picture(name, 80), ill_posed.motion(length))
    b = case.data(1e-3, 0)
    assert norm(chosen(case.A, b).x - case.x) < 4 * case.least_error(b)


def test_masked_data_are_not_taken_for_noise_free_ones():
    A, x, b = decaying()
    padded = np.vstack([A, np.zeros((2000, 40))]), np.r_[b, np.zeros(2000)]
    assert excess(chosen(*padded).x, A, x, b) < 1.2


@pytest.mark.parametrize("shape", [(120, 30), (50, 50), (30, 120), (40, 1)])
@pytest.mark.parametrize("level", [0.0, 0.05])
def test_well_posed(shape, level):
    rng = np.random.default_rng(1)
    case = ill_posed.dense(rng.standard_normal(shape), rng.standard_normal(shape[1]))
    b = case.data(level, 2)
    plain = norm(ridge(case.A, b, 0.0) - case.x)
    assert norm(chosen(case.A, b).x - case.x) <= 1.2 * plain + 1e-5 * norm(case.x)


@pytest.mark.parametrize(("dtype", "largest"), [("float64", 4), ("float32", 2)])
def test_an_unscaled_table_keeps_its_small_columns(dtype, largest):
    rng, units = np.random.default_rng(3), np.logspace(-3, largest, 6)
    A = (rng.standard_normal((200, 6)) + 1) * units
    b = A @ (1 / units) + 0.1 * rng.standard_normal(200)
    assert np.allclose(chosen(A.astype(dtype), b.astype(dtype)).x * units, 1, atol=0.05)


def test_pure_noise_is_not_fitted():
    A, b = decaying(200, 40)[0], np.random.default_rng(4).standard_normal(200)
    assert norm(chosen(A, b).x) < 1e-3 * norm(ridge(A, b, 0.0))


@pytest.mark.parametrize("n", [1, 2, 50])
def test_the_identity_returns_b(n):
    b = np.random.default_rng(5).standard_normal(n)
    assert gap(chosen(np.eye(n), b).x, b) < 1e-2


@pytest.mark.parametrize(("A", "b"), [(np.eye(3), np.zeros(3)), (np.zeros((3, 2)), np.ones(3))])
def test_nothing_to_fit(A, b):
    assert not chosen(A, b).x.any()


def test_a_real_x_from_complex_data():
    A, x, b = decaying()
    phases = np.exp(1j * np.arange(60))
    b = phases * (b + 1j * np.roll(b - A @ x, 1))
    operator = Operator(lambda v: phases * (A @ v), lambda u: A.T @ (u / phases).real)
    assert excess(chosen(operator, b).x, A, x, (b / phases).real) < 1.2


def test_a_long_bidiagonal_matrix_has_a_short_rule():
    matrix, rng = Bidiagonal(1.0), np.random.default_rng(6)
    for k in range(1, 2001):
        matrix.append(*(1 + 0.01 * rng.standard_normal(2)) / (1 + k / 100))
    nodes, weights, rest = Quadrature(matrix).spectrum(2000)
    assert len(nodes) < 100
    for lam in (3e-9, 3e-6, 3e-3, 3.0):
        damped = DampedLsqr(matrix, lam, 2000).objective  # e₁ᵀλ(BBᵀ + λI)⁻¹e₁
        assert lam / (nodes + lam) @ weights + rest == pytest.approx(damped, rel=1e-6)
