"""NIST's 27 reference problems for nonlinear regression: their models, and a reader."""

import re
from math import pi
from typing import NamedTuple

import torch
from torch import atan, cos, exp, sin, stack


def rise(x, a, k):
    return a * (1 - exp(-k * x))


def chwirut(x, k, a, b):
    return exp(-k * x) / (a + b * x)


def decays(x, *b):
    return exp(-x[:, None] * stack(b[1::2])) @ stack(b[::2])


def peaks(x, a, k, *b):
    bells = (h * exp(-(((x - center) / width) ** 2)) for h, center, width in (b[:3], b[3:]))
    return a * exp(-k * x) + sum(bells)


def rational(x, *b):
    degree = len(b) // 2
    powers = torch.vander(x, degree + 1, increasing=True)
    return powers @ stack(b[: degree + 1]) / (1 + powers[:, 1:] @ stack(b[degree + 1 :]))


def cycles(x, mean, *b):
    waves = (12, *b[:2]), b[2:5], b[5:]
    return mean + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": rise,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-(((x - c) / b) ** 2) / 2),
    "Gauss1": peaks,
    "Gauss2": peaks,
    "Gauss3": peaks,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": decays,
    "Lanczos2": decays,
    "Lanczos3": decays,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + decays(x, b, d, c, e),
    "Misra1a": rise,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda time, heat, a, b, c: a - b * time * exp(-c * heat),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - atan(c / (x - d)) / pi,
    "Thurber": rational,
}


class Problem(NamedTuple):
    name: str
    y: torch.Tensor
    predictors: list[torch.Tensor]
    starts: tuple[torch.Tensor, torch.Tensor]
    certified: torch.Tensor
    deviations: torch.Tensor
    cost: float  # half the certified sum of squares

    def residual(self, b):
        return MODELS[self.name](*self.predictors, *b) - self.y

    def digits(self, b):
        """The correct digits of the worst parameter. Eleven are certified."""
        return min(-float((b / self.certified - 1).abs().max().log10()), 11.0)

    def is_minimiser(self, b):
        """Whether the cost's dense Hessian is positive, and Newton's step would gain nothing."""

        def cost(b):
            return self.residual(b).square().sum()

        gradient = torch.autograd.functional.jacobian(cost, b)
        hessian = torch.autograd.functional.hessian(cost, b)
        unit = hessian.diagonal().abs().rsqrt().nan_to_num(posinf=0.0)
        values, vectors = torch.linalg.eigh(unit[:, None] * hessian * unit)
        gain = ((unit * gradient) @ vectors).square() / values.clamp(min=1e-14)
        return bool(values[0] > -1e-8 and gain.sum() <= 1e-8 * cost(b))


def perturbed(start, spread, seed):
    """Each entry times its own log-normal factor."""
    generator = torch.Generator().manual_seed(seed)
    return start * exp(spread * torch.randn(len(start), generator=generator, dtype=start.dtype))


def read(data_folder, name):
    text = (data_folder / "nist" / f"{name}.dat").read_text()
    first, second, certified, deviations = _columns(
        re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)
    )
    y, *predictors = _columns(text.splitlines()[60:])
    squares = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
    y = y.log() if name == "Nelson" else y
    return Problem(name, y, predictors, (first, second), certified, deviations, squares / 2)


def _columns(lines):
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64).T.contiguous()
