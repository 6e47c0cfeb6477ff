"""Sparse matrices whose arrays are not as a compiled product takes them, and the cost of Aᴴ."""

import numpy as np
import pytest

from lstr_xp import solve, solve_batch
from tests.support.backends import Device
from tests.support.harness import M, N, assert_optimal, on_host, optimal, small, widest
from tests.support.oracle import random_problem

sparse = pytest.importorskip("scipy.sparse")


def arrays_of(A, form):
    matrix = sparse.coo_array(A).asformat(form)
    names = ("data", "row", "col") if form == "coo" else ("data", "indices", "indptr")
    return {name: getattr(matrix, name) for name in names}


def with_gaps(A):
    return A * (np.random.default_rng(0).random(A.shape) < 0.7)


def assert_solved_and_untouched(backend, form, arrays, A, b):
    before = {name: backend.to_numpy(array).copy() for name, array in arrays.items()}
    matrix, rows = backend.assemble(form, A.shape, **arrays), backend.asarray([b, b])
    for result in (solve(matrix, rows[0, :], 1.0), *solve_batch(matrix, rows, 1.0)):
        assert_optimal(on_host(backend, result), A, b, 1.0)
    for name, array in arrays.items():
        assert np.array_equal(backend.to_numpy(array), before[name])


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("strided", [0, 1, 2], ids=["values", "first index", "second index"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_strided_arrays(backend, form, strided, kind):
    A, b = small(backend, kind)
    A, arrays = with_gaps(A), {}
    for place, (name, array) in enumerate(arrays_of(A, form).items()):
        doubled = backend.asarray(np.stack([array, np.zeros_like(array)], axis=1))
        arrays[name] = doubled[:, 0] if place == strided else backend.asarray(array)
    assert_solved_and_untouched(backend, form, arrays, A, b)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_entries_past_the_last_pointer_are_ignored(backend, form):
    A, b = small(backend)
    arrays = arrays_of(A := with_gaps(A), form)
    for name, spare in {"data": [1e3, -1e3], "indices": [0, 10**6]}.items():
        arrays[name] = np.append(arrays[name], spare).astype(arrays[name].dtype)
    arrays = {name: backend.asarray(array) for name, array in arrays.items()}
    assert_solved_and_untouched(backend, form, arrays, A, b)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_matrix_that_is_transposed_in_pieces(backend, form):
    """With empty lines at both ends, and more entries than one piece has."""
    A, b = random_problem(150, 100, widest(backend, "complex"))
    A = with_gaps(A)
    A[[0, 70, -1], :] = A[:, [0, 50, -1]] = 0
    optimal(backend, A, b, 1.0, form)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_coordinates_that_repeat_in_any_order(backend, kind):
    A, b = small(backend, kind)
    A = np.tril(np.triu(A), 1) + with_gaps(np.tril(A, -3))
    A[0, 1] = A[1, 0] = A[-1, :] = 0
    A[2, :] = A[3, :] = np.eye(N)[3]  # one line ends with the index that starts the next
    rng, (data, row, col) = np.random.default_rng(0), arrays_of(A, "coo").values()
    picks = rng.permutation(np.repeat(np.arange(len(data)), rng.choice([1, 2, 4], len(data))))
    shares = (data / np.bincount(picks)).astype(A.dtype)
    arrays = {"data": shares[picks], "row": row[picks], "col": col[picks]}
    arrays = {name: backend.asarray(array) for name, array in arrays.items()}
    assert_solved_and_untouched(backend, "coo", arrays, A, b)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_no_stored_entry(backend, form):
    b = small(backend)[1]
    result = solve(backend.sparse(np.zeros((M, N), b.dtype), form), backend.asarray(b), 1.0)
    assert result.success
    assert not backend.result(result.x).any()


def peak_bytes(torch, call):
    """The most that PyTorch's allocator held during the call, beyond what it held before."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        call()
    events = (event for event in profile.kineto_results.events() if event.name() == "[memory]")
    return max(np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "unsorted coo", "repeating coo"])
def test_pytorch_peaks_at_three_times_the_matrix(form, dtype):
    """On the simulated device, whose memory the profiler of the CPU sees."""
    device, layout = Device(), form[-3:]
    A, b = (np.random.default_rng(0).random(shape).astype(dtype) for shape in [(500, 400), 500])
    arrays = arrays_of(A, layout)
    if layout == "coo":
        arrays |= {name: arrays[name].astype("int64") for name in ("row", "col")}
        arrays["col"][0] += form == "repeating coo"
    size = sum(array.nbytes for array in arrays.values())
    matrix = device.assemble(layout, A.shape, **{k: device.asarray(v) for k, v in arrays.items()})
    matrix, b = matrix.coalesce() if form == "coo" else matrix, device.asarray(b)
    peak = peak_bytes(device.torch, lambda: solve(matrix, b, 1e-3, max_vectors=0))
    assert 1.5 * size < size + peak <= 3 * size
