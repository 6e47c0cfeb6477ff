"""`least_squares`, on problems whose minimisers are known."""

import runpy
from itertools import count, pairwise
from math import inf, nan, pi
from pathlib import Path

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, ConvergenceWarning
from tests.support.backends import BACKENDS
from tests.support.oracle import random_problem
from tests.support.process import run

torch = pytest.importorskip("torch")

from torch import exp, stack  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from lstr_xp.torch import _linear, least_squares  # noqa: E402


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


T = torch.linspace(0, 2, 12, dtype=torch.float64)


def rosenbrock(p):
    return stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])


def decay(p):
    return p[0] * exp(-p[1] * T) - 3 * exp(-1.5 * T)


def helix(p):
    turns = torch.atan2(-p[1], -p[0]) / (2 * pi) + 0.5
    return stack([10 * (p[2] - 10 * (turns - 0.5)), 10 * (p[:2].norm() - 1), p[2]])


def singular(p):
    a, b, c, d = p
    return stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def fitted(fn, start, **options):
    fit = least_squares(fn, start, **options)
    assert fit.success
    return fit


def failed(fn, start, message, **options):
    with pytest.warns(ConvergenceWarning, match=message) as caught:
        fit = least_squares(fn, start, **options)
    assert caught[0].filename == __file__
    assert not fit.success
    assert fit.x.isfinite().all()
    return fit


CASES = {
    "curved valley": (rosenbrock, (-1.2, 1), (1, 1)),
    "far start": (rosenbrock, (-120, 100), (1, 1)),
    "helix": (helix, (0.5, 1, 0), (-1, 0, 0)),
    "sizes 1e6 and 2e-6": (
        lambda p: stack([p[0] - 1e6, p[1] - 2e-6, p[0] * p[1] - 2]),
        (1, 1),
        (1e6, 2e-6),
    ),
    "one row dwarfs the other": (
        lambda p: stack([1e20 * (p[0] - 1), exp(p[1]) - 1]),
        (1, -3),
        (1, 0),
    ),
    "zero start, zero column": (decay, (0, 0), (3, 1.5)),
    "tiny start": (decay, (1e-30, 1e-30), (3, 1.5)),
    "tiny column": (
        lambda p: p[0] * exp(-p[1] * (1 + T)) + p[2] - 2 * exp(-1 - T),
        (1, 20, 1),
        (2, 1, 0),
    ),
    "a rate that would run away": (
        lambda p: p[0] * (1 - exp(-p[1] * 5 * T)) - 1e3 * (1 - exp(-2 * T)),
        (1, 1),
        (1e3, 0.4),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_minimisers(name, either_jacobian):
    fn, start, solution = CASES[name]
    fit = fitted(fn, vector(*start))
    assert_close(fit.x, vector(*solution), rtol=1e-7, atol=1e-13)
    assert fit.cost == pytest.approx(float(fn(fit.x).square().sum()) / 2, rel=1e-14, abs=0)


def test_a_singular_root_at_zero():
    assert fitted(singular, vector(3, -1, 0, 1).float()).x.abs().max() < 1e-5


@pytest.mark.parametrize("start", [(0, 0), (1, -1)])
def test_a_saddle_is_left(start, either_jacobian):
    fit = fitted(lambda p: p[0] * p[1] - vector(3, 5), vector(*start))
    assert float(fit.x.prod()) == pytest.approx(4)


def test_a_minimiser_where_only_the_jacobian_vanishes(either_jacobian):
    fit = fitted(lambda p: (p - 2) ** 2 + 1, vector(5))
    assert fit.cost == pytest.approx(0.5, rel=4e-11)


def check_device(backend):
    for dtype in {"float32", "float64"} & set(backend.dtypes):
        t, start = (backend.asarray(np.array(a, dtype)) for a in (T.tolist(), [1, 0.1]))
        # Errors of either sign cancel, so the minimiser is known although the residual is not zero.
        y = stack([3 * exp(-1.5 * t) + error for error in (0.1, -0.1)])
        fit = fitted(lambda p, t=t, y=y: p[0] * exp(-p[1] * t) - y, start)
        rtol = np.finfo(dtype).eps ** (2 / 3)
        assert np.allclose(backend.result(fit.x, dtype), [3, 1.5], rtol=rtol, atol=0)
        assert backend.result(fit.covariance(), dtype).shape == (2, 2)
        upper = np.array([[9, 9], [2.5, 9], [9, 1]])
        many = least_squares(
            lambda p, t=t, y=y: p[:, :1] * exp(-p[:, 1:] * t) - y.mean(0),
            start.repeat(3, 1), batch=True, bounds=(0, upper),
        )  # fmt: skip
        x = backend.result(many.x, dtype)
        assert many.success.all() and np.allclose(x[0], [3, 1.5]) and (x[1, 0], x[2, 1]) == (2.5, 1)


def test_devices_and_precisions(backend):
    one = backend.asarray(np.ones((), "float32"))
    try:
        one.requires_grad_().exp().backward()
    except (AttributeError, RuntimeError):
        pytest.skip(
            "needs PyTorch's autograd, which a simulated device has only in its own process"
        )
    check_device(backend)


def test_the_simulated_device():
    BACKENDS["device32"]()  # skips if this PyTorch cannot simulate one
    run("""
from tests.torch.test_least_squares import BACKENDS, check_device, torch
backend = BACKENDS["device32"]()
torch.utils.rename_privateuse1_backend("privateuseone")
check_device(backend)
""")


@pytest.mark.parametrize(("units", "size"), [((-300, 300), 0), ((40, 0), 400), ((0, -40), -400)])
def test_units_do_not_matter(units, size):
    unit, start = 2 ** vector(*units), vector(1, 8)
    plain, scaled = (
        fitted(decay, start),
        fitted(lambda p: 2.0**size * decay(p / unit), start * unit),
    )
    assert_close(scaled.x / unit, plain.x, rtol=1e-13, atol=0)
    assert abs(scaled.iterations - plain.iterations) <= 1


@pytest.mark.parametrize(("cond", "spread"), [(10, 8), (1e5, 0)])
def test_many_parameters(cond, spread, either_jacobian):
    A, b = map(torch.from_numpy, random_problem(150, 60, cond=cond))
    unit = torch.logspace(-spread, spread, 60, dtype=A.dtype)
    fit = fitted(lambda p: A @ (p * unit) - b, torch.zeros_like(unit))
    expected = torch.linalg.lstsq(A, b).solution
    assert (fit.x * unit - expected).norm() <= 1e-7 * expected.norm()


@pytest.mark.parametrize("autoscale", [True, False])
def test_a_module_is_fitted_and_left_unchanged(autoscale, either_jacobian):
    torch.default_generator.manual_seed(0)
    nn, inputs = torch.nn, torch.randn(8, 2)
    module = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    params, targets = dict(module.named_parameters()), inputs.prod(1, keepdim=True)
    before = {name: p.detach().clone() for name, p in params.items()}
    fit = fitted(
        lambda p: torch.func.functional_call(module, p, inputs) - targets,
        params,
        autoscale=autoscale,
    )
    assert_close(params, before, rtol=0, atol=0)
    assert all(p.grad is None for p in params.values())
    assert not any(p.requires_grad for p in fit.x.values())
    module.load_state_dict(fit.x)
    assert_close(module(inputs), targets)


def test_without_autoscale_a_step_is_of_least_norm():
    fit = fitted(lambda p: p @ vector(3, 4) - 25, vector(0, 0), autoscale=False)
    assert_close(fit.x, vector(3, 4))


def test_a_pytree_keeps_its_structure_and_dtypes(either_jacobian):
    goal = {"z": torch.tensor([1 + 2j]), "rest": (vector(3, 4)[None], torch.tensor(7.0))}
    start = {"z": torch.tensor([1 + 0j]), "rest": (vector(1, 1)[None], torch.tensor(7.0))}
    fit = fitted(lambda p: [p["z"] ** 2 - goal["z"] ** 2, p["rest"][0] - goal["rest"][0]], start)
    assert_close(fit.x, goal, rtol=1e-6, atol=0)


def test_a_parameter_whose_column_is_rounding_error_stays(either_jacobian):
    def fn(p):
        y = p[0] * T.exp() + p[1]
        return y - y.mean() - (T - T.mean())

    e = T.exp() - T.exp().mean()
    with pytest.warns(AccuracyWarning, match=r"params\[1\] had no effect"):
        assert_close(fitted(fn, vector(1, 5)).x, vector(e @ T / (e @ e), 5))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_with_autograd_turned_off(mode, either_jacobian):
    with mode():
        y = vector(3, 5)
        assert_close(fitted(lambda p: y * p.exp() - 1, vector(1)).x.exp(), vector(8 / 34))


@pytest.mark.parametrize("bad", [nan, inf, 1e200])
def test_a_trial_that_is_not_finite_is_rejected(bad, either_jacobian):
    seen = []

    def fn(p):
        seen.append(p.item())
        return torch.where(p > 0, p.abs().log() + 5, bad)

    assert_close(fitted(fn, vector(1)).x, vector(-5).exp())
    assert min(seen) <= 0


def test_a_trial_whose_jacobian_is_not_finite_is_rejected():
    # The first step lands at −0.8, where the cost is lower but the backward gives NaN.
    fit = fitted(lambda p: torch.where(p > 0, p.sqrt(), 0) - 0.1, vector(1))
    assert_close(fit.x, vector(0.01))


def test_a_rejected_step_reuses_the_krylov_space(monkeypatch):
    A, b = map(torch.from_numpy, random_problem(30, 12))
    products, run = [], _linear.KrylovSession.run

    def counted(self, goals):
        results = run(self, goals)
        products.append(results[0].products)
        return results

    def fn(p):
        return A @ p - b + (nan if p.norm() > 1e-2 else 0)

    monkeypatch.setattr(_linear.KrylovSession, "run", counted)
    monkeypatch.setattr("lstr_xp.torch._model.SHORT", 0)
    fit = least_squares(fn, torch.zeros(12).double(), callback=lambda state: True)
    assert fit.evaluations > 4
    assert products[0] >= 24
    assert max(products[1:]) <= 2


class Backwards(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, g: -g)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda p: Backwards.apply(p) - 5, "No step lowers"),
        (lambda p: p - 5 + (nan if p > 2 else 0), "No step lowers"),
        (lambda p: p - 5 + 100 * (p > 2), "No step lowers"),
        (lambda p: (p - 2).relu() - 5, "plateau"),
        (lambda p: exp(-1e3 * p) - 5, "plateau"),
    ],
)
def test_a_dead_end_is_no_success(fn, message, either_jacobian):
    failed(fn, vector(1), message)


def test_the_callback_sees_each_step_and_the_counts_are_true():
    states, calls = [], []
    fit = fitted(lambda p: calls.append(1) or decay(p), vector(1, 8), callback=states.append)
    assert [state.iterations for state in states] == list(range(1, fit.iterations + 1))
    assert all(a.cost > b.cost and a.products < b.products for a, b in pairwise(states[:-1]))
    assert not any(state.success for state in states)
    assert states[-1].x.equal(fit.x)
    assert fit.evaluations == len(calls)
    assert repr(fit).startswith("FitResult(success=True, cost=")


def test_the_callback_may_stop_the_fit_and_cannot_spoil_it():
    def callback(state):
        state.x.fill_(nan)
        return state.iterations == 2

    fit = least_squares(rosenbrock, vector(-1.2, 1), callback=callback)
    assert (fit.iterations, fit.success, fit.message) == (2, False, "Stopped by the callback.")
    assert fit.x.isfinite().all()


@pytest.mark.parametrize("limit", [0, 2])
def test_the_iteration_limit(limit):
    assert failed(rosenbrock, vector(-1.2, 1), "max_iter", max_iter=limit).iterations == limit


@pytest.mark.parametrize("ticks", range(6))
def test_the_time_limit_is_no_success_wherever_it_falls(ticks, monkeypatch, either_jacobian):
    monkeypatch.setattr("lstr_xp._settings.monotonic", count().__next__)
    failed(rosenbrock, vector(-1.2, 1), "time_limit", time_limit=ticks)


def test_rtol_trades_digits_for_steps():
    def fn(p):
        return decay(p) + (5 * T).cos()

    loose, tight = (fitted(fn, vector(1, 1), rtol=rtol) for rtol in (1e-2, 0))
    assert loose.iterations < tight.iterations
    assert loose.cost == pytest.approx(tight.cost, rel=1e-3)


def test_the_progress_bar(capsys):
    fitted(decay, vector(1, 1))
    assert capsys.readouterr() == ("", "")
    fit = fitted(decay, vector(1, 1), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert f"100% iteration {fit.iterations}  cost" in err
    assert err.endswith("\n")


def test_a_start_at_the_solution_takes_no_step():
    for fn in (lambda p: p - 1, lambda p: p - vector(0, 2)):
        fit = fitted(fn, start := vector(1))
        assert fit.iterations == 0
        assert fit.x.equal(start)
        assert fit.x.data_ptr() != start.data_ptr()


@pytest.mark.parametrize(
    ("fn", "start", "message"),
    [
        (torch.sin, nan, "params must be finite"),
        (torch.log, -1, r"fn\(params\) must be finite at the start"),
        (lambda p: p.sqrt() + 1, 0, "the Jacobian of fn must be finite"),
        (lambda p: p.detach(), 1, "does not depend on params"),
        (lambda p: p.expand(1 if p == 1 else 2), 1, r"changed its shape from \(1,\) to \(2,\)"),
    ],
)
def test_a_bad_problem(fn, start, message):
    with pytest.raises(ValueError, match=message):
        least_squares(fn, vector(start))


@pytest.mark.parametrize(
    "name", ["rtol", "max_iter", "time_limit", "autoscale", "callback", "progress", "batch"]
)
@pytest.mark.parametrize("value", [-1, "yes"])
def test_a_bad_option(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        least_squares(decay, vector(1, 1), **{name: value})


def test_the_network_example(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/fit_network.py"))
    example["main"](["--seconds", "0.1", "--width", "4", "--output", str(tmp_path / "fit.png")])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:4]]
    assert [row[0] for row in rows] == ["GaussNewton", "Adam", "L-BFGS"]
    assert all(0 < float(row[1]) < 1 for row in rows)
