"""JAX: no compilation in the loop, and a reason where a solve cannot run."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from tests.support.backends import Jax
from tests.support.harness import M, N, assert_optimal, on_host, optimal
from tests.support.oracle import random_problem

jax = pytest.importorskip("jax")

A32, B32 = random_problem(M, N, "float32")


@pytest.fixture
def eager():
    return Jax()


@pytest.fixture(scope="module")
def compiled():
    """Gains an entry at each compilation."""
    events = []

    def listen(event, duration, **_):
        if "backend_compile" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("options", [{}, {"max_vectors": 14}, {"max_vectors": 0}])
def test_more_iterations_compile_nothing(eager, compiled, options):
    # `jnp.asarray` commits an array to no device, which must not multiply the programs.
    A, b = map(jax.numpy.asarray, random_problem(90, 70, "float32", cond=100))
    start, marks = len(compiled), []
    solve(A, b, 100.0, callback=lambda _: marks.append(len(compiled)), **options)
    assert len(marks) > 45
    assert marks[-1] - marks[2] <= 1  # v is first rescaled at some later step
    assert len(compiled) - start <= 30
    b, end = -2 * b, len(compiled)
    solve(A, b, 200.0, **options)
    assert len(compiled) == end > 0


def test_a_batch_compiles_nothing_as_its_items_end(eager, compiled):
    A, b = eager.asarray(A32), eager.asarray([B32] * 4)
    solve_batch(A, b, 1.0)
    solve(A, b[0], 1.0)
    before = len(compiled)
    assert len(set(solve_batch(A, b, [0.01, 0.3, 1.0, 100.0]).iterations)) > 2
    assert len(compiled) == before


TRANSFORMS = {
    "jit": lambda f, x: jax.jit(f)(x),
    "grad": lambda f, x: jax.grad(lambda x: f(x).sum())(x),
    "vmap": lambda f, x: jax.vmap(f)(x[None]),
}
TRACED = {
    "A": lambda A, b, t: solve(t * A, b, 1.0),
    "b": lambda A, b, t: solve_batch(A, t * b[None], 1.0),
    "radius": lambda A, b, t: solve(A, b, t),
    "radii": lambda A, b, t: Solver(A, b).path(t[None])[0],
    "scale": lambda A, b, t: solve(A, b, 1.0, scale=t),
    "the result of rmatvec": lambda A, b, t: solve(Operator(A.dot, lambda y: t * y @ A), b, 1.0),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", TRACED)
def test_tracing_is_refused_with_the_reason(eager, transform, name):
    A, b, one = map(eager.asarray, (A32, B32, np.float32(1)))
    culprit = f"({name}|the calling function)" if transform == "jit" else name
    with pytest.raises(TypeError, match=f"{culprit} is being traced.*loop on the host"):
        TRANSFORMS[transform](lambda t: TRACED[name](A, b, t).x, one)


def test_a_solver_is_refused_under_jit_and_stays_usable(eager):
    solver = Solver(eager.asarray(A32), eager.asarray(B32))
    with pytest.raises(TypeError, match="calling function is being traced"):
        jax.jit(lambda: solver.solve(1.0).x)()
    assert_optimal(on_host(eager, solver.solve(1.0)), A32, B32, 1.0)


def test_products_may_be_compiled_and_run_at_full_precision(eager):
    A, b, seen = eager.asarray(A32), eager.asarray(B32), []

    def matvec(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return A @ x

    transposed = jax.linear_transpose(lambda x: A @ x, b[:N])
    result = solve(Operator(jax.jit(matvec), jax.jit(lambda y: transposed(y)[0])), b, 1.0)
    assert_optimal(on_host(eager, result), A32, B32, 1.0)
    assert seen == ["highest"]


def test_without_64_bit_types(eager):
    with jax.enable_x64(False):
        optimal(eager, A32, B32, 1.0, scale=1.0)
        A, b = eager.asarray(A32), eager.asarray(B32)
        assert solve(A.astype(int), b.astype(int), 1.0).x.dtype == "float32"
        with pytest.raises(TypeError, match="float64, which needs jax_enable_x64"):
            solve(Operator(A.dot, A.T.dot, dtype=float), b, 1.0)


def test_arrays_must_share_one_device(eager):
    if len(devices := jax.devices("cpu")) < 2:
        pytest.skip("JAX has one CPU device")
    A, b = eager.asarray(A32), eager.asarray(B32)
    with pytest.raises(ValueError, match="A is on device"):
        solve(jax.device_put(A, devices[0]), b, 1.0)
    rows = jax.NamedSharding(jax.sharding.Mesh(devices[:2], "rows"), jax.P("rows"))
    with pytest.raises(ValueError, match="A is spread over 2 devices"):
        solve(jax.device_put(A, rows), b, 1.0)


def test_a_sparse_matrix_is_pointed_to_operator(eager):
    from jax.experimental.sparse import BCOO

    parts = eager.asarray(np.ones(1, "float32")), eager.asarray(np.zeros((1, 2), "int32"))
    with pytest.raises(TypeError, match=r"BCOO.*lstr_xp\.Operator"):
        solve(BCOO(parts, shape=(M, N)), eager.asarray(B32), 1.0)
