"""GALAHAD's interface: the order of the calls, and the checks on their arguments."""

import numpy as np
import pytest

from lstr_xp.galahad import LSTR
from tests.support.galahad_caller import Caller, ready
from tests.support.oracle import example, random_problem


def test_instances_are_independent():
    callers = {1.0: Caller(), 2.0: Caller(*random_problem(9, 14))}
    running = [caller.steps(radius) for radius, caller in callers.items()]
    while running:
        running = [steps for steps in running if next(steps, "done") is None]
    for radius, caller in callers.items():
        caller.assert_solved(radius)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("read_specfile", ({},)),
        ("import_control", ({},)),
        ("load_options", ()),
        ("solve_problem", (1, 1, 1, 1.0, [1], [0])),
        ("information", ()),
        ("terminate", ()),
    ],
)
def test_initialize_comes_first(method, arguments):
    with pytest.raises(RuntimeError, match=rf"call initialize\(\) before .*{method}"):
        getattr(LSTR(), method)(*arguments)


def test_other_calls_out_of_order():
    solver, problem = LSTR(), (1, 1, 1.0, [1], [0])
    solver.initialize()
    with pytest.raises(RuntimeError, match="call import_control"):
        solver.solve_problem(1, *problem)
    solver.import_control()
    with pytest.raises(RuntimeError, match="call solve_problem with status 1"):
        solver.solve_problem(5, *problem)
    solver.terminate()
    solver.terminate()
    with pytest.raises(RuntimeError, match="call initialize"):
        solver.solve_problem(1, *problem)


@pytest.mark.parametrize("status", [-1, 0, 2, 3, 4, 6])
def test_bad_entry_status(status):
    solver = ready()
    with pytest.warns(RuntimeWarning, match="status 1 is missing") as caught:
        assert solver.solve_problem(status, 1, 1, 1.0, [1], [0])[0] == -25
    assert solver.information()["status"] == -25
    assert caught[0].filename == __file__


def test_a_wrong_status_leaves_the_request_open():
    caller = Caller()
    steps = caller.steps(1)
    next(steps)
    with pytest.warns(RuntimeWarning, match="the open request is 3"):
        assert caller.lstr.solve_problem(2, 100, 50, 1, caller.b, caller.v)[0] == -25
    list(steps)
    caller.assert_solved(1)


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"m": 0}, ValueError, "m must be at least 1, got 0"),
        ({"n": -1}, ValueError, "n must be at least 1, got -1"),
        ({"n": 2.0}, TypeError, "n must be an integer"),
        ({"radius": 0}, ValueError, "radius must be positive"),
        ({"radius": np.nan}, ValueError, "radius must be positive"),
        ({"u": np.ones((3, 1))}, ValueError, r"u has shape \(3, 1\), but m = 3"),
        ({"v": np.ones(3)}, ValueError, r"v has shape \(3,\), but n = 2"),
        ({"u": list("abc")}, TypeError, "u has dtype"),
    ],
)
def test_bad_arguments(change, error, match):
    solver, good = ready(), {"m": 3, "n": 2, "radius": 1.0, "u": np.ones(3), "v": np.zeros(2)}
    with pytest.raises(error, match=match):
        solver.solve_problem(1, **good | change)
    assert solver.information()["status"] == -3


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_b_must_be_finite(value):
    solver = ready()
    with pytest.raises(ValueError, match=f"finite b.*{value}"):
        solver.solve_problem(1, 2, 2, 1.0, np.array([1, value]), np.zeros(2))
    assert solver.information()["status"] == -3


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"radius": 2.0}, ValueError, "changed from"),
        ({"u": np.ones(1)}, ValueError, "u has shape"),
        ({"u": np.ones(100, complex)}, TypeError, "pass a complex v"),
    ],
)
def test_bad_replies(change, error, match):
    (A, b), solver = example(), ready()
    _, _, u, v = solver.solve_problem(1, 100, 50, 1.0, b, None)
    status, _, u, v = solver.solve_problem(3, 100, 50, 1.0, u, v + A.T @ u)
    with pytest.raises(error, match=match):
        solver.solve_problem(status, 100, 50, **{"radius": 1.0, "u": u, "v": v} | change)


def test_request_4_must_be_answered():
    class Deaf(Caller):
        def reply(self, status, u, v):
            return (u, v) if status == 4 else super().reply(status, u, v)

    with pytest.raises(ValueError, match="with status 4, u must hold the b"):
        Deaf().solve(0.1)
