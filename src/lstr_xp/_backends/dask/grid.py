"""The blocks of A, and the graphs of the operations on them."""

from functools import partial
from itertools import accumulate, product
from operator import itemgetter

import dask.array as da
import numpy as np

from ..._typing import Array
from ..gram import Pass
from ..vectors import Precision
from . import tasks
from .scheduler import Graph, Held, Key, Scheduler

FAN_IN = 8  # shares of Aᴴu that one task, or the client, adds up


class Grid:
    """A in the memory of the workers. An m-vector r is a list with a block for each row of A's."""

    def __init__(
        self, matrix: Array, precision: Precision, scheduler: Scheduler, lazy: bool
    ) -> None:
        """If `lazy`, b is a Dask array."""
        self._precision, self._scheduler, self._lazy = precision, scheduler, lazy
        self.shape: tuple[int, int] = matrix.shape
        self._heights, self._widths = (tuple(filter(None, sizes)) for sizes in matrix.chunks)
        everything = zip(
            scheduler.blocks(scheduler.persist(matrix)), product(*matrix.chunks), strict=True
        )
        blocks, cost = self._ready([(block, shape) for block, shape in everything if all(shape)])
        count = len(self._widths)
        self._rows = [blocks[start : start + count] for start in range(0, len(blocks), count)]
        self.cost, self.is_dense = cost + scheduler.cost, cost == self.shape[0] * self.shape[1]

    def sweep(self, r: list[Held], z: Array, gamma: float) -> tuple[Array, float]:
        """Aᴴu and ‖u‖² for u = γr + Az, in one round."""
        graph = Graph()
        if len(self._widths) == 1:
            columns = [self._fused(graph, r, z, gamma, slice(1, 3))]
        else:
            u, share = self._tiled(graph, r, z, gamma), partial(tasks.share, self._precision)
            columns = [
                [graph.add(share, block, part) for block, part in zip(column, u, strict=True)]
                for column in zip(*self._rows, strict=True)
            ]
        keys = [key for column in columns for key in _reduced(graph, column)]
        shares, count = self._scheduler.run(graph, keys), len(keys) // len(columns)
        totals = [tasks.total(*shares[i : i + count]) for i in range(0, len(keys), count)]
        return np.concatenate([w for w, _ in totals]), totals[0][1]

    def gram(self, asked: Pass) -> tuple[Array, Array]:
        """As `Backend.gram`, in one round: a task for each line of blocks across the short side."""
        graph, send, (tall, b, weights, turn) = Graph(), self._scheduler.send, asked
        lines = self._rows if tall else [*map(list, zip(*self._rows, strict=True))]
        count, task = len(lines), partial(tasks.gram_share, self._precision, tall)
        parts = [None] * count if b is None else self.place(b[0])
        scales = [weights] * count if tall or weights is None else _split(weights, self._widths)
        flat = None if turn is None else send(turn.ravel(), count)
        keys = [
            graph.add(task, flat, part, scale, *line)
            for line, part, scale in zip(lines, parts, scales, strict=True)
        ]
        return tasks.total(*self._scheduler.run(graph, _reduced(graph, keys)))

    def form(self, r: list[Held], z: Array, gamma: float) -> list[Held]:
        """The u of `sweep`, to the last bit."""
        graph = Graph()
        return self._scheduler.hold(graph, self._u_tasks(graph, r, z, gamma))

    def evenness(self, r: list[Held], z: Array, gamma: float) -> float:
        """`Vectors.evenness` of u = γr + Az, in one round that leaves u on the workers."""
        graph = Graph()
        keys = [graph.add(tasks.magnitudes, part) for part in self._u_tasks(graph, r, z, gamma)]
        peaks, log_sums, counts = np.transpose(self._scheduler.run(graph, keys))
        mean_log = log_sums.sum() / counts.sum()
        return float(np.exp(mean_log - np.log(peaks.max())))

    def forward(self, z: Array) -> Array:
        """Az, as an array like b."""
        u = self.form(self.place(da.zeros(self.shape[0], chunks=(self._heights,))), z, 0.0)
        if not self._lazy:
            return self.fetch(u)
        graph = Graph()
        keys = [graph.add(np.asarray, part) for part in u]
        return da.Array(graph.tasks, keys[0][0], (self._heights,), dtype=self._precision.name)

    def place(self, vector: Array) -> list[Held]:
        """An m-vector, from NumPy or Dask, in blocks that lie beside those of A."""
        scheduler, graph = self._scheduler, Graph()
        if isinstance(vector, da.Array):
            parts = scheduler.blocks(scheduler.persist(vector.rechunk((self._heights,))))
        else:
            parts = [scheduler.send(p, len(self._rows)) for p in _split(vector, self._heights)]
        beside = partial(tasks.beside, self._precision)
        keys = [graph.add(beside, row[0], p) for row, p in zip(self._rows, parts, strict=True)]
        return scheduler.hold(graph, keys)

    def fetch(self, r: list[Held]) -> Array:
        """An m-vector on the client."""
        graph = Graph()
        return np.concatenate(self._scheduler.run(graph, [graph.add(np.asarray, p) for p in r]))

    def _ready(self, blocks: list[tuple[Held, tuple[int, ...]]]) -> tuple[list[Held], int]:
        """The blocks as the kernels take them, and the cost of a product.

        A block that needs no change gets no new key, or the workers would count its memory twice.
        """
        graph, dtype = Graph(), self._precision.name
        keys = [graph.add(partial(tasks.inspect, dtype, shape), block) for block, shape in blocks]
        costs, stale = zip(*self._scheduler.run(graph, keys), strict=True)
        graph, pack = Graph(), partial(tasks.packed, dtype)
        keys = [graph.add(pack, block) for (block, _), s in zip(blocks, stale, strict=True) if s]
        new = iter(self._scheduler.hold(graph, keys) if keys else ())
        ready = [next(new) if s else block for (block, _), s in zip(blocks, stale, strict=True)]
        return ready, sum(costs)

    def _u_tasks(self, graph: Graph, r: list[Held], z: Array, gamma: float) -> list[Key]:
        """A task for each block of u = γr + Az."""
        if len(self._widths) == 1:
            return self._fused(graph, r, z, gamma, 0)
        return self._tiled(graph, r, z, gamma)

    def _fused(
        self, graph: Graph, r: list[Held], z: Array, gamma: float, wanted: int | slice
    ) -> list[Key]:
        """A task for each block of whole rows. It gives what is wanted of (u, Aᴴu, ‖u‖²)."""
        sweep = partial(tasks.sweep, self._precision, itemgetter(wanted), gamma)
        sent = self._scheduler.send(z, len(r))
        return [graph.add(sweep, row[0], p, sent) for row, p in zip(self._rows, r, strict=True)]

    def _tiled(self, graph: Graph, r: list[Held], z: Array, gamma: float) -> list[Key]:
        """The tasks of u, when each of its blocks needs several of A's."""
        copies = len(r) * len(self._widths)
        sent = [self._scheduler.send(part, copies) for part in _split(z, self._widths)]
        forward, combine = partial(tasks.forward, self._precision), partial(tasks.combine, gamma)
        return [
            graph.add(combine, part, *map(partial(graph.add, forward), row, sent))
            for row, part in zip(self._rows, r, strict=True)
        ]


def _split(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    return np.split(vector, list(accumulate(sizes[:-1])))


def _reduced(graph: Graph, keys: list[Key]) -> list[Key]:
    """A few partial sums. Their order is fixed, so the result does not depend on the workers."""
    while len(keys) > FAN_IN:
        keys = [graph.add(tasks.total, *keys[i : i + FAN_IN]) for i in range(0, len(keys), FAN_IN)]
    return keys
