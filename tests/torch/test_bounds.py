"""Fits within bounds, against SciPy."""

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, ConvergenceWarning

torch = pytest.importorskip("torch")

from torch import exp  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from lstr_xp.torch import least_squares  # noqa: E402
from tests.support import mgh  # noqa: E402
from tests.torch.test_least_squares import T, fitted, vector  # noqa: E402

optimize = pytest.importorskip("scipy.optimize")
Y = 3 * exp(-1.5 * T) + 0.5 + 0.05 * (9 * T).cos()


def decay(p):
    return p[0] * exp(-p[1] * T) + p[2] - Y


def watched(fn, lower, upper):
    def call(p):
        assert (lower <= p.detach().numpy()).all() and (p.detach().numpy() <= upper).all()
        return fn(p)

    return call


def oracle(fn, start, lower, upper):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    start = np.clip(start.numpy(), lower, upper)
    return optimize.least_squares(
        lambda p: fn(torch.tensor(p)).numpy(), start, bounds=(lower, upper), **tight
    )


@pytest.mark.parametrize(
    ("fn", "start", "lower", "upper"),
    [
        (decay, (1, 1, 0), 0, np.inf),
        (decay, (1, 1, 0), 0, [2.5, 9, 9]),
        (decay, (1, 1, 0), [0, 0, 0.8], [9, 1.2, 9]),
        (decay, (9, 9, 9), 0, 2),
        (mgh.rosenbrock, (2, 2), [-np.inf, 1.5], np.inf),
        (mgh.wood, (-3, -1, -3, -1), -5, [0.5, 9, 9, 0.2]),
        (mgh.broyden, (-1,) * 30, -0.65, np.linspace(-0.6, 0, 30)),
    ],
)
def test_scipys_minimiser(fn, start, lower, upper, either_jacobian):
    lower, upper, start = np.array(lower), np.array(upper), vector(*start)
    fit = fitted(watched(fn, lower, upper), start, bounds=(lower, upper))
    truth = oracle(fn, start, lower, upper)
    assert fit.cost <= truth.cost * (1 + 1e-9)
    assert fit.x.tolist() == pytest.approx(truth.x, abs=1e-5)
    assert (((fit.x.numpy() == lower) | (fit.x.numpy() == upper)) == (truth.active_mask != 0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_ill_conditioned_linear_fits(seed):
    from tests.support.oracle import random_problem

    A, b = random_problem(40, 15, cond=1e4, seed=seed)
    truth = optimize.lsq_linear(A, b, (0, 30), "bvls", tol=1e-14).x
    fit = fitted(lambda p: torch.tensor(A) @ p - torch.tensor(b), vector(*[1] * 15), bounds=(0, 30))
    assert fit.x.tolist() == pytest.approx(truth, abs=1e-5)


def test_trees_and_equal_bounds():
    def fn(p):
        return decay(torch.cat([p["shape"], p["rest"][0]]))

    start = {"shape": vector(1, 1), "rest": [vector(0)]}
    fit = fitted(fn, start, bounds=({"rest": 0.3}, {"shape": [2.5, np.inf], "rest": [0.3]}))
    rate = oracle(lambda p: decay(vector(2.5, p[0], 0.3)), vector(1), 0, 9).x[0]
    assert_close(fit.x, {"shape": vector(2.5, rate), "rest": [vector(0.3)]})


def test_single_precision_is_rounded_inwards():
    x = fitted(lambda p: p - torch.tensor([0.0, 1.0]), torch.ones(2), bounds=(0.7, 0.8)).x.tolist()
    assert 0.7 <= x[0] < 0.7 + 1e-7 and 0.8 - 1e-7 < x[1] <= 0.8


def test_a_height_on_its_bound_leaves_the_rate_undetermined():
    with pytest.warns(AccuracyWarning, match=r"params\[1\] had no effect"):
        fit = fitted(lambda p: p[0] * exp(-p[1] * T) + 1, vector(1, 1), bounds=(0, 5))
    assert fit.x[0] == 0


@pytest.mark.parametrize(
    ("bounds", "error", "text"),
    [
        ((1, 0), ValueError, r"bounds of params\['a'\] are crossed"),
        ((np.nan, None), ValueError, "no finite value"),
        (({"a": np.zeros(3)}, None), ValueError, r"shape \(3,\), but params\['a'\] has \(2,\)"),
        (({"c": 0}, None), ValueError, "has the key 'c', but params has not"),
        ((np.zeros(2), None), ValueError, "arranged like params"),
        ((0, None), TypeError, r"params\['z'\] is complex"),
        (({"a": "low"}, None), TypeError, "must be real numbers"),
        (0, TypeError, "must be a pair"),
    ],
)
def test_bad_bounds(bounds, error, text):
    with pytest.raises(error, match=text):
        least_squares(lambda p: p, {"a": vector(1, 1), "z": torch.tensor([1j])}, bounds=bounds)


@pytest.mark.parametrize(
    "model",
    [
        lambda p: p[0] ** 2 * T + p[1],
        lambda p: p[0] * (1 - exp(-p[1] * T)),
        lambda p: p[0] * (p[1] * T).sin(),
    ],
    ids=["square", "saturation", "sine"],
)
def test_a_saddle_on_the_bounds_is_left(model, either_jacobian):
    y = model(truth := vector(2, 0.5))
    assert_close(fitted(lambda p: model(p) - y, vector(0, 0), bounds=(0, None)).x, truth)


def test_a_bound_does_not_hide_a_parameter_that_autograd_cannot_see():
    def fn(p):
        return p[0] * exp(-p[1].item() * T) - Y

    with pytest.warns(ConvergenceWarning, match=r"params\[1\] had no effect"):
        assert not least_squares(fn, vector(1, 0), bounds=(0, None)).success


@pytest.mark.parametrize(("start", "slope", "solution"), [(0, 2, (4, 3)), (1, -2, (0, 1))])
def test_an_infinite_slope_on_a_bound(start, slope, solution):
    fit = fitted(lambda p: (p[0].sqrt() - slope) * T + p[1] - 3, vector(start, 0), bounds=(0, None))
    assert_close(fit.x, vector(*solution))
