"""GALAHAD's interface: the exit statuses and the inform fields are true."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Status
from lstr_xp._subproblem import secular
from lstr_xp.galahad import _inform
from tests.support.galahad_caller import FEASIBLE, Caller, ready
from tests.support.oracle import norm


@pytest.mark.parametrize(
    ("control", "limit", "count"),
    [
        ("itmax", 30, 30),
        ("itmax_on_boundary", 5, 32),
        ("itmax_on_boundary", 0, 27),
        ("itmax", 0, 0),
    ],
)
def test_a_limit_is_never_a_success(control, limit, count):
    caller = Caller(**{control: limit})
    caller.solve(1, expect=-18, match=rf"Raise {control}\b")
    assert caller.inform["iter"] == count
    caller.assert_true_inform(1)


# Products 1 to 33 are the first pass, the next 31 the second, and the last two the check of x.
@pytest.mark.parametrize("bad_call", [1, 2, 9, 34, 40, 50, 64, 65, 66])
def test_a_product_that_is_not_finite_is_no_success(bad_call):
    class Spoilt(Caller):
        def reply(self, status, u, v):
            u, v = super().reply(status, u, v)
            spoil = np.nan if self.requests[2] + self.requests[3] == bad_call else 1
            return (u * spoil, v) if status == 2 else (u, v * spoil)

    x = Spoilt().solve(0.1, expect=-78, match="not finite")
    assert norm(x) <= 0.1 * FEASIBLE


@pytest.mark.parametrize("factor", [1.05, -1, 0])
def test_a_wrong_adjoint_is_no_success(factor):
    caller = Caller()
    caller.AH *= factor
    caller.solve(1, expect=-78, match="adjoint")


def test_inexact_products_are_no_success():
    rng = np.random.default_rng(0)

    class Noisy(Caller):
        def reply(self, status, u, v):
            u, v = super().reply(status, u, v)
            late = status == 2 and self.requests[2] > 2
            return (u * (1 + 1e-4 * rng.standard_normal(100)) if late else u), v

    assert norm(Noisy().solve(0.1, expect=-16, match="inexact")) <= 0.1 * FEASIBLE


def test_an_unreachable_tolerance_is_no_success():
    caller = Caller(stop_relative=0.0)
    caller.solve(1, expect=-17, match="stop_relative")
    caller.assert_solved(1)


def test_only_two_ends_are_status_0():
    solved = {status for status in Status if _inform.exit_of(status)[0] >= 0}
    assert solved == {Status.CONVERGED, Status.FRACTION_OPT}
    assert issubclass(ConvergenceWarning, RuntimeWarning)


def test_a_failed_allocation(backend):
    solver, b = ready(), backend.asarray(np.ones(2, "float32"))
    with pytest.raises(RuntimeError, match="status -1: the allocation of v failed"):
        solver.solve_problem(1, 2, 2**56, 1.0, b, None)
    inform = solver.information()
    assert (inform["status"], inform["bad_alloc"]) == (-1, "v")
    assert inform["alloc_status"] != 0


def test_information_follows_the_solve():
    caller = Caller()
    seen = [caller.inform for _ in caller.steps(10)]
    residuals = [inform["r_norm"] for inform in seen if inform["iter"]]
    assert {inform["iter"] for inform in seen} == set(range(caller.inform["iter"] + 1))
    assert residuals == sorted(residuals, reverse=True)


def test_biters_counts_newton_steps(monkeypatch):
    taken, find_root = [], secular.find_root

    def counted(*arguments):
        root = find_root(*arguments)
        taken.extend([root.newton_steps] if root.newton_steps else [])
        return root

    monkeypatch.setattr(secular, "find_root", counted)
    caller = Caller()
    caller.solve(1)
    found = [caller.inform[key] for key in ("biters", "biter_min", "biter_max", "biter_mean")]
    assert found == [sum(taken), min(taken), max(taken), np.mean(taken)]
    assert sum(taken) > len(taken)
