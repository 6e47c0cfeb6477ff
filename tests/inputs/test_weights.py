"""min ‖w ⊙ (Ax − b)‖, against a dense SVD of the rows that are kept."""

import pickle
from copy import copy, deepcopy

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status, solve, solve_batch
from lstr_xp._inputs import rewrite_inputs
from tests.support.oracle import Oracle, random_problem, relative_error

M, N = 12, 5


def spoilt(dtype="float64", seed=0):
    """A, b and w, with NaN and inf in the two rows that w drops."""
    A, b = random_problem(M, N, dtype, seed=seed)
    w = np.random.default_rng(seed).uniform(0.5, 2, M)
    w[[2, 7]], A[2, 1], A[7, 0], b[2], b[7] = 0, np.nan, np.inf, np.inf, np.nan
    return A, b, w


def truth(A, b, w):
    kept = w > 0
    return Oracle(A[kept] * w[kept, None], b[kept] * w[kept])


def assert_solves(result, x, oracle, radius=1.0):
    expected, multiplier = oracle.solve(radius)
    slack = 1e-6 if x.real.dtype == "float64" else 2e-4
    assert result.status is Status.CONVERGED
    assert relative_error(x, expected) < slack
    assert result.residual_norm == pytest.approx(oracle.residual(expected), rel=slack, abs=0)
    assert result.multiplier == pytest.approx(multiplier, rel=10 * slack, abs=0)


@pytest.mark.parametrize("form", ["dense", "csr", "csc", "coo", "bsr", "operator"])
def test_every_form_drops_rows_that_are_not_finite(backend, form):
    A, b, w = spoilt("float32")
    if form == "operator":
        clean = backend.asarray(np.nan_to_num(A, posinf=0))
        holes = backend.asarray(np.where(w > 0, 0, np.nan).astype("float32"))
        given = Operator(lambda x: clean @ x + holes, lambda y: y @ clean)
    else:
        given = backend.asarray(A) if form == "dense" else backend.sparse(A, form)
    data, weights = backend.asarray(b), backend.asarray(w.astype("float32"))
    result = solve(given, data, 1.0, weights=weights)
    assert_solves(result, backend.result(result.x, "float32"), truth(A, b, w))
    assert np.array_equal(backend.to_numpy(data), b, equal_nan=True)
    assert np.array_equal(backend.to_numpy(weights), w.astype("float32"))


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_a_matrix_stays_a_matrix_and_unchanged(form):
    A, b, w = spoilt("complex128")
    given = A.copy() if form == "dense" else pytest.importorskip("scipy.sparse").csr_array(A)
    assert type(rewrite_inputs(given, b, {"weights": w}).A) is type(given)
    result = solve(given, b[:, None], 1.0, weights=w)
    assert result.x.shape == (N, 1)
    assert_solves(result, result.x, truth(A, b, w))
    assert np.array_equal(given if form == "dense" else given.toarray(), A, equal_nan=True)


def test_an_object_that_stands_for_a_matrix():
    linalg = pytest.importorskip("scipy.sparse.linalg")
    (A, _), (_, b, w) = random_problem(M, N), spoilt()
    result = solve(linalg.aslinearoperator(A), b[:, None], 1.0, weights=w)
    assert_solves(result, result.x, truth(A, b, w))
    rows = np.stack([w, w**2])
    batch = solve_batch(linalg.aslinearoperator(A), np.stack([b, b]), 1.0, weights=rows)
    for item, row in zip(batch, rows, strict=True):
        assert_solves(item, item.x, truth(A, b, row))


@pytest.mark.parametrize("lazy", ["A", "b", "Abw", "sparse blocks"])
def test_dask(lazy):
    da = pytest.importorskip("dask.array")
    A, b, w = spoilt()
    given = [A if lazy == "b" else da.from_array(A, (5, 3))]
    given += [da.from_array(v, 4) if name in lazy else v for name, v in (("b", b), ("w", w))]
    if lazy == "sparse blocks":
        given[0] = given[0].map_blocks(pytest.importorskip("scipy.sparse").csr_array)
    result = copy(Solver(*given[:2], weights=given[2])).solve(1.0)
    assert type(result.x) is type(given[1])
    assert_solves(result, np.asarray(result.x), truth(A, b, w))


@pytest.mark.parametrize("weights", [3, [1, 0] * 6, np.arange(M) > 2, np.float16([2])])
def test_numbers_lists_and_masks(weights):
    A, b = random_problem(M, N, "float32")
    result = solve(A, b, 1.0, weights=weights)
    assert result.x.dtype == "float32"
    assert_solves(result, result.x, truth(A, b, np.ones(M) * weights))


def test_all_rows_dropped():
    result = solve(*spoilt()[:2], 1.0, weights=0)
    assert result.success and not result.x.any() and result.residual_norm == 0


def test_the_weighted_data_have_the_precision_of_the_products():
    (A, b), w = random_problem(M, N), np.linspace(0.1, 1, M)
    b = b.astype("float32")
    result = solve(Operator(A.dot, A.T.dot), b, np.inf, weights=w)
    assert relative_error(result.x, truth(A, b, w).solve(np.inf)[0]) < 1e-12


def test_a_heavy_row_hides_no_other():
    A, b = random_problem(100, 20)
    w = np.r_[1e6, np.ones(99)]
    x = solve(A, b, np.inf, weights=w).x
    assert relative_error(x, truth(A, b, w).solve(np.inf)[0]) < 1e-6


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
def test_every_method_in_any_unit(dtype, unit):
    (A, b, w), steps = spoilt(dtype), []
    solver, oracle = Solver(A, b, weights=w * unit, callback=steps.append), truth(A, b, w)
    result = deepcopy(solver).solve(1.0)
    assert result.x.dtype == dtype
    assert_solves(result, result.x, truth(A, b, w * unit))
    for step in (steps[-1], result.history[-1]):
        assert step.residual_norm == pytest.approx(result.residual_norm, rel=1e-2, abs=0)
    others = [solver.tikhonov(result.multiplier), *solver.path(multipliers=[result.multiplier])]
    for other in (*others, solver.discrepancy(result.residual_norm), *solver.path([1.0])):
        assert relative_error(other.x, oracle.solve(1.0)[0]) < 1e-2


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_atol_is_in_the_weighted_norm(unit):
    A, b = random_problem(60, 30)
    plain = solve(A, b, np.inf, rtol=0, atol=0.05)
    result = copy(Solver(A, b, weights=unit, rtol=0, atol=0.05 * unit**2)).solve(np.inf)
    assert result.iterations == plain.iterations < 25
    assert result.gradient_norm == pytest.approx(plain.gradient_norm * unit**2, rel=1e-9, abs=0)


@pytest.mark.parametrize("duplicate", [copy, deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
@pytest.mark.parametrize("free", [False, True])
def test_a_solver_and_its_copies_keep_their_weights(duplicate, free):
    (A, _), (_, b, w) = random_problem(M, N), spoilt()
    oracle, solver = truth(A, b, w), Solver(Operator(A.dot, A.T.dot) if free else A, b, weights=w)
    w[:], b[:] = 1, 1
    for other in (solver, duplicate(solver), duplicate(duplicate(solver))):
        result = other.solve(1.0)
        assert_solves(result, result.x, oracle)


@pytest.mark.parametrize("form", ["shared", "csr", "stack", "one row of weights"])
def test_a_batch(backend, form):
    backend.spare(True)
    A, b, w = spoilt("float32")
    rows = np.stack([b, 2 * b, -b])
    weights = w if form == "one row of weights" else np.stack([w, w**2, w * (np.arange(M) > 0)])
    given = np.stack([A] * 3) if form == "stack" else A
    given = backend.sparse(A) if form == "csr" else backend.asarray(given)
    batch = solve_batch(given, backend.asarray(rows), 1.0, weights=weights.tolist())
    for item, row, own in zip(batch, rows, np.broadcast_to(weights, rows.shape), strict=True):
        assert_solves(item, backend.result(item.x, "float32"), truth(A, row, own))


def test_each_item_has_its_own_unit():
    A, b, w = spoilt("float32")
    units = np.geomspace(1e-150, 1e150, 9)
    rows, weights = np.tile(b, (9, 1))[..., None], units[:, None] * w
    batch = solve_batch(A, rows, 1.0, weights=weights)
    assert batch.x.shape == (9, N, 1)
    for goal in ({"multiplier": batch.multiplier}, {"noise_norm": batch.residual_norm}):
        other = solve_batch(A, rows, weights=weights, **goal)
        assert relative_error(other.x, batch.x) < 1e-2
        for item in other:
            assert item.history[-1].multiplier == pytest.approx(item.multiplier, rel=0.1, abs=0)
    for item, own in zip(batch, weights, strict=True):
        assert_solves(item, item.x, truth(A, b, own))


def test_a_batch_of_scalars():
    batch = solve_batch([[2.0, 0.0]], [4.0, 2.0], multiplier=4.0, weights=[3, 1])
    assert batch.x == pytest.approx(np.array([[1.8, 0], [0.5, 0]]))


def test_only_the_item_that_keeps_a_bad_row_fails():
    A, b, w = spoilt()
    with pytest.warns(ConvergenceWarning, match="1 of 2"):
        batch = solve_batch(A, np.ones((2, M)), 1.0, weights=np.stack([w, w + 1]))
    assert batch.status == (Status.CONVERGED, Status.NOT_FINITE)
    assert_solves(batch[0], batch.x[0], truth(A, np.ones_like(b), w))


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        (-1.0, ValueError, "weights must be at least 0, but holds -1"),
        ([np.nan] + [1] * 11, ValueError, "weights must be finite, but holds nan"),
        (np.inf, ValueError, "weights must be finite"),
        (1j, TypeError, "weights must be real"),
        (np.ones(N), ValueError, r"weights has shape \(5,\), but b has shape \(12,\)"),
        (np.ones((M, M)), ValueError, "weights has shape"),
        ("heavy", TypeError, "weights has dtype"),
        ({"a": 1}, TypeError, "weights must be an array of numbers"),
    ],
)
def test_bad_weights(weights, error, message):
    with pytest.raises(error, match=message):
        solve(*random_problem(M, N), 1.0, weights=weights)


def test_other_faults_are_still_named():
    (A, b), w = random_problem(M, N), np.ones(M)
    with pytest.raises(ValueError, match="b has shape"):
        solve(A[:1], b, 1.0, weights=w)
    with pytest.raises(ValueError, match=r"matvec returned shape \(1,\)"):
        solve(Operator(lambda x: x[:1], A.T.dot), b, 1.0, weights=w)
    with pytest.raises(ValueError, match="b must be finite"):
        solve(A.astype("float32"), spoilt("float32")[1], 1.0, weights=(spoilt()[2] + 1e-300))
    with pytest.raises(ValueError, match="multiplier is out of range"):
        Solver(A, b, weights=1e-200).tikhonov(1.0)
    sizes = np.float32([1e25, 1e-25])
    with pytest.raises(ValueError, match="weights span more than the range of float32"):
        solve(np.diag(sizes), sizes, np.inf, weights=1 / sizes)
