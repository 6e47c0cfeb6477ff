"""Bursts of unscaled steps, which a device makes before the host has seen the last one."""

import numpy as np
import pytest

from lstr_xp import Solver, Status, solve
from lstr_xp._basis.compression import Compression
from lstr_xp._operators.golub_kahan import GolubKahanProcess
from tests.support.harness import Counted, ending, on_host, optimal, solved
from tests.support.oracle import Oracle, random_problem, relative_error
from tests.support.tuning import as_on_a_device


@pytest.fixture
def bursts(backend, monkeypatch):
    """The lengths of the bursts, which every library but NumPy is now made to take."""
    if backend.xp is np:
        pytest.skip("NumPy's scalars are on the host")
    lengths, burst = [], GolubKahanProcess.burst

    def noted(self, count, *arguments):
        lengths.append(count)
        return burst(self, count, *arguments)

    monkeypatch.setattr(GolubKahanProcess, "burst", noted)
    with as_on_a_device():
        yield lengths


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("options", [{}, {"reorthogonalize": False, "max_vectors": 16}])
def test_the_answer(backend, bursts, dtype, options):
    optimal(backend, *random_problem(30, 20, dtype), 5.0, "operator", **options)
    assert max(bursts) > 3


@pytest.mark.parametrize("distinct", [2, 3, 5, 6])
@pytest.mark.parametrize("rows", [20, 30])
def test_a_breakdown_inside_a_burst(backend, bursts, distinct, rows):
    A = np.eye(rows, 20, dtype="float32") * np.resize(2.0 ** -np.arange(distinct), 20).astype("f4")
    result = solved(backend, A, b := np.ones(rows, "float32"), np.inf, "operator")
    assert relative_error(result.x, Oracle(A, b).tikhonov(0.0)) < 1e-5
    assert bursts


@pytest.mark.parametrize("unit", [2.0**-100, 2.0**-36, 2.0**36, 2.0**100])
def test_units_that_leave_little_room(backend, bursts, unit):
    A, b = random_problem(30, 20, "float32")
    counted = Counted(backend, A * np.float32(unit))
    result = on_host(backend, solve(counted, backend.asarray(b), 5.0 / unit))
    assert relative_error(result.x.astype(float) * unit, Oracle(A, b).solve(5.0)[0]) < 1e-4


@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_a_second_pass_repeats_the_unscaled_steps(backend, bursts, monkeypatch, reorthogonalize):
    leading = Compression._leading
    monkeypatch.setattr(Compression, "_leading", lambda *arguments: leading(*arguments)[:1])
    A, b = random_problem(30, 20, "float32", cond=30)
    options = {"max_vectors": 12, "reorthogonalize": reorthogonalize}
    result = optimal(backend, A, b, 10.0, "operator", **options)
    assert result.products > 3.5 * result.iterations
    assert 1 in bursts


def test_a_callback_stops_at_its_own_iteration(backend, bursts):
    (A, b), seen = random_problem(30, 20, "float32"), []
    solver = Solver(
        Counted(backend, A), backend.asarray(b), callback=lambda s: seen.append(s) or len(seen) == 5
    )
    result = on_host(backend, solver.solve(5.0))
    assert (result.status, result.history) == (Status.CALLBACK, tuple(seen))
    assert [step.iteration for step in seen] == [1, 2, 3, 4, 5]
    assert result.products > 2 * 5 + 3
    with ending(Status.MAX_ITER):
        assert relative_error(result.x, solve(A, b, 5.0, max_iter=5).x) < 1e-5
    later = on_host(backend, solver.solve(5.0))  # it uses the steps that were run ahead
    assert result.products + later.products <= 2 * later.iterations + 5 + 18
    assert relative_error(later.x, Oracle(A, b).solve(5.0)[0]) < 1e-4


def test_no_step_starts_after_the_time_limit(backend, bursts, monkeypatch):
    A, b = random_problem(30, 20, "float32")
    counted = Counted(backend, A)
    monkeypatch.setattr("lstr_xp._settings.monotonic", lambda: counted.calls)
    with ending(Status.TIME_LIMIT):
        result = solve(counted, backend.asarray(b), 5.0, time_limit=9)
    assert (result.iterations, result.products) == (5, 13)
    assert sum(bursts) > 4
