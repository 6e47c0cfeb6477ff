"""Batches whose items take each of the dispatcher's paths. Each item must end as if alone."""

import pickle
import tracemalloc

import numpy as np
import pytest

from lstr_xp import (
    AccuracyWarning,
    ConvergenceWarning,
    Operator,
    Solver,
    Status,
    solve,
    solve_batch,
)
from lstr_xp._batch import dispatcher
from tests.support.harness import any_ending
from tests.support.oracle import Oracle, assert_promises, norm, random_problem, relative_error

ITEMS = 12


def stack(m=14, n=6, dtype="float64", items=ITEMS, **options):
    problems = [random_problem(m, n, dtype, seed=seed, **options) for seed in range(items)]
    return tuple(np.stack(part) for part in zip(*problems, strict=True))


def radii_for(A, b):
    """From deep in the boundary case to far inside the region."""
    fractions = np.resize([0.01, 0.5, 0.99, 1.5, np.inf], len(b))
    return fractions * [norm(Oracle(*pair).tikhonov(0.0)) for pair in zip(A, b, strict=True)]


def on_rows(A):
    return lambda rows: (A @ rows[:, :, None])[:, :, 0]


@pytest.fixture
def own_searches(monkeypatch):
    """A list that grows for each item that is given an iteration of its own."""
    made, lstr = [], dispatcher.Lstr
    monkeypatch.setattr(dispatcher, "Lstr", lambda krylov: made.append(krylov) or lstr(krylov))
    return made


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("form", ["tall", "wide", "operator"])
def test_plain_items_are_answered_together(backend, form, dtype, own_searches):
    backend.spare(form != "tall" or dtype not in ("float32", "complex128"))
    A, b = stack(*((6, 14) if form == "wide" else (14, 6)), dtype, cond=4)
    given, radii = backend.asarray(A), radii_for(A, b)
    if form == "operator":
        given = Operator(on_rows(given), on_rows(backend.asarray(A.conj().mT)))
    result = solve_batch(given, backend.asarray(b), radii)
    assert len(own_searches) <= 2
    for i, (item, x) in enumerate(zip(result, backend.result(result.x, dtype), strict=True)):
        expected, multiplier = Oracle(A[i], b[i]).solve(radii[i])
        assert_promises(item, x, A[i], b[i], radii[i])
        assert relative_error(x, expected) <= min(item.error_bound, 1e-4)
        assert item.multiplier == pytest.approx(multiplier, rel=1e-3)
        assert item.on_boundary == (multiplier > 0)
        assert item.x_norm == pytest.approx(norm(x), rel=1e-6)
        assert item.residual_norm == pytest.approx(norm(A[i] @ x - b[i]), abs=1e-5)


@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_a_plain_item_has_the_history_of_a_single_solve(reorthogonalize):
    A, b = stack(90, 60, cond=4)
    radii = radii_for(A, b)
    result = solve_batch(A, b, radii, reorthogonalize=reorthogonalize)
    for i, item in enumerate(pickle.loads(pickle.dumps(result))):
        alone = solve(A[i], b[i], radii[i], reorthogonalize=reorthogonalize)
        assert 0 <= item.iterations - alone.iterations + 1 <= 4
        assert (len(item.history), item.products) == (item.iterations, 2 * item.iterations + 3)
        for ours, theirs in zip(item.history[:4], alone.history, strict=False):
            assert ours == pytest.approx(theirs._replace(item=i))


@pytest.mark.parametrize("items", [4, ITEMS])
@pytest.mark.parametrize("each", [False, True])
def test_a_multiplier(backend, items, each):
    backend.spare(items != ITEMS)
    A, b = stack(dtype="float32", items=items)
    values = np.resize([0.0, 0.01, 30.0], items) if each else np.full(items, 0.25)
    given = backend.asarray(values.astype("float32")) if each else 0.25
    result = solve_batch(backend.asarray(A), backend.asarray(b), multiplier=given)
    assert result.multiplier == pytest.approx(values)
    assert not result.on_boundary.any()
    for i, x in enumerate(backend.result(result.x)):
        assert relative_error(x, Oracle(A[i], b[i]).tikhonov(values[i])) < 1e-4


@pytest.mark.parametrize("items", [4, ITEMS])
def test_a_noise_norm(backend, items):
    A, b = stack(dtype="float32", items=items)
    oracles = [Oracle(*pair) for pair in zip(A, b, strict=True)]
    multipliers = np.resize([0.1, 1.0, 0.0, np.inf], items)
    noise = [o.residual(o.tikhonov(lam)) for o, lam in zip(oracles, multipliers, strict=True)]
    noise *= np.resize([1, 1, 0.5, 2], items)
    with pytest.warns(ConvergenceWarning, match="Item 2: No x fits"):
        result = solve_batch(backend.asarray(A), backend.asarray(b), noise_norm=noise)
    assert result.success.tolist() == (multipliers > 0).tolist()
    assert result.multiplier == pytest.approx(multipliers, rel=1e-3)
    for x, oracle, lam in zip(backend.result(result.x), oracles, multipliers, strict=True):
        assert x == pytest.approx(oracle.tikhonov(lam), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "one of radius, multiplier and noise_norm, got None"),
        ({"radius": 1, "multiplier": 1}, TypeError, "got radius and multiplier"),
        ({"multiplier": [1, -1]}, ValueError, r"multiplier\[1\] must be finite and at least 0"),
        ({"noise_norm": [1] * 3}, ValueError, "noise_norm has 3 entries"),
        ({"noise_norm": 1, "steihaug_toint": True}, ValueError, "need a radius"),
        ({"multiplier": 1, "fraction_opt": 0.5}, ValueError, "need a radius"),
    ],
)
def test_bad_goals(arguments, error, message):
    with pytest.raises(error, match=message):
        solve_batch(np.eye(2), np.eye(2), **arguments)


def awkward(dtype):
    """Items that break down, are singular, are badly scaled, or are out of the batch's range."""
    A, b = stack(dtype=dtype)
    A[0], A[1], A[2] = np.eye(14, 6), 0, random_problem(14, 6, dtype, rank=3)[0]
    A[3, :, 0] *= 1e4 if dtype == "float64" else 30
    A[4] *= np.finfo(dtype).max ** 0.4
    A[5] = np.eye(14, 6) * [1, 1, 2, 2, 4, 4]
    b[6], b[7] = 0, A[7] @ np.ones(6)
    return A, b


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("radius", [0.3, np.inf])
@pytest.mark.parametrize("watched", [False, True])
def test_awkward_items_spoil_no_others(backend, dtype, radius, watched):
    backend.spare(dtype != "float32")
    (A, b), seen = awkward(dtype), []
    callback = seen.append if watched else None
    result = solve_batch(backend.asarray(A), backend.asarray(b), radius, callback=callback)
    for i, x in enumerate(backend.result(result.x)):
        expected = Oracle(A[i], b[i]).solve(radius)[0]
        assert norm(x - expected) <= 1e-4 * norm(expected)
        assert not watched or tuple(s for s in seen if s.item == i) == result[i].history


def test_an_operator_that_would_spread_nan_sees_none():
    A, b = awkward("float64")
    whole = pytest.importorskip("scipy.linalg").block_diag(*np.delete(A, 4, 0))

    def product(matrix):
        def apply(rows):
            assert np.isfinite(rows).all()
            return (matrix @ rows.ravel()).reshape(len(rows), -1)

        return apply

    result = solve_batch(Operator(product(whole), product(whole.T)), np.delete(b, 4, 0), 0.3)
    assert result.success.all()


def test_a_wrong_adjoint_fails_its_own_item():
    A, b = stack()
    adjoint = A.mT * np.where(np.arange(ITEMS) == 5, 2, 1)[:, None, None]
    with pytest.warns(ConvergenceWarning, match="1 of 12 items. Item 5.*by 2"):
        result = solve_batch(Operator(on_rows(A), on_rows(adjoint)), b, 0.3)
    assert result.status[5] is Status.BAD_ADJOINT


def test_an_item_in_doubt_warns_as_it_would_alone():
    A, b = stack(dtype="float32")
    A[7], b[7] = random_problem(14, 6, "float32", cond=1e6)
    with pytest.warns(AccuracyWarning):
        alone = solve(A[7], b[7], np.inf)
    with pytest.warns(AccuracyWarning, match="1 of 12 items. Item 7"):
        assert solve_batch(A, b, np.inf).message[7] == alone.message


@pytest.mark.parametrize("limit", [0, 1, 4])
def test_an_iteration_limit(limit):
    A, b = stack()
    with pytest.warns(ConvergenceWarning, match="12 of 12"):
        result = solve_batch(A, b, 3.0, max_iter=limit)
    assert set(result.status) == {Status.MAX_ITER}
    for item, matrix, rhs in zip(result, A, b, strict=True):
        with any_ending():
            alone = solve(matrix, rhs, 3.0, max_iter=limit)
        assert item.x == pytest.approx(alone.x)
        assert (item.iterations, item.products) == (limit, alone.products)


@pytest.mark.parametrize("items", [3, ITEMS])
def test_a_time_limit(monkeypatch, items):
    """On this clock each product with A takes a second."""
    (A, b), calls = stack(items=items), []
    monkeypatch.setattr("lstr_xp._settings.monotonic", lambda: len(calls))
    counted = Operator(lambda x: calls.append(1) or on_rows(A)(x), on_rows(A.mT))
    with pytest.warns(ConvergenceWarning, match="time limit"):
        result = solve_batch(counted, b, 3.0, time_limit=2.5)
    assert (result.iterations == 3).all()
    with any_ending():
        assert result.x == pytest.approx(solve_batch(A, b, 3.0, max_iter=3).x)


@pytest.mark.parametrize("max_vectors", [None, 14])
def test_a_few_hard_items_go_on_alone(max_vectors, own_searches, monkeypatch):
    monkeypatch.setattr(dispatcher, "STEP_OVERHEAD", 1000)
    A, b = stack(60, 40, items=40, cond=1.2)
    A[9], b[9] = random_problem(60, 40, cond=100)
    result = solve_batch(A, b, 50.0, rtol=1e-6, max_vectors=max_vectors)
    assert len(own_searches) == 1
    assert result.iterations[9] > 3 * result.iterations[0]
    assert relative_error(result.x[9], Oracle(A[9], b[9]).solve(50.0)[0]) < 1e-3


def test_groups_take_turns(monkeypatch):
    A, b = awkward("float64")
    scale, radii = np.linspace(1, 2, b.size // 14 * 6).reshape(-1, 6), np.linspace(0.1, 3, ITEMS)
    whole = solve_batch(A, b, radii, scale=scale, center=0.01)
    monkeypatch.setattr("lstr_xp._batch.session.LEAST_GROUP", 5)
    monkeypatch.setattr("lstr_xp._batch.session.BUDGET", 1)
    parts = solve_batch(A, b, radii, scale=scale, center=0.01)
    assert parts.x == pytest.approx(whole.x)
    assert parts[-1].history[0] == pytest.approx(whole[11].history[0])
    for i in (3, 11):
        alone = Solver(A[i], b[i], scale=scale[i], center=0.01).solve(radii[i])
        assert parts.x[i] == pytest.approx(alone.x)


def test_many_items_make_no_objects_of_their_own(own_searches):
    rng, items = np.random.default_rng(0), 20_000
    A, b = rng.standard_normal((items, 16, 4)), rng.standard_normal((items, 16))
    tracemalloc.start()
    result = solve_batch(A, b, 0.5)
    blocks = len(tracemalloc.take_snapshot().traces)
    tracemalloc.stop()
    assert blocks < items / 10
    assert len(own_searches) < items / 1000
    assert relative_error(result[-1].x, Oracle(A[-1], b[-1]).solve(0.5)[0]) < 1e-9
    with pytest.raises(IndexError):
        result[items]


@pytest.mark.parametrize("name", ["radius", "multiplier", "noise_norm"])
def test_items_that_end_at_different_steps(name, own_searches):
    """Item i has i % 6 + 1 distinct singular values, and most of its b cannot be fitted."""
    A = np.stack([np.eye(14, 6) * (1 + np.arange(6) % (i % 6 + 1)) for i in range(ITEMS)])
    b = np.tile(np.r_[np.ones(6), np.full(8, 9.0)], (ITEMS, 1))
    x = np.stack([Oracle(matrix, b[0]).tikhonov(1.5) for matrix in A])
    residuals = np.linalg.norm(on_rows(A)(x) - b, axis=1)
    value = {"radius": np.linalg.norm(x, axis=1), "multiplier": 1.5, "noise_norm": residuals}[name]
    result = solve_batch(A, b, **{name: value})
    assert result.iterations.tolist() == [1, 2, 3, 4, 5, 6] * 2
    assert result.x == pytest.approx(x, rel=1e-9)
    assert not own_searches


def test_items_that_meet_the_tolerance_at_once():
    A, b = stack()
    b[::2] *= 1e-9
    result = solve_batch(A, b, 1.0, atol=1e-6)
    assert (result.iterations == 0).tolist() == [True, False] * 6
    assert not result.x[::2].any()


def test_an_item_with_its_own_search_needs_no_more_memory_to_finish(monkeypatch):
    def refuse(self, room):
        raise MemoryError

    monkeypatch.setattr("lstr_xp._basis.storage.BlockStorage._new_block", refuse)
    A, b = stack(items=4)
    assert solve_batch(A, b, 1.0).success.all()


def test_an_operator_gets_contiguous_rows():
    torch = pytest.importorskip("torch")
    A, b = map(torch.from_numpy, stack())

    def transposing(matrix):
        return lambda rows: (matrix @ rows.view(-1).view(rows.shape).T).T

    result = solve_batch(Operator(transposing(A[0]), transposing(A[0].T)), b, 0.1)
    assert result.x.numpy() == pytest.approx(solve_batch(A[0], b, 0.1).x.numpy())
