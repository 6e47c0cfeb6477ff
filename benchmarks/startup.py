"""What a new process pays: the import, and the first call with each state of the kernels."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from .measure import duration, table

IMPORT = """
import time, numpy
start = time.perf_counter()
import lstr_xp
print(time.perf_counter() - start)
"""
NO_NUMBA = "import sys; sys.modules['numba'] = None"
CALLS = """
import time, lstr_xp, benchmarks.workloads
problem = benchmarks.workloads.{}()
for _ in range(2):
    start = time.perf_counter()
    assert lstr_xp.solve(problem.A, problem.b, problem.radius).success
    print(time.perf_counter() - start)
"""


def seconds(code, **environment):
    command, root = [sys.executable, "-c", code], Path(__file__).parent.parent
    output = subprocess.check_output(command, cwd=root, env=os.environ | environment, text=True)
    return [float(line) for line in output.split()]


def first_calls(code):
    with TemporaryDirectory() as cache:
        cold, warm = (seconds(code, NUMBA_CACHE_DIR=cache) for _ in range(2))
    return cold[0], warm[0], seconds(NO_NUMBA + code)[0], warm[1]


def run(arguments):
    with TemporaryDirectory() as cache:  # of bytecode, which an installed package has
        compiled = {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        costs = [seconds(IMPORT, **compiled)[0] for _ in range(1 + 3 * arguments.rounds)]
    cost = median(costs[1:])
    table("Import", ("statement", "time after NumPy's"), [["import lstr_xp", duration(cost)]])
    rows = []
    for name in arguments.problems:
        samples = [first_calls(CALLS.format(name)) for _ in range(arguments.rounds)]
        rows.append([name, *(duration(median(times)) for times in zip(*samples, strict=True))])
    header = "problem", "first, cold", "first, warm", "first, no Numba", "second"
    table("Calls in a new process", header, rows)
