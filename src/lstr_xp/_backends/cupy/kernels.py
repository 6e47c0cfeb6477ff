"""The vector operations for CuPy, each in one or two launches of the kernels in kernels.cu.

`FusedVectors` and its two subclasses bring the arguments into the form that the kernels expect.
`KernelLauncher` divides the work among threads, and launches on the current device and stream.

The kernels treat a single problem as a batch of one item. They take arrays with any strides, and
check neither the dtypes nor these shapes:

    a vector                     (items, n)
    a block of basis vectors     (items, rows, n)
    a scalar                     (items, 1)

A *task* is the work on one row of n entries, such as the dot product for one item. A long task is
cut into *parts*, and a *team* is the group of threads that works on one part of one task.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from math import ceil
from typing import Any

import numpy as np

from ..._typing import Array, HostArray, Scalar
from ..batched import BatchedVectors
from ..vectors import Block, Finish, InPlaceVectors, Precision, Vectors

# cuBLAS takes 32-bit sizes, and CuPy does not always check them.
MAX_CUBLAS_LENGTH = 2**31 - 1

# The most threads in a CUDA thread block. It must equal THREADS in kernels.cu.
THREADS_PER_BLOCK = 256
# The rows of the result that one thread of `recombine` forms. It must equal TILE in kernels.cu.
RECOMBINE_TILE_ROWS = 16

# The next four numbers trade parallelism against the cost of summing across threads. They are
# estimates, which have not been tuned on a GPU. They also fix the order of every sum.
# The entries of a vector that one thread takes.
VECTOR_ENTRIES_PER_THREAD = 8
# The entries of a block of basis vectors that one thread takes, if that leaves enough threads.
BASIS_ENTRIES_PER_THREAD = 32
# The number of threads that keeps a whole device busy.
THREADS_TO_FILL_DEVICE = 2**17
# The most threads of `expand` that share the sum for one entry of the result.
MAX_THREADS_PER_ENTRY = 16

# Clearing new counters costs a launch, so more are allocated than the present launch needs.
COUNTER_HEADROOM = 4
LEAST_COUNTERS = 512

# The structs `View` and `Grid` of kernels.cu, which are passed by value.
VIEW_STRUCT = np.dtype([("data", "u8"), ("strides", "i8", 3)])
GRID_STRUCT = np.dtype("i8, i8, i8, u8, u8")
NULL_VIEW = np.zeros((), VIEW_STRUCT)


class FusedVectors(Vectors):
    """The fused operations that one problem and a batch have in common."""

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        super().__init__(xp, device, precision)
        self._launcher = KernelLauncher(xp, precision)

    def add(self, y: Array, a: float, x: Array) -> Array:
        return self._update(1.0, a, None, x, 1.0, None, y, out=y, square=None)

    def update(
        self,
        p: Array,
        c: float,
        y: Array,
        gain: float | None,
        out: Array | None,
        times: Scalar | None = None,
        then: Finish | None = None,
    ) -> tuple[Array, Scalar]:
        # If `then` changes the vector afterwards, it also computes the squared norm.
        square = None if then else self._new_scalar(y)
        if gain is None:
            # out ← y − p / (c · times)
            out = self._update(1.0, -1 / c, times, p, 1.0, None, y, out, square)
        else:
            # out ← gain (p − c · times · y)
            out = self._update(gain, 1.0, None, p, -c, times, y, out, square)
        if then:
            return then(out)
        return out, square

    def dot(self, x: Array, y: Array) -> Scalar:
        result = self._new_scalar(x)
        items, n = _with_item_axis(x).shape
        left = _with_item_axis(self._conform(x, x.shape))
        right = _with_item_axis(self._conform(y, x.shape))
        self._launcher.launch_rowwise("dot", items, n, left, right, result)
        return result

    def square(self, x: Array) -> Scalar:
        return self.dot(x, x)

    def exact_square(self, x: Array) -> Scalar:
        return self.dot(x, x)

    def orthogonalize(self, v: Array, blocks: Iterable[Block], real: bool) -> tuple[Array, Scalar]:
        """Classical Gram-Schmidt. The launch for the last block also gives the new ‖v‖²."""
        blocks = list(blocks)
        if not blocks:
            return v, self.square(v)
        for block, squares in blocks[:-1]:
            v = self.project_out(block, squares, v, real)
        block, squares = blocks[-1]
        square = self._new_scalar(v)
        return self.project_out(block, squares, v, real, square), square

    def project_out(
        self, block: Array, squares: Array, v: Array, real: bool, square: Scalar | None = None
    ) -> Array:
        """Orthogonalize v against a block in two launches. `square`, if given, receives ‖v‖²."""
        v = self._conform(v, v.shape)
        v_by_item = _with_item_axis(v)
        items, n = v_by_item.shape
        rows = block.shape[-2]
        if block.ndim != 3:
            block = block[None]
        block = self._conform(block, (items, rows, n))
        squares = self._conform(_with_item_axis(squares), (items, rows), real=True)

        # coefficientsⱼ ← −blockⱼᴴv / squaresⱼ
        coefficients = self.xp.empty((items, 1, rows), dtype=self.dtype)
        arguments = (rows, block, squares, v_by_item, int(real), coefficients)
        self._launcher.launch_rowwise(
            "overlaps", items * rows, n, *arguments, entries_per_thread=BASIS_ENTRIES_PER_THREAD
        )
        # v ← v + Σⱼ coefficientsⱼ blockⱼ
        out = v_by_item[:, None]
        self._launcher.expand(coefficients, block, base=out, out=out, square=square)
        return v

    def _update(
        self,
        gain: float,
        a: float,
        over: Scalar | None,
        p: Array,
        b: float,
        times: Scalar | None,
        y: Array,
        out: Array | None,
        square: Scalar | None,
    ) -> Array:
        """out ← gain ((a / over) p + (b · times) y), and square ← ‖out‖², in one launch.

        `over` and `times` are scalars on the device, and count as 1 if they are None.
        """
        if out is None or out.shape != y.shape or out.dtype != self.dtype:
            out = self.xp.empty(y.shape, dtype=self.dtype)
        p = self._conform(p, y.shape)
        y = self._conform(y, y.shape)
        if self.xp.may_share_memory(p, out):
            is_same_view = p.data.ptr == out.data.ptr and p.strides == out.strides
            if not is_same_view:
                # One thread could read an entry of p that another thread has already overwritten.
                p = p.copy()
        if over is not None:
            over = self._conform(over, _scalar_shape(y), real=True)
        if times is not None:
            times = self._conform(times, _scalar_shape(y), real=True)

        y_by_item = _with_item_axis(y)
        items, n = y_by_item.shape
        p_term = (float(a), over, _with_item_axis(p))
        y_term = (float(b), times, y_by_item)
        self._launcher.launch_rowwise(
            "update", items, n, float(gain), *p_term, *y_term, _with_item_axis(out), square
        )
        return out

    def _new_scalar(self, vector: Array) -> Scalar:
        return self.xp.empty(_scalar_shape(vector), dtype=self.real_dtype)

    def _conform(self, x: Array, shape: tuple[int, ...], real: bool = False) -> Array:
        """Cast and broadcast x as a ufunc would, since a kernel sees only addresses and strides."""
        x = x.astype(self.real_dtype if real else self.dtype, copy=False)
        return x if x.shape == shape else self.xp.broadcast_to(x, shape)


class CupyVectors(FusedVectors, InPlaceVectors):
    """The vector operations for one problem."""

    copies_strided = True

    def empty(self, shape: tuple[int, ...], real: bool = False) -> Array:
        if len(shape) > 1 and shape[1] > MAX_CUBLAS_LENGTH:
            raise ValueError(
                f"x has {shape[1]} entries, but CuPy's dense products take at most 2**31 - 1 along "
                "an axis, so no basis can be held; pass max_vectors=0"
            )
        return super().empty(shape, real)

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return self.xp.multiply(x, weights, out=out)

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        """Overwrite the first basis vectors with real combinations of all the basis vectors.

        This takes one launch for each block. The only temporary array holds the coefficients.
        """
        rank, count = coefficients.shape
        padding = -rank % RECOMBINE_TILE_ROWS
        padded = np.zeros((count, rank + padding), self.precision.real_name)
        padded[:, :rank] = coefficients.T
        remaining = self.xp.asarray(padded)
        out = blocks[0][:rank]
        if not rank:
            return
        # The first launch overwrites `out`, and each later launch adds to it.
        base = None
        for block in blocks:
            self._launcher.recombine(remaining, block, base, out)
            remaining = remaining[len(block) :]
            base = out


class CupyBatchedVectors(FusedVectors, BatchedVectors):
    """The vector operations for a batch."""

    def times(self, left: Array, right: Array) -> Array:
        """The product left @ right for each item. CuPy's `matmul` would copy a strided block."""
        items, rows, n = right.shape
        height = left.shape[1]
        left = self._conform(left, (items, height, rows))
        right = self._conform(right, right.shape)
        out = self.xp.empty((items, height, n), dtype=self.dtype)
        self._launcher.expand(left, right, base=None, out=out, square=None)
        return out


def _with_item_axis(vector: Array) -> Array:
    return vector if vector.ndim == 2 else vector[None]


def _scalar_shape(vector: Array) -> tuple[int, ...]:
    """The shape of a norm of this vector, or of the norms of this batch of vectors."""
    return (len(vector), 1) if vector.ndim == 2 else ()


class KernelLauncher:
    """Chooses the launch geometry of the kernels for one dtype, and owns their workspace.

    A sum over several thread blocks finishes within its launch: each block increments a counter,
    and the block that arrives last adds up the partial sums.
    """

    def __init__(self, xp: Any, precision: Precision) -> None:
        self._xp = xp
        self._precision = precision
        # Streams run concurrently, so each stream needs counters of its own.
        self._counters_by_stream: dict[int, Array] = {}

    def launch_rowwise(
        self,
        name: str,
        tasks: int,
        n: int,
        *arguments: Any,
        entries_per_thread: int = VECTOR_ENTRIES_PER_THREAD,
    ) -> None:
        """Launch a kernel whose threads divide the n entries of each task among themselves."""
        team_size = _next_power_of_two(n / entries_per_thread, THREADS_PER_BLOCK)
        self._launch_teams(name, tasks, n, team_size, team_size * entries_per_thread, arguments)

    def expand(
        self, coefficients: Array, block: Array, base: Array, out: Array, square: Array
    ) -> None:
        """out ← base + coefficients @ block, and square ← ‖out‖². `base` and `square` may be None.

        A team forms `columns` adjacent entries of `out`. If n threads are too few to fill the
        device, several threads share the sum over the rows of the block for each entry.
        """
        items, height, rows = coefficients.shape
        n = block.shape[2]
        useful_threads = min(rows / BASIS_ENTRIES_PER_THREAD, THREADS_TO_FILL_DEVICE / (n + 1))
        threads_per_entry = _next_power_of_two(useful_threads, MAX_THREADS_PER_ENTRY)
        columns = _next_power_of_two(n, THREADS_PER_BLOCK // threads_per_entry)
        team_size = columns * threads_per_entry
        arguments = (rows, height, coefficients, block, base, out, square)
        self._launch_teams("expand", items * height, n, team_size, columns, arguments)

    def recombine(self, coefficients: Array, block: Array, base: Array, out: Array) -> None:
        """out ← base + coefficientsᵀ block, for matrices with no item axis. `base` may be None.

        The number of columns of the coefficients must be a multiple of RECOMBINE_TILE_ROWS.
        """
        rank, n = out.shape
        tiles = coefficients.shape[1] // RECOMBINE_TILE_ROWS
        most_columns = THREADS_PER_BLOCK // _next_power_of_two(tiles, THREADS_PER_BLOCK)
        columns = _next_power_of_two(n, most_columns)
        thread_blocks = (n + columns - 1) // columns
        arguments = (n, len(block), rank, coefficients, block, base, out)
        self._launch("recombine", thread_blocks, (columns, tiles), arguments)

    def _launch_teams(
        self,
        name: str,
        tasks: int,
        n: int,
        team_size: int,
        part_length: int,
        arguments: tuple[Any, ...],
    ) -> None:
        """Launch a team of threads for each part of each task."""
        if n <= part_length:
            # Each task has one part, so several teams share a thread block and need no workspace.
            parts = 1
            teams_per_block = max(1, min(tasks, THREADS_PER_BLOCK // team_size))
            partials_address = 0
            counters_address = 0
        else:
            parts = (n + part_length - 1) // part_length
            teams_per_block = 1
            # The real and imaginary parts of a complex sum are added up separately.
            sums = 2 * tasks if self._precision.is_complex else tasks
            partials = self._xp.empty(sums * parts, dtype="float64")
            partials_address = partials.data.ptr
            counters_address = self._zeroed_counters(sums).data.ptr
        blocks_per_part = (tasks + teams_per_block - 1) // teams_per_block
        fields = (tasks, parts, part_length, partials_address, counters_address)
        grid = np.array(fields, GRID_STRUCT)
        threads = (team_size, teams_per_block)
        self._launch(name, blocks_per_part * parts, threads, (grid, n, *arguments))

    def _zeroed_counters(self, size: int) -> Array:
        """At least `size` counters. A launch leaves them at zero, so only new ones are cleared."""
        stream = self._xp.cuda.get_current_stream().ptr
        if len(self._counters_by_stream.get(stream, ())) < size:
            capacity = max(COUNTER_HEADROOM * size, LEAST_COUNTERS)
            self._counters_by_stream[stream] = self._xp.zeros(capacity, dtype="uint32")
        return self._counters_by_stream[stream]

    def _launch(
        self, name: str, thread_blocks: int, threads: tuple[int, int], arguments: tuple[Any, ...]
    ) -> None:
        if thread_blocks:
            kernel = _raw_kernel(self._xp, self._precision, name)
            kernel((thread_blocks,), threads, tuple(map(_as_kernel_argument, arguments)))


def source(precision: Precision) -> str:
    """The CUDA program for one dtype. It includes no header."""
    real = "float" if precision.real_name == "float32" else "double"
    text = files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")
    return f"typedef {real} Real;\n#define COMPLEX {precision.is_complex:d}\n{text}"


@cache
def _raw_kernel(xp: Any, precision: Precision, name: str) -> Any:
    """One kernel of the program. CuPy compiles the program once a device, and caches it on disk."""
    return xp.RawKernel(source(precision), name)


def _as_kernel_argument(argument: Any) -> Any:
    """Turn a device array into a `View`. CuPy passes an int as an `Index`, a float as a double."""
    if argument is None:
        return NULL_VIEW
    if isinstance(argument, (int, float, np.ndarray)):
        return argument
    three_strides = (*argument.strides, 0, 0, 0)[:3]
    return np.array((argument.data.ptr, three_strides), VIEW_STRUCT)


def _next_power_of_two(value: float, limit: int) -> int:
    """The least power of two that is at least `value`, or `limit` if that is smaller."""
    exponent = max(0, ceil(value) - 1).bit_length()
    return min(limit, 1 << exponent)
