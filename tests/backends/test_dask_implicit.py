"""Holding u as γr + Az must cost neither accuracy nor iterations."""

import numpy as np
import pytest

from lstr_xp import Status, solve
from tests.support.backends import Backend
from tests.support.harness import any_ending
from tests.support.oracle import Oracle, assert_promises, random_problem, relative_error
from tests.support.properties import Case, pick

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


class Dask(Backend):
    def result(self, x, dtype=None):
        return super().result(x.compute(), dtype)


class DaskCase(Case):
    """A seeded problem in random chunks."""

    batched_share = 0

    def __init__(self, seed):
        super().__init__(seed, [Dask()])
        self.form = "operator"  # which keeps the case away from `solve_batch`

    def operands(self):
        rng, (m, n) = np.random.default_rng(self.A.size), self.A.shape
        chunks = -(-m // pick(rng, 1, 2, 3)), -(-n // pick(rng, 1, 1, 2))
        b = da.from_array(self.b * self.b_unit, pick(rng, -1, 9))
        return da.from_array(self.A * self.a_unit, chunks), b


@pytest.mark.parametrize("seed", range(40))
def test_the_promises_hold(seed):
    with dask.config.set(scheduler="synchronous"), any_ending():
        assert DaskCase(seed).run()


@pytest.mark.parametrize(("dtype", "cond"), [("float32", 1e4), ("float64", 1e11)])
def test_cancellation_does_not_stall_the_iteration(dtype, cond):
    """Three clusters: the residual reaches rounding level long before the gradient test passes."""
    left, right = (np.linalg.qr(random_problem(30, 30, seed=seed)[0])[0] for seed in (1, 2))
    A = ((left * np.repeat(np.geomspace(1, 1 / cond, 3), 10)) @ right).astype(dtype)
    b, options = np.ones(30, dtype), {"rtol": float(np.finfo(dtype).eps), "reorthogonalize": False}
    plain = solve(A, b, np.inf, **options)
    with dask.config.set(scheduler="synchronous"):
        limit = 2 * plain.iterations
        result = solve(da.from_array(A, (15, -1)), b, np.inf, max_iter=limit, **options)
    assert result.status is Status.CONVERGED
    assert_promises(result, result.x, A, b, rtol=options["rtol"])


def test_the_error_grows_with_the_condition_number_and_not_its_square():
    A, _ = random_problem(30, 20, cond=1e7)
    b = A @ np.ones(20)
    with dask.config.set(scheduler="synchronous"):
        result = solve(da.from_array(A, (15, -1)), b, np.inf, min_iter=20)
    assert relative_error(result.x, Oracle(A, b).tikhonov(0.0)) < 10 * 1e7 * np.finfo(float).eps
