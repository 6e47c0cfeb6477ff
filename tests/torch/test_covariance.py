"""`FitResult.covariance`, against SciPy. NIST's deviations are in `test_nist.py`."""

import pickle

import numpy as np
import pytest

from lstr_xp import AccuracyWarning

torch = pytest.importorskip("torch")

from torch import exp, nn  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from lstr_xp.torch import least_squares  # noqa: E402
from tests.torch.test_least_squares import T, fitted, vector  # noqa: E402

Y = 3 * exp(-1.5 * T) + 0.05 * (9 * T).cos()


def decay(p):
    return p[0] * exp(-p[1] * T) - Y


@pytest.mark.parametrize("upper", [np.inf, 2.5])
def test_it_is_that_of_curve_fit(upper, either_jacobian):
    optimize = pytest.importorskip("scipy.optimize")
    _, expected = optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t),
        T.numpy(),
        Y.numpy(),
        (1, 1),
        bounds=(0, upper),
        ftol=1e-14,
    )
    assert fitted(decay, vector(1, 1), bounds=(0, upper)).covariance().numpy() == pytest.approx(
        expected, 1e-5
    )


def test_units_far_apart_are_not_taken_for_a_singularity():
    unit, plain = vector(1e-60, 1e60), fitted(decay, vector(1, 1)).covariance()
    assert_close(fitted(lambda p: decay(p / unit), unit).covariance() / unit / unit[:, None], plain)


def test_a_frozen_leaf_has_zeros():
    start = [vector(1), nn.Parameter(vector(0, 0), requires_grad=False), vector(1)]
    found = fitted(lambda p: decay([p[0], p[2]]) + p[1].sum(), start).covariance()
    assert_close(found[::3, ::3], fitted(decay, vector(1, 1)).covariance())
    assert found.shape == (4, 4) and found.count_nonzero() == 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_jacobian_is_named(dtype):
    fit = fitted(
        lambda p: decay(torch.stack([p[0] * p[2], p[1]])).to(dtype), torch.ones(3, dtype=dtype)
    )
    with pytest.warns(AccuracyWarning, match=r"singular.* params\[0\], params\[2\]\."):
        found = fit.covariance()
    assert found.dtype == dtype and found.isinf().sum() == 8
    assert float(found[1, 1]) == pytest.approx(
        float(fitted(decay, vector(1, 1)).covariance()[1, 1]) * 10 / 9, 1e-3
    )


def test_too_few_residuals():
    with pytest.warns(AccuracyWarning, match="2 residuals cannot show the noise"):
        assert fitted(lambda p: p - 2, vector(1, 1)).covariance().isinf().all()


def test_a_pickle_keeps_it_if_the_jacobian_was_formed(either_jacobian):
    fit = fitted(lambda p: decay(p), vector(1, 1))
    copy = pickle.loads(pickle.dumps(fit))
    if either_jacobian:
        assert_close(copy.covariance(), fit.covariance())
    else:
        with pytest.raises(RuntimeError, match="before pickling"):
            copy.covariance()


def test_data_that_change_after_the_fit(either_jacobian):
    y = torch.zeros_like(T)
    fit = fitted(lambda p: decay(p) - y, vector(1, 1))
    before = fit.covariance()
    y += 1
    if either_jacobian:
        assert_close(fit.covariance(), before)
    else:
        with pytest.raises(RuntimeError, match="fn has changed"):
            fit.covariance()


def test_equal_bounds_leave_a_parameter_out():
    lower, upper = vector(0, 0, 0).repeat(2, 1), torch.stack([vector(9, 9, 0), vector(9, 9, 9)])
    start = vector(1, 1, 0).repeat(2, 1)
    fit = least_squares(
        lambda p: decay(p.T[:, :, None]) + p[:, 2:], start, bounds=(lower, upper), batch=True
    )
    without = fitted(decay, vector(1, 1)).covariance()
    assert_close(fit.covariance()[0], nn.functional.pad(without, (0, 1, 0, 1)), rtol=1e-6, atol=0)
    assert (fit.covariance()[1].diagonal() > 0).all()
