"""A path may start at a radius of zero."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, Status
from tests.support.harness import Counted, N, assert_optimal, ending, on_host, operand, small
from tests.support.oracle import norm, random_problem


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_among_other_radii(backend, form):
    A, b = small(backend)
    results = Solver(operand(backend, A, form), backend.asarray(b)).path([1.0, 0, -0.0])
    assert_optimal(on_host(backend, results[0]), A, b, 1.0)
    for zero in results[1:]:
        assert np.array_equal(backend.result(zero.x, b.dtype), np.zeros(N))
        assert zero.status is Status.CONVERGED
        assert (zero.on_boundary, zero.multiplier, zero.x_norm) == (True, np.inf, 0)
        assert (zero.gradient_norm, zero.iterations, zero.history) == (0, 0, ())
        assert zero.residual_norm == pytest.approx(norm(b))


def test_x_is_the_center_and_products_are_counted(backend):
    (A, b), center = small(backend), np.arange(float(N))
    counted = Counted(backend, A)
    solver = Solver(counted, backend.asarray(b), center=center.tolist(), scale=3.0)
    (zero,), (again,), other = solver.path([0]), solver.path([0]), solver.solve(1.0)
    assert np.array_equal(backend.result(zero.x), center)
    assert zero.residual_norm == pytest.approx(norm(A @ center - b))
    assert (again.products, zero.products + other.products) == (0, counted.calls)


@pytest.mark.parametrize("b", [[0.0, 0.0], [0.0, 1.0]])
def test_no_multiplier_is_needed_where_the_gradient_vanishes(b):
    (zero,) = Solver([[1.0], [0.0]], b).path([0])
    assert (zero.success, zero.on_boundary, zero.multiplier) == (True, True, 0)


def test_a_product_that_is_not_finite():
    with ending(Status.NOT_FINITE):
        (zero,) = Solver([[np.nan]], [1.0]).path([0])
    assert zero.x == 0


def test_dask():
    da = pytest.importorskip("dask.array")
    A, b = random_problem(12, N)
    (zero,) = Solver(da.from_array(A, chunks=6), da.from_array(b)).path([0])
    assert not zero.x.compute().any()
    assert zero.residual_norm == pytest.approx(norm(b))


@pytest.mark.parametrize("matrix_free", [False, True])
def test_gradients_are_the_limits_from_above(matrix_free):
    from tests.support.gradients import assert_close, dense, gradients, leaf, problem

    (A, b), scale, center = problem(), leaf(np.linspace(1, 2, 4)), leaf(np.full(4, 0.1))
    given = Operator(A.mv, A.T.mv) if matrix_free else A
    radii, tiny = leaf([0.0, 0.5]), leaf([1e-7, 0.5])
    results = Solver(given, b, scale=scale, center=center).path(radii)
    x = results[0].x + results[1].x
    expected = sum(dense(A, b, radius, scale=scale, center=center) for radius in tiny)
    inputs = [A, b, scale, center]
    assert_close(gradients(x, [*inputs, radii]), gradients(expected, [*inputs, tiny]), 1e-5)


def test_x_does_not_depend_on_b_where_the_gradient_vanishes():
    from tests.support.gradients import gradients, leaf

    inputs = A, b, radii = leaf([[1.0], [0.0]]), leaf([0.0, 1.0]), leaf([0.0])
    assert not any(g.any() for g in gradients(Solver(A, b).path(radii)[0].x, inputs))
