"""One Dask worker against two, the overhead of an iteration, and its time against k.

python -m benchmarks.dask_scaling [--rows M] [--columns N]
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import lstr_xp

BLOCKS = 4
SHORT, LONG = 30, 1000  # iterations
SAMPLE = 100  # iterations at each end of the long run


@contextmanager
def cluster(workers: int) -> Iterator[Client]:
    """Worker processes of one thread each, on the loopback interface."""
    local = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with local, Client(local) as client:
        yield client


def problem(m: int, n: int) -> tuple[da.Array, da.Array]:
    """Columns of decaying scale, so that the iteration goes on for as long as it may."""
    rng, height = da.random.default_rng(0), -(-m // BLOCKS)
    A = rng.standard_normal((m, n), chunks=(height, n)) * np.geomspace(1, 1e-5, n)
    return A, rng.standard_normal(m, chunks=height)


def run(A: Any, b: Any, iterations: int) -> tuple[np.ndarray, np.ndarray]:
    """The milliseconds of each iteration but the first, and x."""
    stamps: list[float] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lstr_xp.ConvergenceWarning)
        result = lstr_xp.solve(
            A, b, np.inf, min_iter=iterations, max_iter=iterations, reorthogonalize=False,
            max_vectors=iterations + 1,  # which also keeps a tall A from being reduced
            threads=1, callback=lambda _: stamps.append(perf_counter()),
        )  # fmt: skip
    if result.iterations != iterations:
        raise RuntimeError(f"expected {iterations} iterations, got {result}")
    return 1e3 * np.diff(stamps), np.asarray(result.x)


def report(label: str, times: np.ndarray) -> None:
    print(f"{label:<48}{np.median(times):8.1f}", flush=True)


def scaling(m: int, n: int) -> None:
    """The same iterations with NumPy and on each cluster, which must lead to the same residual."""
    answers = []
    for workers in (1, 2):
        with cluster(workers):
            times, x = run(*problem(m, n), SHORT)
        answers.append(x)
        report(f"{m} × {n}, {workers} worker{'s' * (workers > 1)}", times)
    A, b = (np.asarray(array) for array in problem(m, n))
    times, x = run(A, b, SHORT)
    report(f"{m} × {n}, NumPy on one thread", times)
    residuals = [np.linalg.norm(A @ answer - b) for answer in answers]
    decrease = np.linalg.norm(b) - np.linalg.norm(A @ x - b)
    np.testing.assert_allclose(np.linalg.norm(b) - residuals, decrease, rtol=1e-6)


def overhead() -> None:
    """A problem so small that its arithmetic takes no time."""
    with cluster(2) as client:
        times, _ = run(*problem(400, 200), LONG)
        empty = []
        for _ in range(SAMPLE):
            start = perf_counter()
            client.gather(client.map(abs, range(BLOCKS), pure=False))
            empty.append(1e3 * (perf_counter() - start))
    report(f"400 × 200, 2 workers, k up to {SAMPLE}", times[:SAMPLE])
    report(f"400 × 200, 2 workers, k from {LONG - SAMPLE} to {LONG}", times[-SAMPLE:])
    report(f"Dask alone, a round of {BLOCKS} empty tasks", np.array(empty))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=2000)
    arguments = parser.parse_args()
    print(f"Median milliseconds per iteration; dense float64 in {BLOCKS} blocks of rows")
    scaling(arguments.rows, arguments.columns)
    overhead()


if __name__ == "__main__":
    main()
