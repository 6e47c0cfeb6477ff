"""Limits, faults, copies and gradients, with a regulariser or bounds."""

import copy
import pickle

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status, solve
from tests.support import general
from tests.support.backends import Backend
from tests.support.general import General, difference
from tests.support.harness import Counted
from tests.support.oracle import random_problem, relative_error
from tests.support.tuning import always_tuned

from .problems import as_operator, blurred

A, B, NOISE = blurred()
L = difference(24)
FEATURES = {
    "regularizer": {"regularizer": L},
    "bounds": {"bounds": (0.1, None)},
    "both": {"regularizer": L, "bounds": (np.linspace(0, 0.2, 24), None)},
}


class Case:
    """The options, and the radius at which λ is 0.3."""

    def __init__(self, options):
        self.options = options
        self.oracle = General(A, B, options.get("regularizer"), options.get("bounds"))
        self.x = self.oracle.tikhonov(0.3)
        self.radius = self.oracle.penalty(self.x)

    def solve(self, matrix=A, **more):
        result = solve(matrix, B, self.radius, **self.options, **more)
        self.oracle.assert_promises(result, result.x, self.radius, more.get("rtol"))
        return result

    def fail(self, matrix=A, **more):
        with pytest.warns(ConvergenceWarning):
            return self.solve(matrix, **more)


@pytest.fixture(params=FEATURES)
def case(request):
    with general.without_dense():
        yield Case(FEATURES[request.param])


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_seeded_cases(first):
    assert [general.check(seed) for seed in range(first, first + 40)].count("right") >= 24


@pytest.mark.parametrize(
    "seed",
    [1410, 2032, 2329, 6471, 7836],
    ids=["still falling", "drift", "vertex", "flat path", "subnormal"],
)
def test_hard_seeded_cases(seed):
    assert general.check(seed) == "right"


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_tuned_path(dtype):
    (M, b), R = random_problem(12, 8, dtype), random_problem(9, 8, dtype, seed=1)[0]
    oracle = General(M, b, R, bounds := (0, None) if dtype == "float64" else None)
    with always_tuned():
        x = solve(
            M, b, oracle.penalty(truth := oracle.tikhonov(0.1)), regularizer=R, bounds=bounds
        ).x
    assert relative_error(x, truth) < 1e-6


def test_products_are_counted(case):
    counted = Counted(Backend(), A)
    assert case.solve(counted).products == counted.calls
    solver = Solver(counted := Counted(Backend(), A), B, center=0.2, **case.options)
    assert sum(r.products for r in solver.path(multipliers=[1, 0.1])) == counted.calls


def test_limits_leave_a_feasible_x(case):
    for count in (0, 1, 3, 12):
        result = case.fail(max_iter=count)
        assert result.status is Status.MAX_ITER and result.iterations == count
    assert case.fail(time_limit=0).status is Status.TIME_LIMIT


def test_the_callback_sees_the_history_and_may_stop(case):
    seen = []
    assert list(case.solve(callback=seen.append).history) == seen
    assert [step.iteration for step in seen] == list(range(1, len(seen) + 1))
    stopped = case.solve(callback=lambda step: step.iteration == 9)
    assert stopped.status is Status.CALLBACK and stopped.iterations == 9


def test_progress(case, capsys):
    case.solve(progress=True)
    assert "100%" in capsys.readouterr().err


def test_tolerances(case):
    assert case.solve(rtol=1e-3).products < case.solve().products
    assert case.solve(atol=1e-2, rtol=1e-3).gradient_norm <= 0.05
    assert case.solve(rtol=1e-13).gradient_norm < 1e-11
    assert case.fail(rtol=1e-30).status is Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    "memory", [{"max_vectors": 0}, {"max_vectors": 12}, {"reorthogonalize": False}]
)
def test_little_memory(case, memory):
    assert relative_error(case.solve(as_operator(A), **memory).x, case.x) < 1e-6


@pytest.mark.parametrize("call", [1, 2, 7, 20, 31])
def test_a_product_that_is_not_finite(case, call):
    spoilt = Counted(Backend(), A, lambda count, image: image * np.nan if count >= call else image)
    assert case.fail(spoilt).status is Status.NOT_FINITE


def test_products_that_are_not_linear(case):
    rng = np.random.default_rng(0)
    noisy = Counted(
        Backend(), A, lambda _, image: image * (1 + 1e-4 * rng.standard_normal(len(image)))
    )
    assert not case.fail(noisy, check_adjoint=False, max_iter=2000).success


def test_a_wrong_adjoint_is_named(case):
    wrong = Operator(A.__matmul__, lambda u: 2 * A.T @ u)
    assert "divide the adjoint's result by 2" in case.fail(wrong).message
    with pytest.warns(ConvergenceWarning, match="That is the regularizer's"):
        result = solve(A, B, 1.0, regularizer=Operator(L.__matmul__, lambda u: -L.T @ u))
    assert result.status is Status.BAD_ADJOINT


def test_a_pair_that_nearly_matches(case):
    back = A.T * (1 + 1e-3 * np.random.default_rng(0).standard_normal(A.T.shape))
    result = solve(Operator(A.__matmul__, back.__matmul__), B, case.radius, **case.options)
    assert "differs from the adjoint" in result.message and result.error_bound == np.inf
    assert relative_error(result.x, case.x) < 1e-2


def test_products_that_round_early(case):
    rounded = Counted(Backend(), A, lambda _, image: image.astype("float32").astype(float))
    result = solve(rounded, B, case.radius, **case.options)
    assert "limited precision" in result.message and relative_error(result.x, case.x) < 1e-4


def test_weights(case):
    w = np.linspace(0, 2, 30)
    oracle = General(A * w[:, None], B * w, *map(case.options.get, ("regularizer", "bounds")))
    x = Solver(A, np.where(w > 0, B, np.nan), weights=w, **case.options).tikhonov(0.3).x
    assert relative_error(x, oracle.tikhonov(0.3)) < 1e-6


def test_a_solver_keeps_its_own_b_and_bounds_and_can_be_copied():
    b, lower = B.copy(), np.zeros(24)
    solver = Solver(A, b, regularizer=L, bounds=(lower, None))
    b[:], lower[:] = 1, 5
    truth = General(A, B, L, (0, None)).tikhonov(0.3)
    for twin in (solver, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        result = pickle.loads(pickle.dumps(twin.tikhonov(0.3)))
        assert relative_error(result.x, truth) < 1e-7 and result.history[0].multiplier == 0.3


def test_a_solver_outlives_an_exception(case):
    def spoil(count, image):
        if count == 25:
            raise KeyError
        return image

    solver = Solver(Counted(Backend(), A, spoil), B, **case.options)
    with pytest.raises(KeyError):
        solver.solve(case.radius)
    assert relative_error(solver.solve(case.radius).x, case.x) < 1e-6


def test_trees():
    def joined(x):
        return np.r_[x["left"], x["right"]]

    def split(v):
        return {"left": v[:10], "right": v[10:]}

    pair = Operator(lambda x: A @ joined(x), lambda u: split(A.T @ u))
    rough = Operator(lambda x: L @ joined(x), lambda u: split(L.T @ u))
    x = (
        Solver(pair, B, regularizer=rough, bounds=({"left": 0.5, "right": None}, None))
        .tikhonov(0.3)
        .x
    )
    truth = General(A, B, L, (np.where(np.arange(24) < 10, 0.5, -np.inf), None)).tikhonov(0.3)
    assert relative_error(joined(x), truth) < 1e-7


@pytest.mark.parametrize("lazy", [False, True])
def test_dask(lazy):
    da, case = pytest.importorskip("dask.array"), Case(FEATURES["both"])
    b = da.from_array(B, 15) if lazy else B
    x = Solver(da.from_array(A, (15, 24)), b, center=0.0, **case.options).tikhonov(0.3).x
    assert isinstance(x, da.Array) == lazy and relative_error(np.asarray(x), case.x) < 1e-7


@pytest.mark.parametrize(
    "option",
    [{"steihaug_toint": True}, {"fraction_opt": 0.5}, {"min_iter": 2}, {"max_boundary_iter": 0}],
)
def test_options_of_a_single_krylov_space_are_refused(case, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} does not work with"):
        case.solve(**option)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"regularizer": L.T}, ValueError, r"regularizer has shape \(24, 23\).* 24 entries"),
        ({"regularizer": np.ones(24)}, ValueError, r"regularizer has shape \(24,\)"),
        ({"regularizer": np.diff}, TypeError, "regularizer is a function"),
        ({"regularizer": Operator(np.diff, np.diff)}, ValueError, "regularizer's rmatvec .* shape"),
        ({"regularizer": L, "scale": 2}, ValueError, "scale and regularizer"),
    ],
)
def test_a_bad_regularizer(options, error, text):
    with pytest.raises(error, match=text):
        solve(A, B, 1.0, **options)


@pytest.mark.parametrize("needy", ["A", "b", "radius", "L", "lower", "weights"])
@pytest.mark.parametrize("free", [False, True], ids=["matrices", "operators"])
def test_a_gradient_is_refused_when_it_is_asked_for(needy, free):
    torch, case = pytest.importorskip("torch"), Case(FEATURES["both"])
    arrays = {"A": A, "b": B, "radius": case.radius, "L": L, "weights": np.ones(30)}
    arrays["lower"] = case.options["bounds"][0]
    t = {name: torch.tensor(np.array(a), requires_grad=name == needy) for name, a in arrays.items()}
    wrap = as_operator if free else lambda matrix: matrix
    options = {"regularizer": wrap(t["L"]), "bounds": (t["lower"], None), "weights": t["weights"]}
    x = copy.copy(Solver(wrap(t["A"]), t["b"], rtol=1e-4, **options)).solve(t["radius"]).x
    assert relative_error(x.detach().numpy(), case.x) < 1e-2
    with pytest.raises(RuntimeError, match="no gradient, because it was solved with a regularizer"):
        x.sum().backward()
