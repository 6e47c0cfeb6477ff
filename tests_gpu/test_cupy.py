"""What is peculiar to CuPy: its matrices, its operators and its limits."""

from importlib import import_module

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status, solve, solve_batch
from lstr_xp._backends.cupy import kernels
from tests.support.general import General, difference
from tests.support.harness import assert_optimal, ending, on_host, optimal
from tests.support.oracle import random_problem, relative_error

DTYPES = ["float32", "float64", "complex64", "complex128"]


def linear_operator(cupy, A, **arguments):
    forward, adjoint = cupy.asarray(A), cupy.asarray(A.conj().T)
    arguments = {"rmatvec": adjoint.dot, **arguments}
    with cupy.device:
        linalg = import_module("cupyx.scipy.sparse.linalg")
        return linalg.LinearOperator(A.shape, forward.dot, **arguments)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["dense", "operator", "csr", "csc", "coo", "dia"])
@pytest.mark.parametrize("max_vectors", [None, 0, 14])
def test_each_kind_of_a(cupy, form, dtype, max_vectors):
    A, b = random_problem(30, 21, dtype)
    optimal(cupy, A, b, 5.0, form, max_vectors=max_vectors)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_linear_operator_without_a_dtype_is_not_widened(cupy, dtype):
    A, b = random_problem(30, 21, dtype)
    result = solve(linear_operator(cupy, A), cupy.asarray(b), 1.0)
    assert_optimal(on_host(cupy, result, dtype), A, b, 1.0)


def test_a_linear_operator_without_rmatvec(cupy):
    A, b = random_problem(30, 21)
    with pytest.raises(TypeError, match="does not implement rmatvec"):
        solve(linear_operator(cupy, A, rmatvec=None), cupy.asarray(b), 1.0)


def test_the_callers_matrix_is_not_sorted(cupy):
    parts = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]), np.array([0, 3, 4])
    host = import_module("scipy.sparse").csr_array(parts, shape=(2, 2))
    A, b = cupy.from_scipy(host), np.ones(2)
    result = solve(A, cupy.asarray(b), 0.1)
    assert_optimal(on_host(cupy, result), host.toarray(), b, 0.1)
    for kept, part in zip((A.data, A.indices, A.indptr), parts, strict=True):
        assert np.array_equal(cupy.to_numpy(kept), part)


def test_an_index_out_of_range_is_refused(cupy):
    A = cupy.sparse(np.eye(3))
    with cupy.device:
        A.indices[1] = 3
    with pytest.raises(ValueError, match="index 3 is out of range"):
        solve(A, cupy.asarray(np.ones(3)), 1.0)


def test_host_matrices_and_vectors_are_refused(cupy):
    A, b = random_problem(30, 21)
    pairs = [(A, cupy.asarray(b)), (cupy.asarray(A), b), (cupy.sparse(A), b)]
    for pair in [*pairs, (import_module("scipy.sparse").csr_array(A), cupy.asarray(b))]:
        with pytest.raises(TypeError, match="one array library"):
            solve(*pair, 1.0)


def test_the_other_front_ends(cupy):
    A, b = random_problem(30, 21)
    matrix, rows = cupy.asarray(A), cupy.asarray([b, b])
    results = Solver(matrix, rows[0], scale=1.0, center=0.0).path([1.0, 100.0])
    for operand in (matrix, cupy.sparse(A), cupy.asarray([A, A])):
        results += solve_batch(operand, rows, [1.0, 100.0])
    for result, radius in zip(results, [1.0, 100.0] * 4, strict=True):
        assert_optimal(on_host(cupy, result), A, b, radius)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia"])
@pytest.mark.parametrize("part", ["real", "imag"])
def test_a_part_of_a_complex_sparse_matrix(cupy, form, part):
    """Its data are a view, with every second number."""
    A, b = random_problem(30, 21, "complex128")
    matrix = cupy.sparse(A, form)
    matrix.data = getattr(matrix.data, part)
    result = solve(matrix, cupy.asarray(b.real), 1.0)
    assert_optimal(on_host(cupy, result), getattr(A, part), b.real, 1.0)
    assert not matrix.data.flags.c_contiguous


def test_a_b_with_entries_that_the_kernels_flush(cupy):
    A, b = random_problem(30, 21, "float32")
    with ending(Status.NOT_FINITE):
        solve(cupy.asarray(A), cupy.asarray(b * np.float32(3e-38)), np.inf)


@pytest.mark.parametrize(
    ("call", "shape"),
    [(solve, (2**31, 2)), (solve, (2, 2**31)), (solve_batch, (1, 2, 2**32 + 2))],
)
def test_a_dense_axis_too_long_for_cublas_is_refused(cupy, call, shape):
    one = cupy.asarray(np.ones(1, "float32"))
    with cupy.device:
        A, b = cupy.xp.broadcast_to(one, shape), cupy.xp.broadcast_to(one, shape[:-1])
    with pytest.raises(ValueError, match=r"A has shape .* at most 2\*\*31 - 1"):
        call(A, b, 1.0)


def test_a_basis_too_long_for_cublas_is_refused_with_advice_that_works(cupy, monkeypatch):
    monkeypatch.setattr(kernels, "MAX_CUBLAS_LENGTH", 20)
    A, b = random_problem(30, 21)
    operator = Operator(cupy.asarray(A).dot, cupy.asarray(A.T).dot)
    with pytest.raises(ValueError, match=r"x has 21 entries.* pass max_vectors=0"):
        solve(operator, cupy.asarray(b), 1.0)
    optimal(cupy, A, b, 1.0, "operator", max_vectors=0)


def test_a_sparse_regularizer_and_bounds(cupy):
    dtype, bounds = "float32", (0, None)
    (A, b), L = random_problem(12, 8, dtype), difference(8).astype(dtype)
    oracle = General(A, b, L, bounds)
    radius = oracle.penalty(truth := oracle.tikhonov(0.3))
    result = solve(
        cupy.asarray(A), cupy.asarray(b), radius, regularizer=cupy.sparse(L), bounds=bounds
    )
    oracle.assert_promises(result, x := cupy.result(result.x, dtype), radius)
    assert result.on_boundary and relative_error(x, truth) < 1e-3
