"""Tall and wide dense matrices, beside direct methods."""

import numpy as np

import lstr_xp

from . import peers
from .measure import check, duration, race, table
from .workloads import slender

SHAPES = (20_000, 50), (20_000, 100), (100_000, 300)
RADII = {"easy": 0.02, "hard": 0.9}  # of the norm of the least-squares solution


def run(arguments):
    rows, names = [], ()
    for shape in (*SHAPES, *(shape[::-1] for shape in SHAPES)):
        whole = slender(*shape)
        for label, fraction in RADII.items():
            problem = whole._replace(radius=fraction * whole.radius)
            solve = peers.ours(problem.A, problem.b, problem.radius)
            result = lstr_xp.solve(problem.A, problem.b, problem.radius)
            contenders = {"lstr-xp": solve, "not reduced": peers.without_reduction(solve)}
            contenders |= peers.direct_methods(problem, result.multiplier)
            times, values = race(contenders, arguments.rounds, list(contenders)[2:])
            for name, (x, _) in values.items():
                check(name, problem, x)
            time, *others = times.values()
            ratios, names = np.char.mod("%.2f", np.divide(others, time)), list(times)[1:]
            rows.append(
                ["{} × {}".format(*shape), label, result.iterations, duration(time), *ratios]
            )
    header = "A", "radius", "iterations", "lstr-xp", *names
    table("Tall and wide matrices: each other time over lstr-xp's", header, rows)
