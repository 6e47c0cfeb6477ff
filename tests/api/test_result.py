"""`Result`, its history, and the warning that goes with a failure."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Iteration, Solver, Status, solve
from tests.support.harness import SUCCESSES, any_ending, small
from tests.support.oracle import Oracle, example, krylov_basis, norm, random_problem

TYPES = {
    "status": Status, "success": bool, "message": str, "on_boundary": bool, "multiplier": float,
    "x_norm": float, "residual_norm": float, "gradient_norm": float, "iterations": int,
    "products": int, "history": tuple,
}  # fmt: skip


@pytest.mark.parametrize(
    ("radius", "options"),
    [(3, {}), (100, {}), (3, {"steihaug_toint": True}), (3, {"max_iter": 0}), (3, {"rtol": 0})],
    ids=str,
)
def test_scalars_are_python_s_own(backend, radius, options):
    with any_ending():
        result = solve(*map(backend.asarray, small(backend)), radius, **options)
    assert {name: type(getattr(result, name)) for name in TYPES} == TYPES
    for step in result.history:
        assert type(step) is Iteration
        assert list(map(type, step)) == [int, float, float, float, float, bool, int]


@pytest.mark.parametrize("name", ["x", *TYPES])
def test_a_result_is_frozen(name):
    with pytest.raises(FrozenInstanceError):
        setattr(solve(*example(), 0.1), name, None)


def test_the_repr_is_one_short_line():
    assert repr(solve(*example(), 1.0)) == (
        "Result(CONVERGED, x_norm=1, residual_norm=6.54249, multiplier=1.38449, iterations=50)"
    )


def test_a_result_can_go_to_another_process():
    result = solve(*example(), 1.0)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.x, result.x)
    assert all(getattr(copy, name) == getattr(result, name) for name in TYPES)


@pytest.mark.parametrize("max_vectors", [None, 0])
def test_x_does_not_keep_the_basis_alive(max_vectors):
    x = solve(*example(), 1.0, max_vectors=max_vectors).x
    assert x.base is None or x.base.size == x.size


def test_the_history_inside_the_region_is_that_of_lsqr():
    A, b = random_problem(30, 20)
    A, b = 3 * A, 7 * b
    for k, step in enumerate(solve(A, b, np.inf).history[:15], 1):
        basis = krylov_basis(A, b, k)
        x = basis @ np.linalg.lstsq(A @ basis, b)[0]
        norms = norm(x), norm(A @ x - b), norm(A.T @ (A @ x - b))
        assert step == pytest.approx((k, *norms, 0.0, False, 0), rel=1e-9)


def test_the_history_on_the_boundary_follows_the_best_point_of_each_space():
    A, b = example()
    result = solve(A, b, 1.0)
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    assert [step.on_boundary for step in result.history] == [False] * 26 + [True] * 24
    for step in result.history[26:]:
        oracle = Oracle(A @ krylov_basis(A, b, step.iteration), b)
        y, multiplier = oracle.solve(1.0)
        assert step.x_norm == pytest.approx(1.0)
        assert step.residual_norm == pytest.approx(oracle.residual(y), rel=1e-2)
        assert 0 <= step.multiplier <= multiplier * (1 + 1e-9)


def test_each_failure_says_what_to_try():
    for status in set(Status) - set(SUCCESSES):
        assert "Raise " in status.value or "Check " in status.value


@pytest.mark.parametrize(
    "call",
    [lambda: solve(*example(), 1.0, max_iter=3), lambda: Solver(*example(), max_iter=3).path([1])],
    ids=["solve", "path"],
)
def test_the_warning_points_at_the_caller(call):
    with pytest.warns(ConvergenceWarning, match="3 iterations.*max_iter") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]
    assert issubclass(ConvergenceWarning, RuntimeWarning)
