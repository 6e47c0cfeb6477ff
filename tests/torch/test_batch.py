"""`batch=True`, against single fits and a dense loop."""

import pickle

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, ConvergenceWarning

torch = pytest.importorskip("torch")

from torch import exp  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from benchmarks.fits import decays, dense_marquardt  # noqa: E402
from lstr_xp.torch import least_squares  # noqa: E402
from tests.torch.test_awkward import ThroughNumpy  # noqa: E402
from tests.torch.test_least_squares import T, fitted, vector  # noqa: E402


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # in the loop's jacfwd
def test_no_item_ends_above_a_dense_loop():
    model, y, start = decays(500)
    fit = least_squares(lambda p: model(p) - y, start, batch=True)
    assert fit.success.all() and fit.x.shape == (500, 3) and len(set(fit.iterations)) > 2
    assert (fit.cost <= dense_marquardt(model, y, start) * (1 + 1e-9)).all()
    assert fit.cost == pytest.approx((model(fit.x) - y).square().sum(1).numpy() / 2)
    assert repr(pickle.loads(pickle.dumps(fit))).startswith("FitResult(500 of 500 succeeded")


@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("bounded", [False, True])
def test_each_item_is_its_single_fit(count, bounded):
    model, y, start = decays(count)
    upper = torch.linspace(1.2, 3, count, dtype=y.dtype)[:, None].expand(-1, 3) if bounded else None

    def fn(p):
        assert upper is None or ((p <= upper) & (p >= 0)).all()
        return model(p) - y

    fit = least_squares(fn, start, batch=True, bounds=(0, upper) if bounded else None)
    for i in range(0, count, 2):
        one = fitted(
            lambda p, i=i: model(p) - y[i], start[i], bounds=(0, upper[i]) if bounded else None
        )
        assert_close(fit.x[i], one.x)
        assert_close(fit.covariance()[i], one.covariance())


def test_a_faint_curve_beside_a_bright_one():
    t, heights, rates = T.float(), torch.tensor([[1e4], [1.0]]), torch.tensor([[0.5], [2.0]])
    y = heights * exp(-rates * t)
    start = {"height": heights / 2, "rate": torch.ones(2, 1)}
    fit = least_squares(lambda p: [p["height"] * exp(-p["rate"] * t) - y], start, batch=True)
    assert_close(fit.x, {"height": heights, "rate": rates})


def test_a_failed_item_spoils_no_other():
    model, y, start = decays(12)
    sound = least_squares(lambda p: model(p) - y, start, batch=True)
    y, start = y.clone(), start.clone()
    y[1, 3], start[4, 0], start[7, 1], y[9] = np.nan, np.inf, 1e5, 1e200 * y[9]
    with pytest.warns(ConvergenceWarning, match="of 12 items. Item 1: The parameters, the resid"):
        fit = least_squares(lambda p: model(p) - y, start, batch=True, max_iter=30)
    others = [i for i in range(12) if i not in (1, 4, 7, 9)]
    assert fit.success[others].all() and not fit.success[[1, 4, 7]].any()
    assert "params[:, 1] had no effect" in fit.message[7]
    assert_close(fit.x[others], sound.x[others])
    with pytest.warns(AccuracyWarning, match="singular"):
        covariance = fit.covariance()
    assert covariance[1].isnan().all() and covariance[others].isfinite().all()


def test_saddles_roots_and_limits_are_each_items_own():
    y = torch.tensor([[3.0, 5], [4, 4], [3, 5]], dtype=torch.float64)
    start = torch.tensor([[0.0, 0], [2, 2], [1, 9]], dtype=torch.float64)
    fit = least_squares(lambda p: p.prod(1, keepdim=True) - y, start, batch=True)
    assert_close(fit.x.prod(1), vector(4, 4, 4))
    assert fit.iterations[1] == 0 and "zero" in fit.message[1]
    with pytest.warns(ConvergenceWarning, match="2 of 3 items"):
        least_squares(lambda p: p.prod(1, keepdim=True) - y, start, batch=True, max_iter=0)


def test_the_callback_and_progress(capsys):
    (model, y, start), states = decays(10), []
    fit = least_squares(
        lambda p: model(p) - y, start, batch=True, callback=states.append, progress=True
    )
    assert "of 10 fits" in capsys.readouterr().err and len(states) >= fit.iterations.max()
    stopped = least_squares(lambda p: model(p) - y, start, batch=True, callback=lambda state: True)
    assert stopped.message == ("Stopped by the callback.",) * 10
    assert_close(stopped.x, states[0].x)


def test_many_parameters_for_each_item():
    targets = torch.rand(2, 110, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    fit = least_squares(
        lambda p: [p.exp() - targets - 1, p.exp() - targets - 2], 0 * targets, batch=True
    )
    assert_close(fit.x.exp(), targets + 1.5)


@pytest.mark.parametrize(
    ("fn", "params", "text"),
    [
        (lambda p: p - p.mean(0) + 1, torch.ones(4, 2), "items must be independent"),
        (lambda p: p[:3], torch.ones(4, 2), "has 3 items, params 4"),
        (lambda p: p.sum(), torch.ones(4, 2), r"fn\(params\) has shape \(\)"),
        (sum, [torch.ones(4), torch.ones(1)], r"params\[1\] has shape \(1,\)"),
    ],
)
def test_a_bad_batch(fn, params, text):
    with pytest.raises(ValueError, match=text):
        least_squares(fn, params, batch=True)


def test_an_item_with_nan_does_not_hide_a_backward_that_has_no_derivative():
    rates, times = vector(1, 2, 3)[:, None], T.repeat(3, 1)
    times[1, 4] = np.nan

    def fn(k):
        return ThroughNumpy.apply(-k * times) - exp(-rates * T)

    with pytest.warns(ConvergenceWarning, match="1 of 3 items. Item 1"):
        fit = least_squares(fn, torch.full_like(rates, 1.5), batch=True)
    assert_close(fit.x[::2], rates[::2])
