"""CuPy's launches, reads and allocations, from the stand-in's trace (see docs/backends.md)."""

import numpy as np
import pytest

from lstr_xp import Operator, solve, solve_batch
from tests.support.harness import any_ending, operand
from tests.support.oracle import random_problem

M, N, STEPS = 300, 201, 16
DTYPES = ["float32", "float64", "complex64", "complex128"]
WORK = {"kernel", "memset", "cub", "thrust", "cublas", "cusparse"}


def launches(events):
    return sum(event.kind in WORK or event.name == "d2d" for event in events)


def sizes(events, name):
    """Of the events named "d2h" (a read), "h2d" (a write) or "allocation", say."""
    return [event.size for event in events if event.name == name]


@pytest.fixture
def traced(stand_in):
    """Runs a solve, and returns the events of its start, of each later step, and of its end."""

    def mark(step):
        if not step.item:
            stand_in.mark()

    def run(call, A, b, radius=np.inf, steps=STEPS, **options):
        options = {"max_iter": steps, "min_iter": steps, "reorthogonalize": False, **options}
        with any_ending(), stand_in.trace() as events:
            call(A, b, radius, callback=mark, **options)
        parts = [[]]
        for event in events:
            if event.kind == "mark":
                parts.append([])
            else:
                parts[-1].append(event)
        assert len(parts) == steps + 1
        return parts[0], parts[1:-1], parts[-1]

    return run


def problem(cupy, dtype, form):
    A, b = random_problem(M, N, dtype, cond=100)
    return operand(cupy, A, form), cupy.asarray(b)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize(
    ("options", "added"),
    [({}, 0), ({"max_vectors": 0}, 5), ({"scale": 2.0}, 2), ({"reorthogonalize": True}, 5)],
)
def test_an_iteration(cupy, traced, form, dtype, options, added):
    size, is_complex = np.dtype(dtype).itemsize, "complex" in dtype
    added += 2 * (is_complex and "reorthogonalize" in options)
    conjugates = is_complex and form == "dense"
    products = 4 if conjugates or form == "csr" else 2  # a sparse one first zeroes its result
    steps = traced(solve, *problem(cupy, dtype, form), **options)[1][:-1]
    assert min(map(launches, steps)) == products + 11 + added
    assert max(map(launches, steps)) <= products + 13 + added
    for step in steps:
        assert sizes(step, "d2h") == [2 * np.finfo(dtype).bits // 8]
        assert sum(event.kind == "sync" for event in step) == 1
        assert not sizes(step, "h2d")
        vectors = [n // size for n in sizes(step, "allocation") if n >= N * size]
        assert vectors == ([M, M, N, N] if conjugates else [M, N])
        assert len(sizes(step, "allocation")) - len(vectors) <= 11


@pytest.mark.parametrize(("form", "reads"), [("dense", 5), ("operator", 6), ("csr", 14)])
def test_the_start_and_the_end_read_only_scalars(cupy, traced, form, reads):
    start, _, end = traced(solve, *problem(cupy, "float64", form))
    assert len(sizes(start + end, "d2h")) <= reads
    assert max(sizes(start + end, "d2h")) <= 4 * 8
    assert sum(sizes(start + end, "h2d")) <= 2 * STEPS * 8  # the coefficients of x and of dx/dλ


@pytest.mark.parametrize(("window", "most"), [(32, 251), (128, 833)])
def test_a_compression(cupy, traced, window, most):
    n = 2**17
    d, b = cupy.asarray(np.linspace(0.001, 1, n, dtype="f4")), cupy.asarray(np.ones(n, "f4"))
    A = Operator(d.__mul__, d.__mul__)
    steps = traced(solve, A, b, 10 * n**0.5, steps=window + 2, max_vectors=window)[1]
    (step,) = (step for step in steps if sizes(step, "h2d"))
    assert launches(step) == pytest.approx(most, rel=0.1)  # the rank that is kept may vary
    assert (len(sizes(step, "h2d")), len(sizes(step, "d2h"))) == (1, 1)
    assert max(sizes(step, "allocation")) <= 4 * n


@pytest.mark.parametrize("items", [2, 6])
def test_one_read_serves_a_batch(cupy, traced, items):
    A, b = random_problem(M, N, "float32", cond=100)
    rows = cupy.asarray([np.roll(b, i) for i in range(items)])
    steps = traced(solve_batch, cupy.asarray(A), rows)[1]
    assert all(sizes(step, "d2h") == [2 * items * 4] for step in steps)
    assert 11 * items <= min(map(launches, steps)) - 2 <= 13 * items


@pytest.mark.parametrize("form", ["strided", "single", "sparse single", "strided stack"])
def test_no_product_copies_a_matrix(cupy, traced, form):
    A, b = random_problem(M, N, cond=100)
    wide = cupy.asarray(np.repeat(A, 2, axis=1)[None])
    call, matrix, rhs = {
        "strided": (solve, wide[0, :, ::2], b),
        "single": (solve, cupy.asarray(A.astype("float32")), b),
        "sparse single": (solve, cupy.sparse(A.astype("float32")), b),
        "strided stack": (solve_batch, wide[:, :, ::2], b[None]),
    }[form]
    steps = traced(call, matrix, cupy.asarray(rhs))[1]
    assert max(max(sizes(step, "allocation")) for step in steps) == M * 8


@pytest.mark.parametrize(("form", "dtype"), [("csr", "f8"), ("csc", "f8"), ("csr", "c16")])
def test_a_canonical_matrix_is_copied_only_to_transpose_it(cupy, traced, form, dtype):
    start = traced(solve, *problem(cupy, np.dtype(dtype).name, form), max_vectors=0)[0]
    large = sorted(size for size in sizes(start, "allocation") if size >= M * N)
    assert large == [M * N * 4, M * N * np.dtype(dtype).itemsize]  # indices and values


def test_all_work_is_on_the_device_of_b_and_its_current_stream(cupy, traced):
    A, b = problem(cupy, "complex64", "csr")
    with cupy.device:
        stream = cupy.other_stream()
        stream.use()
    try:
        start, steps, end = traced(solve, A, b, 5.0, max_vectors=12, scale=2.0)
    finally:
        with cupy.device:
            cupy.cupy.cuda.Stream.null.use()
    events = [event for part in (start, *steps, end) for event in part]
    places = {(event.device, event.stream) for event in events if event.kind in {*WORK, "copy"}}
    assert places == {(1, stream.ptr)}
