"""The multiplier with the least expected error, under a model that is fitted to b.

Along a left singular vector with s = σ²/σ₁², b is taken to be Gaussian with variance

    ν (1 + snr),    snr = (s/s₀)¹⁺ᵖ / (1 + δ − s)^q.

ν is that of white noise, and the signal sinks below it near s₀. p is the smoothness of x, as in a
source condition; q adds the peak that a photograph has at low frequencies. The likelihood needs
two sums over the singular values: one weighted by the `data`, and one by the `count` of them.

No x follows the model closely, and a fit would pass off its lumps as noise. So ν may not exceed
what b holds at the small singular values, and many values count for no more than a hundred would.
"""

from typing import NamedTuple

import numpy as np

from .._typing import HostArray
from .spectrum import Spectrum

SMOOTHNESS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5])  # p
PEAKS = np.array([0.0, 1.0, 2.0])  # q
PEAK_WIDTH = 0.02  # δ
HIGHEST, LOWEST = 4, -27  # log₁₀ of s₀ and of λ/σ₁²: from an x near zero, to σ near eps σ₁
TILT = 0.125  # the prior grows as νᵗⁱˡᵗ: where b cannot tell, moderate noise is likelier than none
LOUD, DISTRUST = 0.03, 3.0  # and it falls with this power once noise has this share of ‖b‖²
CUTOFFS = np.logspace(0, -12, 25)  # in s, below each of which b gives a ceiling on ν
SAMPLE, MARGIN = 10, 3.0  # the fewest values for a ceiling, and its slack times their root
EVIDENCE = 100  # values with signal. With more, the likelihood is tempered to that of so many
NEGLIGIBLE = 1e-4  # a model's probability, relative to the best one's
EXACT = 1e-12  # a smaller squared relative error is no gain
WORST = 10.0  # error over the model's best. Without this cap, an unlikely model could decide
TIE = 1e-3  # in that ratio


class Choice(NamedTuple):
    multiplier: float
    variance: float  # ν, for ‖b‖ = 1
    band: float  # Σ f(1 − f) over the filter factors f: about how many of them are in transition
    freedom: float  # Σ f


def choose_multiplier(data: Spectrum, count: Spectrum, of_fit: bool = False) -> Choice:
    """Both spectra have the multiplier's units. The error is that of x, or else `of_fit`, Ax."""
    top = float(max(data.nodes.max(), count.nodes.max(initial=0.0)))
    data, count = (_normalised(spectrum, top) for spectrum in (data, count))
    crossings, multipliers = _descending(4), _descending(10)
    signal = _snr(data.nodes, crossings), _snr(count.nodes, crossings)
    odds, variance = _posterior(data, count, *signal)
    likely = odds > NEGLIGIBLE
    odds, variance = odds[likely] / odds[likely].sum(), variance[likely]
    metric = (_in_fit(data), _in_fit(count)) if of_fit else (data, count)
    errors = _errors(*metric, signal[0][likely], signal[1][likely], variance, multipliers)
    loss = odds @ np.minimum(np.sqrt(errors / errors.min(axis=1, keepdims=True)), WORST)
    best = multipliers[np.argmax(loss <= loss.min() + TIE)]  # the largest is the cheapest
    passed, damped = count.nodes / (count.nodes + best), best / (count.nodes + best)
    band, freedom = float(passed * damped @ count.weights), float(passed @ count.weights)
    return Choice(float(best) * top, float(np.exp(odds @ np.log(variance))), band, freedom)


def _normalised(spectrum: Spectrum, top: float) -> Spectrum:
    return spectrum._replace(nodes=np.maximum(spectrum.nodes / top, 1e-40))


def _in_fit(spectrum: Spectrum) -> Spectrum:
    return spectrum._replace(weights=spectrum.weights * spectrum.nodes)


def _descending(per_decade: int) -> HostArray:
    return 10.0 ** np.arange(HIGHEST, LOWEST, -1 / per_decade)


def _snr(s: HostArray, crossings: HostArray) -> HostArray:
    """A row for each model, that is each p, q and s₀."""
    power, peak = 1 + SMOOTHNESS[:, None, None, None], PEAKS[:, None, None]
    table = s**power / (1 + PEAK_WIDTH - s) ** peak * crossings[:, None] ** -power
    return np.reshape(table, (power.size * peak.size * crossings.size, len(s)))


def _posterior(
    data: Spectrum, count: Spectrum, data_snr: HostArray, count_snr: HostArray
) -> tuple[HostArray, HostArray]:
    """Each model's probability over the greatest, and its most likely ν."""
    fitted = (1 / (1 + data_snr) @ data.weights + data.rest) / count.total
    variance = np.minimum(fitted, _ceiling(data, count))
    misfit = count.total * (np.log(variance) + fitted / variance)
    score = -(misfit + np.log1p(count_snr) @ count.weights) / 2
    snr = count_snr[score.argmax()]
    score /= max(snr / (1 + snr) @ count.weights / EVIDENCE, 1.0)
    score += TILT * np.log(variance) - DISTRUST * np.log1p(variance * count.total / LOUD)
    return np.exp(score - score.max()), variance


def _ceiling(data: Spectrum, count: Spectrum) -> float:
    """Signal only adds to b, so its mean square below any cutoff is at least ν, but for chance."""
    energy, number = (
        (1 + part.nodes / CUTOFFS[:, None]) ** -2 @ part.weights + part.rest
        for part in (data, count)
    )
    energy, number = energy[number > SAMPLE], number[number > SAMPLE]
    return float(np.min(energy / number * (1 + MARGIN / np.sqrt(number)), initial=np.inf))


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
