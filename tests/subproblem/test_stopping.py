"""A typical problem for each common verdict of the stopping rule, and the states on its way."""

import numpy as np
import pytest

from lstr_xp import solve
from lstr_xp._subproblem.stopping import State, StoppingRule, Verdict
from tests.support.harness import any_ending, radius_at
from tests.support.oracle import Oracle, norm, random_problem, relative_error

WELL_POSED = random_problem(300, 200, cond=3)
SMALL = random_problem(12, 5, cond=3)
RANK_DEFICIENT = random_problem(60, 40, cond=3, rank=8)


@pytest.fixture
def decisions(monkeypatch):
    """The rule's state and verdict after each decision."""
    seen, decide = [], StoppingRule.decide

    def noted(rule):
        verdict = decide(rule)
        seen.append((rule.state, verdict))
        return verdict

    monkeypatch.setattr(StoppingRule, "decide", noted)
    return seen


@pytest.mark.parametrize(
    ("problem", "share", "state", "verdict"),
    [
        (WELL_POSED, 0.5, State.CONFIRMING, Verdict.ERROR_BOUNDED),
        (WELL_POSED, np.inf, State.BELOW_FLOOR, Verdict.WELL_CONDITIONED),
        (SMALL, np.inf, State.BELOW_FLOOR, Verdict.WHOLE_SPACE),
        (RANK_DEFICIENT, np.inf, State.BELOW_FLOOR, Verdict.NULL_VECTOR),
    ],
)
def test_the_ground_on_which_x_is_confirmed(decisions, problem, share, state, verdict):
    radius = radius_at(*problem, share)
    result = solve(*problem, radius)
    assert decisions[0] == (State.FAR, Verdict.CONTINUE)
    assert decisions[-1] == (state, verdict)
    assert relative_error(result.x, Oracle(*problem).solve(radius)[0]) < 1e-6


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"rtol": 1e-4}, Verdict.GRADIENT_MET),
        ({"steihaug_toint": True}, Verdict.STEIHAUG_TOINT),
        ({"fraction_opt": 0.9}, Verdict.FRACTION_REACHED),
        ({"max_iter": 3}, Verdict.MAX_ITER),
        ({"max_boundary_iter": 1}, Verdict.MAX_BOUNDARY_ITER),
    ],
)
def test_a_search_that_an_option_ends_confirms_nothing(decisions, options, verdict):
    with any_ending():
        solve(*WELL_POSED, radius_at(*WELL_POSED, 0.5), **options)
    assert decisions[-1][1] is verdict
    assert {state for state, _ in decisions} <= {State.FAR, State.ITERATING}


def test_every_verdict_is_documented():
    from lstr_xp._subproblem import stopping

    for member in (*State, *Verdict):
        assert member is Verdict.CONTINUE or member.name in stopping.__doc__


def test_a_steihaug_toint_point_after_a_crossing_below_the_floor():
    """The search passes such a crossing, which may be a null vector's, and must come back to it."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        U, V = (np.linalg.qr(rng.standard_normal((rows, 12)))[0] for rows in (40, 12))
        values = np.r_[np.linspace(1, 0.9, 9), 10 ** rng.uniform(-11, -5, 3)]
        parts = np.r_[rng.standard_normal(9), 10 ** rng.uniform(-17, -15, 3) / values[9:]]
        noise = rng.standard_normal(40)
        b = U @ parts + noise - U @ (U.T @ noise)
        # The iterates reach this x first, and cross the boundary just beyond it.
        resolved = V[:, :9] @ (parts / values)[:9]
        radius = norm(resolved) * (1 + 1e-9)
        with any_ending():
            result = solve(
                (U * values) @ V.T, b, radius, steihaug_toint=True, reorthogonalize=False
            )
        assert result.success
        assert relative_error(result.x, resolved) < 1e-3
