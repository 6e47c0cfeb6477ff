"""CuPy's launches, reads and allocations, from the stand-in's trace (see docs/backends.md)."""

from collections import Counter

import numpy as np
import pytest

from lstr_xp import Operator, solve, solve_batch
from tests.support.harness import any_ending, operand
from tests.support.oracle import random_problem

M, N, STEPS = 150, 121, 100
DTYPES = ["float32", "float64", "complex64", "complex128"]
COUNTED = "d2h", "allocation"
WORK = {"kernel", "memset", "cub", "thrust", "cublas", "cusparse"}


def launches(events):
    return sum(event.kind in WORK or event.name == "d2d" for event in events)


def sizes(events, name):
    """Of the events named "d2h" (a read), "h2d" (a write) or "allocation", say."""
    return [event.size for event in events if event.name == name]


@pytest.fixture
def traced(stand_in):
    """Runs a solve of so many iterations, and returns its events."""

    def run(call, A, b, radius=np.inf, steps=STEPS, **options):
        options = {"max_iter": steps, "reorthogonalize": False, **options}
        with any_ending(), stand_in.trace() as events:
            assert np.all(call(A, b, radius, **options).iterations == steps)
        return events

    return run


@pytest.fixture
def later(traced):
    """The events of iterations 16 to 35 by name, with "launch" for all work. The rest cancel."""

    def tally(events):
        names = Counter((event.name, event.size) for event in events if event.name in COUNTED)
        return names + Counter({("launch", 0): launches(events)})

    def run(*arguments, **options):
        short, long = (tally(traced(*arguments, steps=k, **options)) for k in (15, 35))
        found = long - short
        return {
            name: [s for n, s in found.elements() if n == name] for name in (*COUNTED, "launch")
        }

    return run


def problem(cupy, dtype, form):
    A, b = random_problem(M, N, dtype, cond=300)
    return operand(cupy, A, form), cupy.asarray(b)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize(
    ("options", "most"), [({}, 2), ({"scale": 2.0}, 4), ({"reorthogonalize": True}, 5)]
)
def test_an_iteration(cupy, later, form, dtype, options, most):
    size, conjugates = np.dtype(dtype).itemsize, "complex" in dtype and form == "dense"
    products = 4 if conjugates or form == "csr" else 2  # a sparse one first zeroes its result
    most += 2 * ("reorthogonalize" in options and np.finfo(dtype).bits == 32)  # a second pass
    events = later(solve, *problem(cupy, dtype, form), **options)
    assert len(events["launch"]) <= 20 * (products + most + 0.2)  # a burst adds two
    assert events["d2h"] == [20 * np.finfo(dtype).bits // 8] * 2
    vectors = [n // size for n in events["allocation"] if n in (M * size, N * size)]
    assert sorted(vectors) == [N] * 20 * (1 + conjugates) + [M] * (20 * (1 + conjugates) + 2)


@pytest.mark.parametrize("form", ["dense", "operator", "csr", "coo"])
def test_a_solve_reads_seldom_and_only_scalars(cupy, traced, form):
    events = traced(solve, *problem(cupy, "float64", form), 1e3)
    assert len(sizes(events, "d2h")) <= STEPS / 4
    assert max(sizes(events, "d2h")) <= 20 * 8
    assert max(sizes(events, "h2d")) <= 2 * STEPS * 8  # the coefficients of x and of dx/dλ
    products = 2 if form in ("dense", "operator") else 4
    assert launches(events) <= (products + 5) * STEPS


@pytest.mark.parametrize("window", [32, 128])
def test_a_compression(cupy, traced, window):
    n = 2**12
    d, b = cupy.asarray(np.linspace(0.001, 1, n, dtype="f4")), cupy.asarray(np.ones(n, "f4"))
    A = Operator(d.__mul__, d.__mul__)
    before, after = (
        traced(solve, A, b, 10 * n**0.5, steps=k, max_vectors=window) for k in (window - 1, window)
    )
    assert len(sizes(after, "h2d")) == len(sizes(before, "h2d")) + 1
    assert launches(after) - launches(before) <= 2 + 2 + 5  # with the step that follows it
    assert sorted(sizes(after, "allocation"))[-2] <= max(2 * n, window * window) * 4


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("form", ["dense", "csr", "stack"])
@pytest.mark.parametrize("items", [2, 9])
def test_an_iteration_of_a_batch(cupy, later, items, form, dtype):
    A, b = random_problem(60, 50, dtype, cond=30)
    A = cupy.asarray([A] * items) if form == "stack" else operand(cupy, A, form)
    rows = cupy.asarray([np.roll(b, i) for i in range(items)])
    events = later(solve_batch, A, rows, reorthogonalize=True)
    assert len(events["launch"]) <= 20 * 16
    assert events["d2h"] == [20 * items * np.finfo(dtype).bits // 8] * 2


@pytest.mark.parametrize("form", ["strided", "single", "sparse single", "strided stack"])
def test_no_product_copies_a_matrix(cupy, later, form):
    A, b = random_problem(M, N, cond=100)
    wide = cupy.asarray(np.repeat(A, 2, axis=1)[None])
    call, matrix, rhs = {
        "strided": (solve, wide[0, :, ::2], b),
        "single": (solve, cupy.asarray(A.astype("float32")), b),
        "sparse single": (solve, cupy.sparse(A.astype("float32")), b),
        "strided stack": (solve_batch, wide[:, :, ::2], b[None]),
    }[form]
    allocated = later(call, matrix, cupy.asarray(rhs))["allocation"]
    assert M * 8 <= max(allocated) < M * N * 4


@pytest.mark.parametrize(("form", "dtype"), [("csr", "f8"), ("csc", "f8"), ("csr", "c16")])
def test_a_canonical_matrix_is_copied_only_to_transpose_it(cupy, traced, form, dtype):
    start = traced(solve, *problem(cupy, np.dtype(dtype).name, form), steps=3, max_vectors=0)
    large = sorted(size for size in sizes(start, "allocation") if size >= M * N)
    assert large == [M * N * 4, M * N * np.dtype(dtype).itemsize]  # indices and values


def test_all_work_is_on_the_device_of_b_and_its_current_stream(cupy, traced):
    A, b = problem(cupy, "complex64", "csr")
    with cupy.device:
        stream = cupy.other_stream()
        stream.use()
    try:
        events = traced(solve, A, b, 50.0, steps=16, max_vectors=12, scale=2.0)
    finally:
        with cupy.device:
            cupy.cupy.cuda.Stream.null.use()
    places = {(event.device, event.stream) for event in events if event.kind in {*WORK, "copy"}}
    assert places == {(1, stream.ptr)}
