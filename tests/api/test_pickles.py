"""Results stored by earlier releases open whole. `format1/` was written by commit 3de4ef3."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from lstr_xp import Status, solve
from tests.support.harness import any_ending

A, B = np.array([[2.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 3])


def stored(name):
    return pickle.loads((Path(__file__).parent / "format1" / f"{name}.pickle").read_bytes())


def test_results_of_format_1():
    old, new = stored("results"), solve(A, B, 1.0)
    for result in (old["result"], old["batch"][0]):
        assert (result.status, result.message) == (new.status, new.message)
        assert result.x == pytest.approx(new.x)
        assert result.history[0] == pytest.approx(new.history[0])
        assert result.error_bound == np.inf
    assert old["limit"].status is Status.PRECISION_LIMIT
    assert old["batch"].status == (Status.CONVERGED, Status.NOT_FINITE)
    assert old["batch"].error_bound.tolist() == [np.inf, np.inf]


def test_a_fit_of_format_1():
    pytest.importorskip("torch")
    fit = stored("fit")
    assert fit.success
    assert fit.x.tolist() == pytest.approx([1, 2])


def test_a_status_that_format_1_stored_by_its_value():
    """Python does that from 3.12 on."""
    values = {
        Status.PRECISION_LIMIT: "The tolerance is unreachable in this precision: rounding errors "
        "ended the progress. Raise rtol, or work in double precision.",
        Status.INACCURATE: "The gradient recomputed from x misses the tolerance: the products are "
        "inexact, not linear or not repeatable. Raise rtol, or raise max_vectors to avoid a second "
        "pass.",
    }
    assert [Status(value) for value in values.values()] == list(values)
    with pytest.raises(ValueError, match="not a valid Status"):
        Status("Something else.")


def test_a_result_keeps_its_bound_and_its_message():
    with any_ending():
        result = solve(A, B, 1.0, rtol=0)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.error_bound, copy.message) == (result.error_bound, result.message)
    assert copy.message != copy.status.value
