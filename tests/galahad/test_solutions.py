"""GALAHAD's interface: its answers, against the specification's figures and the oracle."""

import numpy as np
import pytest

from tests.support.galahad_caller import FEASIBLE, Caller
from tests.support.oracle import Oracle, example, norm, random_problem, relative_error


@pytest.mark.parametrize(
    ("radius", "options", "status", "counts", "r_norm", "multiplier"),
    [
        (1, {}, 0, (59, 59), 6.54248783298, 1.38449057755),
        (0.1, {}, 0, (16, 16), 8.37854928792, 963.932781597),
        (10, {}, 0, (59, 0), 6.50729815601, 0),
        (1, {"fraction_opt": 0.99}, 0, (59, 28), 6.57514, None),
        (1, {"steihaug_toint": True}, -30, (27, 0), 6.58358, None),
        (1, {"itmax": 3}, -18, (3, 0), 7.51187952437, 0),
    ],
)
def test_example(backend, radius, options, status, counts, r_norm, multiplier):
    caller = Caller.on(backend, **options)
    caller.x = backend.result(caller.solve(radius, expect=status), caller.host[1].dtype)
    inform = caller.inform
    caller.assert_true_inform(radius)
    assert bool(inform["iter_pass2"]) == bool(counts[1])
    if caller.single:  # rounding changes the counts, and with them the place of an early stop
        assert inform["r_norm"] == pytest.approx(r_norm, rel=2e-3 if multiplier is None else 1e-6)
        assert multiplier is None or inform["multiplier"] == pytest.approx(multiplier, rel=1e-4)
        return
    assert (inform["iter"], inform["iter_pass2"]) == pytest.approx(counts, abs=2)
    assert inform["r_norm"] == pytest.approx(r_norm, rel=2e-6 if multiplier is None else 1e-11)
    assert multiplier is None or inform["multiplier"] == pytest.approx(multiplier, rel=1e-8)


def test_example_restart(backend):
    caller = Caller.on(backend)
    caller.solve(1)
    caller.lstr.import_control({"print_level": 0})
    caller.x = backend.result(caller.solve(0.1, status=5))
    assert caller.inform["iter"] == 0
    assert caller.requests[2] <= caller.inform["iter_pass2"] <= 59
    found = caller.inform["r_norm"], caller.inform["multiplier"]
    assert found == pytest.approx(
        (8.37854928792, 963.932781597), rel=1e-5 if caller.single else 1e-10
    )
    caller.assert_solved(0.1)


def test_a_complex_problem(backend):
    caller = Caller(*random_problem(30, 20, "complex64"), backend.asarray)
    caller.x = backend.result(caller.solve(3.0), "complex64")
    caller.assert_solved(3.0)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
@pytest.mark.parametrize("radius", [3.0, np.inf])
def test_other_dtypes_succeed_with_default_controls(dtype, radius):
    caller = Caller(*random_problem(30, 20, dtype))
    assert caller.solve(radius).dtype == dtype
    caller.assert_solved(radius)


@pytest.mark.parametrize(
    ("A_dtype", "b_dtype"), [("complex128", "float64"), ("float64", "float32")]
)
def test_first_product_widens_the_dtype(A_dtype, b_dtype):
    caller = Caller(random_problem(12, 8, A_dtype)[0], random_problem(12, 8, b_dtype)[1])
    assert caller.solve(1.0).dtype == A_dtype
    caller.assert_solved(1.0)


@pytest.mark.parametrize(
    ("of_A", "of_b"),
    [(1e-8, 1e-8), (1, 1e-14), (1e150, 1e150), (1e-150, 1e-150), (1, 1e150), (1, 1e-150)],
)
def test_units_do_not_matter(of_A, of_b):
    A, b = example()
    x = Caller(A * of_A, b * of_b).solve(of_b / of_A)
    assert relative_error(x * (of_A / of_b), Oracle(A, b).solve(1)[0]) < 1e-6
    assert norm(x) <= of_b / of_A * FEASIBLE


def test_illc1033_converges_by_default(data_folder):
    read = pytest.importorskip("scipy.io").mmread
    A = read(data_folder / "lsq/illc1033.mtx.gz").tocsr()
    b = np.asarray(read(data_folder / "lsq/illc1033_rhs1.mtx.gz")).ravel()
    x = Caller(A, b, convert=lambda array: array).solve(10199)
    assert relative_error(x, Oracle(A.toarray(), b).solve(10199)[0]) < 1e-3


@pytest.mark.parametrize(
    ("A", "b", "x"),
    [
        (np.ones((3, 2)), np.zeros(3), [0, 0]),
        (np.zeros((3, 2)), np.ones(3), [0, 0]),
        (np.eye(2), np.array([3.0, 4]), [0.6, 0.8]),
        (np.array([[3.0, 4]]), np.ones(1), [0.12, 0.16]),
        (np.ones((2, 1)), np.array([5.0, 1]), [1]),
    ],
)
def test_degenerate_problems(A, b, x):
    caller = Caller(A, b)
    assert caller.solve(1) == pytest.approx(x, abs=1e-14)
    assert caller.solve(1, status=5) == pytest.approx(x, abs=1e-14)
