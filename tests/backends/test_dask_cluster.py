"""A real `distributed` cluster: two worker processes on the loopback interface."""

import gc
import os
import signal

import numpy as np
import pytest

from lstr_xp import Solver, solve
from tests.support.oracle import Oracle, assert_promises, norm, random_problem, relative_error

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

BLOCKS = 4


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # of its health checks
        local_directory=str(tmp_path_factory.mktemp("workers")),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def _forget_earlier_tests():
    gc.collect()


def spread(array):
    """Blocks of rows that a lost worker can have computed again, once they are all in memory."""
    held = (da.from_array(array / 2, (len(array) // BLOCKS, *array.shape[1:])) * 2).persist()
    distributed.wait(held)
    return held


def graph_size(dask_scheduler):
    """The tasks that the scheduler remembers, and the longest chain among them."""

    def depth(task):
        return 1 + max(map(depth, task.dependencies), default=0)

    return len(dask_scheduler.tasks), max(map(depth, dask_scheduler.tasks.values()), default=0)


def check(result, A, b, radius):
    x = np.asarray(result.x)
    assert result.success
    assert_promises(result, x, A, b, radius)
    assert relative_error(x, Oracle(A, b).solve(radius)[0]) < 1e-6


def test_an_iteration_is_one_round_with_one_task_and_one_vector_for_each_block(client, monkeypatch):
    A, b = random_problem(400, 8)
    rounds, marks, get = [], [], distributed.Client.get

    def counted(self, graph, keys, **options):
        results = get(self, graph, keys, **options)
        rounds.append((graph, results))
        return results

    monkeypatch.setattr(distributed.Client, "get", counted)
    check(solve(spread(A), spread(b), 0.5, callback=lambda _: marks.append(len(rounds))), A, b, 0.5)
    assert len(marks) > 5
    assert set(np.diff(marks)) == {1}
    for graph, results in rounds[marks[0] : marks[-1]]:
        assert len(graph) == BLOCKS
        assert [(w.shape, type(square)) for w, square in results] == [((8,), float)] * BLOCKS


def test_blocks_stay_on_their_workers(client):
    rng = np.random.default_rng(0)
    A = da.random.default_rng(0).standard_normal((40_000, 100), chunks=(10_000, -1)).persist()
    distributed.wait(A)
    before = client.who_has(A)
    assert solve(A, rng.standard_normal(40_000), np.inf).success
    assert client.who_has(A) == before


def test_the_graph_does_not_grow(client):
    A, b = random_problem(80, 40, cond=1e3)
    sizes = []

    def watch(step):
        if step.iteration % 5 == 0:
            sizes.append(client.run_on_scheduler(graph_size))

    operands = spread(A), spread(b)
    result = solve(*operands, 10.0, callback=watch, reorthogonalize=False, min_iter=40)
    check(result, A, b, 10.0)
    assert len(sizes) >= 8
    counts, depths = zip(*sizes, strict=True)
    # The scheduler may not yet have heard that the last round is over.
    assert max(counts[2:]) <= counts[0] + 2 * BLOCKS
    assert max(depths) <= depths[0] + 1


def test_stored_vectors_have_few_ancestors(client, monkeypatch):
    # A negative share makes every sweep store u.
    monkeypatch.setattr("lstr_xp._backends.dask.backend.MAX_CANCELLED_DIGIT_SHARE", -1)
    monkeypatch.setattr("lstr_xp._backends.dask.backend.MAX_STORED_GENERATIONS", 3)
    A, b = random_problem(40, 12)
    depths = []

    def watch(step):
        depths.append(client.run_on_scheduler(graph_size)[1])

    check(solve(spread(A), b, np.inf, callback=watch), A, b, np.inf)
    assert len(depths) >= 12
    assert max(depths[8:]) <= max(depths[:4]) + 1


def test_sparse_tiles_and_vectors_sent_in_pieces(client, monkeypatch):
    sparse = pytest.importorskip("scipy.sparse")
    monkeypatch.setattr("lstr_xp._backends.dask.grid.MAX_GRAPH_BYTES", 40)
    A, b = random_problem(30, 4, "complex128")
    tiles = da.from_array(A, (15, 3)).map_blocks(sparse.csc_array, meta=A[:0, :0])
    check(Solver(tiles, b).solve(1.0), A, b, 1.0)


def test_center(client):
    A, b = random_problem(40, 8)
    center = np.arange(8.0)
    x = solve(spread(A), spread(b), 1.0, center=center).x.compute()
    assert relative_error(x - center, Oracle(A, b - A @ center).solve(1.0)[0]) < 1e-6


def test_an_error_on_a_worker_reaches_the_caller(client):
    with pytest.raises(ValueError, match="A has masked entries"):
        solve(da.ma.masked_less(da.eye(4, chunks=2), 1), da.ones(4), 1.0)


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")  # said by older Dask
def test_a_worker_is_killed_in_mid_solve(client):
    """With no vectors held, the second pass needs the lost products again to the last bit."""
    A, b = random_problem(40, 40, cond=2)
    radius = 0.999 * norm(Oracle(A, b).tikhonov(0.0))
    operands, killed = (spread(A), spread(b)), []
    with dask.config.set(scheduler="synchronous"):
        undisturbed = solve(da.from_array(A, operands[0].chunks), b, radius, max_vectors=0)

    def kill(step):
        if step.iteration == undisturbed.iterations - 2:  # late, so that a stored u is lost too
            holder, *_ = next(iter(client.who_has(operands[0]).values()))
            killed.append(holder)
            os.kill(client.run(os.getpid)[holder], getattr(signal, "SIGKILL", signal.SIGTERM))

    result = solve(*operands, radius, max_vectors=0, callback=kill)
    check(result, A, b, radius)
    np.testing.assert_array_equal(result.x.compute(), undisturbed.x)
    assert not any(killed[0] in holders for holders in client.who_has(operands[0]).values())
