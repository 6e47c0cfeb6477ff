"""A copied or unpickled `Solver` is independent, and has the b that the original was given."""

import pickle
from copy import copy, deepcopy

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status
from tests.support.harness import M, N, accuracy, assert_optimal, on_host, operand, small
from tests.support.oracle import Oracle, random_problem, relative_error


def pickled(solver):
    return pickle.loads(pickle.dumps(solver))


WAYS = pytest.mark.parametrize("duplicate", [copy, deepcopy, pickled])


@pytest.fixture
def backend(backend, duplicate):
    if duplicate is pickled and hasattr(backend, "jax"):
        backend.device = backend.jax.devices()[0]  # JAX unpickles onto its default device
    return backend


def spoil(array):
    if not hasattr(array, "at"):  # JAX's cannot be written to
        array[...] = 7.0


@WAYS
@pytest.mark.parametrize("form", ["dense", "coo", "csr", "operator"])
def test_fresh_and_used(backend, form, duplicate):
    A, b = small(backend)
    rhs = backend.asarray(b)
    solver = Solver(operand(backend, A, form), rhs)
    spoil(rhs)
    fresh, first = duplicate(solver), solver.solve(1.0)
    for other in (fresh, duplicate(solver), duplicate(duplicate(solver))):
        result = other.solve(1.0)
        assert_optimal(on_host(backend, result), A, b, 1.0)
        assert result.products == first.products


@WAYS
def test_the_region_and_the_shape_of_b(backend, duplicate):
    A, b = small(backend)
    scale, center = (np.linspace(start, 2, N, dtype=b.dtype) for start in (1, -1))
    given = [backend.asarray(array) for array in (b[:, None], scale, center)]
    solver = Solver(backend.asarray(A), given[0], scale=given[1], center=given[2])
    for array in given:
        spoil(array)
    x = backend.result(duplicate(solver).solve(1.0).x)
    assert x.shape == (N, 1)
    step, _ = Oracle(A / scale, b - A @ center).solve(1.0)
    assert relative_error(x, center + step / scale) <= accuracy(x)


@WAYS
def test_the_options_and_other_attributes(duplicate):
    solver = Solver(*random_problem(M, N), steihaug_toint=True)
    solver.label = "mine"
    other = duplicate(solver)
    assert (other.solve(1.0).status, other.label) == (Status.STEIHAUG_TOINT, "mine")


def test_a_copy_made_and_used_during_a_solve():
    (A, b), results, first = random_problem(M, N), [], iter([True])
    solver = Solver(A, b, callback=lambda _: next(first, None) and results.append(nested()))

    def nested():
        return copy(solver).solve(2.0)

    assert_optimal(solver.solve(1.0), A, b, 1.0)
    assert_optimal(results[0], A, b, 2.0)


class Owner:
    def __init__(self, A, b):
        self.A, self.solver = A, None
        self.solver = Solver(Operator(self.forward, self.back), b)

    def forward(self, x):
        return self.A @ x

    def back(self, y):
        return self.A.T @ y


@pytest.mark.parametrize("duplicate", [deepcopy, pickled])
def test_an_object_that_holds_its_own_solver(duplicate):
    A, b = random_problem(M, N)
    owner = Owner(A.copy(), b)
    other = duplicate(owner)
    spoil(owner.A)
    assert_optimal(other.solver.solve(1.0), A, b, 1.0)


@WAYS
def test_dask(duplicate):
    da = pytest.importorskip("dask.array")
    A, b = random_problem(M, N)
    for matrix, rhs in [(da.from_array(A, 6), b), (da.from_array(A, 6), da.from_array(b))]:
        x = duplicate(Solver(matrix, rhs, scale=1.0)).solve(1.0).x
        assert type(x) is type(rhs)
        assert relative_error(x, Oracle(A, b).solve(1.0)[0]) < 1e-6


def test_a_shallow_copy_keeps_the_gradients():
    from tests.support.gradients import assert_same_gradients, dense, leaf, problem

    (A, b), center = problem(), leaf(np.full(4, 0.1))
    x = copy(Solver(2 * A, 3 * b, center=center)).solve(0.5).x
    assert_same_gradients(x, dense(2 * A, 3 * b, 0.5, center=center), [A, b, center])


@pytest.mark.parametrize("duplicate", [deepcopy, pickled])
def test_other_copies_leave_the_graph_behind(duplicate):
    from tests.support.gradients import dense, problem

    A, b = problem()
    x = duplicate(Solver(2 * A, b)).solve(0.5).x
    assert not x.requires_grad
    assert x.allclose(dense(2 * A, b, 0.5))
