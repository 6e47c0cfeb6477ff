"""Gradients through weights, trees and derived adjoints, against those of a dense formula."""

import pickle
from copy import copy, deepcopy

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from tests.support.oracle import random_problem

torch = pytest.importorskip("torch")
from tests.support.gradients import dense  # noqa: E402

M, N, TIGHT = 9, 4, {"rtol": 1e-13}
KEPT = torch.arange(M) % 4 != 2


def leaves(dtype="float64", holes=True):
    A, b = map(torch.tensor, random_problem(M, N, dtype))
    w = torch.linspace(0.5, 2, M, dtype=torch.float64) * KEPT
    if holes:
        A[2, 1], b[6] = torch.nan, torch.inf
    return [tensor.requires_grad_() for tensor in (A, b, w)]


def reference(A, b, w, radius=0.5):
    return dense(A[KEPT] * w[KEPT, None], b[KEPT] * w[KEPT], radius)


def ridge(A, b, w, multiplier):
    A, b = A[KEPT] * w[KEPT, None], b[KEPT] * w[KEPT]
    return torch.linalg.solve(A.mH @ A + multiplier * torch.eye(N), A.mH @ b)


def gradients(x, inputs):
    cotangent = torch.linspace(-1, 2, x.numel(), dtype=torch.float64).reshape(x.shape)
    return torch.autograd.grad((x * cotangent).real.sum(), inputs)


def assert_same(x, expected, inputs, others=None):
    torch.testing.assert_close(x, expected)
    pairs = zip(gradients(x, inputs), gradients(expected, others or inputs), strict=True)
    for (found, wanted), tensor in zip(pairs, inputs, strict=True):
        assert found.layout == tensor.layout
        torch.testing.assert_close(found.to_dense(), wanted, rtol=1e-6, atol=1e-8)


def in_layout(A, layout):
    if layout == "strided":
        return A
    blocks = {"blocksize": (3, 2)} if layout == "sparse_bsr" else {}
    return A.detach().to_sparse(layout=getattr(torch, layout), **blocks).requires_grad_()


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    "layout", ["strided", "sparse_coo", "sparse_csr", "sparse_csc", "sparse_bsr"]
)
def test_a_matrix_with_dropped_rows(layout, dtype):
    A, b, w = leaves(dtype)
    given = in_layout(A, layout)
    solver = Solver(given, b, weights=w, **TIGHT)
    for radius in (0.5, np.inf):  # a solver's graph serves more than one backward pass
        assert_same(solver.solve(radius).x, reference(A, b, w, radius), [given, b, w], [A, b, w])


@pytest.mark.parametrize("form", ["pair", "derived", "numpy"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_an_operator(form, dtype):
    A, b, w = leaves(dtype, holes=False)
    holes, host = torch.where(KEPT, 0, torch.nan), A.detach().numpy()
    operator = {
        "pair": Operator(lambda x: A @ x + holes, lambda y: A.mH @ y),
        "derived": Operator(lambda x: A @ x + holes, x_shape=N),
        "numpy": Operator(
            lambda x: torch.tensor(host @ x.numpy()),
            lambda y: torch.tensor(y.numpy() @ host.conj()),
        ),
    }[form]
    x = solve(operator, b + holes, 0.5, weights=w, **TIGHT).x
    assert_same(x, reference(A, b, w), [b, w] if form == "numpy" else [A, b, w])


@pytest.mark.parametrize("layout", ["strided", "sparse_csc", "stack"])
@pytest.mark.parametrize("holes", [False, True])
def test_a_batch_with_weights_for_each_item(layout, holes):
    A, b, w = leaves(holes=holes)
    given = A if layout == "stack" else in_layout(A, layout)
    matrix = torch.stack([A, A]) if layout == "stack" else given
    x = solve_batch(matrix, torch.stack([b, -b]), 0.5, weights=torch.stack([w, w**2]), **TIGHT).x
    expected = torch.stack([reference(A, b, w), reference(A, -b, w**2)])
    assert_same(x, expected, [given, b, w], [A, b, w])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_extreme_weights_and_a_multiplier(unit):
    A, b, w = leaves()
    multiplier = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    inputs = [A, b, w, multiplier]
    x = Solver(A, b, weights=w * unit, **TIGHT).tikhonov(multiplier * unit**2).x
    assert_same(x, ridge(*inputs), inputs)
    weights, values = torch.stack([w * unit, w]), [multiplier * unit**2, multiplier]
    x = solve_batch(A, torch.stack([b, b]), multiplier=values, weights=weights, **TIGHT).x
    assert_same(x, torch.stack([ridge(*inputs)] * 2), inputs)


def test_trees():
    A, b, w = leaves(holes=False)
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    operator = Operator(lambda x: (A @ torch.cat(x)).split([4, 5]), x_shape=[(1,), (3,)])
    options = {"weights": w.split([4, 5]), "scale": [scale, scale], **TIGHT}
    solver = Solver(operator, b.split([4, 5]), **options)
    for other in (solver, solver, copy(solver)):
        x = torch.cat(other.solve(1.0).x)
        assert_same(x, reference(A, b, w, 1 / scale), [A, b, w, scale])


def test_a_solver_made_without_autograd_and_its_copies():
    A, b, w = leaves()
    given = 2 * w
    with torch.no_grad():
        solver = Solver(A, b, weights=given, **TIGHT)
        given.fill_(1)
    expected = reference(A, b, 2 * w)
    for other in (deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        torch.testing.assert_close(other.solve(0.5).x, expected)
    assert_same(solver.solve(0.5).x, expected, [A, b, w])


def test_a_matrix_that_changes_before_the_backward_pass():
    A, b, w = leaves()
    x = solve(A, b, 0.5, weights=w).x
    with torch.no_grad():
        A *= 2
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_a_batch_of_trees_with_real_and_complex_leaves():
    A, b, w = leaves("complex128", holes=False)

    def matvec(x):
        return (torch.cat([x["real"] + 0j, x["complex"]], dim=1) @ A.T).split([4, 5], dim=1)

    def rmatvec(y):
        x = torch.cat(y, dim=1) @ A.conj()
        return {"real": x[:, :1].real, "complex": x[:, 1:]}

    rows = torch.stack([b, b.conj()])
    x = solve_batch(
        Operator(matvec, rmatvec), rows.split([4, 5], dim=1), 0.5, weights=w.split([4, 5]), **TIGHT
    ).x
    C = torch.cat([A, 1j * A[:, 1:]], dim=1)[KEPT] * w[KEPT, None]
    data = (torch.cat([row.real, row.imag]) for row in rows[:, KEPT] * w[KEPT])
    expected = torch.stack([dense(torch.cat([C.real, C.imag]), row, 0.5) for row in data])
    assert_same(
        torch.cat([x["real"], x["complex"].real, x["complex"].imag], 1), expected, [A, b, w]
    )
