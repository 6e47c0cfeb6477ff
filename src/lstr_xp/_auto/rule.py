"""The multiplier with the least expected error, under a model that is fitted to b.

Along a left singular vector with s = σ²/σ₁², b is taken to be Gaussian with variance

    ν (1 + snr),    snr = (s/s₀)¹⁺ᵖ / (1 + δ − s)^q.

ν is that of white noise, and the signal sinks below it near s₀. p is the smoothness of x, as in a
source condition; q adds the peak that a photograph has at low frequencies. The likelihood needs
two sums over the singular values: one weighted by the `data`, and one by the `count` of them.
"""

from math import log10
from typing import NamedTuple

import numpy as np

from .._typing import HostArray
from .spectrum import Spectrum

SMOOTHNESS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5])  # p
PEAKS = np.array([0.0, 1.0, 2.0])  # q
PEAK_WIDTH = 0.02  # δ
HIGHEST = 4  # log₁₀ of the largest s₀ and λ/σ₁², at which x is as good as zero
ROUNDINGS = 100  # the least σ that is told from zero, in units of eps σ₁
TILT = 0.125  # the prior grows as νᵗⁱˡᵗ: where b cannot tell, moderate noise is likelier than none
NEGLIGIBLE = 1e-4  # a model's probability, relative to the best one's
EXACT = 1e-12  # a smaller squared relative error is no gain
TIE = 2e-3  # in the logarithm of the squared error


class Choice(NamedTuple):
    multiplier: float
    noise: float  # ‖e‖², for ‖b‖ = 1


class _Models(NamedTuple):
    """One column vector for each parameter, with a row for each model."""

    crossing: HostArray  # s₀
    smoothness: HostArray
    peak: HostArray

    def prior(self, s: HostArray) -> HostArray:
        """snr/s, the variance of x's coefficients over ν."""
        shape = self.smoothness * np.log(s / self.crossing) - self.peak * np.log(1 + PEAK_WIDTH - s)
        return np.asarray(np.exp(shape) / self.crossing)


def choose_multiplier(data: Spectrum, count: Spectrum, eps: float) -> Choice:
    """Both spectra are in the same units, which the multiplier has too."""
    top = float(max(data.nodes.max(), count.nodes.max(initial=0.0)))
    data, count = (_normalised(spectrum, top) for spectrum in (data, count))
    axes = np.meshgrid(_descending(eps, 4), SMOOTHNESS, PEAKS)
    models = _Models(*(axis.reshape(-1, 1) for axis in axes))
    odds, variance = _posterior(models, data, count)
    likely = odds > NEGLIGIBLE
    models, odds, variance = _Models(*(p[likely] for p in models)), odds[likely], variance[likely]
    multipliers = _descending(eps, 10)
    # The logarithm weighs each model's error against its own best, however small that is.
    loss = odds @ np.log(_errors(models, variance, data, count, multipliers)) / odds.sum()
    best = multipliers[np.argmax(loss <= loss.min() + TIE)]  # the largest is the cheapest
    noise = np.exp(odds @ np.log(variance) / odds.sum()) * (count.weights.sum() + count.rest)
    return Choice(float(best) * top, float(noise))


def _normalised(spectrum: Spectrum, top: float) -> Spectrum:
    return spectrum._replace(nodes=np.maximum(spectrum.nodes / top, 1e-40))


def _descending(eps: float, per_decade: int) -> HostArray:
    return 10.0 ** np.arange(HIGHEST, 2 * log10(ROUNDINGS * eps), -1 / per_decade)


def _posterior(models: _Models, data: Spectrum, count: Spectrum) -> tuple[HostArray, HostArray]:
    """Each model's probability over the greatest, and its most likely ν."""
    m = count.weights.sum() + count.rest
    variance = (1 / (1 + data.nodes * models.prior(data.nodes)) @ data.weights + data.rest) / m
    volume = np.log1p(count.nodes * models.prior(count.nodes)) @ count.weights
    score = (TILT - m / 2) * np.log(variance) - volume / 2
    return np.exp(score - score.max()), variance


def _errors(
    models: _Models, variance: HostArray, data: Spectrum, count: Spectrum, multipliers: HostArray
) -> HostArray:
    """E‖x(λ) − x‖² for each model and λ: the distance to Wiener's estimate, plus the error of that."""
    s, energy = data.nodes, data.nodes * data.weights
    wiener, tikhonov = 1 / (s + 1 / models.prior(s)), 1 / (s[:, None] + multipliers)
    size = wiener**2 @ energy
    distance = size[:, None] - 2 * (wiener * energy) @ tikhonov + energy @ tikhonov**2
    spread = variance * (1 / (count.nodes + 1 / models.prior(count.nodes)) @ count.weights)
    return np.asarray(np.maximum(distance, 0.0) + (spread + EXACT * size)[:, None])
