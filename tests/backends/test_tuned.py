"""The Numba kernels against the oracle and against the portable path."""

import pickle

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Status, solve
from lstr_xp._backends.numpy.backend import NumpyBackend
from lstr_xp._backends.vectors import precision_of
from tests.support.oracle import Oracle, assert_promises, norm, random_problem, relative_error
from tests.support.tuning import always_tuned, never_tuned

pytest.importorskip("numba")
sparse = pytest.importorskip("scipy.sparse")

DTYPES = ["float32", "float64", "complex64", "complex128"]


def wide_indices(A):
    A = sparse.csr_array(A)
    A.indices, A.indptr = A.indices.astype("int64"), A.indptr.astype("int64")
    return A


def unsorted_duplicates(A):
    """Each row reversed, and each entry stored as two halves."""
    A = sparse.csr_array(A[:, ::-1])
    parts = np.repeat(A.data / 2, 2), np.repeat(A.shape[1] - 1 - A.indices, 2), 2 * A.indptr
    return sparse.csr_array(parts, shape=A.shape)


FORMS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "operator": lambda A: Operator(A.__matmul__, A.conj().T.__matmul__),
}
ODD_FORMS = {
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "coo": sparse.coo_array,
    "int64": wide_indices,
    "duplicates": unsorted_duplicates,
}


def problem(m=203, n=61, dtype="float64"):
    """Sizes that no unrolled loop divides, and rows of many lengths, some of them empty."""
    A, b = random_problem(m, n, dtype, cond=5)
    rng = np.random.default_rng(1)
    A[rng.random((m, n)) < 1.05 * rng.random((m, 1)) ** 2] = 0
    return A, b, 0.5 * norm(Oracle(A, b).tikhonov(0.0))


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(form, dtype) for form in FORMS for dtype in DTYPES] + [(f, "float64") for f in ODD_FORMS],
)
def test_same_answer_as_the_oracle_and_the_portable_path(form, dtype):
    A, b, radius = problem(dtype=dtype)
    given, accuracy = (FORMS | ODD_FORMS)[form](A), 30 * np.finfo(dtype).eps ** 0.5
    with always_tuned():
        tuned = solve(given, b, radius, threads=3)
    with never_tuned():
        portable = solve(given, b, radius)
    assert tuned.success
    assert tuned.x.dtype == dtype
    assert_promises(tuned, tuned.x, A, b, radius)
    assert relative_error(tuned.x, Oracle(A, b).solve(radius)[0]) < min(accuracy, 1e-4)
    assert relative_error(tuned.x, portable.x) < min(accuracy, 1e-4)
    assert abs(tuned.iterations - portable.iterations) <= 1


@pytest.mark.parametrize("form", ["rows", "columns", "csr"])
@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("shape", [(1, 2000), (2, 1), (3, 700), (7, 5), (4500, 3), (601, 602)])
def test_one_sweep(form, threads, shape):
    rng = np.random.default_rng(0)
    A, u, v = (rng.standard_normal(size) for size in (shape, *shape))
    expected = 0.25 * (A @ v - 1.5 * u)
    with always_tuned():
        backend = NumpyBackend(threads)
        with backend.active():
            fused = backend.matrix_map(FORMS[form](A), precision_of("float64"))
            u, w, square = fused.sweep(v, u, 1.5, 0.25)
    assert type(fused).__module__.endswith("tuned.maps")
    assert relative_error(u, expected) < 1e-13
    assert relative_error(w, A.T @ expected) < 1e-13
    assert square == pytest.approx(expected @ expected, rel=1e-13)


def ragged(dtype, m=1153, n=70_001):
    """Long rows of every length modulo four, some empty, unsorted, and with repeated columns."""
    rng = np.random.default_rng(0)
    pointers = np.r_[0, np.cumsum(rng.integers(0, 500, m) * (np.arange(m) % 9 > 0))]
    real, imag = rng.standard_normal((2, pointers[-1]))
    values = (real + 1j * imag if "complex" in dtype else real).astype(dtype)
    columns = np.r_[rng.integers(0, n, len(values) - 4), 0, 2**15 - 1, 2**15, n - 1]
    return sparse.csr_array((values, columns, pointers), shape=(m, n))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("threads", [1, 3])
def test_long_rows_in_bands_and_then_in_strips(dtype, threads, monkeypatch):
    from lstr_xp._backends.numpy.tuned import maps, sparse_sweeps

    monkeypatch.setattr(maps, "MOST_WORKING_SET_BYTES", 0)
    A = ragged(dtype)
    before, (m, n) = A.copy(), A.shape
    u, v = np.cos(np.arange(m)).astype(dtype), np.sin(np.arange(n)).astype(dtype)
    expected, accuracy = 0.25 * (A @ v - 1.5 * u), 100 * float(np.finfo(dtype).eps)
    with always_tuned():
        fused = NumpyBackend(threads).matrix_map(A, precision_of(dtype))
    assert len(fused._partial_w) == threads
    for kernel in sparse_sweeps.sweep_bands, sparse_sweeps.sweep_strips:
        new, w, square = fused.sweep(v, u.copy(), 1.5, 0.25)
        assert fused._kernel is kernel
        assert relative_error(new, expected) < accuracy
        assert relative_error(w, A.conj().T @ expected) < accuracy
        assert square == pytest.approx(norm(expected) ** 2, rel=accuracy)
        assert relative_error(fused.start(u.copy())[1], A.conj().T @ u) < accuracy
    assert np.array_equal(A.data, before.data)
    assert np.array_equal(A.indices, before.indices)


@pytest.mark.parametrize("case", ["scattered", "local", "no memory"])
def test_only_rows_that_miss_the_cache_are_copied(case, monkeypatch):
    from lstr_xp._backends.numpy.tuned import maps

    A, tried = ragged("float32", m=53), []
    if case == "local":
        A.indices %= 500

    def strips(self, make=maps.LongRowsMap._copy_into_strips):
        tried.append(case)
        if case == "no memory":
            raise MemoryError
        return make(self)

    monkeypatch.setattr(maps, "MOST_WORKING_SET_BYTES", 2**16)
    monkeypatch.setattr(maps.LongRowsMap, "_copy_into_strips", strips)
    b = np.ones(A.shape[0], "float32")
    y = np.linalg.solve((A @ A.T).toarray() + 100 * np.eye(len(b)), b)
    with always_tuned():
        x = solve(A, b, norm(A.T @ y), rtol=1e-5).x
    assert len(tried) == (case != "local")
    assert relative_error(x, A.T @ y) < 1e-3


@pytest.mark.parametrize("max_vectors", [0, 16, None])
@pytest.mark.parametrize("dtype", DTYPES)
def test_short_vectors_stay_in_numpy(dtype, max_vectors):
    A, b, radius = problem(dtype=dtype)
    with always_tuned(least_length=1000):
        result = solve(A, b, radius, max_vectors=max_vectors)
    assert result.success
    assert relative_error(result.x, Oracle(A, b).solve(radius)[0]) < 30 * np.finfo(dtype).eps ** 0.5


def double(part: int, start: int, stop: int, x: np.ndarray) -> None:
    for j in range(start, stop):
        x[j] *= 2


def double_an_array(part: int, start: int, stop: int, x: np.ndarray) -> None:
    for j in range(start, stop):
        x[j] = 2 * x[j] + np.empty(stop).size - stop  # to allocate, it calls Numba's run time


def doubles(function):
    from lstr_xp._backends.numpy.tuned.jit import strict

    strict(function)(0, 1, 3, x := np.ones(4))
    return x.tolist() == [1, 2, 2, 1]


def test_damaged_code_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert doubles(double)
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(damaged := path.read_bytes()[:-100])
    assert doubles(double)
    assert len(path.read_bytes()) > len(damaged)


@pytest.mark.parametrize(("function", "supported"), [(double, False), (double_an_array, True)])
def test_code_that_cannot_stand_alone_runs_under_numba(function, supported, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("lstr_xp._backends.numpy.tuned.machine_code.CAN_LOAD", supported)
    assert doubles(function)
    assert not list(tmp_path.rglob("*.kernel"))


def test_a_kernel_refuses_gaps_and_is_pickled_by_name():
    from lstr_xp._backends.numpy.tuned.vectors import axpy

    with pytest.raises(ValueError, match="contiguous"):
        axpy(0, 0, 2, np.ones(4)[::2], 1.0, np.ones(2))
    assert pickle.loads(pickle.dumps(axpy)) is axpy


@pytest.mark.parametrize("max_vectors", [0, 5, 16, None])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_every_basis_mode_on_long_vectors(max_vectors, dtype):
    d = np.geomspace(1, 20, 1531).astype(dtype) * (1j if dtype == "complex128" else 1)
    b, exact = np.ones(len(d)), d.conj() / (abs(d) ** 2 + 2.0)
    with always_tuned():
        A = Operator(d.__mul__, d.conj().__mul__)
        result = solve(A, b, norm(exact), rtol=1e-11, max_vectors=max_vectors, threads=2)
    assert result.success
    assert result.iterations > 100
    assert relative_error(result.x, exact) < 1e-8


@pytest.mark.parametrize("matrix", ["float32", "int64"])
def test_a_narrower_matrix_is_widened(matrix):
    A, b, radius = problem()
    A = (100 * A).astype(matrix)
    with always_tuned():
        x = solve(A, b, radius / 100, rtol=1e-13).x
    assert relative_error(x, Oracle(A.astype(float), b).solve(radius / 100)[0]) < 1e-11


@pytest.mark.parametrize(
    ("matrix", "vector"), [("float64", "complex128"), ("complex64", "complex128")]
)
def test_complex_vectors_with_a_narrower_matrix(matrix, vector):
    A, _, radius = problem(dtype=matrix)
    b = problem(dtype=vector)[1]
    with always_tuned():
        x = solve(A, b, radius, rtol=1e-13, threads=3).x
    assert relative_error(x, Oracle(A.astype(vector), b).solve(radius)[0]) < 1e-11


def test_a_run_repeats_to_the_last_bit():
    A, b, radius = problem()
    with always_tuned():
        first, second = (solve(A, b, radius, threads=4).x for _ in "ab")
    assert np.array_equal(first, second)


@pytest.mark.parametrize("form", ["rows", "columns", "csr"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_reordered_sums_do_not_hide_nan(form, value):
    A, b, radius = problem()
    A[-1, -1] = value
    with always_tuned(), pytest.warns(ConvergenceWarning, match="not finite"):
        result = solve(FORMS[form](A), b, radius, threads=2)
    assert result.status is Status.NOT_FINITE
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("layout", ["dense", "csr"])
def test_cpu_tensors_are_lent_without_a_copy(layout, monkeypatch):
    torch = pytest.importorskip("torch")
    from lstr_xp._backends.numpy import tuned

    A, b, radius = problem()
    tensor = torch.tensor(A) if layout == "dense" else torch.tensor(A).to_sparse_csr()
    maps, make = [], tuned.fused_map
    monkeypatch.setattr(tuned, "fused_map", lambda *a: maps.append(make(*a)) or maps[-1])
    with always_tuned():
        x = solve(tensor, torch.tensor(b), radius).x
    values = tensor if layout == "dense" else tensor.values()
    assert np.shares_memory(maps[0]._matrix[0], values.numpy())
    assert relative_error(x.numpy(), Oracle(A, b).solve(radius)[0]) < 1e-6
