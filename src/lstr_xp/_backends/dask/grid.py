"""The blocks of A on the workers, and the task graphs of the operations on them.

`BlockGrid` builds a `TaskGraph` for each round, and `DaskScheduler` runs it. The m-vector of a
sweep is given as u = γr + Az, where r lies on the workers and the n-vector z on the client.
`backend.py` explains that form.

Sums over blocks are taken in a fixed order, so a result does not depend on which worker ran which
task.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, product
from operator import itemgetter
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array as da
import dask.base
import dask.multiprocessing
import dask.threaded
import numpy as np

from ..._typing import Array
from ..gram import GramRequest
from ..vectors import Precision
from . import tasks

TaskKey: TypeAlias = tuple[str, int]
# Data on the workers. It is a future on a cluster, and the value itself under a local scheduler.
WorkerData: TypeAlias = Any
# An m-vector on the workers, with one part for each row of blocks of A.
WorkerVector: TypeAlias = list[WorkerData]

# The overhead of a round, as the number of entries of a dense matrix whose product takes as long.
# These are orders of magnitude. `benchmarks/dask_scaling.py` measures a round on a cluster.
LOCAL_ROUND_COST = 10**6
CLUSTER_ROUND_COST = 10**7
# The most data that one graph carries. `distributed` warns of graphs that are much larger.
MAX_GRAPH_BYTES = 2**22
# The most partial sums of Aᴴu that one task, or the client, adds up. A smaller number sends fewer
# n-vectors to the client, but needs more tasks.
SUM_FAN_IN = 8

# These select from the result (u, Aᴴu, ‖u‖²) of the sweep of one block.
_select_u = itemgetter(0)
_select_partial_sums = itemgetter(slice(1, 3))


class TaskGraph:
    """The tasks of one round, under keys that no other round uses."""

    def __init__(self) -> None:
        self.tasks: dict[TaskKey, tuple[Any, ...]] = {}
        self._name = f"lstr_xp-{uuid4().hex}"

    def add(self, function: Callable[..., Any], *inputs: WorkerData | TaskKey) -> TaskKey:
        """Add the task function(*inputs). Its key stands for its result in later tasks."""
        key = (self._name, len(self.tasks))
        self.tasks[key] = (function, *inputs)
        return key


class DaskScheduler:
    """One interface to Dask's local schedulers and to a `distributed` client.

    It takes the scheduler that Dask would use at construction. A problem keeps it for life.
    """

    def __init__(self) -> None:
        get = dask.base.get_scheduler()
        if not get:
            get = dask.threaded.get
        # On a cluster, `get` is a method of the client.
        owner = getattr(get, "__self__", None)
        self._client: Any = owner if hasattr(owner, "submit") else None
        # The caller's scheduler loads the data. The multiprocessing scheduler does not run the
        # rounds, because it would pickle all of A in each of them.
        self._get_for_loading = get
        self._get = dask.threaded.get if get is dask.multiprocessing.get else get
        self.round_cost = LOCAL_ROUND_COST if self._client is None else CLUSTER_ROUND_COST

    def compute(self, array: Array) -> Any:
        return array.compute(scheduler=self._get)

    def persist(self, array: Array) -> Array:
        return array.persist(scheduler=self._get_for_loading)

    def blocks(self, array: Array) -> list[WorkerData]:
        """The blocks of a persisted array, row by row."""
        graph = array.__dask_graph__()
        return [graph[array.name, *index] for index in np.ndindex(array.numblocks)]

    def run(self, graph: TaskGraph, keys: list[TaskKey]) -> list[Any]:
        """Run these tasks, and bring their results to the client."""
        return list(self._get(graph.tasks, keys))

    def run_and_keep(self, graph: TaskGraph, keys: list[TaskKey]) -> list[WorkerData]:
        """Run these tasks, and leave their results on the workers."""
        if self._client is None:
            return self.run(graph, keys)
        return list(self._client.get(graph.tasks, keys, sync=False))

    def send(self, vector: Array, task_count: int) -> WorkerData:
        """Make a vector on the client usable as an input of `task_count` tasks.

        A small vector travels inside the graph. A large vector is sent beforehand, in pieces.
        """
        if self._client is None or vector.nbytes * task_count <= MAX_GRAPH_BYTES:
            return vector
        # The pieces are submitted as tasks, which Dask can repeat if a worker dies. Scattered data
        # would be lost with that worker.
        pieces = np.array_split(vector, vector.nbytes // MAX_GRAPH_BYTES + 1)
        futures = [self._client.submit(np.asarray, piece, pure=False) for piece in pieces]
        if len(futures) == 1:
            return futures[0]
        return self._client.submit(np.concatenate, futures, pure=False)


class BlockGrid:
    """The matrix A as a grid of blocks in the memory of the workers.

    If each block holds whole rows of A, one task forms its rows of u and its partial sum of Aᴴu in
    one pass over the block. With several columns of blocks, a sweep passes over A twice.
    """

    def __init__(
        self, matrix: Array, precision: Precision, scheduler: DaskScheduler, b_is_dask: bool
    ) -> None:
        self._precision = precision
        self._scheduler = scheduler
        self._b_is_dask = b_is_dask
        self.shape: tuple[int, int] = matrix.shape

        # Dask allows chunks of length zero, which the grid leaves out.
        row_chunks, column_chunks = matrix.chunks
        self._heights = tuple(height for height in row_chunks if height)
        self._widths = tuple(width for width in column_chunks if width)
        all_blocks = scheduler.blocks(scheduler.persist(matrix))
        all_shapes = product(row_chunks, column_chunks)
        blocks = [block for block, shape in zip(all_blocks, all_shapes, strict=True) if all(shape)]

        product_cost, needs_conversion = self._inspect(blocks)
        blocks = self._convert(blocks, needs_conversion)
        per_row = len(self._widths)
        self._block_rows = [blocks[i : i + per_row] for i in range(0, len(blocks), per_row)]
        self.cost = product_cost + scheduler.round_cost
        self.is_dense = product_cost == self.shape[0] * self.shape[1]

    def sweep(self, r: WorkerVector, z: Array, gamma: float) -> tuple[Array, float]:
        """Aᴴu and ‖u‖² for u = γr + Az, in one round."""
        graph = TaskGraph()
        # Each column of blocks gives a piece of Aᴴu, as a sum with a term from each of its blocks.
        if len(self._widths) == 1:
            columns = [self._add_fused_sweeps(graph, r, z, gamma, _select_partial_sums)]
        else:
            u = self._add_tiled_u(graph, r, z, gamma)
            task = partial(tasks.adjoint_and_square, self._precision)
            columns = [
                [graph.add(task, block, part) for block, part in zip(column, u, strict=True)]
                for column in zip(*self._block_rows, strict=True)
            ]
        keys = [key for column in columns for key in _add_sum_tree(graph, column)]
        sums = self._scheduler.run(graph, keys)

        per_column = len(keys) // len(columns)
        totals = [
            tasks.sum_pairs(*sums[i : i + per_column]) for i in range(0, len(keys), per_column)
        ]
        pieces, squares = zip(*totals, strict=True)
        # Every column of blocks has computed the whole of ‖u‖².
        return np.concatenate(pieces), squares[0]

    def gram(self, asked: GramRequest) -> tuple[Array, Array]:
        """The result of `Backend.gram`, in one round.

        There is a task for each panel: a row of blocks of a tall A, or a column of a wide A.
        """
        tall, b, inverse_scale, transform = asked
        if tall:
            panels = self._block_rows
        else:
            panels = [list(column) for column in zip(*self._block_rows, strict=True)]
        count = len(panels)
        b_parts = [None] * count if b is None else self.distribute(b[0])
        if tall or inverse_scale is None:
            panel_scales = [inverse_scale] * count
        else:
            panel_scales = _split(inverse_scale, self._widths)
        flat_transform = None
        if transform is not None:
            flat_transform = self._scheduler.send(transform.ravel(), count)

        graph = TaskGraph()
        task = partial(tasks.panel_gram, self._precision, tall)
        keys = [
            graph.add(task, flat_transform, b_part, column_weights, *panel)
            for panel, b_part, column_weights in zip(panels, b_parts, panel_scales, strict=True)
        ]
        sums = self._scheduler.run(graph, _add_sum_tree(graph, keys))
        return tasks.sum_pairs(*sums)

    def form_u(self, r: WorkerVector, z: Array, gamma: float) -> WorkerVector:
        """Store u = γr + Az on the workers. It equals the u of `sweep` to the last bit."""
        graph = TaskGraph()
        return self._scheduler.run_and_keep(graph, self._add_u(graph, r, z, gamma))

    def evenness(self, r: WorkerVector, z: Array, gamma: float) -> float:
        """The geometric mean of the nonzero |uᵢ| over the largest |uᵢ|, for u = γr + Az.

        This takes one round, in which only three numbers for each part of u reach the client.
        """
        graph = TaskGraph()
        u = self._add_u(graph, r, z, gamma)
        keys = [graph.add(tasks.magnitude_statistics, part) for part in u]
        peaks, log_sums, counts = np.transpose(self._scheduler.run(graph, keys))
        mean_log = log_sums.sum() / counts.sum()
        return float(np.exp(mean_log - np.log(peaks.max())))

    def forward(self, z: Array) -> Array:
        """Az, as a Dask array if b is a Dask array, and otherwise as a NumPy array."""
        zeros = da.zeros(self.shape[0], chunks=(self._heights,))
        image = self.form_u(self.distribute(zeros), z, 0.0)
        if not self._b_is_dask:
            return self.fetch(image)
        # The keys (name, 0), (name, 1), … of a new graph are those of a Dask vector's chunks.
        graph = TaskGraph()
        keys = [graph.add(np.asarray, part) for part in image]
        name, _ = keys[0]
        return da.Array(graph.tasks, name, (self._heights,), dtype=self._precision.name)

    def distribute(self, vector: Array) -> WorkerVector:
        """Cut a NumPy or Dask m-vector into parts, and put each part beside its rows of A."""
        scheduler = self._scheduler
        if isinstance(vector, da.Array):
            rechunked = vector.rechunk((self._heights,))
            parts = scheduler.blocks(scheduler.persist(rechunked))
        else:
            count = len(self._block_rows)
            parts = [scheduler.send(part, count) for part in _split(vector, self._heights)]
        graph = TaskGraph()
        task = partial(tasks.place_beside_block, self._precision)
        keys = [
            graph.add(task, row[0], part) for row, part in zip(self._block_rows, parts, strict=True)
        ]
        return scheduler.run_and_keep(graph, keys)

    def fetch(self, vector: WorkerVector) -> Array:
        """Bring an m-vector to the client."""
        graph = TaskGraph()
        keys = [graph.add(np.asarray, part) for part in vector]
        return np.concatenate(self._scheduler.run(graph, keys))

    def _inspect(self, blocks: list[WorkerData]) -> tuple[int, tuple[bool, ...]]:
        """Check the blocks. Return the cost of a product, and which blocks must be converted."""
        graph = TaskGraph()
        shapes = product(self._heights, self._widths)
        keys = [
            graph.add(partial(tasks.inspect_block, self._precision.name, shape), block)
            for block, shape in zip(blocks, shapes, strict=True)
        ]
        costs, needs_conversion = zip(*self._scheduler.run(graph, keys), strict=True)
        return sum(costs), needs_conversion

    def _convert(
        self, blocks: list[WorkerData], needs_conversion: tuple[bool, ...]
    ) -> list[WorkerData]:
        """The blocks in the dtype and layout that the products take.

        A block that needs no change keeps its key, or the workers would count its memory twice.
        """
        positions = [i for i, needed in enumerate(needs_conversion) if needed]
        if not positions:
            return blocks
        graph = TaskGraph()
        task = partial(tasks.convert_block, self._precision.name)
        keys = [graph.add(task, blocks[i]) for i in positions]
        converted = list(blocks)
        for i, block in zip(positions, self._scheduler.run_and_keep(graph, keys), strict=True):
            converted[i] = block
        return converted

    def _add_u(self, graph: TaskGraph, r: WorkerVector, z: Array, gamma: float) -> list[TaskKey]:
        """Add the tasks that form u = γr + Az, and return a key for each part of u."""
        if len(self._widths) == 1:
            return self._add_fused_sweeps(graph, r, z, gamma, _select_u)
        return self._add_tiled_u(graph, r, z, gamma)

    def _add_fused_sweeps(
        self, graph: TaskGraph, r: WorkerVector, z: Array, gamma: float, select: Callable[..., Any]
    ) -> list[TaskKey]:
        """Add a task for each block of whole rows, which returns select((u, Aᴴu, ‖u‖²))."""
        task = partial(tasks.sweep, self._precision, select, gamma)
        sent_z = self._scheduler.send(z, len(r))
        return [
            graph.add(task, row[0], r_part, sent_z)
            for row, r_part in zip(self._block_rows, r, strict=True)
        ]

    def _add_tiled_u(
        self, graph: TaskGraph, r: WorkerVector, z: Array, gamma: float
    ) -> list[TaskKey]:
        """Add the tasks that form uᵢ = γrᵢ + Σⱼ Aᵢⱼzⱼ, if A has several columns of blocks."""
        block_count = len(r) * len(self._widths)
        z_parts = [self._scheduler.send(part, block_count) for part in _split(z, self._widths)]
        multiply = partial(tasks.forward, self._precision)
        add_up = partial(tasks.add_products, gamma)
        u = []
        for row, r_part in zip(self._block_rows, r, strict=True):
            products = [
                graph.add(multiply, block, z_part)
                for block, z_part in zip(row, z_parts, strict=True)
            ]
            u.append(graph.add(add_up, r_part, *products))
        return u


def _split(vector: Array, lengths: tuple[int, ...]) -> list[Array]:
    return np.split(vector, list(accumulate(lengths[:-1])))


def _add_sum_tree(graph: TaskGraph, keys: list[TaskKey]) -> list[TaskKey]:
    """Add tasks that sum these results in a fixed order, until at most SUM_FAN_IN sums remain."""
    while len(keys) > SUM_FAN_IN:
        starts = range(0, len(keys), SUM_FAN_IN)
        keys = [graph.add(tasks.sum_pairs, *keys[i : i + SUM_FAN_IN]) for i in starts]
    return keys
