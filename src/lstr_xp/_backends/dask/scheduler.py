"""Dask's local schedulers and a `distributed` client, behind one interface."""

from collections.abc import Callable
from typing import Any, TypeAlias
from uuid import uuid4

import dask.base
import dask.multiprocessing
import dask.threaded
import numpy as np

from ..._typing import Array

Key: TypeAlias = tuple[str, int]
Held: TypeAlias = Any  # a future on a cluster, and the value itself under a local scheduler

# What a round adds to a product, in entries of a dense matrix.
LOCAL_COST, CLUSTER_COST = 10**6, 10**7
MESSAGE = 2**22  # bytes of data in one graph; `distributed` objects to much larger ones


class Graph:
    """The tasks of one round."""

    def __init__(self) -> None:
        self.tasks: dict[Key, tuple[Any, ...]] = {}
        self._name = f"lstr_xp-{uuid4().hex}"

    def add(self, function: Callable[..., Any], *inputs: Held | Key) -> Key:
        key = self._name, len(self.tasks)
        self.tasks[key] = function, *inputs
        return key


class Scheduler:
    """The scheduler that Dask would use now. A problem keeps it for life."""

    def __init__(self) -> None:
        self._get = self._load = dask.base.get_scheduler() or dask.threaded.get
        owner = getattr(self._get, "__self__", None)
        self._client: Any = owner if hasattr(owner, "submit") else None
        if self._get is dask.multiprocessing.get:  # it would pickle all of A in every round
            self._get = dask.threaded.get
        self.cost = LOCAL_COST if self._client is None else CLUSTER_COST

    def compute(self, array: Array) -> Any:
        return array.compute(scheduler=self._get)

    def persist(self, array: Array) -> Array:
        return array.persist(scheduler=self._load)

    def blocks(self, array: Array) -> list[Held]:
        """The blocks of a persisted array, row by row."""
        graph = array.__dask_graph__()
        return [graph[array.name, *index] for index in np.ndindex(array.numblocks)]

    def run(self, graph: Graph, keys: list[Key]) -> list[Any]:
        """The results of these tasks, on the client."""
        return list(self._get(graph.tasks, keys))

    def hold(self, graph: Graph, keys: list[Key]) -> list[Held]:
        """The results of these tasks, left where they are computed."""
        if self._client is None:
            return self.run(graph, keys)
        return list(self._client.get(graph.tasks, keys, sync=False))

    def send(self, vector: Array, copies: int) -> Held:
        """A vector of the client's as an input to this many tasks."""
        if self._client is None or vector.nbytes * copies <= MESSAGE:
            return vector
        # Unlike scattered data, the result of a task outlives the worker that holds it.
        submit, pieces = self._client.submit, np.array_split(vector, vector.nbytes // MESSAGE + 1)
        sent = [submit(np.asarray, piece, pure=False) for piece in pieces]
        return submit(np.concatenate, sent, pure=False) if len(sent) > 1 else sent[0]
