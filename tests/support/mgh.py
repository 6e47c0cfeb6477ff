"""Problems from the collection of Moré, Garbow and Hillstrom, written from their formulas."""

import torch
from torch import cat, cos, exp, sin, stack


def _count(n):
    return torch.arange(1, n + 1, dtype=torch.float64)


def _vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def rosenbrock(x):
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x):
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return stack([1e4 * x.prod() - 1, exp(-x).sum() - 1.0001])


def beale(x):
    return _vector(1.5, 2.25, 2.625) - x[0] * (1 - x[1] ** _count(3))


def jennrich_sampson(x):
    i = _count(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def box(x):
    t = _count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x):
    t = _count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x):
    powers = torch.vander(_count(29) / 29, len(x), increasing=True)
    slopes = powers[:, :-1] @ (_count(len(x) - 1) * x[1:])
    return cat([slopes - (powers @ x) ** 2 - 1, stack([x[0], x[1] - x[0] ** 2 - 1])])


def chebyquad(x):
    t = 2 * x - 1
    before, now, means = torch.ones_like(t), t, []
    for i in range(1, len(x) + 1):
        means.append(now.mean() + (0 if i % 2 else 1 / (i * i - 1)))
        before, now = now, 2 * t * now - before
    return stack(means)


def penalty(x):
    return cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]])


def variably_dimensioned(x):
    total = _count(len(x)) @ (x - 1)
    return cat([x - 1, stack([total, total**2])])


def trigonometric(x):
    return len(x) - cos(x).sum() + _count(len(x)) * (1 - cos(x)) - sin(x)


def almost_linear(x):
    return cat([x[:-1] + x.sum() - len(x) - 1, (x.prod() - 1)[None]])


def broyden(x):
    padded = torch.nn.functional.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


PROBLEMS = {
    "Rosenbrock, 2": (rosenbrock, _vector(-1.2, 1)),
    "Rosenbrock, 50": (rosenbrock, _vector(-1.2, 1).repeat(25)),
    "Freudenstein and Roth": (freudenstein_roth, _vector(0.5, -2)),
    "Powell, badly scaled": (powell_badly_scaled, _vector(0, 1)),
    "Beale": (beale, _vector(1, 1)),
    "Jennrich and Sampson": (jennrich_sampson, _vector(0.3, 0.4)),
    "Box": (box, _vector(0, 10, 20)),
    "Wood": (wood, _vector(-3, -1, -3, -1)),
    "Brown and Dennis": (brown_dennis, _vector(25, 5, -5, -1)),
    "Biggs": (biggs, _vector(1, 2, 1, 1, 1, 1)),
    "Watson, 9": (watson, 0 * _count(9)),
    "Chebyquad, 8": (chebyquad, _count(8) / 9),
    "Penalty, 10": (penalty, _count(10)),
    "Variably dimensioned, 20": (variably_dimensioned, 1 - _count(20) / 20),
    "Trigonometric, 30": (trigonometric, _count(30) * 0 + 1 / 30),
    "Almost linear, 20": (almost_linear, _count(20) * 0 + 0.5),
    "Broyden, 50": (broyden, _count(50) * 0 - 1),
}
