"""No global state: threads, nesting, forks, interruptions and leaks."""

import gc
import os
import signal
import threading
import tracemalloc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve
from lstr_xp._backends.runtime import if_imported
from tests.support.oracle import Oracle, random_problem, relative_error
from tests.support.tuning import always_tuned

A, B = random_problem(150, 60)
ORACLE = Oracle(A, B)


@pytest.fixture(params=["portable", "tuned"])
def path(request):
    if request.param == "tuned":
        pytest.importorskip("numba")
    with always_tuned() if request.param == "tuned" else nullcontext():
        yield request.param


def right(x, radius):
    return relative_error(x, ORACLE.solve(radius)[0]) < 1e-5


def process_state():
    """Everything outside a solve that it could have changed."""
    pools = pytest.importorskip("threadpoolctl").threadpool_info()
    limits = {pool["filepath"]: pool["num_threads"] for pool in pools}
    return set(threading.enumerate()), limits, np.geterr(), list(warnings.filters), dict(os.environ)


def failing_at(call, fail):
    calls = 0

    def matvec(x):
        nonlocal calls
        if (calls := calls + 1) == call:
            fail()
        return A @ x

    return Operator(matvec, A.T.__matmul__)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def divide_by_zero():
    return 1 / 0


FAILURES = [(press_ctrl_c, KeyboardInterrupt), (divide_by_zero, ZeroDivisionError)]


@pytest.fixture(autouse=True)
def interruptible():
    """A test run in the background inherits a process that ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_eight_threads(path):
    radii, gate = np.geomspace(0.1, 100, 8), threading.Barrier(8)
    alone = [solve(A, B, radius, threads=2).x for radius in radii]

    def work(radius):
        gate.wait(60)
        return [solve(A, B, radius, threads=2).x for _ in range(5)]

    with ThreadPoolExecutor(8) as pool:
        for radius, expected, xs in zip(radii, alone, pool.map(work, radii), strict=True):
            assert right(expected, radius)
            assert all(relative_error(x, expected) < 1e-9 for x in xs)


def test_eight_threads_on_every_backend(backend):
    A32, b = (backend.asarray(array.astype("float32")) for array in (A, B))
    radii = np.geomspace(0.1, 3, 8).tolist()
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda radius: solve(A32, b, radius), radii))
    for radius, result in zip(radii, results, strict=True):
        assert relative_error(backend.result(result.x), ORACLE.solve(radius)[0]) < 1e-4


def test_a_solve_inside_a_product(path):
    square = np.eye(60) + 0.01 * A[:60]
    inverse = Operator(
        lambda x: A @ solve(square, x, np.inf, rtol=1e-14, threads=2).x,
        lambda y: solve(square.T, A.T @ y, np.inf, rtol=1e-14, threads=2).x,
    )
    expected, _ = Oracle(A @ np.linalg.inv(square), B).solve(2.0)
    assert relative_error(solve(inverse, B, 2.0, threads=2).x, expected) < 1e-6


def test_one_solver_cannot_be_entered_twice():
    solver = Solver(failing_at(3, lambda: solver.solve(1.0)), B)
    with pytest.raises(RuntimeError, match="already running"):
        solver.solve(2.0)
    assert right(solver.solve(2.0).x, 2.0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_after_a_fork(path):
    solver = Solver(A, B, threads=2)
    solver.solve(0.1)
    expected = ORACLE.solve(5.0)[0]
    if not (child := os.fork()):
        code = 1
        try:
            signal.alarm(60)  # a deadlock must fail the test, not hang it
            xs = solve(A, B, 5.0, threads=2).x, solver.solve(5.0).x
            code = int(max(relative_error(x, expected) for x in xs) > 1e-5)
        finally:
            os._exit(code)
    assert os.waitpid(child, 0)[1] == 0
    assert right(solver.solve(5.0).x, 5.0)


@pytest.mark.parametrize(("fail", "error"), FAILURES)
@pytest.mark.parametrize("max_vectors", [None, 0, 16])
@pytest.mark.parametrize("call", [1, 2, 20])
def test_a_failed_product_leaves_no_trace(path, fail, error, max_vectors, call):
    solve(A, B, 1.0)  # loads what a first solve loads
    before = process_state()
    solver = Solver(failing_at(call, fail), B, max_vectors=max_vectors, threads=2)
    with pytest.raises(error):
        solver.solve(20.0)
    assert process_state() == before
    assert right(solver.solve(20.0).x, 20.0)
    assert process_state() == before


@pytest.mark.parametrize(("fail", "error"), FAILURES)
def test_a_failure_while_the_threads_work(fail, error, monkeypatch):
    pytest.importorskip("numba")
    from lstr_xp._backends.numpy.tuned import dense_sweeps

    kernel, calls = dense_sweeps.sweep_rows, []

    def faulty(part, *arguments):
        calls.append(part)
        if part == 1 and calls.count(1) == 5:
            fail()
        return kernel(part, *arguments)

    monkeypatch.setattr(dense_sweeps, "sweep_rows", faulty)
    with always_tuned():
        before, solver = process_state(), Solver(A, B, threads=3)
        with pytest.raises(error):
            solver.solve(20.0)
        assert process_state() == before
        assert right(solver.solve(20.0).x, 20.0)


def test_hundreds_of_solves_leak_nothing(path):
    small, b = random_problem(40, 30, cond=1.001)

    def batch(count):
        for i in range(count):
            assert solve(small, b, 1.0, rtol=1e-3, max_vectors=(None, 0)[i % 2], threads=2).success
        gc.collect()
        return tracemalloc.get_traced_memory()[0], threading.active_count()

    batch(2)
    tracemalloc.start()
    try:
        (early, threads), (late, threads_after) = batch(100), batch(300)
    finally:
        tracemalloc.stop()
    assert late - early < 16 * 300  # less than one object for each solve
    assert threads_after == threads


@pytest.mark.parametrize("form", ["matrix", "operator"])
@pytest.mark.parametrize("options", [{}, {"max_vectors": 0}, {"max_vectors": 16}, {"scale": 2.0}])
def test_memory_is_freed_without_the_collector(path, form, options):
    """A cycle would hold a device's memory until the next collection."""
    solve(A, B, 20.0, **options)
    matrix = A.copy()
    given = matrix if form == "matrix" else Operator(matrix.dot, matrix.T.dot)
    alive = weakref.ref(matrix)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        result = solve(given, B, 20.0, **options)
        del matrix, given
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        held = sum(t.size for t in tracemalloc.take_snapshot().filter_traces([arrays]).traces)
    finally:
        tracemalloc.stop()
        gc.enable()
    assert alive() is None
    assert held <= 2 * result.x.nbytes  # x may share a block with its direction


def test_a_module_that_another_thread_is_still_importing(tmp_path, monkeypatch):
    """CuPy imports its sparse matrices lazily, while another solve may be asking about them."""
    (tmp_path / "slow_module.py").write_text("import time; time.sleep(0.2); ready = True")
    monkeypatch.syspath_prepend(tmp_path)
    assert if_imported("slow_module") is None
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(__import__, "slow_module")
        while not (module := if_imported("slow_module")) and not importing.done():
            pass
        assert (module or importing.result()).ready
