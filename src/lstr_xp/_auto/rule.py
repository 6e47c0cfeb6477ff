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
WORST = 10.0  # error over the model's best. Without this cap, an unlikely model could decide
TIE = 1e-3  # in that ratio


class Choice(NamedTuple):
    multiplier: float
    variance: float  # ν, for ‖b‖ = 1
    band: float  # Σ f(1 − f) over the filter factors f: about how many of them are in transition


def choose_multiplier(data: Spectrum, count: Spectrum, eps: float, of_fit: bool = False) -> Choice:
    """Both spectra have the multiplier's units. The error is that of x, or else `of_fit`, Ax."""
    top = float(max(data.nodes.max(), count.nodes.max(initial=0.0)))
    data, count = (_normalised(spectrum, top) for spectrum in (data, count))
    crossings, multipliers = _descending(eps, 4), _descending(eps, 10)
    signal = _snr(data.nodes, crossings), _snr(count.nodes, crossings)
    odds, variance = _posterior(data, count, *signal)
    likely = odds > NEGLIGIBLE
    odds, variance = odds[likely] / odds[likely].sum(), variance[likely]
    metric = (_in_fit(data), _in_fit(count)) if of_fit else (data, count)
    errors = _errors(*metric, signal[0][likely], signal[1][likely], variance, multipliers)
    loss = odds @ np.minimum(np.sqrt(errors / errors.min(axis=1, keepdims=True)), WORST)
    best = multipliers[np.argmax(loss <= loss.min() + TIE)]  # the largest is the cheapest
    band = best * count.nodes / (count.nodes + best) ** 2 @ count.weights
    return Choice(float(best) * top, float(np.exp(odds @ np.log(variance))), float(band))


def _normalised(spectrum: Spectrum, top: float) -> Spectrum:
    return spectrum._replace(nodes=np.maximum(spectrum.nodes / top, 1e-40))


def _in_fit(spectrum: Spectrum) -> Spectrum:
    return spectrum._replace(weights=spectrum.weights * spectrum.nodes)


def _descending(eps: float, per_decade: int) -> HostArray:
    return 10.0 ** np.arange(HIGHEST, 2 * log10(ROUNDINGS * eps), -1 / per_decade)


def _snr(s: HostArray, crossings: HostArray) -> HostArray:
    """A row for each model, that is each p, q and s₀."""
    power, peak = 1 + SMOOTHNESS[:, None, None, None], PEAKS[:, None, None]
    table = s**power / (1 + PEAK_WIDTH - s) ** peak * crossings[:, None] ** -power
    return np.reshape(table, (power.size * peak.size * crossings.size, len(s)))


def _posterior(
    data: Spectrum, count: Spectrum, data_snr: HostArray, count_snr: HostArray
) -> tuple[HostArray, HostArray]:
    """Each model's probability over the greatest, and its most likely ν."""
    variance = (1 / (1 + data_snr) @ data.weights + data.rest) / count.total
    score = (TILT - count.total / 2) * np.log(variance) - np.log1p(count_snr) @ count.weights / 2
    return np.exp(score - score.max()), variance


def _errors(
    data: Spectrum,
    count: Spectrum,
    data_snr: HostArray,
    count_snr: HostArray,
    variance: HostArray,
    multipliers: HostArray,
) -> HostArray:
    """E‖x(λ) − x‖² for each model and λ: the distance to Wiener's x, plus the error of that."""
    s, energy = data.nodes, data.nodes * data.weights
    wiener, tikhonov = data_snr / (1 + data_snr) / s, 1 / (s[:, None] + multipliers)
    size = wiener**2 @ energy
    distance = size[:, None] - 2 * (wiener * energy) @ tikhonov + energy @ tikhonov**2
    spread = variance * (count_snr / (1 + count_snr) @ (count.weights / count.nodes))
    return np.asarray(np.maximum(distance, 0.0) + (spread + EXACT * size)[:, None])
