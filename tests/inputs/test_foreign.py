"""Other packages' operators: the real SigPy, and stand-ins with the conventions of the others."""

import warnings
from copy import copy

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from lstr_xp._inputs import rewrite_inputs
from tests.support.oracle import Oracle, random_problem, relative_error

A, B = random_problem(12, 5)
X = Oracle(A, B).solve(1.0)[0]


@pytest.fixture
def linop():
    with warnings.catch_warnings(action="ignore"):  # its own, on import
        return pytest.importorskip("sigpy").linop


def matrix_of(product, shape):
    units = np.eye(np.prod(shape), dtype=complex)
    return np.stack([product(unit.reshape(shape)).ravel() for unit in units], axis=1)


def test_sigpy(linop):
    maps, b = (random_problem(32, 1, "complex128", seed=i)[1].reshape(2, 4, 4) for i in (0, 1))
    sense = linop.FFT(maps.shape, axes=(-2, -1)) * linop.Multiply((4, 4), maps)
    dense, mask = matrix_of(sense, (4, 4)), np.array([True, True, False, True])
    kept = np.broadcast_to(mask, b.shape).ravel()
    x = copy(Solver(sense, b, weights=mask)).solve(1.0).x
    assert x.shape == (4, 4)
    assert relative_error(x, Oracle(dense[kept], b.ravel()[kept]).solve(1.0)[0]) < 1e-6
    assert relative_error(solve(sense, b.real, 1.0).x, Oracle(dense, b.real).solve(1.0)[0]) < 1e-5
    for item, own in zip(
        solve_batch(sense, np.stack([b, b.conj()]), 1.0), [b, b.conj()], strict=True
    ):
        assert relative_error(item.x, Oracle(dense, own).solve(1.0)[0]) < 1e-6
    with pytest.raises(ValueError, match=r"b has shape \(4, 4\), but A.oshape is \(2, 4, 4\)"):
        solve(sense, b[0], 1.0)


class MatrixInfo:
    """As ODL's: the inner product has a weight."""

    def __init__(self, size, weight):
        self.shape, self.weight = (size,), weight

    def element(self, value):
        return value if isinstance(value, Element) else Element(self, np.asarray(value))

    def zero(self):
        return self.element(np.zeros(self.shape))


class Element:
    def __init__(self, space, data):
        self.space, self.data = space, data

    def asarray(self):
        return self.data

    def inner(self, other):
        return np.sum(self.space.weight * self.data * other.data)


class Spaces(MatrixInfo):
    def __init__(self, *spaces):
        self.spaces = spaces

    def element(self, value):
        return Elements(self, [s.element(v) for s, v in zip(self.spaces, value, strict=True)])


class Elements:
    def __init__(self, space, parts):
        self.space, self.parts = space, parts

    def inner(self, other):
        return sum(a.inner(b) for a, b in zip(self.parts, other.parts, strict=True))


class Between:
    """A with its rows in two spaces. `adjoint` is a property, and is for their inner products."""

    def __init__(self, weight=0.25):
        self.domain, self.range = (
            MatrixInfo(5, weight),
            Spaces(MatrixInfo(6, 3.0), MatrixInfo(6, 0.1)),
        )

    def __call__(self, x):
        return self.range.element(np.split(A @ x.data, 2))

    @property
    def adjoint(self):
        def apply(y):
            weighted = np.concat([part.space.weight * part.data for part in y.parts])
            return self.domain.element(A.T @ weighted / self.domain.weight)

        return apply


def test_spaces_with_weighted_inner_products():
    operator, halves = Between(), B.reshape(2, 6)
    for b in (halves, tuple(halves), operator.range.element(halves)):
        assert relative_error(solve(operator, b, 1.0).x, X) < 1e-7
    batch = solve_batch(operator, np.stack([halves, -halves]), 1.0)
    assert relative_error(batch.x, np.stack([X, -X])) < 1e-7
    with pytest.raises(ValueError, match="weighs its entries unevenly"):
        solve(Between(np.arange(1, 6)), halves, 1.0)


def test_elements_as_options():
    operator, halves = Between(), B.reshape(2, 6)
    w, s, c = np.arange(1.0, 13), np.linspace(1, 2, 5), np.linspace(-1, 1, 5)
    expected = c + Oracle(w[:, None] * A / s, w * (B - A @ c)).solve(1.0)[0] / s
    like_x, weights = operator.domain.element, operator.range.element(w.reshape(2, 6))
    for b in (halves, operator.range.element(halves)):
        solver = Solver(operator, b, weights=weights, scale=like_x(s), center=like_x(c))
        for each in (solver, copy(solver)):
            assert relative_error(each.solve(1.0).x, expected) < 1e-7
    fixed = solve(operator, halves, np.inf, bounds=(like_x(c), like_x(c)))
    assert np.array_equal(fixed.x, c)
    # With the regulariser A and this radius, the solution of Ax = b is out of reach.
    x = solve(A, A @ s, 0.5, regularizer=operator, center=like_x(c)).x
    assert relative_error(x, c + 0.5 * (s - c) / np.linalg.norm(A @ (s - c))) < 1e-6


class TensorList:
    """As deepinv's, which holds its arrays in `x`."""

    def __init__(self, array):
        self.x = np.split(array, [4], axis=-1)


class StackedPhysics:
    def A(self, x):
        return TensorList(x @ A.T)

    def A_adjoint(self, y):
        return np.concat(y, axis=-1) @ A


def test_a_tensor_list_as_weights():
    w = np.arange(12.0)
    expected = Oracle(w[:, None] * A, w * B).solve(1.0)[0]
    x = solve(StackedPhysics(), TensorList(B), 1.0, weights=TensorList(w)).x
    assert relative_error(x, expected) < 1e-7
    batch = solve_batch(StackedPhysics(), TensorList(np.stack([B, -B])), 1.0, weights=TensorList(w))
    assert relative_error(batch.x, np.stack([expected, -expected])) < 1e-7


class Physics:
    """As deepinv's: the call adds noise, and the first axis is the batch's."""

    def __call__(self, x):
        return self.A(x) + 1

    def A(self, x):
        return x @ A.T

    def A_adjoint(self, y):
        return y @ A


class Module:
    """As MRpro's: results are tuples, and there is both `H` and a method `adjoint`."""

    def __init__(self, matrix=A):
        self.matrix = matrix

    def __call__(self, *x):
        return self.forward(*x)

    def forward(self, x):
        return (x @ self.matrix.T,)

    def adjoint(self, y):
        return (y @ self.matrix,)

    @property
    def H(self):
        return type(self)(self.matrix.T)


class Blocks(Module):
    """As MRpro's matrix of operators: each block has its own argument and result."""

    def forward(self, *x):
        image = np.concat(x, axis=-1) @ self.matrix.T
        return image[..., :2], image[..., 2:]


class WithMethod:
    def __call__(self, x):
        return A @ x

    def adjoint(self, y):
        return A.T @ y


class WithMatmul:
    def __init__(self, matrix=A):
        self.matrix = matrix

    def __matmul__(self, x):
        return self.matrix @ x

    def adjoint(self):
        return WithMatmul(self.matrix.T)


@pytest.mark.parametrize("kind", [Physics, Module, WithMethod, WithMatmul])
def test_conventions(kind):
    assert relative_error(solve(kind(), B, 1.0).x, X) < 1e-7
    assert relative_error(solve_batch(kind(), np.stack([B, -B]), 1.0).x, np.stack([X, -X])) < 1e-7


def test_modules_and_their_tuples():
    assert relative_error(solve(Module(), (B,), 1.0).x, X) < 1e-7
    assert relative_error(np.concat(solve(Blocks(), (B[:2], B[2:]), 1.0).x), X) < 1e-7


def test_matrices_with_such_attributes_stay_matrices():
    frame = pytest.importorskip("pandas").DataFrame(
        A, columns=["A", "A_adjoint", "H", "adjoint", "x"]
    )
    for matrix in (frame, A.view(np.matrix), pytest.importorskip("scipy.sparse").csr_matrix(A)):
        assert rewrite_inputs(matrix, B, {}).A is matrix


def test_an_adjoint_that_is_missing():
    class Nonlinear(WithMethod):
        @property
        def adjoint(self):
            raise NotImplementedError("not linear")

    with pytest.raises(TypeError, match=r"A \(Nonlinear\) has no adjoint: not linear"):
        solve(Nonlinear(), B, 1.0)


def posed_regularizer(L, operator=A, b=B):
    posed = rewrite_inputs(operator, b, {"regularizer": L})
    if isinstance(posed.A, Operator):
        posed.A.rmatvec(posed.b)  # as every solve begins
    return posed.options["regularizer"]


def assert_is_matrix(L, matrix):
    v, u = np.linspace(1, 2, matrix.shape[1]), np.linspace(-1, 2, len(matrix))
    assert type(L) is Operator
    image = L.matvec(v)
    assert relative_error(image, matrix @ v) < 1e-12
    assert L.rmatvec(u.reshape(image.shape)) == pytest.approx(u @ matrix)


@pytest.mark.parametrize("kind", [Physics, Module, Between])
def test_a_foreign_regularizer(kind):
    assert_is_matrix(posed_regularizer(kind()), A)


def test_a_regularizer_that_states_its_shape(linop):
    L = linop.FiniteDifference((2, 3))
    assert_is_matrix(posed_regularizer(L), matrix_of(L, (2, 3)).real)
    with pytest.raises(ValueError, match=r"takes the shape \[2, 3\], but x has shape \(5,\)"):
        posed_regularizer(L).matvec(X)


def test_a_regularizer_on_trees():
    operator = Operator(
        lambda x: A @ np.r_[x["a"], x["b"]], lambda y: {"a": y @ A[:, :2], "b": y @ A[:, 2:]}
    )
    L = Operator(lambda x: (2 * x["a"], [3 * x["b"]]), lambda y: {"b": 3 * y[1][0], "a": 2 * y[0]})
    assert_is_matrix(posed_regularizer(L, operator), np.diag([2, 2, 3, 3, 3]))
    assert posed_regularizer(A, operator) is A
