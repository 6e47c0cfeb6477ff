"""`solve_batch` beside dense batched methods in PyTorch, and beside a loop over `solve`."""

import tracemalloc
from functools import partial

import numpy as np

import lstr_xp

from .measure import check, duration, race, table
from .workloads import dense

ITEMS = 64
SMALL, BACKWARD = [(2000, 40, 8), (256, 200, 50)], (10_000, 16, 4)
COUNTS = 1000, 10_000, 100_000


def small_problems(items, m, n):
    """Gaussian tensors. Each radius is 30% to 130% of the norm of its least-squares solution."""
    import torch

    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((items, m, n)), rng.standard_normal((items, m))
    free = np.linalg.solve(A.mT @ A, A.mT @ b[:, :, None])[:, :, 0]
    radius = np.linalg.norm(free, axis=1) * rng.uniform(0.3, 1.3, items)
    return tuple(map(torch.from_numpy, (A, b, radius)))


def multipliers(squares, c, radius):
    """Newton's method on 1/‖x(λ)‖ = 1/Δ, for x = c/(squares + λ)."""
    lam = radius.new_zeros((len(radius), 1))
    for _ in range(50):
        x = c / (squares + lam)
        norm = x.norm(dim=1, keepdim=True)
        miss = (norm / radius[:, None] - 1).clamp(min=0)
        if miss.max() < 1e-10:
            break
        lam = lam + miss * norm**2 / (x * x / (squares + lam)).sum(dim=1, keepdim=True)
    return lam


def by_svd(A, b, radius):
    import torch

    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    c = s * (b[:, None, :] @ U)[:, 0]
    return ((c / (s * s + multipliers(s * s, c, radius)))[:, None, :] @ Vh)[:, 0]


def by_normal_equations(A, b, radius):
    """λ is found outside autograd. One more Newton step inside it gives the implicit gradient."""
    import torch

    H, g, eye = A.mT @ A, A.mT @ b[:, :, None], torch.eye(A.shape[2], dtype=A.dtype)
    with torch.no_grad():
        squares, V = torch.linalg.eigh(H)
        lam = multipliers(squares, (V.mT @ g)[:, :, 0], radius)[:, :, None]
    x = torch.linalg.solve(H + lam * eye, g)
    with torch.no_grad():
        slope = V @ (V.mT @ x / (squares[:, :, None] + lam))
    step = (x.mT @ x - radius[:, None, None] ** 2) / (2 * x.detach().mT @ slope)
    return (x - torch.where(lam > 0, step, 0.0) * slope)[:, :, 0]


def ours(A, b, radius):
    return lstr_xp.solve_batch(A, b, radius).x


def with_backward(solver, problem):
    """The gradients of a linear loss for A, b and the radii, end to end."""
    import torch

    leaves = [tensor.clone().requires_grad_() for tensor in problem]
    gradients = torch.autograd.grad(solver(*leaves).sum(), leaves)
    return torch.cat([gradient.reshape(len(gradient), -1) for gradient in gradients], dim=1)


def compare(label, peer, contenders, rounds):
    times, values = race(dict(zip(("ours", "peer"), contenders, strict=True)), rounds)
    error = (values["ours"] - values["peer"]).norm(dim=1) / values["peer"].norm(dim=1)
    if not error.max() <= 1e-5:
        raise AssertionError(f"{label}: an item differs from the peer's by {error.max():.1e}")
    return [label, peer, *map(duration, times.values()), f"{times['ours'] / times['peer']:.2f}"]


def beside_dense_methods(rounds):
    rows = []
    for size in SMALL:
        problem = small_problems(*size)
        contenders = partial(ours, *problem), partial(by_svd, *problem)
        rows.append(compare("{} of {} × {}".format(*size), "SVD", contenders, rounds))
    problem = small_problems(*BACKWARD)
    contenders = [partial(with_backward, solver, problem) for solver in (ours, by_normal_equations)]
    label = "{} of {} × {}, and backward".format(*BACKWARD)
    rows.append(compare(label, "normal equations", contenders, rounds))
    table("Small problems", ("batch", "peer", "lstr-xp", "the peer's time", "ratio"), rows)


def growth(rounds):
    rows = []
    for items in COUNTS:
        run = partial(ours, *small_problems(items, *SMALL[0][1:]))
        time = race({"ours": run}, rounds)[0]["ours"]
        tracemalloc.start()  # the work is on NumPy's views of the tensors
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([items, f"{time / items * 1e6:.1f}", f"{peak / items / 1024:.1f}"])
    table("Growth with the items", ("items", "µs an item", "peak KiB an item"), rows)


def run(arguments):
    beside_dense_methods(arguments.rounds)
    growth(arguments.rounds)
    if "dense" in arguments.problems:
        beside_a_loop(arguments)


def beside_a_loop(arguments):
    problem, rng = dense(), np.random.default_rng(1)
    A, radius = problem.matrix, problem.radius
    b = rng.standard_normal((ITEMS, problem.n)) @ A.T
    b += 0.01 * b.std() * rng.standard_normal(b.shape)
    contenders = {
        "solve_batch": lambda: lstr_xp.solve_batch(A, b, radius).x,
        "a loop over solve": lambda: [lstr_xp.solve(A, row, radius).x for row in b],
    }
    times, values = race(contenders, arguments.rounds)
    for name, xs in values.items():
        for row, x in zip(b, xs, strict=True):
            check(name, problem._replace(b=row), x)
    rows = [[name, duration(t), f"{t / times['solve_batch']:.2f}"] for name, t in times.items()]
    table(f"{ITEMS} right-hand sides on dense", ("solver", "time", "ratio"), rows)
