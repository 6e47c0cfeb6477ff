"""GALAHAD's interface: what callers do with u, v and x."""

import numpy as np
import pytest
from array_api_compat import is_writeable_array

from lstr_xp.galahad import lstr
from tests.support.galahad_caller import Caller, ready
from tests.support.oracle import Oracle, example, random_problem, relative_error


def test_program_that_updates_in_place_and_lets_u_be_b():
    A, b = example()
    b.flags.writeable = False
    with pytest.warns(UserWarning, match="'unitm'"):
        lstr.load_options(lstr.initialize() | {"unitm": False})
    v = np.full(50, np.nan)
    for status, radius in ((1, 1.0), (5, 0.1)):
        u = b
        while status > 0:
            status, x, u, v = lstr.solve_problem(status, 100, 50, radius, u, v)
            assert x.shape == (50,)
            if status == 2:
                u += A @ v
            elif status == 3:
                v += A.T @ u
            elif status == 4:
                u = b
        assert status == 0
        assert relative_error(x, Oracle(A, b).solve(radius)[0]) < 1e-6
    lstr.terminate()
    assert lstr.information()["r_norm"] == pytest.approx(8.37854928792)


class InPlace(Caller):
    """Updates in place, then spoils the vector that it has finished with."""

    def reply(self, status, u, v):
        if status == 2:
            u += self.A @ v
            v *= np.nan
        elif status == 3:
            v += self.AH @ u
            u *= np.nan
        elif is_writeable_array(u):
            u[...] = self.b
        else:
            u = self.b
        return u, v


class OwnBuffers(Caller):
    """Copies every vector into the same two arrays."""

    def reply(self, status, u, v):
        self.u = getattr(self, "u", np.empty(self.m))
        self.u[:], self.v[:] = super().reply(status, u, v)
        return self.u, self.v


class Lists(Caller):
    def reply(self, status, u, v):
        return [vector.tolist() for vector in super().reply(status, u, v)]


@pytest.mark.parametrize("extra_vectors", [10, 100])
def test_updates_in_place_spoil_nothing(backend, extra_vectors):
    caller = InPlace.on(backend, extra_vectors=extra_vectors)
    for status, radius in ((1, 0.1), (5, 0.2), (5, 10)):
        caller.x = backend.result(caller.solve(radius, status))
        caller.assert_solved(radius)
    assert (backend.to_numpy(caller.b) == 1).all()


@pytest.mark.parametrize("kind", [OwnBuffers, Lists])
def test_replies_of_any_kind_give_the_same_x(kind):
    assert np.array_equal(kind().solve(1), Caller().solve(1))


@pytest.mark.parametrize(("b", "v"), [([1] * 100, [0] * 50), (np.ones(100, int), None)])
def test_integers_and_lists_on_entry(b, v):
    caller = Caller()
    caller.b, caller.v = b, v
    caller.solve(1)
    caller.assert_solved(1)


@pytest.mark.parametrize("level", [1.0, 0.5, 3.0])
def test_ignoring_the_returned_vectors_is_an_error(level):
    (A, b), solver = example(), ready()
    u, v = level * b, np.zeros(50)
    assert solver.solve_problem(1, 100, 50, 1.0, u, v)[0] == 3
    v += A.T @ u
    with pytest.raises(ValueError, match="u is not the vector that the last call returned"):
        solver.solve_problem(3, 100, 50, 1.0, u, v)


def test_x_is_filled_in_place(backend):
    caller = Caller.on(backend)
    x = caller.v * np.nan
    if not is_writeable_array(x):
        with pytest.raises(TypeError, match="cannot be written to"):
            caller.solve(1, x=x)
        return
    for status, radius in ((1, 1), (5, 0.1)):
        assert caller.solve(radius, status, x=x) is x
        caller.x = backend.result(x)
        caller.assert_solved(radius)


def test_x_may_be_a_list_or_a_view():
    expected, entries, table = Caller().solve(1), [0] * 50, np.zeros((50, 2))
    Caller().solve(1, x=entries)
    Caller().solve(1, x=table[:, 1])
    assert entries == table[:, 1].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("x", "error", "match"),
    [
        (np.zeros(49), ValueError, r"x has shape \(49,\), but n = 50"),
        (np.zeros(50, int), TypeError, "x has dtype int"),
        (np.broadcast_to(0.0, 50), TypeError, "cannot be written to"),
        ((0.0,) * 50, TypeError, "cannot be written to"),
    ],
)
def test_a_bad_x_is_refused_at_once(x, error, match):
    with pytest.raises(error, match=match):
        next(Caller().steps(1, x=x))


def test_x_must_not_be_b():
    b = np.ones(2)
    with pytest.raises(ValueError, match="must not overwrite b"):
        ready().solve_problem(1, 2, 2, 1.0, b, None, x=b)


def test_a_real_x_cannot_take_a_complex_solution():
    caller = Caller(random_problem(6, 4, "complex128")[0], np.ones(6))
    with pytest.raises(TypeError, match="the solution is complex128"):
        caller.solve(1, x=np.zeros(4))


def test_autograd_stays_on_between_the_calls():
    torch = pytest.importorskip("torch")
    caller = Caller(convert=torch.tensor)
    caller.A.requires_grad_()
    assert all(torch.is_grad_enabled() for _ in caller.steps(0.1))
    assert caller.inform["status"] == 0
    assert not caller.x.requires_grad
