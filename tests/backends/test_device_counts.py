"""The reads, operations and allocations of a solve on a device (see docs/backends.md)."""

from collections import Counter

import numpy as np
import pytest

from lstr_xp import Solver, solve, solve_batch
from tests.support.harness import any_ending, operand

pytest.importorskip("torch")

from tests.support.counting import Counts

M, N, STEPS = 530, 520, 100  # long enough for the kernels of long vectors
DTYPES = ["float64", "complex128", "float32", "complex64"]


def problem(dtype, size=1.0):
    """Slow to converge, and with a norm near `size`."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((M, N)) * np.geomspace(1, 0.01, N) * (size / 30)
    turn = np.exp(1j * np.arange(N)) if "complex" in dtype else 1
    return (A * turn).astype(dtype), rng.standard_normal(M).astype(dtype)


def counted(call, A, b, radius=np.inf, steps=STEPS, **options):
    """The counts of a whole solve of so many iterations."""
    options = {"max_iter": steps, "reorthogonalize": False, **options}
    with any_ending(), Counts((M, N), long=N) as counts:
        assert np.all(call(A, b, radius, **options).iterations == steps)
    return counts.total


def each_step(call, A, b, steps=20, **options):
    """What one more iteration adds, on average. The start and the end cancel."""
    short, long = (counted(call, A, b, steps=k, **options) for k in (15, 15 + steps))
    return Counter({name: count / steps for name, count in (long - short).items()})


def single(backend, dtype, form="dense", size=1.0):
    A, b = problem(dtype, size)
    return operand(backend, A, form), backend.asarray(b)


def plain_operations(dtype):
    """Two updates and two squared norms. Only a double square is one `dot`."""
    return {"float64": 4, "complex128": 4}.get(dtype, 6)


def conjugations(b):
    """On MPS a complex Aᴴu is conj(Aᵀ conj(u)), so two operations belong to that product."""
    return 2 if b.is_mps and b.is_complex() else 0


@pytest.mark.parametrize(
    ("form", "dtype"), [*(("dense", dtype) for dtype in DTYPES), ("operator", "float32")]
)
def test_a_solve(accelerator, form, dtype):
    A, b = single(accelerator, dtype, form)
    total = counted(solve, A, b, 1e3)
    assert total["reads"] <= STEPS / 4
    operations = total["operations"] - conjugations(b) * total["products"] / 2
    assert operations <= min(8, plain_operations(dtype) + 1.5) * STEPS
    assert total["read"] <= 2 * STEPS + 20  # no vector crosses
    assert total["written"] <= 2 * STEPS  # the coefficients of x and of dx/dλ


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_an_iteration_in_any_units(accelerator, size):
    step = each_step(solve, *single(accelerator, "float32", size=size))
    assert (step["products"], step["read"], step["reads"]) == (2, 2, 0.1)
    assert step["operations"] == pytest.approx(6.3)  # a burst allocates, copies u, stacks scalars
    assert (step["vectors"], step["writes"]) == (0.1, 0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_what_an_option_adds(accelerator, dtype):
    A, b = single(accelerator, dtype)

    def added(**options):
        step = each_step(solve, A, b, **options)
        return step["operations"] - plain_operations(dtype) - conjugations(b) - 0.3, step["reads"]

    assert added(scale=2.0) == pytest.approx((2, 0.1))
    operations, reads = added(reorthogonalize=True)
    assert 3.9 <= operations <= (11.1 if "complex" in dtype else 7.1)  # with a second pass
    assert reads == 0.1
    operations, reads = added(max_vectors=0)  # LSQR's own vectors need the host at each step
    assert 3.6 <= operations <= 6
    assert reads == 1


@pytest.mark.parametrize(
    ("radius", "max_vectors"), [(150.0, None), (150.0, 32), (300.0, None), (600.0, 32)]
)
def test_steps_run_ahead_cost_little(accelerator, radius, max_vectors):
    A, b = single(accelerator, "float64", "operator")
    with Counts((M, N), long=N) as counts:
        result = solve(A, b, radius, max_vectors=max_vectors, reorthogonalize=False)
    assert result.success
    assert result.iterations >= 100
    assert counts.total["products"] == result.products <= 1.1 * (2 * result.iterations + 3)
    assert counts.total["reads"] <= result.iterations / 4


@pytest.mark.parametrize("limit", [1, 2, 9, 14, 40])
def test_no_limit_is_passed(accelerator, limit):
    A, b = single(accelerator, "float32")
    assert counted(solve, A, b, steps=limit)["products"] == 2 * limit + 3
    with any_ending():
        result = solve(A, b, 100.0, max_boundary_iter=limit, rtol=0)
    assert sum(step.on_boundary for step in result.history) == limit + 1
    assert result.products == 2 * result.iterations + 3


def test_a_sparse_matrix_adds_few_reads(accelerator):
    A, b = problem("float32")
    A = accelerator.sparse(np.triu(np.tril(A, 3), -3), "coo")
    assert counted(solve, A, accelerator.asarray(b), 1e5)["reads"] <= STEPS / 4


def test_compression_reads_nothing(accelerator):
    total = counted(solve, *single(accelerator, "float32"), 1e3, max_vectors=32)
    assert total["read"] <= 2 * STEPS + 20
    assert 1 < total["writes"] < STEPS / 4
    assert total["written"] < total["writes"] * 32 * 32


def test_a_smaller_radius_makes_no_product(accelerator):
    solver = Solver(*single(accelerator, "float32"), rtol=1e-4)
    solver.solve(20.0)
    with Counts((M, N), long=N) as counts:
        assert solver.solve(10.0).success
    assert counts.total["products"] == 0
    assert counts.total["reads"] == 2


def batch(backend, items, form="shared"):
    A, b = problem("float32")
    A = A if form == "shared" else np.stack([A] * items)
    return backend.asarray(A), backend.asarray(np.stack([np.roll(b, i) for i in range(items)]))


@pytest.mark.parametrize(
    ("options", "operations"),
    [({}, 6.2), ({"callback": lambda step: False}, 6.2), ({"reorthogonalize": True}, 13.2)],
    ids=["batched", "watched", "orthogonal"],
)
@pytest.mark.parametrize(("form", "items"), [("shared", 2), ("stack", 9), ("shared", 40)])
def test_an_iteration_of_a_batch_does_not_grow_with_it(
    accelerator, form, items, options, operations
):
    step = each_step(solve_batch, *batch(accelerator, items, form), **options)
    assert (step["products"], step["read"], step["reads"]) == (2, 2 * items, 0.1)
    assert step["operations"] <= operations + 1e-9


@pytest.mark.parametrize("items", [8, 200])
def test_a_whole_batch(accelerator, items):
    total = counted(solve_batch, *batch(accelerator, items), 1e3)
    assert total["operations"] + total["products"] <= 10 * STEPS
    assert total["reads"] <= STEPS / 4


def test_the_counter_sees_each_kind_of_waste(accelerator):
    x = accelerator.asarray(np.ones(N, "float32"))
    with Counts((M, N), long=N) as counts:
        float((x + x).sum())
        x.copy_(x.cpu())
        x[:2].tolist()
    waste = {"reads": 3, "read": N + 3, "writes": 1, "written": N, "vectors": 1, "scalars": 1}
    assert {name: counts.total[name] for name in waste} == waste
