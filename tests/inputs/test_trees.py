"""b and x as nested tuples, lists and dicts."""

import pickle
from collections import namedtuple
from copy import copy

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from lstr_xp._inputs import rewrite_inputs
from tests.support.oracle import Oracle, random_problem, relative_error

A, B = random_problem(12, 5)


def as_x(v, xp=np):
    return {"image": xp.reshape(v[..., :4], (*v.shape[:-1], 2, 2)), "rest": [v[..., 4]]}


def from_x(x, xp=np):
    image, (last,) = x["image"], x["rest"]
    return xp.concat([xp.reshape(image, (*last.shape, 4)), last[..., None]], axis=-1)


def as_b(u):
    return (u[..., :3], {"more": u[..., 3:]})


def from_b(y, xp=np):
    assert type(y) is tuple
    return xp.concat([y[0], y[1]["more"]], axis=-1)


def forward(x):
    return as_b(from_x(x) @ A.T)


def back(y):
    return as_x(from_b(y) @ A)


TREES = Operator(forward, back)


def test_on_every_backend(backend):
    xp, matrix = backend.xp, backend.asarray(A.astype("float32"))
    operator = Operator(
        lambda x: as_b(matrix @ from_x(x, xp)), lambda y: as_x(from_b(y, xp) @ matrix, xp)
    )
    b, scale = as_b(backend.asarray(B.astype("float32"))), {"image": 2, "rest": None}
    x = solve(operator, b, 1.0, weights=(3.0, None), scale=scale).x
    w, s = np.r_[3, 3, 3, np.ones(9)], np.r_[2, 2, 2, 2, 1]
    expected = Oracle(w[:, None] * A / s, w * B).solve(1.0)[0] / s
    assert relative_error(backend.result(from_x(x, xp), "float32"), expected) < 1e-4


def test_a_tree_on_one_side_costs_no_product():
    plain = solve(Operator(A.dot, A.T.dot), B, 1.0)
    one = solve(Operator(lambda x: A @ from_x(x), lambda y: as_x(y @ A)), B, 1.0)
    other = solve(Operator(lambda x: as_b(A @ x), lambda y: from_b(y) @ A), as_b(B), 1.0)
    assert one.products == other.products == plain.products
    for x in (from_x(one.x), other.x):
        assert relative_error(x, Oracle(A, B).solve(1.0)[0]) < 1e-7


def test_options_as_trees_in_a_solver_and_its_copies():
    w, s, c, b = np.arange(12.0), np.linspace(1, 2, 5), np.linspace(-1, 1, 5), B.copy()
    expected = c + Oracle(w[:, None] * A / s, w * (b - A @ c)).solve(1.0)[0] / s
    b[0] = np.nan
    solver = Solver(TREES, as_b(b), weights=as_b(w), scale=as_x(s), center=as_x(c))
    for array in (w, s, c, b):
        array[:] = 7
    for other in (solver, copy(solver), pickle.loads(pickle.dumps(solver))):
        assert relative_error(from_x(other.path([0.1, 1.0])[1].x), expected) < 1e-7


def test_a_copy_with_a_number_as_its_scale():
    x = copy(Solver(TREES, as_b(B), scale=2.0)).solve(2.0).x
    assert relative_error(from_x(x), Oracle(A, B).solve(1.0)[0]) < 1e-7


def test_every_product_is_counted():
    calls = []
    operator = Operator(
        lambda x: calls.append(1) or forward(x), lambda y: calls.append(1) or back(y)
    )
    assert solve(operator, as_b(B), 1.0, scale=as_x(np.ones(5))).products == len(calls)


def test_a_batch():
    rows, weights = np.stack([B, B[::-1], -B]), np.arange(1.0, 37).reshape(3, 12)
    batch = solve_batch(TREES, as_b(rows), 1.0, weights=as_b(weights), center=as_x(np.zeros(5)))
    assert batch.x["image"].shape == (3, 2, 2)
    for item, b, w in zip(pickle.loads(pickle.dumps(batch)), rows, weights, strict=True):
        assert relative_error(from_x(item.x), Oracle(w[:, None] * A, w * b).solve(1.0)[0]) < 1e-7


def test_real_and_complex_leaves():
    C, d = random_problem(6, 3, "complex128")
    Pair = namedtuple("Pair", "real complex")

    def matvec(x):
        assert (x.real.dtype, x.complex.dtype) == ("float64", "complex128")
        return [A @ x.real, C @ x.complex]

    def rmatvec(y):
        assert y[0].dtype == "float64"
        return Pair(A.T @ y[0], C.conj().T @ y[1])

    x = solve(Operator(matvec, rmatvec), [B, d], 1.0).x
    whole = np.block([[A, np.zeros((12, 3))], [np.zeros((6, 5)), C]])
    assert x.real.dtype == "float64"
    assert relative_error(np.concat(x), Oracle(whole, np.r_[B, d]).solve(1.0)[0]) < 1e-7
    with pytest.raises(TypeError, match=r"center\[0\] is complex, but its part of x is real"):
        solve(Operator(matvec, rmatvec), [B, d], 1.0, center=(1j, 0))


def test_a_real_leaf_of_b_with_a_complex_product():
    C, d = random_problem(12, 5, "complex128")
    d[:3] = d[:3].real
    operator = Operator(lambda x: as_b(C @ x), lambda y: from_b(y) @ C.conj())
    x = solve(operator, (d[:3].real, {"more": d[3:]}), 1.0).x
    assert relative_error(x, Oracle(C, d).solve(1.0)[0]) < 1e-7


def test_leaves_keep_their_precisions():
    top = A[:3].astype("float32")

    def rmatvec(y):
        assert (y[0].dtype, y[1].dtype) == ("float32", "float64")
        return y[0] @ top + y[1] @ A[3:]

    operator = Operator(lambda x: (top @ x.astype("float32"), A[3:] @ x), rmatvec)
    result = solve(operator, (B[:3].astype("float32"), B[3:]), 1.0)
    assert result.success
    assert relative_error(result.x, Oracle(A, B).solve(1.0)[0]) < 1e-4


@pytest.mark.parametrize("form", [np.ndarray.tolist, list, lambda b: tuple(b.tolist())])
@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_a_list_of_numbers_or_of_rows_is_one_array(form, shape):
    operator = Operator(lambda x: (A @ x).reshape(shape), lambda y: (y.ravel() @ A).tolist())
    x = solve(operator, form(B.reshape(shape)), 1.0, scale=[1] * 5).x
    assert relative_error(x, Oracle(A, B).solve(1.0)[0]) < 1e-7


def test_a_list_of_arrays_of_one_shape_also_works_as_a_tree():
    operator = Operator(lambda x: [A[:6] @ x, A[6:] @ x], lambda y: y[0] @ A[:6] + y[1] @ A[6:])
    w = np.r_[np.full(6, 2), np.arange(6)]
    x = solve(operator, [B[:6], B[6:]], 1.0, weights=[2, np.arange(6)]).x
    assert relative_error(x, Oracle(w[:, None] * A, w * B).solve(1.0)[0]) < 1e-7


@pytest.mark.parametrize("count", [3, 5])  # as many items as unknowns would also fit a tree
def test_products_may_return_a_list_of_the_items(count):
    operator = Operator(lambda xs: [A @ x for x in xs], lambda ys: [y @ A for y in ys])
    rows = np.stack([np.roll(B, shift) for shift in range(count)])
    for x, b in zip(solve_batch(operator, rows, 1.0).x, rows, strict=True):
        assert relative_error(x, Oracle(A, b).solve(1.0)[0]) < 1e-7


def test_bounds_become_vectors():
    bounds = {"image": np.arange(2), "rest": None}, 5
    lower, upper = rewrite_inputs(TREES, as_b(B), {"bounds": bounds}).options["bounds"]
    assert (lower.tolist(), upper) == ([0, 1, 0, 1, -np.inf], 5)


@pytest.mark.parametrize(
    ("operator", "b", "options", "message"),
    [
        (TREES, as_b(B), {"scale": np.ones(5)}, "scale is one array, but x is a tree"),
        (TREES, as_b(B), {"bounds": (None, np.ones(5))}, r"bounds\[1\] is one array"),
        (TREES, as_b(B), {"center": {"image": 0}}, "center must be a dict with the keys"),
        (TREES, as_b(B), {"weights": B}, "weights must be a tuple or list of length 2"),
        (TREES, as_b(B), {"weights": (1, {"more": -1})}, r"weights\[1\]\['more'\] must be at"),
        (Operator(lambda x: B, back), as_b(B), {}, r"matvec\(x\) must be a tuple or list"),
        (Operator(lambda x: as_b(B[1:]), back), as_b(B), {}, r"\['more'\] has shape \(8,\)"),
        (Operator(A.dot, A.T.dot), B, {"scale": {"a": 1}}, "scale is a dict, but x is one array"),
        (TREES, {}, {}, "b is empty"),
        (A, as_b(B)[1], {}, "only an Operator"),
    ],
)
def test_trees_that_do_not_fit(operator, b, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(operator, b, 1.0, **options)


def test_an_operator_that_was_pickled_without_x_shape():
    operator = Operator(A.dot, A.T.dot)
    del vars(operator)["x_shape"]
    x = solve(pickle.loads(pickle.dumps(operator)), B, 1.0).x
    assert relative_error(x, Oracle(A, B).solve(1.0)[0]) < 1e-7


def test_a_tuple_of_rows_is_one_array_for_an_operator_on_arrays():
    rows = np.arange(3.0), np.ones(3)
    double = Operator(lambda x: 2 * x.T, lambda y: 2 * y.T)
    assert np.allclose(solve(double, rows, np.inf).x, np.transpose(rows) / 2)
