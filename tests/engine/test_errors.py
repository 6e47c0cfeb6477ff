"""Bad input raises an error that names the argument and its value."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve
from tests.support.backends import Backend
from tests.support.harness import Counted, M, N, operand, small
from tests.support.oracle import random_problem

A, B = random_problem(M, N)


def raises(kind, *words):
    """An error whose message holds each of these, as whole words."""
    pattern = "".join(rf"(?=.*(?<!\w){re.escape(str(word))}(?!\w))" for word in words)
    return pytest.raises(kind, match="(?s)" + pattern)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_b_that_is_not_finite_is_refused_before_any_product(backend, kind, value):
    A, b = small(backend, kind)
    b[5] = value if kind == "real" else complex(1, value)
    counted = Counted(backend, A)
    for matrix in (counted, backend.asarray(A)):
        with raises(ValueError, "b", abs(value)):
            solve(matrix, backend.asarray(b), 1.0)
    assert not counted.calls


@pytest.mark.parametrize("radius", [0.0, -1.0, np.nan, -np.inf])
def test_a_radius_that_is_not_positive(radius):
    with raises(ValueError, "radius", radius):
        solve(A, B, radius)
    with raises(ValueError, "radius", radius):
        Solver(A, B).solve(radius)


@pytest.mark.parametrize("radius", [-1.0, np.nan, -np.inf])
def test_a_radius_below_zero_in_a_path(radius):
    with raises(ValueError, "radii[1]", radius):
        Solver(A, B).path([1.0, radius])


@pytest.mark.parametrize("radius", [None, "1", True, 1j, np.complex128(1), [1.0], np.ones(2)])
def test_a_radius_that_is_not_a_real_number(radius):
    with raises(TypeError, "radius", repr(radius)):
        solve(A, B, radius)


def test_a_number_too_large_for_a_float():
    with raises((TypeError, ValueError), "rtol"):
        solve(A, B, 1.0, rtol=10**400)


@pytest.mark.parametrize("radii", [1.0, None, "12", np.ones((2, 2))], ids=repr)
def test_radii_that_are_not_a_sequence_of_numbers(radii):
    with raises(TypeError, "radii"):
        Solver(A, B).path(radii)


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize(
    ("method", "name"), [("discrepancy", "noise_norm"), ("tikhonov", "multiplier")]
)
def test_a_bad_noise_norm_or_multiplier(method, name, value):
    with raises(ValueError, name, value):
        getattr(Solver(A, B), method)(value)


@pytest.mark.parametrize(
    ("of_a", "of_b", "words"),
    [
        ((M, N), (N,), ["b", (N,), (M, N)]),
        ((M, N), (1,), ["b", (1,), (M, N)]),
        ((M, N), (), ["b", (), (M, N)]),
        ((M, N), (M, 1, 1), ["b", (M, 1, 1)]),
        ((M, N), (M, 3), ["b", (M, 3), "solve_batch"]),
        ((M, N), (M, M), ["b", (M, M), "solve_batch"]),
        ((M, N), (3, M), ["b", (3, M), "solve_batch"]),
        ((3, M, N), (M,), ["A", (3, M, N), "solve_batch"]),
        ((M,), (M,), ["A", (M,)]),
        ((M, 0), (M,), ["A", "empty", (M, 0)]),
        ((0, N), (0,), ["b", "empty", (0,)]),
    ],
    ids=str,
)
def test_shapes_that_do_not_fit(backend, of_a, of_b, words):
    with raises(ValueError, *words):
        solve(*(backend.asarray(np.ones(shape, "float32")) for shape in (of_a, of_b)), 1.0)


def test_shapes_that_do_not_fit_a_sparse_matrix(backend):
    A, b = small(backend)
    with raises(ValueError, "b", (M, 2), "solve_batch"):
        solve(backend.sparse(A, "coo"), backend.asarray(np.c_[b, b]), 1.0)
    with raises(TypeError, "b"):
        solve(backend.asarray(A), backend.sparse(b[:, None], "coo"), 1.0)


@pytest.mark.parametrize(
    "value", [None, {}, [[1, 2], [3]], np.full((M, 1), "x"), np.zeros((M, 1), "datetime64[s]")]
)
def test_arguments_that_are_not_numbers(value):
    with raises(TypeError, "A"):
        solve(value, B, 1.0)
    with raises(TypeError, "b"):
        solve(A, value, 1.0)


def test_masked_entries():
    with raises(ValueError, "A", "masked"):
        solve(np.ma.masked_less(A, 0), B, 1.0)
    with raises(ValueError, "b", "masked"):
        solve(A, np.ma.masked_less(B, 0), 1.0)


def test_mixed_libraries(backend):
    A, b = small(backend)
    matrix, rhs = backend.asarray(A), backend.asarray(b)
    if isinstance(rhs, np.ndarray):
        pytest.skip("the other library in this test is NumPy")
    for arguments in [(A, rhs), (matrix, b)]:
        with raises(TypeError, "A", "b", "numpy"):
            solve(*arguments, 1.0)
    for name in ("scale", "center"):
        with raises(TypeError, name, "numpy"):
            solve(matrix, rhs, 1.0, **{name: np.ones(N)})
    with raises(TypeError, "rmatvec", "numpy"):
        solve(Operator(abs, lambda y: np.ones(N)), rhs, 1.0)
    with raises(TypeError, "matvec", "numpy"):
        solve(Operator(lambda x: b, Counted(backend, A).rmatvec), rhs, 1.0)


@pytest.mark.parametrize("library", ["torch", "array_api_strict"])
def test_mixed_devices(library):
    xp = pytest.importorskip(library)
    other = "meta" if library == "torch" else xp.Device("device1")
    matrix, rhs, ones = xp.asarray(A), xp.asarray(B), xp.ones(N, device=other)
    with raises(ValueError, "A", "b", other):
        solve(xp.asarray(A, device=other), rhs, 1.0)
    with raises(ValueError, "center", other):
        solve(matrix, rhs, 1.0, center=ones)
    with raises(ValueError, "rmatvec", other):
        solve(Operator(abs, lambda y: ones), rhs, 1.0)


BAD_VALUES = {
    "rtol": [-1.0, np.nan, np.inf],
    "atol": [-1.0, np.nan, np.inf],
    "min_iter": [-1],
    "max_iter": [-1],
    "max_boundary_iter": [-1],
    "time_limit": [-1.0, np.nan],
    "fraction_opt": [0.0, 1.5, np.nan],
    "max_vectors": [-1],
    "threads": [0],
    "scale": [0.0, -1.0, np.nan, np.inf],
    "center": [np.nan, np.inf],
}
BAD_TYPES = {
    "rtol": ["1e-3", 1j],
    "atol": [True],
    "min_iter": [1.5],
    "max_iter": [1e3, True, np.array(1.5)],
    "max_boundary_iter": ["3"],
    "time_limit": ["1s"],
    "steihaug_toint": ["no", 1],
    "fraction_opt": [[0.5]],
    "max_vectors": [np.inf],
    "reorthogonalize": ["auto"],
    "threads": [2.0],
    "callback": [True],
    "progress": ["yes"],
    "tol": [1e-3, None],
}
BAD_OPTIONS = [
    (kind, name, value)
    for kind, table in [(ValueError, BAD_VALUES), (TypeError, BAD_TYPES)]
    for name, values in table.items()
    for value in values
]


@pytest.mark.parametrize(("kind", "name", "value"), BAD_OPTIONS)
def test_a_bad_option(kind, name, value):
    with raises(kind, name, repr(value)):
        solve(A, B, 1.0, **{name: value})
    with raises(kind, name, repr(value)):
        Solver(A, B, **{name: value})


@pytest.mark.parametrize(
    "options", [{"min_iter": 5, "max_iter": 4}, {"reorthogonalize": True, "max_vectors": 0}]
)
def test_options_that_contradict_each_other(options):
    with raises(ValueError, *(f"{name}={value}" for name, value in options.items())):
        solve(A, B, 1.0, **options)


@pytest.mark.parametrize("name", ["scale", "center"])
def test_a_region_that_does_not_fit(backend, name):
    A, b = small(backend)
    operands = operand(backend, A, "dense"), backend.asarray(b)
    for shape in [(M,), (N, 1), (N, N)]:
        with raises(ValueError, name, shape, (N,)):
            solve(*operands, 1.0, **{name: backend.asarray(np.ones(shape, b.dtype))})
    with raises(TypeError, "scale", "complex128"):
        solve(*operands, 1.0, scale=1j)
    with raises(ValueError, name, "nan"):
        solve(*operands, 1.0, **{name: [1.0] * (N - 1) + [np.nan]})


def unimplemented(y):
    raise NotImplementedError


@pytest.mark.parametrize(
    "operator",
    [SimpleNamespace(matvec=A.dot), A.dot, Operator(A.dot, unimplemented)],
    ids=["absent", "function", "unimplemented"],
)
def test_a_missing_rmatvec(operator):
    with raises(TypeError, "rmatvec"):
        solve(operator, B, 1.0)


def test_a_missing_rmatvec_in_scipy():
    operator = pytest.importorskip("scipy.sparse.linalg").LinearOperator(A.shape, A.dot)
    with raises(TypeError, "rmatvec"):
        solve(operator, B, 1.0)


def test_products_that_are_not_functions():
    with raises(TypeError, "rmatvec", None):
        Operator(A.dot, None)
    with raises(TypeError, "matvec"):
        Operator(A, A.T.dot)


@pytest.mark.parametrize(
    ("call", "spoil", "kind", "words"),
    [
        (1, lambda w: None, TypeError, ["rmatvec", "NoneType"]),
        (1, lambda w: w[:0], ValueError, ["rmatvec", (0,)]),
        (2, lambda w: None, TypeError, ["matvec", "NoneType"]),
        (2, lambda w: w[:, None], ValueError, ["matvec", (M, 1), (M,)]),
        (4, lambda w: w[:1], ValueError, ["matvec", (1,), (M,)]),
        (5, lambda w: w[1:], ValueError, ["rmatvec", (N - 1,), (N,)]),
        (2, lambda w: w * 1j, TypeError, ["matvec", "complex128"]),
    ],
)
def test_a_product_of_the_wrong_form(call, spoil, kind, words):
    operator = Counted(
        Backend(), A, lambda now, product: spoil(product) if now == call else product
    )
    with raises(kind, *words):
        solve(operator, B, 1.0)


def test_an_operator_with_a_shape_is_held_to_it():
    operator = SimpleNamespace(matvec=A.dot, rmatvec=A.T.dot, shape=(M, N))
    with raises(ValueError, "b", (M, 2), "solve_batch"):
        solve(operator, np.c_[B, B], 1.0)
    operator.shape = M, N + 1
    with raises(ValueError, "rmatvec", N, (M, N + 1)):
        solve(operator, B, 1.0)
