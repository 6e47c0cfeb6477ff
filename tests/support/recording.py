"""A record of seeded cases to the last bit, which shows that a change has left behaviour alone.

    python -m tests.support.recording FILE [FAMILY ...] [--share FRACTION] [--jobs COUNT]

writes FILE if it does not exist, and otherwise compares with it. A case's line holds its statuses,
its products, and a digest of x, every scalar, the history, the message and the warnings. Rounding
differs between processors, so record and compare on one machine.
"""

import argparse
import hashlib
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from math import ceil
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from .backends import configure_jax
from .recorded_cases import DEFAULT_FAMILIES, FAMILIES

SCALARS = (
    "on_boundary", "multiplier", "x_norm", "residual_norm", "gradient_norm", "iterations",
    "products", "error_bound",
)  # fmt: skip
SEEDS_IN_A_TASK = 100


class Recorder:
    """Takes in all that one case returns."""

    def __init__(self):
        self.digest = hashlib.sha256()
        self.summary = []

    def text(self, value):
        self.digest.update(repr(value).encode())

    def array(self, array):
        array = np.asarray(array)
        self.text((array.dtype, array.shape))
        self.digest.update(array.tobytes())

    def result(self, result, x):
        """Take in a `Result`, whose x is given as a NumPy array."""
        self.array(x)
        self.array([float(getattr(result, name)) for name in SCALARS])
        self.array([list(map(float, step)) for step in result.history])
        self.text(result.message)
        self.summary.append(f"{result.status.name}:{result.products}")


def line_of(family, seed):
    recorder = Recorder()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            FAMILIES[family].run(seed, recorder)
        except Exception as error:
            recorder.text(str(error))
            recorder.summary.append(type(error).__name__)
    for warning in caught:
        if warning.category.__module__ == "lstr_xp":
            recorder.text(str(warning.message))
            recorder.summary.append(warning.category.__name__)
    return f"{family} {seed} {recorder.digest.hexdigest()[:16]} {' '.join(recorder.summary)}"


def lines_of(task):
    family, seeds = task
    return [line_of(family, seed) for seed in seeds]


def record(families, share, jobs):
    """The line of each case."""
    os.environ["OMP_NUM_THREADS"] = "1"
    configure_jax()
    tasks = []
    for family in families:
        seeds = range(ceil(share * FAMILIES[family].count))
        starts = range(0, len(seeds), SEEDS_IN_A_TASK)
        tasks += [(family, seeds[start : start + SEEDS_IN_A_TASK]) for start in starts]
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        return [line for lines in pool.map(lines_of, tasks) for line in lines]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's cases")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_intermixed_args()
    lines = record(given.families or DEFAULT_FAMILIES, given.share, given.jobs)
    if not given.file.exists():
        given.file.write_text("".join(f"{line}\n" for line in lines))
        print(f"{len(lines)} cases were recorded")
        return False
    known = {tuple(line.split()[:2]): line for line in given.file.read_text().splitlines()}
    pairs = [(known.get(tuple(line.split()[:2])), line) for line in lines]
    changed = [(before, now) for before, now in pairs if before != now]
    for before, now in changed[:20]:
        print(f"was {before}\nnow {now}")
    print(f"{len(lines) - len(changed)} cases are the same, and {len(changed)} differ")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
