"""Fit a small network with `GaussNewton`, Adam and L-BFGS, and plot loss against wall time.

Each method starts from the same weights, sees all the data at each step and has the same time.
"""

import argparse
import copy
from time import perf_counter

import torch
from matplotlib.figure import Figure

from lstr_xp.torch import GaussNewton


def sample(count):
    """Points of a smooth surface over the square [−1, 1]²."""
    inputs = 2 * torch.rand(count, 2, dtype=torch.float64) - 1
    u, v = inputs.T
    return inputs, (torch.sin(3 * u) * torch.cos(2 * v) + u * v)[:, None]


def network(width):
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    layers = linear(2, width), tanh(), linear(width, width), tanh(), linear(width, 1)
    return torch.nn.Sequential(*layers).double()


def error(model, inputs, targets):
    return (model(inputs) - targets).square().mean()


def gauss_newton(model, inputs, targets, record):
    optimizer, done = GaussNewton(model.parameters()), False
    while not done:
        cost = optimizer.step(lambda: model(inputs) - targets)  # half the sum of squares
        done = record(2 * float(cost) / targets.numel())


def descend(optimizer, model, inputs, targets, record):
    def closure():
        optimizer.zero_grad()
        (loss := error(model, inputs, targets)).backward()
        return loss.detach()

    while not record(float(optimizer.step(closure))):
        pass


def adam(model, *rest):
    descend(torch.optim.Adam(model.parameters(), lr=3e-3), model, *rest)


def lbfgs(model, *rest):
    # Its default tolerances are absolute, and would stop it early.
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    descend(torch.optim.LBFGS(model.parameters(), **options), model, *rest)


METHODS = {"GaussNewton": gauss_newton, "Adam": adam, "L-BFGS": lbfgs}


class Record:
    """The least loss so far against time. A call adds a loss, and says whether time is up."""

    def __init__(self, loss, seconds):
        self.times, self.losses = [0.0], [loss]
        self.seconds, self._start = seconds, perf_counter()

    def __call__(self, loss):
        self.times.append(perf_counter() - self._start)
        self.losses.append(min(loss, self.losses[-1]))
        return self.times[-1] >= self.seconds


def plot(records, title, path):
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, record in records.items():
        axes.semilogy(record.times, record.losses, label=name, drawstyle="steps-post")
    axes.set(xlabel="wall time (s)", ylabel="least mean squared error so far", title=title)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10.0, help="for each method (default 10)")
    parser.add_argument("--width", type=int, default=16, help="of both hidden layers (default 16)")
    parser.add_argument("--output", default="fit_network.png", help="the picture to write")
    args = parser.parse_args(argv)
    if not (0 < args.seconds < float("inf") and args.width > 0):
        parser.error("--seconds and --width must be positive")
    torch.manual_seed(0)
    train, test, first = sample(1000), sample(1000), network(args.width)
    loss, records = error(first, *train).item(), {}
    print(f"{'':14} {'training':>9} {'held out':>9}   (mean squared error)")
    for name, method in METHODS.items():
        method(copy.deepcopy(first), *train, Record(loss, 0.0))  # PyTorch loads code on first use
        model, records[name] = copy.deepcopy(first), Record(loss, args.seconds)
        method(model, *train, records[name])
        print(f"{name:14} {error(model, *train).item():9.1e} {error(model, *test).item():9.1e}")
    size = sum(weights.numel() for weights in first.parameters())
    plot(records, f"A tanh network of {size} weights, fitted to 1000 points", args.output)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
