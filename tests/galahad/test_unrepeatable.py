"""GALAHAD's interface, for a caller whose products add in a new order at each call."""

import numpy as np
import pytest

from lstr_xp.galahad import _driver
from tests.support.galahad_caller import Caller
from tests.support.oracle import Oracle, norm


class Shuffling(Caller):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.rng = np.random.default_rng(0)

    def reply(self, status, u, v):
        if status == 2:
            return u + self._product(self.A, v), v
        return (u, v + self._product(self.AH, u)) if status == 3 else (self.b, v)

    def _product(self, matrix, x):
        """Two partial sums, which part at a random place."""
        cut = int(self.rng.integers(1, x.shape[0]))
        return matrix[:, :cut] @ x[:cut] + matrix[:, cut:] @ x[cut:]


def dense_example():
    """The specification's example, turned so that its sums have many terms."""
    A, b = Caller().host
    return A @ np.linalg.qr(np.random.default_rng(0).standard_normal((50, 50)))[0], b


@pytest.mark.parametrize("extra_vectors", [0, 10])
def test_a_window_takes_the_place_of_the_second_pass(extra_vectors):
    caller = Shuffling(*dense_example(), extra_vectors=extra_vectors)
    for status, radius in ((1, 1.0), (5, 0.1), (5, 1.2), (5, 10.0)):
        caller.solve(radius, status)
        caller.assert_solved(radius)
        assert caller.inform["iter_pass2"] == 0
        assert status == 1 or caller.requests[2] <= caller.inform["iter"] + 1


def test_fraction_opt():
    A, b = dense_example()
    x, oracle = Shuffling(A, b, fraction_opt=0.9999).solve(1.0), Oracle(A, b)
    best = norm(b) - oracle.residual(oracle.solve(1.0)[0])
    assert norm(b) - oracle.residual(x) >= 0.9999 * best


def test_space_critical_holds_no_window_and_says_so():
    caller = Shuffling(*dense_example(), space_critical=True)
    caller.solve(1.0, expect=-16, match="space_critical")
    caller.assert_true_inform(1.0)


def test_both_attempts_share_the_time_limit(monkeypatch):
    """The time runs out as soon as the first attempt has ended."""
    late, attempt = [], _driver.ReverseCommunicationDriver._attempt

    def attempt_and_wait(*arguments):
        outcome = yield from attempt(*arguments)
        late.append(True)
        return outcome

    monkeypatch.setattr(_driver.ReverseCommunicationDriver, "_attempt", attempt_and_wait)
    monkeypatch.setattr("lstr_xp._settings.monotonic", lambda: 1000.0 if late else 0.0)
    Shuffling(*dense_example(), time_limit=1000.0).solve(1.0, expect=-19)
