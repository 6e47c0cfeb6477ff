"""The reads, operations and allocations of an iteration on a device (see docs/backends.md)."""

from statistics import median

import numpy as np
import pytest

from lstr_xp import Solver, solve, solve_batch
from tests.support.harness import any_ending, operand

pytest.importorskip("torch")

from tests.support.counting import Counts

M, N, STEPS = 700, 600, 12  # long enough for the kernels of long vectors
DTYPES = ["float64", "complex128", "float32", "complex64"]


def problem(dtype, size=1.0):
    """Slow to converge, and with a norm near `size`."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((M, N)) * np.geomspace(1, 0.01, N) * (size / 30)
    turn = np.exp(1j * np.arange(N)) if "complex" in dtype else 1
    return (A * turn).astype(dtype), rng.standard_normal(M).astype(dtype)


def counted(call, A, b, radius=np.inf, **options):
    options = {"max_iter": STEPS, "min_iter": STEPS, "reorthogonalize": False, **options}
    with any_ending(), Counts((M, N), long=N) as counts:
        call(A, b, radius, callback=counts.mark, **options)
    assert len(counts.iterations()) == options["max_iter"] - 1
    return counts


def iterations(backend, dtype, form="dense", size=1.0, **options):
    A, b = problem(dtype, size)
    return counted(solve, operand(backend, A, form), backend.asarray(b), **options).iterations()


def plain_operations(dtype):
    """Two updates, two squared norms and one stack. Only a real double square is one `dot`."""
    return {"float64": 5, "complex128": 5}.get(dtype, 7)


def assert_one_read_and_no_vector(steps, scalars):
    for step in steps:
        assert (step["products"], step["reads"], step["read"]) == (2, 1, 2)
        assert (step["vectors"], step["writes"]) == (0, 0)
        assert step["scalars"] <= scalars


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["dense", "coo", "operator"])
def test_an_iteration(accelerator, form, dtype):
    steps = iterations(accelerator, dtype, form, radius=50.0)
    assert_one_read_and_no_vector(steps, scalars=3)
    operations = [step["operations"] for step in steps]
    assert min(operations) == plain_operations(dtype)
    assert max(operations) <= plain_operations(dtype) + 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("options", "added"), [({"max_vectors": 0}, 3), ({"scale": 2.0}, 2)])
def test_what_an_option_adds(accelerator, dtype, options, added):
    steps = iterations(accelerator, dtype, **options)
    assert_one_read_and_no_vector(steps, scalars=3)
    assert min(step["operations"] for step in steps) == plain_operations(dtype) + added


@pytest.mark.parametrize("dtype", DTYPES)
def test_what_reorthogonalisation_adds(accelerator, dtype):
    steps = iterations(accelerator, dtype, reorthogonalize=True)
    assert_one_read_and_no_vector(steps, scalars=5)
    added = median(step["operations"] for step in steps) - plain_operations(dtype)
    assert 3 <= added <= (7 if "complex" in dtype else 5)


def test_twelve_operations_at_the_worst(accelerator):
    """Single precision, LSQR's recurrences, and both vectors rescaled in every iteration."""
    steps = iterations(accelerator, "float32", size=1e6, max_vectors=0)
    assert_one_read_and_no_vector(steps, scalars=3)
    assert max(step["operations"] for step in steps) == 12


def test_compression_reads_nothing(accelerator):
    steps = iterations(accelerator, "float32", max_vectors=16, max_iter=60, min_iter=60)
    assert all((step["reads"], step["read"]) == (1, 2) for step in steps)
    compressions = [step for step in steps if step["writes"]]
    assert 0 < len(compressions) < len(steps) / 4
    assert all(step["writes"] == 1 and step["written"] < 16 * 16 for step in compressions)
    assert not any(step["vectors"] for step in steps if not step["writes"])


@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.parametrize("max_vectors", [None, 0])
def test_no_vector_crosses_in_a_whole_solve(accelerator, form, max_vectors):
    A, b = problem("float32")
    A, b = operand(accelerator, A, form), accelerator.asarray(b)
    total = counted(solve, A, b, 50.0, max_vectors=max_vectors).total
    assert total["reads"] <= total["products"] / 2 + 5
    assert total["read"] <= 3 * total["reads"]
    assert total["written"] <= 2 * STEPS  # the coefficients of x and of dx/dλ


def test_a_smaller_radius_makes_no_product(accelerator):
    solver = Solver(*map(accelerator.asarray, problem("float32")), rtol=1e-4)
    solver.solve(20.0)
    with Counts((M, N), long=N) as counts:
        assert solver.solve(10.0).success
    assert counts.total["products"] == 0
    assert counts.total["reads"] == 2


@pytest.mark.parametrize("items", [2, 6])
@pytest.mark.parametrize("form", ["shared", "stack"])
def test_one_read_serves_a_batch(accelerator, form, items):
    A, b = problem("float32")
    A = A if form == "shared" else np.stack([A] * items)
    b = np.stack([np.roll(b, i) for i in range(items)])
    steps = counted(solve_batch, accelerator.asarray(A), accelerator.asarray(b)).iterations()
    for step in steps:
        assert (step["products"], step["reads"], step["read"]) == (2, 1, 2 * items)
        assert (step["vectors"], step["writes"]) == (2, 0)  # the products' arguments
    assert min(step["operations"] for step in steps) == 3 + 6 * items


def test_the_counter_sees_each_kind_of_waste(accelerator):
    x = accelerator.asarray(np.ones(N, "float32"))
    with Counts((M, N), long=N) as counts:
        float((x + x).sum())
        x.copy_(x.cpu())
        x[:2].tolist()
    waste = {"reads": 3, "read": N + 3, "writes": 1, "written": N, "vectors": 1, "scalars": 1}
    assert {name: counts.total[name] for name in waste} == waste
