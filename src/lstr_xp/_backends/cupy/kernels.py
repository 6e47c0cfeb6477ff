"""Launches of kernels.cu on the current device and stream.

Vectors are (items, n), blocks (items, rows, n) and scalars (items, 1), with any strides. The
kernels trust these shapes and the dtypes.
"""

from functools import cache
from importlib.resources import files
from math import ceil
from typing import Any

import numpy as np

from ..._typing import Array
from ..vectors import Precision

THREADS, TILE = 256, 16  # as in kernels.cu
DEPTH = 8  # entries of a vector for one thread
ROW_DEPTH = 32  # entries of a block for one thread, where there are threads enough
BUSY = 2**17  # threads that fill a device

VIEW = np.dtype([("data", "u8"), ("strides", "i8", 3)])
GRID = np.dtype("i8, i8, i8, u8, u8")
ABSENT = np.zeros((), VIEW)


def source(precision: Precision) -> str:
    """The program for one dtype. It includes no header."""
    real = "float" if precision.real_name == "float32" else "double"
    text = files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")
    return f"typedef {real} Real;\n#define COMPLEX {precision.is_complex:d}\n{text}"


class Kernels:
    """The kernels for one dtype, with counters of their own."""

    def __init__(self, xp: Any, precision: Precision) -> None:
        self._xp, self._precision = xp, precision
        self._counts: dict[int, Array] = {}  # by stream, since streams run side by side

    def along(self, name: str, tasks: int, n: int, *arguments: Any, depth: int = DEPTH) -> None:
        """Launch a kernel whose threads each take `depth` of a task's n entries."""
        team = _power_of_two(n / depth, THREADS)
        self._launch_teams(name, tasks, n, team, team * depth, arguments)

    def expand(self, shares: Array, block: Array, base: Array, out: Array, square: Array) -> None:
        """out ← base + shares @ block, and square ← ‖out‖². Base and square may be None."""
        (items, height, rows), n = shares.shape, block.shape[2]
        behind = _power_of_two(min(rows / ROW_DEPTH, BUSY / (n + 1)), 16)
        abreast = _power_of_two(n, THREADS // behind)
        arguments = rows, height, shares, block, base, out, square
        self._launch_teams("expand", items * height, n, abreast * behind, abreast, arguments)

    def recombine(self, coefficients: Array, block: Array, base: Array, out: Array) -> None:
        """out ← base + coefficientsᵀ block, for matrices. The coefficients have whole tiles."""
        (rank, n), tiles = out.shape, coefficients.shape[1] // TILE
        abreast = _power_of_two(n, THREADS // _power_of_two(tiles, THREADS))
        arguments = n, len(block), rank, coefficients, block, base, out
        self._launch("recombine", -(-n // abreast), (abreast, tiles), arguments)

    def _launch_teams(
        self, name: str, tasks: int, n: int, team: int, span: int, arguments: tuple[Any, ...]
    ) -> None:
        if n <= span:
            parts, teams, workspace = 1, max(1, min(tasks, THREADS // team)), (0, 0)
        else:
            parts, teams, sums = -(-n // span), 1, tasks * (1 + self._precision.is_complex)
            partials = self._xp.empty(sums * parts, dtype="float64")
            workspace = partials.data.ptr, self._zero_counts(sums).data.ptr
        grid = np.array((tasks, parts, span, *workspace), GRID)
        self._launch(name, -(-tasks // teams) * parts, (team, teams), (grid, n, *arguments))

    def _zero_counts(self, size: int) -> Array:
        """Every launch leaves them at zero, so they are cleared only when they grow."""
        stream = self._xp.cuda.get_current_stream().ptr
        if len(self._counts.get(stream, ())) < size:
            self._counts[stream] = self._xp.zeros(max(4 * size, 512), dtype="uint32")
        return self._counts[stream]

    def _launch(
        self, name: str, blocks: int, threads: tuple[int, int], arguments: tuple[Any, ...]
    ) -> None:
        if blocks:
            kernel = _kernel(self._xp, self._precision, name)
            kernel((blocks,), threads, tuple(map(_by_value, arguments)))


@cache
def _kernel(xp: Any, precision: Precision, name: str) -> Any:
    """CuPy compiles the program once for each device, and keeps it on disk."""
    return xp.RawKernel(source(precision), name)


def _by_value(argument: Any) -> Any:
    """An array becomes a View. CuPy passes an int as an Index, and a float as a double."""
    if argument is None:
        return ABSENT
    if isinstance(argument, (int, float, np.ndarray)):
        return argument
    return np.array((argument.data.ptr, (*argument.strides, 0, 0, 0)[:3]), VIEW)


def _power_of_two(least: float, most: int) -> int:
    """The first that reaches `least`, or else `most`."""
    return min(most, 1 << max(0, ceil(least) - 1).bit_length())
