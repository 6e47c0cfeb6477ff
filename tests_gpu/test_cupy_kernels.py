"""CuPy's fused kernels against NumPy in double precision, and what each call launches."""

from contextlib import contextmanager, nullcontext
from math import fsum

import numpy as np
import pytest

from lstr_xp._backends.cupy import kernels
from lstr_xp._backends.cupy.backend import CupyBackend
from lstr_xp._backends.vectors import precision_of

from . import cuda_on_cpu

DTYPES = ["float32", "float64", "complex64", "complex128"]
# One thread, a team, and several blocks; then stacks, whose last block of teams is not full.
SHAPES = [(1,), (201,), (9001,), (1, 5), (300, 4), (11, 201), (2, 9001)]


class Bench:
    """The kernels of one dtype, and arrays for them."""

    def __init__(self, cupy, dtype):
        self.xp, self.precision = cupy.cupy, precision_of(dtype)
        self.backend = CupyBackend(self.xp.empty(1, dtype), None)
        self._single = self.backend.vectors(self.precision, 1)
        self._stacked = self.backend.batched_vectors(self.precision)
        self._random = np.random.default_rng(0)

    def vectors(self, shape):
        """With their counters cleared, which takes a launch."""
        vectors = self._single if len(shape) == 1 else self._stacked
        vectors.square(self.put(np.zeros((*shape[:-1], 2049))[:2] if shape[1:] else np.zeros(2049)))
        return vectors

    def draw(self, *shape):
        """Values that the dtype holds exactly."""
        real, imag = self._random.standard_normal((2, *shape), "f4").astype(float)
        return real + 1j * imag if self.precision.is_complex else real

    def put(self, values, real=False):
        name = self.precision.real_name if real else self.precision.name
        return self.xp.asarray(np.asarray(values, name))

    def assert_close(self, found, expected, units=8):
        """In units of eps times the largest entry."""
        assert found.shape == expected.shape
        error = np.abs(found.get() - expected).max()
        assert error <= units * self.precision.eps * np.abs(expected).max()

    def assert_square(self, square, vector):
        assert square.dtype == self.precision.real_name
        self.assert_close(square, dot(vector.get(), vector.get()), 3)


@pytest.fixture(params=DTYPES)
def bench(request, cupy):
    with cupy.device:
        yield Bench(cupy, request.param)


def dot(x, y):
    products = (x.astype(np.clongdouble).conj() * y).real
    return np.asarray(products.sum(axis=-1, keepdims=x.ndim == 2), float)


@contextmanager
def launching(count, copies=()):
    """On the stand-in, the body must make this many launches, and only these copies."""
    with cuda_on_cpu.trace() if cuda_on_cpu.is_installed() else nullcontext() as events:
        yield events
    if events is not None:
        work = [e for e in events if e.kind not in ("pool", "malloc", "sync")]
        assert [e.name for e in work if e.kind != "kernel"] == list(copies)
        assert len(work) - len(copies) == count


@pytest.mark.parametrize("shape", SHAPES)
def test_update(bench, shape):
    vectors, p, y = bench.vectors(shape), bench.draw(*shape), bench.draw(*shape)
    column = np.arange(2.0, 2 + shape[0])[:, None] if shape[1:] else np.array(3.0)
    strided = bench.put(np.repeat(p.T, 2, axis=0).copy())[::2].T
    for gain, t, in_place in np.ndindex(2, 2, 2):
        gain, times, c = [0.25, None][gain], bench.put(column, real=True) if t else None, 0.7
        old, weight = bench.put(y), c * column if t else c
        with launching(1):
            out, square = vectors.update(strided, c, old, gain, old if in_place else None, times)
        bench.assert_close(out, gain * (p - weight * y) if gain else y - p / weight)
        bench.assert_square(square, out)
        assert np.array_equal(square.get(), vectors.square(out).get())
        assert out is old if in_place else np.array_equal(old.get(), y)
    assert np.array_equal(strided.get(), p)


def test_update_hands_its_vector_on(bench):
    vectors, p, y = bench.vectors((9,)), bench.draw(9), bench.draw(9)
    pair = bench.put(p), bench.put(y)
    with launching(1):
        out, square = vectors.update(pair[0], 2.0, pair[1], 1.0, None, then=lambda v: (v, "mine"))
    bench.assert_close(out, p - 2 * y)
    assert square == "mine"


@pytest.mark.parametrize("step", [1, -1])
def test_p_may_be_a_view_of_out(bench, step):
    y = bench.put(host := bench.draw(100))
    out, _ = bench.vectors((100,)).update(y[::step], 3.0, y, 1.0, y)
    bench.assert_close(out, host[::step] - 3 * host)


def test_coefficients_outside_the_range_of_single_precision(bench):
    vectors, x = bench.vectors((9,)), bench.draw(9)
    small, large = bench.put(x * 2.0**-100), bench.put(x * 2.0**100)
    bench.assert_close(vectors.update(large, 2.0**201, small, 2.0**-200, None)[0], -x * 2.0**-100)
    bench.assert_close(vectors.update(large, -(2.0**200), small, None, None)[0], x * 2.0**-99)
    bench.assert_close(vectors.add(large, 2.0**200, small), x * 2.0**101)


def test_another_dtype_is_cast_and_another_length_refused(bench):
    vectors, y = bench.vectors((9,)), bench.put(np.ones(9))
    bench.assert_close(vectors.add(y, 2.0, bench.xp.asarray(np.arange(9))), 1 + 2.0 * np.arange(9))
    with pytest.raises(ValueError, match="broadcast"):
        vectors.update(y[:8], 1.0, y, 1.0, None)


@pytest.mark.parametrize("shape", SHAPES)
def test_dot_square_and_add(bench, shape):
    vectors, first = bench.vectors(shape), bench.draw(*shape)
    x, y = bench.put(first), bench.put(first + bench.draw(*shape) / 8)
    second = y.get()
    with launching(4):
        product, squares = vectors.dot(x, y), (vectors.square(x), vectors.exact_square(x))
        total = vectors.add(y, -3.0, x)
    bench.assert_close(product, dot(first, second), 3)
    for square in squares:
        bench.assert_square(square, x)
    bench.assert_close(total, second - 3 * first)


def test_a_sum_of_many_parts_loses_nothing(cupy, monkeypatch):
    """Teams of one thread make as many additions in a row as 2³⁰ entries would."""
    monkeypatch.setattr(kernels, "THREADS_PER_BLOCK", 1)
    with cupy.device:
        bench = Bench(cupy, "float64")
        x = bench.put(np.full(2**14, 0.1))
        bench.assert_close(bench.vectors(x.shape).square(x), np.array(fsum([0.1**2] * 2**14)), 2)


@pytest.mark.parametrize("n", [5, 9001])
def test_overflow_and_nan_stay_in_their_items(bench, monkeypatch, n):
    # With so few threads, each one adds several partial sums.
    monkeypatch.setattr(kernels, "THREADS_PER_BLOCK", 4)
    x = np.ones((5, n))
    x[1], x[2, 0], x[3, 1] = bench.precision.huge**0.5 / 2, np.inf, np.nan
    vectors, x, zeros = bench.vectors(x.shape), bench.put(x), bench.put(0 * x[:1].repeat(5, 0))
    for square in (vectors.square(x), vectors.update(x, 1.0, zeros, 1.0, None)[1]):
        np.testing.assert_array_equal(square.get()[:, 0], [n, np.inf, np.inf, np.nan, n])


def projected(v, block, squares, real):
    overlaps = np.einsum("...jn,...n->...j", block.conj(), v)
    return v - np.einsum("...j,...jn->...n", (overlaps.real if real else overlaps) / squares, block)


@pytest.mark.parametrize(
    ("shape", "rows"), [*((shape, 3) for shape in SHAPES), ((200,), 1100), ((3, 9), 70), ((9,), 0)]
)
def test_orthogonalize(bench, shape, rows):
    vectors, v = bench.vectors(shape), bench.draw(*shape)
    room = bench.draw(*shape[:-1], rows + 2, shape[-1])
    squares = np.ceil((np.abs(room) ** 2).sum(axis=-1)) * (rows + 1)
    room[..., rows:, :] = squares[..., rows:] = np.nan
    block = bench.put(room)[..., :rows, :], bench.put(squares, real=True)[..., :rows]
    for passes, real in [(0, False), (1, False), (2, True)]:
        expected, start = v, bench.put(v)
        for _ in range(passes):
            expected = projected(expected, room[..., :rows, :], squares[..., :rows], real)
        with launching(passes * (2 if rows else 1) or 1):
            out, square = vectors.orthogonalize(start, iter([block] * passes), real)
        bench.assert_close(out, expected)
        bench.assert_square(square, out)


def test_an_item_has_the_bits_of_a_single_vector(bench):
    block, v = bench.put(bench.draw(3, 40, 300)), bench.put(bench.draw(3, 300))
    squares, alone = bench.put(np.full((3, 40), 300), real=True), v[1].copy()
    stacked = bench.vectors(v.shape).orthogonalize(v, [(block, squares)], False)
    single = bench.vectors(alone.shape).orthogonalize(alone, [(block[1], squares[1])], False)
    for many, one in zip(stacked, single, strict=True):
        assert many[1].get().tobytes() == one.get().tobytes()


@pytest.mark.parametrize(
    ("items", "height", "rows", "n"), [(300, 1, 3, 4), (3, 2, 70, 201), (2, 2, 1, 1000)]
)
def test_times(bench, items, height, rows, n):
    left, room = bench.draw(items, height, rows), bench.draw(items, rows + 2, n)
    vectors, pair = bench.vectors((items, n)), (bench.put(left), bench.put(room)[:, :rows])
    with launching(1):
        product = vectors.times(*pair)
    bench.assert_close(product, left @ room[:, :rows])


@pytest.mark.parametrize(
    ("rank", "heights", "n"),
    [(1, [1], 1), (5, [12], 300), (112, [128], 70), (97, [128, 128, 256, 77], 33)],
)
def test_recombine(bench, rank, heights, n):
    vectors, rows = bench.vectors((n,)), bench.draw(sum(heights), n)
    coefficients = bench.draw(rank, len(rows)).real
    blocks = [bench.put(part) for part in np.split(rows, np.cumsum(heights)[:-1])]
    with launching(len(blocks), ["h2d"]) as events:
        vectors.recombine(coefficients, blocks)
    assert events is None or sum(event.kind == "pool" for event in events) == 1
    bench.assert_close(blocks[0][:rank], coefficients @ rows, 20)
    assert np.array_equal(np.concatenate([block.get() for block in blocks])[rank:], rows[rank:])


def test_each_stream_has_its_own_counters(cupy, stand_in):
    with cupy.device:
        bench = Bench(cupy, "float32")
        vectors, x = bench.vectors((9001,)), bench.put(np.ones(9001))
        with cupy.other_stream() as stream, stand_in.trace() as events:
            squares = vectors.square(x), vectors.square(x)
        assert vectors.read(squares) == [9001, 9001]
    work = [(e.kind, e.device, e.stream) for e in events if e.kind in ("memset", "kernel")]
    assert work == [(kind, 1, stream.ptr) for kind in ("memset", "kernel", "kernel")]


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_sparse_matrix_takes_three_reads(cupy, stand_in, form):
    with cupy.device:
        bench, host = Bench(cupy, "float64"), np.arange(1.0, 13).reshape(4, 3)
        A, x = cupy.sparse(host, form), bench.put(np.ones(3))
        with stand_in.trace() as events:
            forward, adjoint, _ = bench.backend.products(A, bench.precision)
            y = adjoint(forward(x))
        bench.assert_close(y, host.T @ host.sum(axis=1))
    assert sum(event.name == "d2h" for event in events) <= 3


def test_an_index_that_is_not_in_use_may_be_out_of_range(cupy):
    with cupy.device:
        bench, A = Bench(cupy, "float64"), cupy.sparse(np.eye(3))
        A.data, A.indices = bench.put(np.ones(4)), bench.xp.asarray(np.int32([0, 1, 2, 99]))
        forward, _, _ = bench.backend.products(A, bench.precision)
        bench.assert_close(forward(bench.put(np.arange(3))), np.arange(3.0))
