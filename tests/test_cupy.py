"""The CuPy backend. Here `cupy` is a mock; tests_gpu runs the same tests on the real one."""

from importlib import import_module
from itertools import pairwise

import numpy as np
import pytest

from lstr_xp import Solver, solve, solve_batch

from .harness import any_ending, assert_optimal, on_host, optimal
from .oracle import random_problem

DTYPES = ["float32", "float64", "complex64", "complex128"]


@pytest.fixture
def events(cupy):
    """What the mock has seen."""
    if not hasattr(cupy.cupy.ndarray, "__getattr__"):
        pytest.skip("only the mock counts")
    from .mock_cupy import events

    events.clear()
    return events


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


@pytest.mark.parametrize("form", ["strided", "single", "sparse single", "strided stack"])
def test_no_product_copies_a_matrix(cupy, events, form):
    A, b = random_problem(30, 21)
    wide = cupy.asarray(np.repeat(A, 2, axis=1)[None])
    call, matrix, rhs = {
        "strided": (solve, wide[0, :, ::2], b),
        "single": (solve, cupy.asarray(A.astype("float32")), b),
        "sparse single": (solve, cupy.sparse(A.astype("float32")), b),
        "strided stack": (solve_batch, wide[:, :, ::2], b[None]),
    }[form]
    copies = []
    call(
        matrix, cupy.asarray(rhs), 100.0, callback=lambda _: copies.append(events["matrix copies"])
    )
    assert len(copies) > 10
    assert events["matrix copies"] == copies[0]


def test_a_canonical_matrix_is_copied_only_to_transpose_it(cupy, events):
    A, b = random_problem(30, 21)
    assert solve(cupy.sparse(A), cupy.asarray(b), 1.0, reorthogonalize=False).success
    assert events["matrix copies"] == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("options", "added"),
    [({}, 0), ({"max_vectors": 0}, 5), ({"scale": 2.0}, 2), ({"reorthogonalize": True}, 5)],
)
def test_the_counts_of_an_iteration(cupy, events, dtype, options, added):
    added += 2 * ("complex" in dtype and "reorthogonalize" in options)
    options = {"reorthogonalize": False, **options}
    A, b = random_problem(60, 41, dtype, cond=100)
    marks = []
    with any_ending():
        arguments = cupy.sparse(A), cupy.asarray(b), np.inf
        solve(*arguments, max_iter=20, callback=lambda _: marks.append(events.copy()), **options)
    operations = [(late - early)["operations"] - 2 for early, late in pairwise(marks[:19])]
    assert min(operations) == 10 + added
    assert max(operations) <= 12 + added
    spent = marks[19] - marks[0]
    assert spent["reads"] == 19
    assert {key: n for key, n in spent.items() if key[0] == "new" and key[1] > 20} == {
        ("new", 60): 19,
        ("new", 41): 19,
    }
