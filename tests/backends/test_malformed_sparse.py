"""A compiled product reads wherever an index points, so bad indices must never reach one."""

from contextlib import nullcontext

import numpy as np
import pytest

from lstr_xp import solve, solve_batch
from tests.support.tuning import always_tuned

sparse = pytest.importorskip("scipy.sparse")

DENSE = np.arange(1.0, 25).reshape(6, 4)
DAMAGE = {
    "index too large": ("indices", 5, 10**6),
    "index one too large": ("indices", 5, None),
    "negative index": ("indices", 5, -1),
    "pointer past the end": ("indptr", -1, 10**6),
    "pointer falls": ("indptr", 2, 1),
    "pointer starts below zero": ("indptr", 0, -4),
}


def damaged(form, damage):
    A, (name, place, value) = sparse.coo_array(DENSE).asformat(form), DAMAGE[damage]
    getattr(A, name)[place] = value or A.shape[form == "csr"]
    return A


@pytest.mark.parametrize("path", [nullcontext, always_tuned])
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_scipy(path, form, damage):
    with path(), pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        solve(damaged(form, damage), np.ones(6), 1.0)


@pytest.mark.parametrize("damage", DAMAGE)
def test_batch(damage):
    with pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        solve_batch(damaged("csr", damage), np.ones((2, 6)), 1.0)


@pytest.mark.parametrize("axis", ["row", "col"])
def test_coordinates(axis):
    A = sparse.coo_array(DENSE)
    getattr(A, axis)[3] = 6
    with pytest.raises(ValueError, match="index 6 is out of range"):
        solve(A, np.ones(6), 1.0)


def test_too_few_values():
    A = sparse.csr_array(DENSE)
    A.data = A.data[:-1]
    with pytest.raises(ValueError, match="past the stored entries"):
        solve(A, np.ones(6), 1.0)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_torch(form, damage):
    torch = pytest.importorskip("torch")
    A = damaged(form, damage)
    parts = (torch.from_numpy(part) for part in (A.indptr, A.indices, A.data))
    tensor = getattr(torch, f"sparse_{form}_tensor")(*parts, A.shape, check_invariants=False)
    with pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        solve(tensor, torch.ones(6, dtype=torch.float64), 1.0)
