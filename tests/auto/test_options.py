"""`auto` keeps the promises and the options of a solve."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status
from tests.auto.support import counted, decaying, excess, gap, ridge
from tests.basis.test_memory import peak_of

A, X, B = decaying()
FORMS = [{}, {"regularizer": np.diff(np.eye(40), axis=0)}, {"bounds": (-0.1, None)}]
each_form = pytest.mark.parametrize("form", FORMS, ids=["plain", "regularizer", "bounds"])


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_backends(backend, dtype):
    backend.spare(dtype == "complex128")
    A, x, b = decaying(24, 12, complex_=dtype == "complex128")
    result = Solver(*(backend.asarray(part.astype(dtype)) for part in (A, b))).auto()
    found = backend.result(result.x, dtype)
    assert result.success and gap(found, ridge(A, b, result.multiplier)) < 1e-2
    assert gap(found, x) < 1.5 * min(gap(ridge(A, b, lam), x) for lam in np.logspace(-7, 0, 30))


@each_form
@pytest.mark.parametrize(("a", "c"), [(1e-90, 3e40), (7e60, 1e-100)])
def test_units(a, c, form):
    form = {"bounds": (0, None)} if "bounds" in form else form
    first, second = Solver(A, B, **form).auto(), Solver(a * A, c * B, **form).auto()
    assert second.multiplier / a / a == pytest.approx(first.multiplier, rel=0.05 if form else 1e-6)


def test_a_multiplier_out_of_range_is_no_success():
    with pytest.warns(ConvergenceWarning):
        assert Solver(1e-170 * A, B).auto().status is Status.NOT_FINITE


@pytest.mark.parametrize("max_vectors", [0, 5, 14, None])
def test_windows_and_the_count_of_products(max_vectors):
    operator, calls = counted(A)
    result = Solver(operator, B, max_vectors=max_vectors).auto()
    assert result.products == len(calls) and excess(result.x, A, X, B) < 1.2
    told = Solver(operator, B, max_vectors=max_vectors).tikhonov(result.multiplier)
    assert gap(result.x, told.x) < 1e-12 and result.products <= 3 * told.products


def test_the_space_is_shared_and_has_no_say():
    fresh, used = Solver(A, B), Solver(A, B)
    first, _ = fresh.auto(), used.tikhonov(0.0)
    second = used.auto()
    assert second.multiplier == first.multiplier and second.products < 0.6 * first.products
    assert fresh.auto().products == fresh.tikhonov(first.multiplier).products == 0


def test_scale_and_center():
    scale, center = np.linspace(1, 3, 40), np.full(40, 0.1)
    result = Solver(A, B, scale=scale, center=center).auto()
    inner = Solver(A / scale, B - A @ center).auto()
    assert result.multiplier == pytest.approx(inner.multiplier)
    assert gap(result.x, center + inner.x / scale) < 1e-3


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_a_loose_tolerance_is_cheaper(rtol):
    result = Solver(A, B, rtol=rtol).auto()
    told = Solver(A, B, rtol=rtol).tikhonov(result.multiplier)
    assert result.products <= min(3 * told.products, Solver(A, B).auto().products - 1)


@each_form
@pytest.mark.parametrize(
    ("option", "status"),
    [
        ({"max_iter": 0}, Status.MAX_ITER),
        ({"max_iter": 4}, Status.MAX_ITER),
        ({"time_limit": 0.0}, Status.TIME_LIMIT),
    ],
)
def test_a_limit_is_reported(option, status, form):
    with pytest.warns(ConvergenceWarning, match="cut short"):
        result = Solver(A, B, **option, **form).auto()
    assert result.status is status and result.iterations <= 4
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ result.x - B))


@each_form
def test_the_callback_hears_each_iteration_once_and_can_stop_any(form):
    seen = []
    Solver(A, B, callback=lambda step: seen.append(step.iteration), **form).auto()
    assert seen == list(range(1, len(seen) + 1))
    for last in (3, len(seen) // 2):
        result = Solver(A, B, callback=lambda s, k=last: s.iteration == k, **form).auto()
        assert result.status is Status.CALLBACK and 0 < result.residual_norm < np.linalg.norm(B)


@each_form
def test_progress(capsys, form):
    result = Solver(A, B, progress=True, **form).auto()
    assert "100%" in capsys.readouterr().err
    assert result.multiplier == Solver(A, B, **form).auto().multiplier


def test_an_unmatched_pair():
    operator, calls = counted(A, A.T * (1 + 1e-3 * np.cos(np.arange(60))))
    result = Solver(operator, B).auto()
    assert result.success and result.products == len(calls) and excess(result.x, A, X, B) < 1.3


@each_form
def test_faulty_products(form):
    with pytest.warns(ConvergenceWarning):
        assert Solver(counted(A, 2 * A.T)[0], B, **form).auto().status is Status.BAD_ADJOINT
    operator, calls = counted(A)
    once = Operator(lambda v: operator.matvec(v) * (np.nan if len(calls) == 11 else 1), A.T.dot)
    with pytest.warns(ConvergenceWarning):
        assert Solver(once, B, **form).auto().status is Status.NOT_FINITE


@pytest.mark.parametrize(
    ("shape", "dtype", "decades"),
    [((12000, 60), "float64", 4), ((12000, 60), "float32", 3), ((60, 12000), "float64", 4)],
)
def test_a_matrix_that_is_reduced(shape, dtype, decades):
    A, x, b = decaying(*shape, decades)
    solver = Solver(A.astype(dtype), b.astype(dtype))
    result = solver.auto()
    assert solver._session.factor_switch._reduction and excess(result.x, A, x, b) < 1.3
    told = Solver(A.astype(dtype), b.astype(dtype)).tikhonov(result.multiplier)
    assert gap(result.x, told.x) < 1e-3 and result.products <= 3 * told.products


def test_memory_is_fixed():
    n, rng = 50_000, np.random.default_rng(0)
    d = np.logspace(0, -2, n)
    b = d * rng.standard_normal(n) + 0.1 * rng.standard_normal(n)
    solver = Solver(Operator(lambda v: d * v, lambda u: d * u), b, max_vectors=16)
    solver.tikhonov(1e6)  # whatever is compiled or imported
    result, peak = peak_of(solver.auto)
    assert result.iterations > 50 and result.multiplier == pytest.approx(0.01, rel=0.3)
    assert peak < (16 + 14) * 8 * n + 6e6  # the last is for the table of models


def test_the_gradient_treats_the_multiplier_as_a_constant():
    torch = pytest.importorskip("torch")
    b = torch.tensor(B, requires_grad=True)
    result = Solver(torch.tensor(A), b).auto()
    result.x.sum().backward()
    wanted = A @ np.linalg.solve(A.T @ A + result.multiplier * np.eye(40), np.ones(40))
    assert gap(b.grad.numpy(), wanted) < 1e-5
