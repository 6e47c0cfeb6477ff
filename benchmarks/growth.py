"""How time and memory grow with the size of the problem, and with the iterations."""

import warnings

import numpy as np

import lstr_xp

from . import peers
from .measure import check, duration, peak_memory, race, table
from .workloads import WORKLOADS, tenfold

WINDOW = 32  # the default budget would hide the growth of the basis


def with_size(arguments):
    rows = []
    for name in arguments.problems:
        problems = {1: WORKLOADS[name](), 10: tenfold(name)}
        solves = {
            size: peers.ours(p.A, p.b, p.radius, max_vectors=WINDOW) for size, p in problems.items()
        }
        times, values = race(solves, arguments.rounds)
        for size, (x, _) in values.items():
            check(name, problems[size], x)
        step = {size: times[size] / (products // 2) for size, (_, products) in values.items()}
        memory = [f"{peak_memory(solve):.1f}" for solve in solves.values()]
        rows.append([name, *map(duration, step.values()), f"{step[10] / step[1]:.1f}", *memory])
    header = "problem", "iteration", "at 10×", "ratio", "peak MiB", "at 10×"
    table(f"Ten times the entries, with max_vectors={WINDOW}", header, rows)


def with_iterations(arguments):
    """Vectors so short that the host's work is nearly all, and a problem that does not end."""
    d = np.geomspace(1e-4, 1, 500)
    A, b = lstr_xp.Operator(d.__mul__, d.__mul__), np.ones(len(d))
    radius = float(np.linalg.norm(d / (d * d + 1e-6)))

    def solver(k):
        return lambda: lstr_xp.solve(A, b, radius, max_iter=k, max_vectors=WINDOW)

    with warnings.catch_warnings(action="ignore", category=lstr_xp.ConvergenceWarning):
        times, results = race({k: solver(k) for k in (300, 3000)}, arguments.rounds)
    rows = [
        [r.iterations, f"{times[k] / r.iterations * 1e6:.1f}", r.products]
        for k, r in results.items()
    ]
    table(f"Host time, with max_vectors={WINDOW}", ("k", "µs an iteration", "products"), rows)
