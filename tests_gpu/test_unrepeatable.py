"""cuSPARSE's default algorithms may add in a new order at each call. The stand-in can insist."""

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Status, solve
from tests.support.galahad_caller import Caller
from tests.support.harness import optimal, radius_at
from tests.support.oracle import random_problem

from .gpus import gpu


@pytest.fixture(params=["float32", "float64"])
def problem(request, stand_in):
    """One whose Golub-Kahan vectors lose their orthogonality, so that rounding errors grow."""
    A, b = random_problem(120, 80, request.param, cond=30)
    with stand_in.unrepeatable():
        yield A, b, radius_at(A, b, 0.8)


def test_the_defaults_of_solve(cupy, problem):
    optimal(cupy, *problem, "csr")


def test_a_compressed_window(cupy, problem):
    optimal(cupy, *problem, "csr", max_vectors=32, reorthogonalize=False)


def test_no_window_gives_advice_that_names_max_vectors(cupy, problem):
    A, b, radius = problem
    with pytest.warns(ConvergenceWarning, match="larger max_vectors: 32 often does"):
        result = solve(cupy.sparse(A), cupy.asarray(b), radius, max_vectors=0)
    assert result.status is Status.INACCURATE


def test_the_defaults_of_galahads_interface(problem):
    (A, b, radius), cupy = problem, gpu("cupy")
    caller = Caller(A, b, cupy.asarray)
    caller.A, caller.AH = cupy.sparse(A), cupy.sparse(np.ascontiguousarray(A.T))
    caller.x = cupy.result(caller.solve(radius))
    caller.assert_solved(radius)
    assert caller.inform["iter_pass2"] == 0
