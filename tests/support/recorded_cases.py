"""The families of seeded cases that `recording` runs. They cover each front end and backend."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from lstr_xp import Operator, Solver, solve, solve_batch

from . import properties
from .backends import BACKENDS
from .galahad_caller import Caller
from .general import difference
from .oracle import Oracle, norm
from .tables import gaussian, observations, pick, table
from .tuning import always_reduced, as_on_a_device

DTYPES = "float32", "float64", "complex64", "complex128"


class Family(NamedTuple):
    run: Callable  # It takes a seed and a `Recorder`.
    count: int


@cache
def backend_named(name):
    if name != "cupy":
        return BACKENDS[name]()
    from tests_gpu import cuda_on_cpu
    from tests_gpu.gpus import Cupy

    cuda_on_cpu.install()
    return Cupy()


def draw_problem(rng, dtype):
    """A, b and a radius."""
    dtype = np.dtype(dtype)
    if rng.random() < 0.3:
        A, _ = table(rng, dtype)
        b = observations(rng, A, dtype)
    else:
        A, left = properties.matrix(rng, dtype)
        b = properties.right_hand_side(rng, A, left, dtype)
    A, b = A.astype(dtype), b.astype(dtype)
    free = norm(Oracle(A, b).tikhonov(0.0)) or 1.0
    return A, b, pick(rng, np.inf, free * 10 ** rng.uniform(-3, 0.3), free * rng.uniform(0.5, 1))


def each_method(solver, rng, b, radius):
    """The results of some calls of a `Solver`."""
    calls = (
        lambda: [solver.solve(radius)],
        lambda: [solver.tikhonov(10 ** rng.uniform(-10, 1))],
        lambda: [solver.discrepancy(norm(b) * 10 ** rng.uniform(-4, 0))],
        lambda: solver.path([radius / 3, 0.0, radius]),
        lambda: solver.path(multipliers=10 ** rng.uniform(-8, 1, 3)),
    )
    return [result for _ in range(2) for result in pick(rng, *calls)()]


def promises(names, seed, recorder, tuned=False):
    """The cases of `properties`, recorded in place of being checked."""

    class Recorded(properties.Case):
        def __init__(self, seed, backends):
            super().__init__(seed, backends)
            self.tuned = tuned

        def check(self, result, radius, goal=None):
            recorder.result(result, self.backend.to_numpy(result.x))

    properties.run_case(seed, [backend_named(name) for name in names], Recorded)


def large_batches(seed, recorder):
    """Enough items of different kinds to take each of a batch's paths."""
    rng = np.random.default_rng(seed)
    backend = backend_named(pick(rng, "numpy", "numpy", "torch", "device", "strict"))
    A, b, radius = draw_problem(rng, pick(rng, *DTYPES))
    size = int(rng.integers(8, 14))
    noise = gaussian(rng, A.dtype, size, len(b)) * 10 ** rng.uniform(-9, 0, (size, 1))
    rows = ((b + norm(b) * noise) * (rng.random((size, 1)) < 0.9)).astype(A.dtype)
    stack = (A * rng.uniform(0.5, 1, (size, 1, A.shape[1]))).astype(A.dtype)
    pair = backend.asarray(stack), backend.asarray(stack.conj().mT)
    free = Operator(*(partial(properties.times_rows, part) for part in pair))
    goal = pick(
        rng,
        {"radius": radius * rng.uniform(0.3, 1, size)},
        {"multiplier": 10 ** rng.uniform(-10, 1, size)},
        {"noise_norm": norm(b) * 10 ** rng.uniform(-4, 0.1, size)},
    )
    options = pick(
        rng, {}, {}, {}, {"rtol": 1e-3}, {"max_iter": 12}, {"max_vectors": 16}, {"min_iter": 9},
        {"scale": backend.asarray(rng.uniform(0.1, 2, A.shape[1]))}, {"center": 0.1},
        {"weights": backend.asarray(rng.random(len(b)))}, {"reorthogonalize": False},
    )  # fmt: skip
    with ExitStack() as contexts:
        if seed % 5 == 0:
            contexts.enter_context(always_reduced())
        form = pick(rng, backend.asarray(A), pair[0], free)
        for result in solve_batch(form, backend.asarray(rows), **goal, **options):
            recorder.result(result, backend.to_numpy(result.x))


def limits(seed, recorder):
    """Searches that a limit or a callback ends near their natural end."""
    rng = np.random.default_rng(seed)
    A, b, radius = draw_problem(rng, pick(rng, *DTYPES))
    steps = max(1, solve(A, b, radius).iterations - int(rng.integers(8)))
    options = pick(
        rng, {"max_iter": steps}, {"max_iter": steps}, {"time_limit": 0.0},
        {"callback": lambda step: step.iteration >= steps}, {"max_boundary_iter": steps // 2},
    )  # fmt: skip
    options["reorthogonalize"] = pick(rng, None, False)
    for result in each_method(Solver(A, b, **options), rng, b, radius):
        recorder.result(result, result.x)


def faulty_products(seed, recorder):
    """Products that are unmatched, rounded, not finite or short of memory."""
    rng = np.random.default_rng(seed)
    backend = backend_named(pick(rng, "numpy", "numpy", "torch"))
    A, b, radius = draw_problem(rng, pick(rng, "float32", "float64", "float64"))
    fault = pick(rng, "unmatched", "unmatched", "factor", "rounded", "rounded", "nan", "memory")
    adjoint = A.T
    if fault == "unmatched":
        adjoint = adjoint * (1 + 10 ** rng.uniform(-9, -1) * rng.standard_normal(adjoint.shape))
    elif fault == "factor":
        adjoint = adjoint * (1 + 10 ** rng.uniform(-7, 0))
    calls, failing_call = count(), rng.integers(1, 30)
    narrow = np.float32 if A.dtype == np.float64 else np.float16

    def product(matrix, vector):
        image, call = matrix @ backend.to_numpy(vector), next(calls)
        if fault == "memory" and call == failing_call:
            raise MemoryError
        if fault == "nan" and call >= failing_call:
            image = image * np.nan
        return backend.asarray(
            (image.astype(narrow) if fault == "rounded" else image).astype(A.dtype)
        )

    options = pick(rng, {}, {}, {"check_adjoint": False}, {"rtol": 1e-7}, {"max_vectors": 5})
    operator = Operator(partial(product, A), partial(product, adjoint))
    with as_on_a_device():
        solver = Solver(operator, backend.asarray(b), max_iter=400, **options)
        for result in each_method(solver, rng, b, radius):
            recorder.result(result, backend.to_numpy(result.x))


def rewritten_inputs(seed, recorder):
    """Weights, regions, trees, derived adjoints, and maps between real and complex vectors."""
    rng = np.random.default_rng(seed)
    form = pick(rng, "dense", "sparse", "tree", "real x", "real data", "real A", "derived")
    backend = backend_named("torch" if form == "derived" else pick(rng, "numpy", "torch"))
    is_mixed = form.startswith("real")
    A, b, radius = draw_problem(rng, pick(rng, *(DTYPES[2:] if is_mixed else DTYPES)))
    (m, n), xp, put = A.shape, backend.xp, backend.asarray
    M, MH, R = put(A), put(A.conj().T), put(A.real)

    def widened(vector):
        return xp.astype(vector, M.dtype)

    operands = {
        "dense": lambda: (M, put(b)),
        "sparse": lambda: (backend.sparse(A, pick(rng, "csr", "coo")), put(b)),
        "tree": lambda: (Operator(lambda x: {"y": M @ x}, lambda u: MH @ u["y"]), {"y": put(b)}),
        "real x": lambda: (Operator(lambda x: M @ widened(x), lambda u: xp.real(MH @ u)), put(b)),
        "real data": lambda: (
            Operator(lambda x: xp.real(M @ x), lambda u: MH @ widened(u)),
            put(b.real),
        ),
        "real A": lambda: (R, put(b)),
        "derived": lambda: (Operator(lambda x: M @ x, x_shape=(n,)), put(b)),
    }[form]()
    weights = (rng.random(m) * (rng.random(m) < 0.8) * pick(rng, 1, 1, 1e-20)).astype(A.real.dtype)
    options = pick(
        rng, {}, {"weights": {"y": put(weights)} if form == "tree" else put(weights)},
        {"scale": put(10 ** rng.uniform(-2, 2, n))}, {"center": put(rng.standard_normal(n))},
        {"regularizer": put(np.eye(n, dtype=A.real.dtype) + np.eye(n, k=1, dtype=A.real.dtype))},
    )  # fmt: skip
    for result in each_method(Solver(*operands, max_iter=300, **options), rng, b, radius):
        recorder.result(result, backend.to_numpy(result.x))


def regularized(seed, recorder):
    """A regulariser, bounds, and the automatic choice of the multiplier."""
    rng = np.random.default_rng(seed)
    A, b, radius = draw_problem(rng, pick(rng, "float32", "float64"))
    L = difference(A.shape[1] + 1)[:, 1:].astype(A.dtype)
    box = {"bounds": (0.0, None)}
    options = pick(rng, {}, {}, {"regularizer": L}, box, box | {"regularizer": L})
    solver = Solver(A, b, max_iter=300, **options)
    is_auto = not options or seed % 4 == 0
    for result in [solver.auto()] if is_auto else each_method(solver, rng, b, radius):
        recorder.result(result, result.x)


def tall_and_wide(seed, recorder):
    """Matrices that are large enough to be replaced by their small factor."""
    rng = np.random.default_rng(seed)
    dtype, short = np.dtype(pick(rng, "float32", "float64", "float64")), 64
    mixing = gaussian(rng, dtype, short, short) * np.geomspace(1, 10 ** -rng.uniform(0, 7), short)
    A = (gaussian(rng, dtype, 2**14, short) @ mixing.T).astype(dtype)
    A = A.T if seed % 3 == 0 else A
    b = (A @ gaussian(rng, dtype, A.shape[1]) + gaussian(rng, dtype, len(A))).astype(dtype)
    solver, radius = Solver(A, b, max_iter=150, threads=1), 10 ** rng.uniform(0, 2)
    results = [solver.auto()] if seed % 2 else each_method(solver, rng, b, radius)
    if seed % 4 == 0:
        results += solve_batch(A, np.stack([b, b[::-1]]), radius, max_iter=150)
    for result in results:
        recorder.result(result, result.x)


def gradients(seed, recorder):
    """The backward pass of each front end, for matrices and for operators."""
    import torch

    rng = np.random.default_rng(seed)
    A, b, radius = draw_problem(rng, pick(rng, *DTYPES))
    real = A.real.dtype
    extra = rng.uniform(0.5, 2, A.shape[1]).astype(real), rng.random(len(b)).astype(real)
    leaves = [torch.tensor(value, requires_grad=True) for value in (A, b, min(radius, 1e9), *extra)]
    M, rhs, size, scale, weights = leaves
    options = pick(rng, {}, {}, {"scale": scale}, {"center": scale}, {"weights": weights})
    free = Operator(lambda x: M @ x, lambda u: M.mH @ u)
    real_x = Operator(lambda x: M @ x.to(M.dtype), lambda u: (M.mH @ u).real)
    real_data = Operator(lambda x: (M @ x).real, lambda u: M.mH @ u.to(M.dtype))
    x = pick(
        rng,
        lambda: solve(
            pick(rng, M, free, real_x, M if M.is_complex() else M.to_sparse()), rhs, size, **options
        ),
        lambda: solve(real_data, rhs.real, size, **options),
        lambda: Solver(pick(rng, M, free), rhs, **options).tikhonov(1e-3 / size),
        lambda: Solver(M, rhs, **options).discrepancy(0.5 * rhs.norm()),
        lambda: solve_batch(M, torch.stack([rhs * (1 + i) for i in range(9)]), size, **options),
    )().x
    recorder.array(x.detach())
    for gradient in torch.autograd.grad((x * scale).real.sum(), leaves, allow_unused=True):
        recorder.array(0 if gradient is None else gradient.resolve_conj())


def fits(seed, recorder):
    """`least_squares` on decays and on a small network, alone and in batches."""
    import torch

    from lstr_xp.torch import least_squares

    rng = np.random.default_rng(seed)
    tensor = partial(torch.tensor, dtype=pick(rng, torch.float32, torch.float64))
    t, batch = tensor(np.linspace(0, 3, 120)), seed % 3 == 0
    lead, is_network = (9,) if batch else (), seed % 3 == 1
    data = torch.exp(-t) + tensor(0.01 * rng.standard_normal((*lead, 120)))

    def residuals(p):
        if is_network:
            return torch.tanh(t[:, None] * p[:40] + p[40:80]) @ p[80:] - data
        return p[..., :1] * torch.exp(-p[..., 1:2] * t) + p[..., 2:] - data

    start = tensor(rng.uniform(0.1, 1, (*lead, 120 if is_network else 3)))
    bounds = pick(rng, None, (0.05, 2.0))
    result = least_squares(residuals, start, batch=batch, bounds=bounds, max_iter=12)
    recorder.array(result.x)
    recorder.text((result.message, result.evaluations, result.products))


def reverse_communication(seed, recorder):
    """The GALAHAD interface, with a restart."""
    rng = np.random.default_rng(seed)
    A, b, radius = draw_problem(rng, pick(rng, "float32", "float64"))
    controls = pick(
        rng, {}, {}, {}, {"steihaug_toint": True}, {"fraction_opt": 0.9}, {"extra_vectors": 5},
        {"itmax": 9}, {"itmin": 9}, {"itmax_on_boundary": 3}, {"bitmax": 1},
        {"stop_relative": 1e-14}, {"space_critical": True},
    )  # fmt: skip
    caller = Caller(A, b, **{"itmax": 400} | controls)
    for status, size in ((1, min(radius, 1e30)), (5, min(radius, 1e30) / 2)):
        for _ in caller.steps(size, status):
            pass
        recorder.array(caller.x)
        recorder.text(caller.inform)
        recorder.summary.append(f"{caller.inform['status']}:{caller.requests.total()}")


def lazy_arrays(seed, recorder):
    """Dask, on its synchronous scheduler."""
    import dask
    import dask.array as da

    rng = np.random.default_rng(seed)
    A, b, radius = draw_problem(rng, pick(rng, *DTYPES))
    lazy = da.from_array(A, chunks=(1 + len(A) // 2, pick(rng, -1, 1 + A.shape[1] // 2)))
    options = pick(rng, {}, {}, {"weights": rng.random(len(b))}, {"max_vectors": 0})
    with dask.config.set(scheduler="synchronous"):
        result = solve(lazy, pick(rng, b, da.from_array(b)), radius, max_iter=25, **options)
        recorder.result(result, np.asarray(result.x))


FAMILIES = {
    "jax": Family(partial(promises, ["jax"]), 12),
    "host": Family(partial(promises, ["numpy"] * 8 + ["torch"] * 2 + ["strict"]), 4000),
    "tuned": Family(partial(promises, ["numpy"], tuned=True), 400),
    "device": Family(partial(promises, ["device", "device32"]), 200),
    "batches": Family(large_batches, 400),
    "limits": Family(limits, 2000),
    "faults": Family(faulty_products, 600),
    "inputs": Family(rewritten_inputs, 400),
    "regularized": Family(regularized, 300),
    "tall": Family(tall_and_wide, 40),
    "gradients": Family(gradients, 300),
    "fits": Family(fits, 45),
    "galahad": Family(reverse_communication, 600),
    "dask": Family(lazy_arrays, 40),
    "cupy": Family(partial(promises, ["cupy"]), 100),  # It needs the environment of `nox -s cupy`.
}
# The rounding of a complex kernel depends on the order in which a process has compiled kernels. So
# run "tuned" by itself, with `--jobs 1` and an empty NUMBA_CACHE_DIR.
DEFAULT_FAMILIES = [name for name in FAMILIES if name not in ("cupy", "tuned")]
