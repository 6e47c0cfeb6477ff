"""Gradients on devices other than the CPU, and none for the other libraries."""

from itertools import product

import numpy as np
import pytest

from lstr_xp import solve, solve_batch
from tests.autograd.test_real_linear_gradients import check_on_a_device
from tests.support.backends import BACKENDS
from tests.support.gradients import (
    as_operator,
    assert_close,
    dense,
    free_norm,
    gradients,
    leaf,
    problem,
    torch,
)
from tests.support.process import run


def check_gradients(backend):
    calls = [
        lambda A, b, radius: solve(A, b, radius).x,
        lambda A, b, radius: solve(as_operator(A), b, radius).x,
        lambda A, b, radius: solve_batch(A, torch.stack([-b, b]), radius).x[1],
    ]
    for shape, reach, call in product([(3, 2), (2, 3)], [0.5, 5.0], calls):
        A, b = problem(*shape, dtype="float32", cond=3)
        radius = leaf(np.float32(reach * free_norm(A, b)))
        there = [backend.asarray(t.detach().numpy()).requires_grad_() for t in (A, b, radius)]
        found = [backend.result(g, "float32") for g in gradients(call(*there), there)]
        expected = gradients(dense(A.double(), b.double(), radius), [A, b, radius])
        assert_close([torch.tensor(g) for g in found], expected, 1e-4)
    for kind in ("real data", "real x"):
        check_on_a_device(backend, kind)


def test_gradients_stay_on_the_device(backend):
    one = backend.asarray(np.ones((), "float32"))
    if not torch.is_tensor(one):
        pytest.skip("this library has no autograd")
    try:
        (one.requires_grad_() * 2).backward()
    except RuntimeError:
        pytest.skip("autograd runs on this device only in a process of its own")
    check_gradients(backend)


def test_gradients_on_the_simulated_device():
    """Autograd needs it to be the machine's accelerator, which cannot be undone."""
    BACKENDS["device32"]()  # skips if this PyTorch cannot simulate one
    run("""
import sys, torch
from tests.support.backends import BACKENDS
from tests.autograd.test_devices import check_gradients
backend = BACKENDS["device32"]()
torch.utils.rename_privateuse1_backend("privateuseone")
check_gradients(backend)
assert "torch._dynamo" not in sys.modules  # eager solves and gradients never load the compiler
""")


def test_a_numpy_solve_imports_nothing_for_gradients():
    run("""
import sys, numpy, lstr_xp
A = numpy.eye(2)
lstr_xp.solve(A, A[0], 1), lstr_xp.solve_batch(A, A, 1), lstr_xp.Solver(A, A[0]).path([1, 2])
assert "torch" not in sys.modules
""")
