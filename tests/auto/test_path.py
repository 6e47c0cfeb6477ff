"""`path(multipliers=...)`."""

import numpy as np
import pytest

from lstr_xp import Solver
from tests.auto.support import counted, decaying, gap, ridge


@pytest.mark.parametrize("max_vectors", [None, 48])
@pytest.mark.parametrize("least", [1e-4, 0.0])
def test_one_pass(max_vectors, least):
    A, _, b = decaying(260, 200, decades=1.5)
    (operator, calls), multipliers = counted(A), [1e-2, least, 10.0, 1e-2, 1e-3, least]
    results = Solver(operator, b, max_vectors=max_vectors).path(multipliers=iter(multipliers))
    assert [result.multiplier for result in results] == multipliers
    assert all(gap(r.x, ridge(A, b, r.multiplier)) < 1e-4 for r in results)
    steps = max(result.iterations for result in results)
    assert steps > 96 and sum(r.products for r in results) == len(calls) <= 2 * steps + 20


def test_gradients():
    torch = pytest.importorskip("torch")
    A, _, b = decaying(20, 10, decades=1)
    values = torch.tensor([0.1, 0.0, 1.0, 0.1], dtype=torch.float64, requires_grad=True)
    results = Solver(torch.tensor(A), torch.tensor(b)).path(multipliers=values)
    sum(result.x.sum() for result in results).backward()
    for lam, slope in zip(values.tolist(), values.grad.tolist(), strict=True):
        wanted = -np.linalg.solve(A.T @ A + lam * np.eye(10), ridge(A, b, lam)).sum()
        assert slope == pytest.approx(wanted, rel=1e-5)


def test_bad_arguments():
    solver = Solver(np.eye(2), np.ones(2))
    assert solver.path(multipliers=[]) == []
    with pytest.raises(ValueError, match="multipliers"):
        solver.path(multipliers=[1.0, -1.0])
    with pytest.raises(TypeError, match="either"):
        solver.path([1.0], multipliers=[1.0])
