"""Seeded random problems, and the solver's promises about each. A seed is the whole case.

`python -m tests.support.properties COUNT [FIRST]` runs many, and prints the seeds that fail.
"""

import os
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from types import SimpleNamespace
from unittest import mock

import numpy as np

from lstr_xp import (
    AccuracyWarning,
    ConvergenceWarning,
    Operator,
    Solver,
    Status,
    solve,
    solve_batch,
)

from .backends import BACKENDS
from .oracle import Oracle, assert_promises, norm, widened
from .tables import gaussian, observations, pick, table
from .truth import Judge
from .tuning import always_reduced, always_tuned, as_on_a_device

# A failure is honest, but on exact products only these have a cause that the case can give.
LIMITS = {Status.MAX_ITER, Status.MAX_BOUNDARY_ITER, Status.PRECISION_LIMIT}
FEW = 2  # The items of a batch that is made to take the batched path, although it is so small.


def matrix(rng, dtype):
    """A of norm about 1, and a basis of its range."""
    m, n = (int(np.exp(rng.uniform(0, np.log(70)))) for _ in "mn")
    if rng.random() < 0.5:
        m, n = rng.integers(15, 70, 2)
    rank = min(m, n) if rng.random() < 0.7 else rng.integers(1, min(m, n) + 1)
    cond = 10 ** rng.uniform(0, pick(rng, 2, 4, 12))
    values = pick(
        rng,
        np.geomspace(1, 1 / cond, rank),
        np.linspace(1, 1 / cond, rank),
        np.r_[1, rng.choice(np.geomspace(1, 1 / cond, 3), rank - 1)],
    )
    left, right = (np.linalg.qr(gaussian(rng, dtype, size, rank))[0] for size in (m, n))
    if rng.random() < 0.1:  # diagonal, with zero rows or columns and exact breakdowns
        left, right = np.eye(m, rank), np.eye(n, rank)
    return (left * values) @ right.conj().T, left


def right_hand_side(rng, A, left, dtype):
    noise, image = gaussian(rng, dtype, len(A)), A @ gaussian(rng, dtype, A.shape[1])
    outside = noise - left @ (left.conj().T @ noise)
    small = 10 ** rng.uniform(-14, 0)
    return pick(
        rng, noise, noise, image, image + small * noise, outside + small * image, left[:, -1]
    )


def options(rng, eps):
    chosen = {
        "max_vectors": pick(rng, None, None, 0, 1, 5, 12, 16, 32),
        "reorthogonalize": pick(rng, None, None, False, True),
        "rtol": pick(rng, None, None, None, 1e-2, eps ** rng.uniform(0.2, 1), 0.0),
        "max_iter": pick(rng, 600, 600, 600, int(rng.integers(40))),
    }
    if chosen["max_vectors"] == 0:
        chosen["reorthogonalize"] = None
    return chosen | pick(
        rng, {}, {}, {}, {}, {}, {"steihaug_toint": True},
        {"fraction_opt": pick(rng, 0.5, 0.9, 0.999)}, {"max_boundary_iter": int(rng.integers(9))},
        {"min_iter": min(chosen["max_iter"], int(rng.integers(90)))},
    )  # fmt: skip


def times_rows(stack, rows):
    return (stack @ rows[:, :, None])[:, :, 0]


class Case:
    """A problem of order 1 for the oracle, and the same in other units for the solver."""

    batched_share = 0.1
    reductions = 2  # in seven

    def __init__(self, seed, backends):
        rng = self.rng = np.random.default_rng(seed)
        self.backend = pick(rng, *backends)
        self.dtype = dtype = np.dtype(pick(rng, *self.backend.dtypes))
        self.eps = float(np.finfo(dtype).eps)
        if seed % 3:
            A, left = matrix(rng, dtype)
            b, rank = right_hand_side(rng, A, left, dtype), left.shape[1]
        else:
            A, rank = table(rng, dtype)
            b = observations(rng, A, dtype)
        self.A, self.b = A.astype(dtype), b.astype(dtype)
        self.judge = Judge(self.A, self.b, rank) if find_spec("scipy") else None
        self.oracle, self.options = Oracle(self.A, self.b), options(rng, self.eps)
        # Powers of two, so that the solver's problem is exactly the oracle's.
        reach = pick(rng, 0, 8, np.finfo(dtype).maxexp // 3)
        self.a_unit, self.b_unit = (2.0 ** int(e) for e in rng.integers(-reach, reach + 1, 2))
        self.x_unit = self.b_unit / self.a_unit
        margin = 10 / self.eps if self.backend.flushes else 100
        self.least_norm = margin * float(np.finfo(dtype).tiny) / self.x_unit  # of an x in range
        self.form = pick(rng, "dense", "dense", "fortran", "operator", "csr", "csc")
        self.tuned = rng.random() < 0.15 and find_spec("numba")
        self.options["threads"] = 3

    def operands(self):
        backend, A = self.backend, self.A * self.a_unit
        b = backend.asarray(self.b * self.b_unit)
        if self.form in backend.sparse_formats and find_spec("scipy"):
            return backend.sparse(A, self.form), b
        dense = backend.asarray(A.T.copy()).T if self.form == "fortran" else backend.asarray(A)
        adjoint = backend.asarray(A.conj().T)
        free = Operator(lambda x: dense @ x, lambda y: adjoint @ y)
        return free if self.form == "operator" else dense, b

    def radius(self):
        rng, free = self.rng, norm(self.oracle.tikhonov(0.0)) or 1.0
        near = 1 + pick(rng, -1, 1) * 10 ** rng.uniform(-12, -1)
        small, anywhere = 10 ** rng.uniform(-8, 0), rng.uniform(0.01, 1.5)
        radius = pick(
            rng, np.inf, free * near, free * small, free * anywhere, 10 ** rng.uniform(-2, 2)
        )
        return max(radius, self.least_norm)

    def run(self):
        """The statuses from one of the front ends; for some seeds, from a batched search too."""
        statuses = self.run_a_front_end()
        return (
            statuses + self.run_a_batched_search()
            if self.rng.random() < self.batched_share
            else statuses
        )

    @mock.patch("lstr_xp._batch.dispatcher.LEAST_BATCHED_ITEMS", FEW)
    def run_a_batched_search(self):
        """Items that are searched together, with each kind of goal."""
        (A, b), xp = self.operands(), self.backend.xp
        if self.form == "operator":
            stack = xp.stack([self.backend.asarray(self.A * self.a_unit)] * FEW)
            adjoint = xp.stack([self.backend.asarray(self.A.conj().T * self.a_unit)] * FEW)
            A = Operator(*(partial(times_rows, part) for part in (stack, adjoint)))
        elif self.form == "fortran":
            A = xp.stack([A] * FEW)
        batch = partial(solve_batch, A, xp.stack([b] * FEW), **self.options)
        radii = [self.radius() for _ in range(2)]
        results = batch([radius * self.x_unit for radius in radii])
        statuses = [self.check(results[i], radius) for i, radius in enumerate(radii)]
        batch = partial(batch, steihaug_toint=None, fraction_opt=None)
        solver = SimpleNamespace(
            discrepancy=lambda value: batch(noise_norm=value)[-1],
            tikhonov=lambda value: batch(multiplier=value)[-1],
        )
        return [*statuses, self.discrepancy(solver), self.tikhonov(solver)]

    def run_a_front_end(self):
        """Solve through one of the front ends, check every result, and return the statuses."""
        (A, b), rng, unit = self.operands(), self.rng, self.x_unit
        radii = [self.radius() for _ in range(3)]
        front = pick(rng, *["solve"] * 5, "again", "path", "noise", "tikhonov", "batch")
        if front == "batch" and self.form != "operator":
            rows, given = self.backend.xp.stack([b] * 3), [radius * unit for radius in radii]
            results = solve_batch(A, rows, given, **self.options)
        elif front in ("solve", "batch"):
            results = [solve(A, b, radii[0] * unit, **self.options)]
        else:
            solver = Solver(A, b, **self.options)
            if front == "path":
                results = solver.path([radius * unit for radius in radii])
            elif front == "again":
                results = [solver.solve(radius * unit) for radius in radii]
            else:
                check = self.discrepancy if front == "noise" else self.tikhonov
                first = self.check(solver.solve(radii[0] * unit), radii[0])
                return [first, check(solver), check(solver)]
        return [self.check(result, radius) for result, radius in zip(results, radii, strict=False)]

    def discrepancy(self, solver):
        size, least = norm(self.b), self.oracle.residual(self.oracle.tikhonov(0.0))
        noise = pick(self.rng, 1.1 * size, least / 2, least + size * 10 ** self.rng.uniform(-6, 0))
        result = solver.discrepancy(noise * self.b_unit)
        x = self.vector(result)
        if noise >= size * (1 + 8 * self.eps):
            assert result.success
            assert not x.any()
        if result.multiplier == np.inf:
            return result.status
        slack = 20 * self.eps * (norm(x) + size)
        if result.success:
            uncertain = 20 * self.tolerance() * norm(x)
            assert self.oracle.residual(x) <= (noise**2 + uncertain) ** 0.5 + slack
            if result.multiplier:
                assert (self.oracle.residual(x) + slack) ** 2 >= noise**2 - uncertain
        elif result.status is Status.NOISE_TOO_SMALL:
            # A better fit exists only by way of singular values that rounding can hide.
            robust = self.oracle.tikhonov(10 * self.eps)
            assert self.oracle.residual(robust) >= noise * (1 - 1e-3) - slack
            return result.status
        return self.check(result, np.inf, ("noise", noise))

    def tikhonov(self, solver):
        multiplier = 10 ** self.rng.uniform(-9, 3)
        while 0 < norm(self.oracle.tikhonov(multiplier)) < self.least_norm and multiplier > 1e-9:
            multiplier /= 10
        result = solver.tikhonov(multiplier * self.a_unit**2)
        assert abs(result.multiplier / self.a_unit**2 - multiplier) <= 1e-14 * multiplier
        return self.check(result, np.inf, ("multiplier", multiplier))

    def default_rtol(self):
        return 1e-6 if self.eps > 1e-10 else self.eps**0.5

    def tolerance(self):
        rtol = self.options["rtol"]
        rtol = self.default_rtol() if rtol is None else rtol
        return rtol * norm(widened(self.A).conj().T @ self.b)

    def vector(self, result):
        return self.backend.result(result.x, self.dtype) * (1 / self.x_unit)

    def check_accuracy(self, result, x, goal):
        """x and its `error_bound` against the truth; and a warning only where one is due."""
        judge, options = self.judge, self.options
        if result.error_bound < np.inf and x.any():
            assert result.error_bound >= judge.least_error(x, goal)
        rtol = options["rtol"]
        if result.status is not Status.CONVERGED or (rtol or 0) > self.default_rtol():
            return
        warned, cut_short = "may be off" in result.message, "cut short" in result.message
        if judge.is_wrong(x, goal):
            assert warned
            assert cut_short or self.eps > 1e-10 or judge.is_sensitive(goal)
        elif judge.is_well_scaled(goal):
            limited = result.iterations == options["max_iter"] or "max_boundary_iter" in options
            assert not warned or (cut_short and limited)

    def check(self, result, radius, goal=None):
        x, oracle, size = self.vector(result), self.oracle, norm(self.b)
        plain = mock.NonCallableMock(status=result.status)
        plain.multiplier = result.multiplier / self.a_unit / self.a_unit
        assert_promises(plain, x, self.A, self.b, radius, self.options["rtol"])
        varies = self.form in self.backend.sparse_formats and not self.backend.repeats
        if varies and result.status is Status.INACCURATE:
            assert "max_vectors" in result.message
            assert self.options["max_vectors"] is not None
        else:
            assert result.success or result.status in LIMITS, result.status
        if self.judge:
            self.check_accuracy(result, x, goal or ("radius", radius))
        rounding = 20 * self.eps * (norm(x) + size)
        residual = oracle.residual(x)
        assert abs(result.x_norm / self.x_unit - norm(x)) <= 20 * self.eps * norm(x)
        uncertain = 20 * self.tolerance() * norm(x) * (result.status is Status.CONVERGED)
        reported = result.residual_norm / self.b_unit
        assert abs(reported - residual) <= rounding or abs(reported**2 - residual**2) <= uncertain
        if result.status is Status.STEIHAUG_TOINT:
            assert norm(x) >= radius * (1 - 20 * self.eps)
        if result.status is Status.FRACTION_OPT:
            best = size - oracle.residual(oracle.solve(radius)[0])
            assert size - residual >= self.options["fraction_opt"] * best - 2 * rounding
        return result.status


def run_case(seed, backends, kind=Case):
    case = kind(seed, backends)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        if seed % 2:
            stack.enter_context(as_on_a_device())
        if seed % 7 < case.reductions:
            stack.enter_context(always_reduced())
        if case.tuned:
            stack.enter_context(always_tuned())
        return case.run()


def host_backends():
    return [BACKENDS[name]() for name in ["numpy"] * 8 + ["torch"] * 2 + ["strict"]]


def run_seeds(seeds, make_backends=host_backends):
    """The count of each status, and a line for each seed that fails."""
    backends, statuses, failures = make_backends(), Counter(), []
    for seed in seeds:
        try:
            statuses.update(status.name for status in run_case(seed, backends))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            failures.append(f"seed {seed}: {error!r} at `{frame.line}`")
    return statuses, failures


def main(count, first=0, make_backends=host_backends):
    os.environ["OMP_NUM_THREADS"] = "1"  # the cases run side by side
    seeds, statuses, failed = range(first, first + count), Counter(), 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        shares = (seeds[i : i + 500] for i in range(0, count, 500))
        for seen, failures in pool.map(partial(run_seeds, make_backends=make_backends), shares):
            statuses, failed = statuses + seen, failed + len(failures)
            for failure in failures:
                print(failure, flush=True)
    print(dict(statuses.most_common()))
    print(f"{count - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
