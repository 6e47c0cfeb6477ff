"""Matrix-free A: `Operator`, and the operators of SciPy and PyLops."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from lstr_xp import Operator, solve
from tests.support.harness import Counted, M, N, assert_optimal, assert_true, on_host, small
from tests.support.oracle import random_problem

PASSES = pytest.mark.parametrize("max_vectors", [None, 0, 3])


def check(backend, operator, A, b, max_vectors=None, radii=(1.0, 100.0)):
    for radius in radii:
        rhs = backend.asarray(b)
        result = on_host(backend, solve(operator, rhs, radius, max_vectors=max_vectors))
        assert_true(result, A, b, radius)
        assert_optimal(result, A, b, radius)
        assert np.array_equal(backend.to_numpy(rhs), b)
    return result


def test_x_and_b_of_any_shape(backend):
    (A, b), reshape = small(backend), backend.xp.reshape
    flat, seen = Counted(backend, A), set()

    def matvec(x):
        seen.add(("x", *x.shape))
        return reshape(flat.matvec(reshape(x, (N,))), (3, 4))

    def rmatvec(y):
        seen.add(("y", *y.shape))
        return reshape(flat.rmatvec(reshape(y, (M,))), (2, 2, 2))

    result = check(backend, Operator(matvec, rmatvec), A, b.reshape(3, 4), radii=[1.0])
    assert result.x.shape == (2, 2, 2)
    assert seen == {("x", 2, 2, 2), ("y", 3, 4)}


def test_a_scalar_problem():
    result = solve(Operator(lambda x: 2 * x, lambda y: 2 * y), 3.0, 1.0)
    assert result.x.shape == ()
    assert (result.x, result.multiplier) == pytest.approx((1, 2))


@PASSES
def test_products_that_return_their_argument(backend, max_vectors):
    b, identity = small(backend)[1], Operator(lambda x: x, lambda y: y)
    check(backend, identity, np.eye(M, dtype=b.dtype), b, max_vectors)


@PASSES
def test_products_that_return_a_view(backend, max_vectors):
    b = small(backend)[1]
    zeros = backend.asarray(np.zeros(M - N, b.dtype))
    padding = Operator(lambda x: backend.xp.concat([x, zeros]), lambda y: y[:N])
    check(backend, padding, np.eye(M, N, dtype=b.dtype), b, max_vectors)
    cropping = Operator(padding.rmatvec, padding.matvec)
    check(backend, cropping, np.eye(N, M, dtype=b.dtype), b[:N], max_vectors)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_products_that_return_a_view_with_odd_strides(dtype):
    b = random_problem(M, N, dtype)[1].reshape(3, 4)
    turn = Operator(lambda x: x.T[::-1], lambda y: y[::-1].T)
    expected = b[::-1].T / np.linalg.norm(b)
    for max_vectors in (None, 0):
        assert np.allclose(solve(turn, b, 1.0, max_vectors=max_vectors).x, expected, 0, 1e-6)


@PASSES
def test_products_that_share_one_buffer(backend, max_vectors):
    A, b = small(backend)
    buffer = backend.asarray(0 * b)
    if hasattr(buffer, "at"):
        pytest.skip("this library's arrays cannot be written to")

    def into_buffer(call, product):
        buffer[...] = float("nan")
        buffer[: product.shape[0]] = product
        return buffer[: product.shape[0]]

    check(backend, Counted(backend, A, into_buffer), A, b, max_vectors)


@PASSES
def test_the_result_of_a_product_is_never_written_to(backend, max_vectors):
    (A, b), results = small(backend), []

    def keep(call, product):
        results.append((product, backend.to_numpy(product).copy()))
        return product

    check(backend, Counted(backend, A, keep), A, b, max_vectors, radii=[1.0])
    assert all(np.array_equal(backend.to_numpy(now), before) for now, before in results)


def test_the_first_product_shows_the_dtype():
    A, b = random_problem(M, N, "complex128")[0], random_problem(M, N, "float32")[1]
    result = solve(Operator(A.dot, A.conj().T.dot), b, 1.0)
    assert result.x.dtype == np.complex128
    assert_optimal(result, A, b, 1.0)


def test_an_exception_in_a_product_reaches_the_caller(backend):
    A, b = small(backend)

    def fail(call, product):
        if call == 4:
            raise KeyError("mine")
        return product

    with pytest.raises(KeyError, match="mine"):
        solve(Counted(backend, A, fail), backend.asarray(b), 1.0)


def test_an_operator_is_frozen():
    with pytest.raises(FrozenInstanceError):
        Operator(abs, abs).matvec = None


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("column", [False, True])
def test_scipy_operators(dtype, column):
    linalg = pytest.importorskip("scipy.sparse.linalg")
    A, b = random_problem(M, N, dtype)
    b = b.real[:, None] if column else b.real
    wrapped = linalg.aslinearoperator(A)
    by_hand = linalg.LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=dtype)
    for operator in (wrapped, by_hand, linalg.aslinearoperator(A.conj().T).H):
        result = solve(operator, b, 1.0)
        assert (result.x.shape, result.x.dtype) == ((N, *b.shape[1:]), dtype)
        assert_optimal(result, A, b, 1.0)


@pytest.fixture(scope="module")
def pylops():
    return pytest.importorskip("pylops")


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_pylops_matrix(pylops, dtype):
    A, b = random_problem(M, N, dtype)
    assert_optimal(solve(pylops.MatrixMult(A, dtype=dtype), b, 1.0), A, b, 1.0)


@pytest.mark.parametrize(("of_b", "of_x"), [((2, 5), (4, 5)), ((10,), (20,))])
def test_a_pylops_operator_keeps_its_natural_shapes(pylops, of_b, of_x):
    slope = pylops.FirstDerivative((4, 5), axis=1, kind="forward")
    operator = pylops.Restriction((4, 5), [0, 2], axis=0) @ slope
    b = np.random.default_rng(0).standard_normal(of_b)
    for radius in (0.5, np.inf):
        result = solve(operator, b, radius)
        assert result.x.shape == of_x
        assert_optimal(result, operator.todense(), b, radius)
