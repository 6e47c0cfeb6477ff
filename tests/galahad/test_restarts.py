"""GALAHAD's interface: entry with status 5."""

import warnings

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning
from tests.support.galahad_caller import Caller
from tests.support.oracle import Oracle, norm, random_problem, relative_error


@pytest.mark.parametrize("extra_vectors", [0, 1, 20, 100])
@pytest.mark.parametrize("radii", [(10, 1, 0.1), (0.1, 1, 10, 0.5), (10, 20, 1.3, np.inf), (1, 1)])
def test_restarts_reuse_the_bidiagonalisation(radii, extra_vectors):
    caller, total = Caller(extra_vectors=extra_vectors), 0
    for i, radius in enumerate(radii):
        caller.solve(radius, status=5 if i else 1)
        caller.assert_solved(radius)
        total += caller.inform["iter"]
        assert caller.requests[2] <= caller.inform["iter"] + caller.inform["iter_pass2"] + 1
    assert total <= 61


@pytest.mark.parametrize("extra_vectors", [0, 10])
@pytest.mark.parametrize("radius", [0.1, 1, 10])
@pytest.mark.parametrize(
    ("stop", "status"), [({"steihaug_toint": True}, -30), ({"itmax": 20}, -18)]
)
def test_restart_after_an_early_stop(stop, status, radius, extra_vectors):
    caller = Caller(extra_vectors=extra_vectors, **stop)
    caller.solve(1, expect=status)
    first = caller.inform["iter"]
    caller.lstr.import_control({"steihaug_toint": False, "itmax": -1})
    caller.solve(radius, status=5)
    caller.assert_solved(radius)
    assert first + caller.inform["iter"] <= 61


@pytest.mark.parametrize("radius", [0.3, 1, 1.2])
def test_steihaug_toint_restart_is_the_fresh_answer(radius):
    caller = Caller(steihaug_toint=True)
    caller.solve(1, expect=-30)
    fresh = Caller(steihaug_toint=True).solve(radius, expect=-30)
    assert relative_error(caller.solve(radius, status=5, expect=-30), fresh) < 1e-10


@pytest.mark.parametrize("requests", [1, 2, 40, 150])
@pytest.mark.parametrize("status", [1, 5])
def test_a_solve_may_be_abandoned(requests, status):
    caller = Caller()
    steps = caller.steps(1)
    for _ in range(requests):
        next(steps)
    caller.solve(0.5, status)
    caller.assert_solved(0.5)


@pytest.mark.parametrize("seed", range(40))
def test_any_sequence_of_radii_and_controls(seed):
    rng = np.random.default_rng(seed)
    A, b = random_problem(*rng.integers(1, 30, 2), rng.choice(["float64", "complex128"]), seed=seed)
    caller = Caller(A, b, extra_vectors=rng.choice([0, 1, 2, 5, 100]))
    free = norm(Oracle(A, b).tikhonov(0))
    for status in (1, 5, 5, 5):
        limits = {name: rng.choice([-1, -1, -1, 0, 3]) for name in ("itmax", "itmax_on_boundary")}
        stop_early = rng.random() < 0.2
        caller.lstr.import_control(limits | {"steihaug_toint": stop_early})
        radius = free * rng.choice([1e-3, 0.1, 0.5, 0.9, 2, np.inf])
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            list(caller.steps(radius, status))
        caller.assert_true_inform(radius)
        if caller.inform["status"] == 0:
            caller.assert_solved(radius)
        else:
            asked = {-18: max(limits.values()) >= 0, -30: stop_early}
            assert asked[caller.inform["status"]]


def test_a_restart_leaves_the_last_x_alone():
    caller = Caller(extra_vectors=100)
    first = caller.solve(1)
    before = first.copy()
    caller.solve(0.1, status=5)[:] = np.nan
    assert np.array_equal(first, before)
    assert relative_error(caller.solve(1, status=5), before) < 1e-10


@pytest.mark.parametrize(
    "change", [np.negative, np.flip, lambda b: 1.001 * b, lambda b: b * np.nan]
)
def test_a_restart_needs_the_same_b(change):
    caller = Caller(*random_problem(12, 8), extra_vectors=100)
    caller.solve(1)
    caller.b = change(caller.b)
    with pytest.raises(ValueError, match="a new b needs status 1"):
        caller.solve(0.5, status=5)


def test_a_restart_needs_the_same_shape():
    caller = Caller()
    caller.solve(0.1)
    caller.n = 49
    with pytest.raises(ValueError, match="a new A needs status 1"):
        caller.solve(0.05, status=5)
