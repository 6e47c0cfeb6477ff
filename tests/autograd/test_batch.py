"""Gradients through `solve_batch`."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, solve_batch
from tests.support.gradients import (
    assert_close,
    assert_same_gradients,
    dense,
    gradients,
    leaf,
    torch,
)
from tests.support.oracle import random_problem

shapes = pytest.mark.parametrize("shape", [(7, 4), (4, 7)], ids=["tall", "wide"])


def batch(shape, dtype="float64"):
    """Five items; the last two have deficient rank."""
    ranks = None, None, None, 2, 3
    items = [random_problem(*shape, dtype, rank=rank, seed=i) for i, rank in enumerate(ranks)]
    return tuple(leaf(np.stack(part)) for part in zip(*items, strict=True))


def batched_operator(A):
    return Operator(lambda x: (A @ x[..., None])[..., 0], lambda y: (A.mH @ y[..., None])[..., 0])


def sparse(A):
    indices = torch.ones(A.shape).nonzero().T
    return torch.sparse_coo_tensor(indices, A.flatten(), A.shape, check_invariants=True)


FORMS = {
    "stack": lambda A: (A, A),
    "operator": lambda A: (batched_operator(A), A),
    "shared": lambda A: (A[0], A[[0] * 5]),
    "sparse": lambda A: (sparse(A[0]), A[[0] * 5]),
    "object": lambda A: (
        SimpleNamespace(shape=A.shape[1:], matvec=A[0].mv, rmatvec=A[0].mH.mv),
        A[[0] * 5],
    ),
}


@shapes
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("form", FORMS)
def test_items_inside_and_on_the_boundary(shape, dtype, form):
    A, b = batch(shape, dtype)
    radius, scale = leaf([0.3, 1e3, inf, 1e3, 0.2]), leaf(np.linspace(1, 2, shape[1]))
    center = leaf(0.1 * random_problem(5, shape[1], dtype)[0])
    given, each = FORMS[form](A)
    result = solve_batch(given, b, radius, scale=scale, center=center)
    assert result.on_boundary.tolist() == [True, False, False, False, True]
    rows = [dense(each[i], b[i], radius[i], scale=scale, center=center[i]) for i in range(5)]
    inputs = [A, b, radius, scale, center]
    assert_same_gradients(result.x, torch.stack(rows), inputs)
    assert_same_gradients(result[1].x, rows[1], inputs)


def test_gradcheck():
    A, b = (leaf(t.detach()[:2, :3]) for t in batch((7, 3)))
    inputs = A, b, leaf([0.2, 1e3])
    assert torch.autograd.gradcheck(lambda *given: solve_batch(*given, rtol=1e-14).x, inputs)


def test_one_radius_for_all_or_a_list():
    A, b = batch((7, 4))
    radius = leaf(0.3)
    for given, each in ((radius, [radius] * 5), ([0.1, radius, 0.2, 2 * radius, 1e3],) * 2):
        reference = torch.stack([dense(A[i], b[i], each[i]) for i in range(5)])
        x = solve_batch(A.detach(), b.detach(), given).x
        assert_same_gradients(x, reference, [radius])


@shapes
@pytest.mark.parametrize(
    ("form", "spoiled"),
    [("stack", "A"), ("operator", "A"), *((form, "b") for form in FORMS)],
)
def test_a_failed_item_spoils_no_other(shape, form, spoiled):
    A, b = batch(shape)
    radius, scale = leaf([0.3, 0.3, 1e3, 0.3, 1e3]), leaf(np.linspace(1, 2, shape[1]))
    center, poison = leaf(np.full(shape[1], 0.01)), torch.tensor([0, np.nan, 0, 0, 0])
    given, _ = FORMS[form](A + poison[:, None, None] if spoiled == "A" else A)
    rhs = b + poison[:, None] if spoiled == "b" else b
    with pytest.warns(ConvergenceWarning, match="1 of 5"):
        result = solve_batch(given, rhs, radius, scale=scale, center=center)
    with pytest.raises(RuntimeError, match=r"Item 1 of x has no gradient.*NOT_FINITE"):
        gradients(result.x, [b])
    each = FORMS[form](A)[1]
    rows = [dense(each[i], b[i], radius[i], scale=scale, center=center) for i in (0, 2, 3, 4)]
    inputs = [A, b, radius, scale, center]
    assert_same_gradients(result.x[result.success], torch.stack(rows), inputs)


def test_items_have_their_own_units_and_cotangents():
    A, b = batch((7, 4))
    units = torch.tensor([1e-100, 1, 1e100, 1e50, 1], dtype=torch.float64)[:, None]
    x = solve_batch(A * units[..., None], b * units, 0.3).x
    weights = torch.tensor([1e80, 0, 1e-80, 1, np.nan], dtype=torch.float64)[:, None].expand(5, 4)
    found = gradients(x, [A, b], weights)
    for i in range(4):
        expected = gradients(dense(A[i], b[i], 0.3), [A, b], weights[i])
        assert_close([g[i] for g in found], [g[i] for g in expected])
    assert found[1][4].isnan().all()


def test_a_backward_product_serves_all_items():
    A, b = random_problem(7, 4)

    def products(size):
        calls, M, rows = [], torch.tensor(A), leaf(np.outer(np.linspace(1, 2, size), b))
        operator = Operator(lambda x: calls.append(0) or x @ M.T, lambda y: y @ M)
        x = solve_batch(operator, rows, 0.3).x
        calls.clear()
        gradients(x, [rows])
        return len(calls)

    assert products(2) == products(12)


@shapes
@pytest.mark.parametrize("copies", [1, 3], ids=["few", "batched"])
@pytest.mark.parametrize("form", ["stack", "operator"])
@pytest.mark.parametrize("name", ["radius", "multiplier", "noise_norm"])
def test_each_goal_against_finite_differences(shape, copies, form, name):
    A, b = (torch.cat([t.detach()] * copies) for t in batch(shape))
    A = A + 0.3 * torch.eye(*shape)  # of full rank, so that any change in it is smooth
    fractions = torch.linspace(0.2, 0.8, len(b), dtype=b.dtype)
    least = (b - (A @ A.pinverse() @ b[..., None])[..., 0]).norm(dim=1)
    values = {"radius": 4 * fractions**2, "multiplier": fractions}.get(name)
    values = least + fractions * (b.norm(dim=1) - least) if values is None else values

    def x(A, b, values):
        return solve_batch(FORMS[form](A)[0], b, **{name: values}, rtol=1e-14).x

    inputs = leaf(A), leaf(b), leaf(values)
    assert torch.autograd.gradcheck(x, inputs, fast_mode=True, rtol=1e-5, atol=1e-8)


def test_one_multiplier_for_all_gets_the_sum():
    A, b = batch((7, 4))
    multiplier = leaf(0.3)
    expected = torch.linalg.solve(
        A.mT @ A + multiplier * torch.eye(4).double(), A.mT @ b[..., None]
    )[..., 0]
    assert_same_gradients(solve_batch(A, b, multiplier=multiplier).x, expected, [A, b, multiplier])
