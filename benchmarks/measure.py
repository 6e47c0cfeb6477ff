"""Timing, memory, the check of an answer, and tables."""

import ctypes
import gc
import re
import time
from pathlib import Path

import numpy as np

RTOL = float(np.finfo(float).eps) ** 0.5  # the default of both GALAHAD and lstr-xp
SAMPLE = 0.2  # seconds; a shorter call is repeated within one sample
LONG = 2.0  # seconds; a peer that takes longer is timed once
REST = 0.25  # seconds for the last contender's idle BLAS threads to stop spinning


def race(contenders, rounds, peers=()):
    """Run the named functions in turn, round after round. Returns their median times and values."""
    values, calls, samples = {}, {}, {name: [] for name in contenders}
    for name, run in contenders.items():
        start = time.perf_counter()
        values[name] = run()  # also loads and compiles
        if (first := time.perf_counter() - start) > LONG and name in peers:
            samples[name].append(first)
        else:
            calls[name] = 1 + int(SAMPLE / _seconds(run, 1)) if first < SAMPLE else 1
    for _ in range(rounds):
        for name, count in calls.items():
            time.sleep(REST)
            samples[name].append(_seconds(contenders[name], count))
    return {name: float(np.median(times)) for name, times in samples.items()}, values


def _seconds(run, calls):
    start = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - start) / calls


def peak_memory(run):
    """The growth of the resident set in MiB, which sees Fortran's arrays too. NaN off Linux."""

    def mebibytes(field):
        status = Path("/proc/self/status").read_text()
        return int(re.search(rf"{field}:\s*(\d+)", status)[1]) / 1024

    try:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = mebibytes("VmRSS")
    except (OSError, AttributeError, TypeError):
        return float("nan")
    run()
    return mebibytes("VmHWM") - before


def check(name, problem, x, rtol=RTOL):
    """The relative gradient norm at x's best multiplier. Raises unless x solves the problem."""
    x = np.asarray(x).astype(np.result_type(x, float))
    gradient, size = problem.rmatvec(problem.matvec(x) - problem.b), np.linalg.norm(x)
    gradient -= x * (np.vdot(x, gradient).real / size**2)
    error = np.linalg.norm(gradient) / np.linalg.norm(problem.rmatvec(problem.b))
    # Every workload ends on the boundary. The peers do not correct ‖x‖, hence the margin.
    if not (error <= 10 * rtol and abs(size / problem.radius - 1) <= 1e-3):
        raise AssertionError(f"{name}: gradient {error:.1e}, ‖x‖/Δ = {size / problem.radius}")
    return error


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def table(title, header, rows):
    """Print a Markdown table."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        cells = (cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        print("|", " | ".join(cells), "|", flush=True)
