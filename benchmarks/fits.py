"""Nonlinear fits beside what a user would pick instead: small ones, a batch, and networks."""

import copy
import os
import time
import warnings
from functools import partial
from math import inf, pi
from pathlib import Path

import numpy as np

from .measure import duration, race, table

PATIENCE = 60.0  # seconds for a network to reach its error


def run(arguments):
    for part in (small, many, networks):
        with warnings.catch_warnings(action="ignore"):
            part(arguments.rounds)


def small(rounds):
    import torch
    from scipy import optimize

    from lstr_xp.torch import least_squares
    from tests.support import mgh, nist

    def trf(fn, jacobian, start):
        def on_host(function):
            return lambda x: function(torch.from_numpy(x)).numpy()

        return optimize.least_squares(on_host(fn), start.numpy(), on_host(jacobian))

    def backward(fn):
        return partial(torch.autograd.functional.jacobian, fn, vectorize=True)

    sets = {"Moré, Garbow and Hillstrom's": list(mgh.PROBLEMS.values())}
    if folder := os.environ.get("LSTR_XP_DATA"):
        read = [nist.read(Path(folder), name) for name in nist.MODELS]
        sets["NIST's"] = [(p.residual, start) for p in read for start in p.starts]
    rows = []
    for name, problems in sets.items():
        found = []
        for fn, start in problems:
            peers = (partial(trf, fn, mode(fn), start) for mode in (torch.func.jacrev, backward))
            (ours, fit), *theirs = _best_times([partial(least_squares, fn, start), *peers], rounds)
            seconds, peer = min(theirs, key=lambda pair: pair[0])
            costs = (
                fit.cost * (1 - 1e-6) > peer.cost + 1e-15,
                peer.cost * (1 - 1e-6) > fit.cost + 1e-15,
            )
            found.append((ours, ours / seconds, fit.success, *costs))
        ours, ratios, *counts = np.array(found).T
        spread = (f"{ratio:.1f}" for ratio in np.percentile(ratios, [50, 90]))
        rows.append(
            [name, len(ours), duration(np.median(ours)), *spread, *(int(c.sum()) for c in counts)]
        )
    header = (
        "Problems",
        "Fits",
        "Our time",
        "Over trf's",
        "90%",
        "Successes",
        "Higher cost",
        "Lower",
    )
    table("Small fits, by the median", header, rows)


def _best_times(calls, rounds):
    best = [(inf, None)] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            start, value = time.perf_counter(), call()
            best[i] = min(time.perf_counter() - start, best[i][0]), value
    return best


def decays(count, noise=0.02):
    """The model for one item, its data, and the starts."""
    import torch

    generator, t = torch.Generator().manual_seed(0), torch.linspace(0, 4, 16, dtype=torch.float64)

    def model(p):
        return p[..., :1] * torch.exp(-p[..., 1:2] * t) + p[..., 2:]

    truth = torch.rand(count, 3, generator=generator, dtype=t.dtype) * 2 + t.new_tensor(
        [1, 0.3, -1]
    )
    y = model(truth) + noise * torch.randn(count, 16, generator=generator, dtype=t.dtype)
    return model, y, t.new_tensor([1.0, 1.0, 0.0]).repeat(count, 1)


def dense_marquardt(model, y, p, limit=20):
    """The textbook loop on the normal equations. It does not wait for the last few items."""
    import torch

    jacobians, damping = torch.vmap(torch.func.jacfwd(model)), torch.full_like(p[:, 0], 1e-3)
    cost, done = (r := model(p) - y).square().sum(1), torch.zeros(len(p), dtype=torch.bool)
    for _ in range(limit):
        H = (J := jacobians(p)).mT @ J
        H = H + damping[:, None, None] * torch.diag_embed(H.diagonal(dim1=1, dim2=2))
        trial = p - torch.linalg.solve(H, (J.mT @ r[..., None])[..., 0])
        lower = (new := (other := model(trial) - y).square().sum(1)) < cost
        done |= (new - cost).abs() <= 1e-10 * cost
        p, r = trial.where(lower[:, None], p), other.where(lower[:, None], r)
        cost, damping = new.where(lower, cost), damping * torch.where(lower, 0.1, 10.0)
        if done.all():
            break
    return cost.numpy() / 2


def many(rounds):
    from lstr_xp.torch import least_squares

    rows = []
    for noise in (0.02, 0.1):
        model, y, start = decays(10_000, noise)
        ours = partial(least_squares, lambda p, f=model, y=y: f(p) - y, start, batch=True)
        times, found = race(
            {"ours": ours, "peer": partial(dense_marquardt, model, y, start)}, rounds
        )
        fit, ratio = found["ours"], times["ours"] / times["peer"]
        worse = (fit.cost > found["peer"] * (1 + 1e-9)).sum()
        rows.append(
            [noise, *map(duration, times.values()), f"{ratio:.1f}", fit.success.sum(), worse]
        )
    header = "Noise", "Our time", "A dense loop's", "Ratio", "Successes", "Higher cost"
    table("10,000 decays of 16 points", header, rows)


def network(inputs, width, dtype):
    from torch.nn import Linear, Sequential, Tanh

    layers = Linear(inputs, width), Tanh(), Linear(width, width), Tanh(), Linear(width, 1)
    return Sequential(*layers).to(dtype)


def surface(width, dtype):
    """A module, its inputs and targets, and the mean square error to reach."""
    import torch

    u, v = (points := 2 * torch.rand(1000, 2, dtype=dtype) - 1).T
    return (
        network(2, width, dtype),
        points,
        (torch.sin(3 * u) * torch.cos(2 * v) + u * v)[:, None],
        1e-4,
    )


def poisson(width, dtype):
    """−Δu = 2π² sin πx sin πy in the unit square, and u = 0 on its edges."""
    import torch

    class Residuals(torch.nn.Module):
        """For rows (x, y, inside). One peer needs the derivatives from `torch.func`."""

        def __init__(self):
            super().__init__()
            self.u = network(2, width, dtype)

        def forward(self, rows):
            points, inside = rows[:, :2], rows[:, 2:]
            slope = torch.func.grad(lambda z: self.u(z).sum())
            bends = (
                torch.func.grad(lambda z, i=i: slope(z)[:, i].sum())(points)[:, i] for i in (0, 1)
            )
            return -inside * sum(bends)[:, None] + (1 - inside) * self.u(points)

    points, inside = torch.rand(600, 2, dtype=dtype), (torch.arange(600) >= 100).to(dtype)[:, None]
    points[:50, 0], points[50:100, 1] = points[:50, 0].round(), points[50:100, 1].round()
    source = 2 * pi**2 * torch.sin(pi * points).prod(1, keepdim=True)
    return Residuals(), torch.cat([points, inside], 1), inside * source, 1e-3


def _ours(module, inputs, targets, reached):
    import torch

    from lstr_xp.torch import least_squares

    least_squares(
        lambda p: torch.func.functional_call(module, p, inputs) - targets,
        dict(module.named_parameters()),
        callback=lambda state: reached(2 * state.cost / len(targets)),
    )


def _optimizer(module, inputs, targets, reached):
    from lstr_xp.torch import GaussNewton

    optimizer = GaussNewton(module.parameters())
    while not reached(2 * float(optimizer.step(lambda: module(inputs) - targets)) / len(targets)):
        pass


def _lbfgs(module, inputs, targets, reached):
    import torch

    endless = {"tolerance_grad": 0, "tolerance_change": 0, "max_iter": 10**6}
    optimizer = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe", **endless)

    def closure():
        optimizer.zero_grad()
        if reached((loss := (module(inputs) - targets).square().mean()).item()):
            raise StopIteration
        loss.backward()
        return loss.detach()

    try:
        optimizer.step(closure)
    except StopIteration:
        return


def _marquardt(module, inputs, targets, reached):
    from torch_levenberg_marquardt.training import LevenbergMarquardtModule

    trainer = LevenbergMarquardtModule(module)
    while not reached(float(trainer.training_step(inputs, targets)[1])):
        pass


METHODS = {
    "least_squares": _ours,
    "GaussNewton": _optimizer,
    "LBFGS": _lbfgs,
    "torch-levenberg-marquardt": _marquardt,
}


def time_to_reach(method, module, inputs, targets, error):
    """Infinite if that takes too long."""
    start, ends = time.perf_counter(), [inf]

    def reached(now):
        ends[0] = time.perf_counter() - start if now <= error else inf
        return now <= error or time.perf_counter() - start > PATIENCE

    method(copy.deepcopy(module), inputs, targets, reached)
    return ends[0]


def networks(rounds):
    """Each round has other weights and points."""
    import torch

    rows, single, double = [], torch.float32, torch.float64
    for method in METHODS.values():  # PyTorch loads code on first use
        time_to_reach(method, *poisson(4, single)[:3], inf)
    cases = (
        (surface, 21, single),
        (surface, 32, double),
        (surface, 68, single),
        (poisson, 32, single),
    )
    for make, width, dtype in cases:
        times = []
        for seed in range(rounds):
            torch.manual_seed(seed)
            problem = make(width, dtype)
            times.append([time_to_reach(method, *problem) for method in METHODS.values()])
        size = sum(p.numel() for p in problem[0].parameters())
        cells = (duration(t) if t < inf else "over a minute" for t in np.median(times, axis=0))
        rows.append([f"{make.__name__}, {size} weights, {str(dtype)[6:]}", *cells])
    table("The time to reach the error", ("Network", *METHODS), rows)
