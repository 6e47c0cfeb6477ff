"""A program that calls GALAHAD's interface, for the tests of that interface."""

from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest

from lstr_xp.galahad import LSTR

from .oracle import Oracle, example, norm, relative_error, widened

FEASIBLE = 1 + 20 * np.finfo(float).eps  # the most that ‖x‖/Δ may be


class Caller:
    """A program that answers the requests from a matrix, with new arrays."""

    def __init__(self, A=None, b=None, convert=np.array, **options):
        self.host = example() if A is None else (A, b)
        A, b = self.host
        self.m, self.n = A.shape
        self.single = np.finfo(A.dtype).bits == 32
        self.A, self.AH, self.b = convert(A), convert(A.conj().T), convert(b)
        self.v = convert(np.zeros(self.n, b.dtype))
        self.lstr = LSTR()
        self.lstr.import_control(self.lstr.initialize() | options)

    @classmethod
    def on(cls, backend, **options):
        """The specification's example on a backend, in the best precision that it has."""
        dtype = "float64" if "float64" in backend.dtypes else "float32"
        return cls(*(array.astype(dtype) for array in example()), backend.asarray, **options)

    def reply(self, status, u, v):
        if status == 2:
            return u + self.A @ v, v
        return (u, v + self.AH @ u) if status == 3 else (self.b, v)

    def steps(self, radius, status=1, **keywords):
        """One solve, which pauses after each reply."""
        u, v, self.requests = self.b, self.v, Counter()
        while True:
            arguments = status, self.m, self.n, radius, u, v
            status, self.x, u, v = self.lstr.solve_problem(*arguments, **keywords)
            self.inform = self.lstr.information()
            assert self.inform["status"] == status
            if status <= 0:
                return
            self.requests[status] += 1
            u, v = self.reply(status, u, v)
            yield

    def solve(self, radius, status=1, expect=0, match=None, **keywords):
        """x, from a solve that must end with the expected status, and warn if that is a failure."""
        quiet = expect in (0, -30)
        with nullcontext() if quiet else pytest.warns(RuntimeWarning, match=match):
            for _ in self.steps(radius, status, **keywords):
                pass
        assert self.inform["status"] == expect
        return self.x

    def assert_true_inform(self, radius):
        (A, b), x, inform = map(widened, self.host), self.x, self.inform
        gradient = norm(A.conj().T @ (A @ x - b) + inform["multiplier"] * x)
        eps, slack = float(np.finfo(x.dtype).eps), 1e-6 if self.single else 1e-10
        assert norm(x) <= radius * (1 + 20 * eps)
        assert inform["x_norm"] == pytest.approx(norm(x), rel=20 * eps)
        assert inform["r_norm"] == pytest.approx(norm(A @ x - b), abs=slack * norm(b))
        assert inform["Atr_norm"] == pytest.approx(gradient, abs=slack * norm(A.conj().T @ b))

    def assert_solved(self, radius):
        x, multiplier = Oracle(*self.host).solve(radius)
        error = 1e-4 if self.single else 1e-5
        assert relative_error(self.x, x) < error
        assert self.inform["multiplier"] == pytest.approx(multiplier, rel=error, abs=0)
        self.assert_true_inform(radius)


def ready(**options):
    """An instance that waits for status 1."""
    solver = LSTR()
    solver.load_options(solver.initialize() | options)
    return solver
