"""The forms in which people hold A and b. Each is solved, and left as it was."""

import numpy as np
import pytest

from lstr_xp import solve
from tests.support.harness import M, N, assert_optimal, on_host, optimal, small, widest
from tests.support.oracle import random_problem


def check(A, b, dense, rhs, shape=(N,)):
    for max_vectors in (None, 0):
        result = solve(A, b, 1.0, max_vectors=max_vectors)
        assert type(result.x) is np.ndarray
        assert (result.x.shape, result.x.dtype) == (shape, np.float64)
        assert result.x.flags.writeable
        assert_optimal(result, dense, rhs, 1.0)


@pytest.mark.parametrize("form", ["dense", "coo", "operator"])
def test_a_complex_matrix_with_a_real_b(backend, form):
    optimal(backend, small(backend, "complex")[0], small(backend)[1], 1.0, form)


@pytest.mark.parametrize("form", ["dense", "coo"])
def test_a_real_matrix_with_a_complex_b(backend, form):
    optimal(backend, small(backend)[0], small(backend, "complex")[1], 1.0, form)


@pytest.mark.parametrize("form", ["dense", "coo"])
@pytest.mark.parametrize("shape", [(M, N), (1, N), (1, 1)])
def test_a_column_b_gives_a_column_x(backend, shape, form):
    A, b = random_problem(*shape, widest(backend))
    assert optimal(backend, A, b[:, None], 0.1, form).x.shape == (shape[1], 1)


@pytest.mark.parametrize("dtype", ["int32", "uint8", "bool"])
def test_integers_become_the_default_float(backend, dtype):
    rng = np.random.default_rng(0)
    A, b = rng.integers(3, size=(M, N)).astype(dtype), rng.integers(3, size=M).astype(dtype)
    result = solve(backend.asarray(A), backend.asarray(b), 0.25)
    assert_optimal(on_host(backend, result, backend.default_float), A * 1.0, b * 1.0, 0.25)


def test_views_with_strides(backend):
    A, b = small(backend)
    transposed = backend.asarray(np.repeat(A.T, 2, axis=0))[::2, :].T
    strided = backend.asarray(np.repeat(b, 2))[::2]
    assert_optimal(on_host(backend, solve(transposed, strided, 1.0)), A, b, 1.0)
    assert np.array_equal(backend.to_numpy(transposed), A)
    assert np.array_equal(backend.to_numpy(strided), b)


def test_the_radius_may_be_an_array_of_one_entry(backend):
    A, b = small(backend)
    radius = backend.asarray(np.array(2, b.dtype))
    assert_optimal(on_host(backend, solve(*map(backend.asarray, (A, b)), radius)), A, b, 2.0)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = {
    "list": np.ndarray.tolist,
    "tuple": lambda array: tuple(array.tolist()),
    "objects": lambda array: array.astype(object),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "big-endian": lambda array: array.astype(">f8"),
    "unaligned": unaligned,
    "unmasked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(layout):
    A, b = random_problem(M, N)
    matrix, rhs = LAYOUTS[layout](A.copy()), LAYOUTS[layout](b.copy())
    check(matrix, rhs, A, b)
    assert np.array_equal(matrix, A)
    assert np.array_equal(rhs, b)


def test_a_broadcast_b():
    A = random_problem(M, N)[0]
    check(A, np.broadcast_to(2.0, M), A, np.full(M, 2.0))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_memory_maps(tmp_path, mode):
    arrays, paths = random_problem(M, N), [tmp_path / "A.npy", tmp_path / "b.npy"]
    for path, array in zip(paths, arrays, strict=True):
        np.save(path, array)
    check(*(np.load(path, mmap_mode=mode) for path in paths), *arrays)
    assert all(map(np.array_equal, map(np.load, paths), arrays))


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_numpy_matrices():
    A, b = random_problem(M, N)
    check(np.matrix(A), b, A, b)
    check(np.matrix(A), np.matrix(b).T, A, b, (N, 1))


def test_data_frames():
    pandas = pytest.importorskip("pandas")
    A, b = random_problem(M, N)
    check(pandas.DataFrame(A), pandas.Series(b), A, b)
    check(pandas.DataFrame(A).convert_dtypes(), pandas.DataFrame(b), A, b, (N, 1))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("kind", ["csr_array", "csr_matrix", "csc_array"])
def test_duplicate_and_unsorted_indices(kind, index):
    sparse = pytest.importorskip("scipy.sparse")
    A, b = random_problem(M, N)
    lines = A.T if kind == "csc_array" else A
    count, size = lines.shape
    order = np.random.default_rng(0).permutation(2 * size) % size  # each entry twice, in halves
    parts = lines[:, order].ravel() / 2, np.tile(order, count), np.arange(count + 1) * 2 * size
    matrix = getattr(sparse, kind)(tuple(part.copy() for part in parts), shape=A.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    check(matrix, b, A, b)
    assert all(map(np.array_equal, (matrix.data, matrix.indices, matrix.indptr), parts))


@pytest.mark.parametrize("dtype", ["float64", "complex128", "int64"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_sparse_matrix_keeps_its_values(form, dtype):
    sparse = pytest.importorskip("scipy.sparse")
    A, b = random_problem(M, N, "complex128" if dtype == "complex128" else "float64")
    A = (20 * A).astype(dtype)
    matrix = sparse.coo_array(A).asformat(form)
    assert_optimal(solve(matrix, b, 0.1), A * 1.0, b, 0.1)
    assert (matrix.format, matrix.dtype) == (form, dtype)
    assert np.array_equal(matrix.toarray(), A)


def test_an_uncoalesced_tensor_and_a_lazy_conjugate():
    torch = pytest.importorskip("torch")
    A, b = random_problem(M, N, "complex128")
    places, halves = np.tile(np.indices(A.shape).reshape(2, -1), 2), np.tile(A.ravel() / 2, 2)
    twice = torch.sparse_coo_tensor(places, halves, A.shape, check_invariants=True)
    rhs = torch.from_numpy(b.conj()).conj()
    for matrix in (twice, torch.from_numpy(A.conj()).conj()):
        assert np.allclose(solve(matrix, rhs, 1.0).x.numpy(), solve(A, b, 1.0).x, 0, 1e-12)
    assert not twice.is_coalesced()


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_the_default_device_is_not_used(backend, form):
    if not hasattr(backend, "torch"):
        pytest.skip("only PyTorch has a default device that holds no data")
    with backend.torch.device("meta"):
        for max_vectors in (None, 0):
            optimal(backend, *small(backend), 1.0, form, max_vectors=max_vectors)
