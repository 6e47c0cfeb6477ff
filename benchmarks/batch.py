"""Many right-hand sides: `solve_batch` beside a loop over `solve`."""

import numpy as np

import lstr_xp

from .measure import check, duration, race, table
from .workloads import dense

ITEMS = 64


def run(arguments):
    problem, rng = dense(), np.random.default_rng(1)
    A, radius = problem.matrix, problem.radius
    b = rng.standard_normal((ITEMS, problem.n)) @ A.T
    b += 0.01 * b.std() * rng.standard_normal(b.shape)
    contenders = {
        "solve_batch": lambda: lstr_xp.solve_batch(A, b, radius).x,
        "a loop over solve": lambda: [lstr_xp.solve(A, row, radius).x for row in b],
    }
    times, values = race(contenders, arguments.rounds)
    for name, xs in values.items():
        for row, x in zip(b, xs, strict=True):
            check(name, problem._replace(b=row), x)
    rows = [[name, duration(t), f"{t / times['solve_batch']:.2f}"] for name, t in times.items()]
    table(f"{ITEMS} right-hand sides on dense", ("solver", "time", "ratio"), rows)
