"""Dask arrays under the local schedulers: answers, options and refusals."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status, solve, solve_batch
from tests.support.oracle import (
    Oracle,
    assert_promises,
    example,
    norm,
    random_problem,
    relative_error,
)

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

ROWS, TILES = (11, -1), (16, 7)
CHUNKS = {
    "rows": ROWS,
    "tiles": TILES,
    "whole": -1,
    "columns": (-1, 9),
    "many": (3, -1),
    "some empty": ((0, 12, 0, 18), (5, 0, 15)),
}


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def sparse_blocks(A, chunks, kind="csr_array"):
    sparse = pytest.importorskip("scipy.sparse")
    return da.from_array(A, chunks).map_blocks(
        getattr(sparse, kind), meta=np.empty((0, 0), A.dtype)
    )


def check(result, A, b, radius, accuracy=1e-6):
    """The result is the oracle's, as a Dask array of the working dtype."""
    assert isinstance(result.x, da.Array)
    x = result.x.compute()
    assert result.status is Status.CONVERGED
    assert result.x.dtype == x.dtype == np.result_type(A, b)
    assert_promises(result, x, A, b, radius)
    assert relative_error(x, Oracle(A, b).solve(radius)[0]) < accuracy


@pytest.mark.parametrize("radius", [2.0, np.inf])
@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
def test_every_chunking(chunks, radius):
    A, b = random_problem(30, 20)
    b_chunks = ((13, 0, 17),)  # unlike any of A's
    check(solve(da.from_array(A, chunks), da.from_array(b, b_chunks), radius), A, b, radius)


@pytest.mark.parametrize("chunks", [ROWS, TILES])
@pytest.mark.parametrize("blocks", [da.from_array, sparse_blocks])
@pytest.mark.parametrize(
    ("of_A", "of_b"),
    [
        ("float32", "float32"),
        ("complex64", "float32"),
        ("float32", "complex128"),
        ("complex128", "complex128"),
    ],
)
def test_dtypes(of_A, of_b, blocks, chunks):
    A, b = random_problem(30, 20, of_A)[0], random_problem(30, 20, of_b)[1]
    result = solve(blocks(A, chunks), da.from_array(b, 11), 2.0)
    check(result, A, b, 2.0, 1e-6 if of_b == "complex128" else 1e-4)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "coo_array", "bsr_array", "lil_array"])
def test_sparse_formats(kind):
    A, b = random_problem(30, 20)
    A[abs(A) < 0.05], A[:11] = 0, 0  # the first block stores nothing
    check(solve(sparse_blocks(A, ROWS, kind), da.from_array(b), 2.0), A, b, 2.0)


@pytest.mark.parametrize("blocks", [da.from_array, sparse_blocks])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_large_blocks_take_the_fused_kernels(monkeypatch, dtype, blocks):
    pytest.importorskip("numba")
    monkeypatch.setattr("lstr_xp._backends.dask.tasks.TUNED_ENTRIES", 1)
    monkeypatch.delattr("lstr_xp._backends.dask.tasks._plain_map")
    A, b = random_problem(30, 20, dtype)
    check(solve(blocks(A, ROWS), da.from_array(b), 2.0), A, b, 2.0, 1e-4)


def test_the_example_with_integers_and_a_column():
    A, b = example()
    result = solve(da.from_array(A.astype(int), (30, -1)), da.ones((100, 1), dtype=int), 1.0)
    assert result.x.shape == (50, 1)
    check(result, A, b, 1.0)
    assert result.multiplier == pytest.approx(1.38449057755, rel=1e-6)


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_the_other_local_schedulers(scheduler):
    A, b = random_problem(30, 20)
    with dask.config.set(scheduler=scheduler, num_workers=1 + (scheduler == "threads")):
        result = solve(da.from_array(A / 2, ROWS) * 2, b, 2.0)
    assert result.success
    assert relative_error(result.x, Oracle(A, b).solve(2.0)[0]) < 1e-6


def test_x_belongs_to_the_library_of_b():
    A, b = random_problem(30, 20)
    for given in (b, b.tolist()):
        x = solve(da.from_array(A, ROWS), given, 2.0).x
        assert type(x) is np.ndarray
        assert relative_error(x, Oracle(A, b).solve(2.0)[0]) < 1e-6
    check(solve(A, da.from_array(b, 7), 2.0), A, b, 2.0)


@pytest.mark.parametrize("chunks", [ROWS, TILES])
@pytest.mark.parametrize("wrap_b", [np.asarray, da.from_array])
@pytest.mark.parametrize("wrap_region", [np.asarray, da.from_array])
def test_scale_and_center(wrap_region, wrap_b, chunks):
    A, b = random_problem(30, 20)
    scale, center = np.linspace(1, 3, 20), np.cos(np.arange(20))
    region = {"scale": wrap_region(scale), "center": wrap_region(center)}
    result = solve(da.from_array(A, chunks), wrap_b(b), 2.0, **region)
    step, _ = Oracle(A / scale, b - A @ center).solve(2.0)
    assert result.success
    assert relative_error(np.asarray(result.x), center + step / scale) < 1e-6


@pytest.mark.parametrize("max_vectors", [0, 5, 16])
def test_few_vectors(max_vectors):
    """Orthogonality is lost and u is stored, so a second pass must repeat the first exactly."""
    A, b = random_problem(40, 40, "float32", cond=30)
    radius = 0.99 * norm(Oracle(A, b).tikhonov(0.0))
    result = solve(da.from_array(A, (20, -1)), da.from_array(b), radius, max_vectors=max_vectors)
    assert result.iterations > 60
    check(result, A, b, radius, 1e-3)


def test_solver_reuses_its_products():
    A, b = random_problem(30, 20)
    oracle, solver = Oracle(A, b), Solver(da.from_array(A, ROWS), da.from_array(b, 11))
    for radius, result in zip([3.0, 1.0], solver.path([3.0, 1.0]), strict=True):
        check(result, A, b, radius)
    assert solver.solve(2.0).products == 0
    check(solver.solve(50.0), A, b, 50.0)
    noise = 0.8 * norm(b)
    assert relative_error(solver.tikhonov(0.1).x.compute(), oracle.tikhonov(0.1)) < 1e-6
    assert (
        relative_error(solver.discrepancy(noise).x.compute(), oracle.discrepancy(noise)[0]) < 1e-6
    )


def test_inputs_are_computed_once_and_b_is_copied():
    A, b = random_problem(30, 20)
    loaded, given = [], b.copy()

    def lazy(array):
        load = dask.delayed(lambda: loaded.append(array.ndim) or array)
        return da.from_delayed(load(), array.shape, array.dtype)

    A.flags.writeable = False
    solver = Solver(lazy(A), lazy(given), max_vectors=0)
    given[:] = 0
    check(solver.solve(2.0), A, b, 2.0)
    assert sorted(loaded) == [1, 2]


@pytest.mark.parametrize(
    ("dtype", "a", "b_unit"), [("float64", 1e150, 1e150), ("float32", 1, 1e-22)]
)
def test_units_do_not_matter(dtype, a, b_unit):
    A, b = random_problem(30, 20, dtype)
    result = solve(da.from_array(A * a, ROWS), da.from_array(b * b_unit), 2.0 * b_unit / a)
    assert result.success
    assert relative_error(result.x.compute() * (a / b_unit), Oracle(A, b).solve(2.0)[0]) < 1e-4


@pytest.mark.parametrize(("a", "b"), [(0.0, 1.0), (1.0, 0.0)])
def test_zeros(a, b):
    result = solve(da.full((6, 4), a, chunks=(2, 4)), da.full(6, b), 1.0)
    assert result.success
    assert result.x.compute().tolist() == [0.0] * 4


@pytest.mark.parametrize("chunks", [ROWS, TILES])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_entries_that_are_not_finite(value, chunks):
    A, b = random_problem(30, 20)
    with pytest.raises(ValueError, match="b must be finite"):
        solve(da.from_array(A, chunks), da.from_array(np.r_[b[1:], value], 7), 2.0)
    A[25, 3] = value
    with pytest.warns(ConvergenceWarning):
        result = solve(da.from_array(A, chunks), da.from_array(b), 2.0)
    assert result.status is Status.NOT_FINITE
    assert np.isfinite(result.x.compute()).all()


def changed(array, change):
    """An array whose blocks are not what it declares."""
    return array.map_blocks(change, meta=np.empty((0,) * array.ndim))


REFUSED = {
    r"A.compute_chunk_sizes": lambda A, b: (A[b > 0], b),
    r"b.compute_chunk_sizes": lambda A, b: (A, b[b > 0]),
    r"b has shape \(29,\)": lambda A, b: (A, b[1:]),
    r"A must be a matrix": lambda A, b: (A[0], b),
    r"b is empty": lambda A, b: (A[:0], b[:0]),
    r"A has a block of shape .* its chunks say": lambda A, b: (changed(A, lambda p: p[1:]), b),
    r"b has a block of shape .* its chunks say": lambda A, b: (A, changed(b, lambda p: p[1:])),
    r"A has a block of dtype complex128": lambda A, b: (changed(A, lambda p: 1j * p), b),
    r"b has a block of dtype complex128": lambda A, b: (A, changed(b, lambda p: 1j * p)),
    r"A has a block of type builtins.list": lambda A, b: (changed(A, np.ndarray.tolist), b),
    r"A has masked entries": lambda A, b: (da.ma.masked_less(A, 0), b),
    r"b has masked entries": lambda A, b: (A, da.ma.masked_less(b, 0)),
    r"matrix-free; pass b.compute": lambda A, b: (Operator(A.dot, A.T.dot), b),
    r"rmatvec is a dask": lambda A, b: (Operator(A.dot, A.T.dot), b.compute()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    A, b = random_problem(30, 20)
    operands = REFUSED[message](da.from_array(A, ROWS), da.from_array(b, 11))
    with pytest.raises((TypeError, ValueError), match=message):
        solve(*operands, 1.0)


def test_a_malformed_sparse_block_is_refused():
    def spoil(block):
        block.indices[0] = 99
        return block

    A, b = random_problem(30, 20)
    with pytest.raises(ValueError, match="index 99 is out of range"):
        solve(changed(sparse_blocks(A, ROWS), spoil), b, 1.0)


def test_another_library_is_refused():
    xp = pytest.importorskip("array_api_strict")
    for A, b in [(xp.eye(2), da.ones(2)), (da.eye(2), xp.ones(2))]:
        with pytest.raises(TypeError, match="use one array library"):
            solve(A, b, 1.0)


def test_a_batch_takes_a_dask_b_but_no_dask_matrix():
    A, b = random_problem(30, 20)
    rows = da.from_array(np.stack([b, -b]))
    x = solve_batch(A, rows, 2.0).x.compute()
    assert relative_error(x, np.outer([1, -1], Oracle(A, b).solve(2.0)[0])) < 1e-6
    for matrix in (A, np.stack([A, A])):
        with pytest.raises((TypeError, ValueError), match="solve_batch does not take a Dask A"):
            solve_batch(da.from_array(matrix), rows, 2.0)


@pytest.mark.parametrize("chunks", [ROWS, TILES, (-1, 9)], ids=["rows", "tiles", "columns"])
@pytest.mark.parametrize("shape", [(30, 20), (20, 30)], ids=["tall", "wide"])
@pytest.mark.parametrize(
    ("dtype", "place_b"), [("float64", da.asarray), ("complex128", np.asarray)]
)
def test_the_rows_of_a_rank_deficient_matrix_are_probed(monkeypatch, dtype, place_b, shape, chunks):
    """The probe measures an m-vector that lives on the workers."""
    from lstr_xp._backends.dask.grid import BlockGrid

    errors, on_workers = [], BlockGrid.evenness

    def compared(grid, *u):
        sizes = abs(grid.fetch(grid.form_u(*u)))
        expected = np.exp(np.log(sizes[sizes > 0]).mean()) / sizes.max()
        found = on_workers(grid, *u)
        errors.append(abs(found / expected - 1))
        return found

    monkeypatch.setattr(BlockGrid, "evenness", compared)
    A, b = random_problem(*shape, dtype)
    A = A[:, :3] @ A[:3]
    A[:11] = 0  # A whole block of the m-vector is zero.
    result = solve(da.from_array(A, chunks), place_b(b), np.inf, rtol=1e-13)
    assert errors
    assert max(errors) < 1e-12
    assert relative_error(np.asarray(result.x), np.linalg.lstsq(A, b)[0]) < 1e-8
