"""Tall and wide dense matrices, which are replaced by a small factor where that pays."""

import gc
import pickle
import tracemalloc
import warnings
import weakref

import numpy as np
import pytest

from lstr_xp import Solver, Status, solve, solve_batch
from lstr_xp._backends.backend import Backend
from lstr_xp._engine.reduction import Reduction
from tests.support.harness import any_ending, on_host, radius_at
from tests.support.oracle import Oracle, assert_promises, norm, random_problem, relative_error
from tests.support.tuning import always_reduced

M, N = 16_000, 40  # large enough to be reduced as it stands
SHAPES = pytest.mark.parametrize("shape", [(70, 9), (9, 70)], ids=["tall", "wide"])


@pytest.fixture
def passes(monkeypatch):
    """A list that grows with each pass over A for a Gram matrix."""
    made, one_pass = [], Reduction._gram_pass

    def counted(*arguments, **keywords):
        made.append(1)
        return one_pass(*arguments, **keywords)

    monkeypatch.setattr(Reduction, "_gram_pass", counted)
    return made


@pytest.fixture
def forced(passes):
    with always_reduced():
        yield passes


def slender(wide=False, cond=100, m=M, n=N, rank=None):
    """Its columns are mixed, so that no scaling of them lowers `cond`."""
    rng = np.random.default_rng(0)
    values = np.geomspace(1, 1 / cond, n) * (np.arange(n) < (rank or n))
    A = rng.standard_normal((m, n)) * values @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = A.T.copy() if wide else A
    b = A @ rng.standard_normal(A.shape[1])
    return A, b + 1e-2 / cond * b.std() * rng.standard_normal(len(b))


def assert_right(result, A, b, radius, within=1e-7):
    expected = Oracle(A, b).solve(radius)[0]
    assert result.status is Status.CONVERGED
    assert_promises(result, result.x, A, b, radius)
    assert norm(result.x - expected) <= result.error_bound * norm(result.x)
    assert relative_error(result.x, expected) < within
    assert result.residual_norm == pytest.approx(norm(A @ result.x - b), rel=1e-4, abs=within)


@pytest.mark.parametrize("wide", [False, True])
def test_it_is_reduced_only_where_that_pays(wide, passes):
    A, b = slender(wide)
    easy, hard = (radius_at(A, b, fraction) for fraction in (0.003, 0.9))
    result = solve(A, b, easy)
    assert_right(result, A, b, easy)
    assert (result.products, passes) == (2 * result.iterations + 3, [])
    result = solve(A, b, hard)
    assert_right(result, A, b, hard, 1e-4)  # the tolerance times cond²
    assert result.iterations > 25
    assert N < result.products < N + 12
    assert passes == [1]


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 4},
        {"max_vectors": 20},
        {"rtol": 0},
        {"time_limit": 99},
        {"callback": lambda step: False},
    ],
)
def test_options_that_rule_it_out(options, passes):
    with any_ending():
        solve(*slender(), np.inf, **options)
    assert not passes


@pytest.mark.parametrize(("cond", "count"), [(30, 1), (1e5, 2), (1e10, 1)])
def test_any_condition_number(cond, count, passes):
    """The first factor, a second one, and A itself, in that order."""
    A, b = slender(cond=cond)
    result = solve(A, b, np.inf)
    assert_right(result, A, b, np.inf, 1e-12 * cond)
    assert len(passes) == count
    assert (result.products > count * N + 16) == (cond > 1e9)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("fraction", [0.9, 2.0])
def test_deficient_rank(wide, fraction, passes):
    A, b = slender(wide, rank=30)
    result = solve(A, b, radius := radius_at(A, b, fraction))
    assert relative_error(result.x, Oracle(A, b).solve(radius)[0]) < 1e-5
    assert passes == [1]


def test_an_unscaled_table(passes):
    A, b = slender()
    A = (A + 3) * np.geomspace(1, 1e6, N)
    A[:, 0], A[:, 5] = 1, 0
    truth = np.linalg.lstsq(A / np.geomspace(1, 1e6, N), b)[0] / np.geomspace(1, 1e6, N)
    with warnings.catch_warnings(action="error"):
        assert relative_error(solve(A, b, np.inf).x, truth) < 1e-6
    assert passes


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_is_not_copied(dtype, passes, monkeypatch):
    monkeypatch.setattr("lstr_xp._backends.gram.GRAM_BLOCK_ENTRIES", 2**14)
    A, b = slender(m=3 * M)
    A, radius = A.astype(dtype), radius_at(A, b, 0.9)
    tracemalloc.start()
    assert solve(A, b, radius, scale=1.0).success
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert passes
    assert peak < A.nbytes / 3


@SHAPES
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_on_each_backend(backend, forced, shape, dtype):
    backend.spare(dtype != "float32")
    A, b = random_problem(*shape, dtype, cond=3)
    scale, center = np.linspace(1, 2, shape[1], dtype="f4"), np.full(shape[1], 0.01, "f4")
    options = {"scale": backend.asarray(scale), "center": backend.asarray(center)}
    result = on_host(backend, solve(*map(backend.asarray, (A, b)), 0.5, **options), dtype)
    z = Oracle(A / scale, b - A @ center).solve(0.5)[0]
    assert relative_error(result.x, center + z / scale) < 1e-5
    assert forced == [1]
    assert result.products <= min(shape) + 7


@SHAPES
def test_a_solver_reduces_once(forced, shape):
    A, b = random_problem(*shape)
    oracle, solver = Oracle(A, b), Solver(A, b)
    assert_right(solver.solve(2.0), A, b, 2.0)
    assert solver.solve(1.0).products == 3 * (shape[0] < shape[1])
    x = oracle.tikhonov(0.1)
    assert solver.tikhonov(0.1).x == pytest.approx(x)
    assert solver.discrepancy(oracle.residual(x)).x == pytest.approx(x)
    for radius, result in zip([0.1, 100], solver.path([0.1, 100]), strict=True):
        assert_right(result, A, b, radius)
    assert forced == [1]
    assert_right(pickle.loads(pickle.dumps(solver)).solve(2.0), A, b, 2.0)


def test_a_progress_bar(passes, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert solve(*slender(), np.inf, progress=True).success
    assert passes
    assert capsys.readouterr().err.count("\n") == 1


def test_a_is_freed_without_the_collector(passes):
    A, b = slender()
    alive = weakref.ref(A)
    gc.disable()
    try:
        solve(A, b, np.inf)
        del A
        assert alive() is None
    finally:
        gc.enable()
    assert passes


@pytest.mark.parametrize("call", [1, 2])
def test_no_memory_for_a_pass(monkeypatch, call):
    calls, gram = [], Backend.gram

    def failing(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise MemoryError
        return gram(*arguments)

    monkeypatch.setattr(Backend, "gram", failing)
    A, b = slender(cond=1e5)
    assert_right(solve(A, b, np.inf), A, b, np.inf)
    assert len(calls) == call


@pytest.mark.parametrize("seed", range(4))
def test_dummies_whose_sums_round_alike(seed, forced):
    rng, m = np.random.default_rng(seed), 100_000
    dummies = rng.integers(8, size=m)[:, None] == np.arange(7)
    scales = rng.permutation(np.geomspace(1, 4e4, 16))
    A = (np.c_[np.ones(m), dummies, rng.standard_normal((m, 8))] * scales).astype("float32")
    b = (A @ np.ones(16) + rng.standard_normal(m)).astype("float32")
    truth = np.linalg.lstsq(A / scales, b.astype(float))[0] / scales
    assert relative_error(solve(A, b, np.inf).x, truth) < 2e-4
    assert forced


def test_the_bound_allows_for_long_sums(passes):
    A = (0.3 * np.sign(np.cos(np.outer(np.linspace(0, np.pi, 45_000), range(12))))).astype("f4")
    b = np.full((48, 45_000), 0.7, "float32")
    result = solve_batch(A, b, multiplier=1e5)[0]
    assert relative_error(result.x, Oracle(A, b[0]).tikhonov(1e5)) <= result.error_bound < 1e-3
    assert passes


def test_a_column_whose_squares_underflow(backend, forced):
    A, _ = random_problem(70, 9, "float32", cond=2)
    A[:, 7] = np.sign(A[:, 7]) * 6e-7
    b = (A @ np.r_[np.ones(7), 1e5, 1]).astype("float32")
    with any_ending():
        result = solve(backend.asarray(A * np.float32(2.0**-39)), backend.asarray(b), np.inf)
    assert backend.result(result.x)[7] * 2.0**-39 == pytest.approx(1e5, rel=1e-2)


def test_a_noise_norm_at_rounding_level(passes):
    A, _ = slender(cond=4)
    b = A @ np.ones(N) + 1e-13 * np.random.default_rng(0).standard_normal(M)
    assert Solver(A, b).discrepancy(1.05e-13 * M**0.5).status is not Status.NOISE_TOO_SMALL
    assert passes


@pytest.mark.parametrize(("of_a", "of_b"), [(1e-200, 1), (1e200, 1), (1, 1e-250), (np.nan, 1)])
def test_a_gram_matrix_out_of_range(forced, of_a, of_b):
    A, b = random_problem(70, 9)
    with any_ending():
        result = solve(of_a * A, of_b * b, np.inf)
    assert result.success == (of_a == of_a)
    if result.success:
        assert relative_error(result.x * (of_a / of_b), Oracle(A, b).tikhonov(0.0)) < 1e-9


@SHAPES
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["radius", "multiplier", "noise_norm"])
def test_a_batch(backend, forced, shape, shared, name):
    backend.spare(name != "radius")
    A, b = (
        np.stack(part)
        for part in zip(
            *(random_problem(*shape, "float32", cond=2, seed=i) for i in range(3)), strict=True
        )
    )
    A = A[[0] * 3] if shared else A
    x = np.stack([Oracle(*pair).tikhonov(0.5) for pair in zip(A, b, strict=True)])
    residuals = np.linalg.norm((A @ x[:, :, None])[:, :, 0] - b, axis=1)
    value = {"radius": np.linalg.norm(x, axis=1), "multiplier": 0.5, "noise_norm": residuals}[name]
    result = solve_batch(
        backend.asarray(A[0] if shared else A), backend.asarray(b), **{name: value}
    )
    assert backend.result(result.x, "float32") == pytest.approx(x, abs=1e-4)
    assert result.residual_norm == pytest.approx(residuals, rel=1e-5)
    assert forced
    assert name == "noise_norm" or (result.products <= min(shape) + 3).all()


@pytest.mark.parametrize("items", [2, 64])
def test_a_batch_is_reduced_where_that_pays(items, passes):
    A, b = slender()
    rows = np.stack([b * (1 + i) for i in range(items)])
    rows[-1, 0] = np.nan
    for fraction in (0.003, 0.9):
        with any_ending():
            result = solve_batch(A, rows, radius := radius_at(A, b, fraction))
        assert_right(result[0], A, b, radius, 1e-5)
        assert result.status[-1] is Status.NOT_FINITE
    assert len(passes) == (1 if items == 2 else 2)


@SHAPES
@pytest.mark.parametrize("chunks", [(30, 30), (4, 5)])
@pytest.mark.parametrize("cond", [10, 1e5])
def test_dask(forced, shape, chunks, cond):
    da = pytest.importorskip("dask.array")
    A, b = random_problem(*shape, cond=cond)
    scale = np.linspace(1, 2, shape[1])
    result = solve(da.from_array(A, chunks), da.from_array(b, 7), np.inf, scale=scale)
    assert relative_error(result.x.compute(), Oracle(A / scale, b).tikhonov(0.0) / scale) < 1e-7
    assert len(forced) == 1 + (cond > 10 and shape[0] > shape[1])
    assert cond > 10 or result.products <= min(shape) + 6


def test_gradients(passes):
    from tests.support.gradients import assert_same_gradients, dense, leaf

    A, b = slender(cond=10)
    inputs = leaf(A), leaf(b), leaf(radius_at(A, b, 0.9))
    assert_same_gradients(solve(*inputs, rtol=1e-12).x, dense(*inputs), inputs)
    assert passes
