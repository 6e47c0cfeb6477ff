"""Where A is a multiple of an isometry, its spectrum cannot tell noise from signal, but L's can.

With A = I, a component of b with the singular value ℓ of L is damped by 1/(1 + λℓ²), just as one
with σ = 1/ℓ is in the plain problem. So the rule applies to the reciprocal nodes of a survey of Lᵀ.
"""

import numpy as np

from .rule import Choice, choose_multiplier
from .spectrum import Spectrum
from .survey import Survey

FLAT = 0.5  # the least σ² over the largest


def is_flat(count: Spectrum, n: int) -> bool:
    """Whether A is square with n singular values that are much alike."""
    nodes, weights = count.nodes, count.weights
    alike = weights[nodes >= FLAT * nodes.max(initial=0.0)].sum()
    return bool(alike >= 0.99 * max(n, count.total))


class Mirrored(Survey):
    """Of Lᵀ from a noisy x. Its multiplier is 1/λ."""

    first = 16  # a small λ is settled at once, but a few nodes would not show the noise

    def _choose(self, data: Spectrum, count: Spectrum, eps: float) -> Choice:
        choice = choose_multiplier(_reciprocal(data, eps), _reciprocal(count, eps), eps, True)
        return choice._replace(multiplier=1 / choice.multiplier)


def _reciprocal(spectrum: Spectrum, eps: float) -> Spectrum:
    """L's null space is left out: no λ damps it."""
    nodes = spectrum.nodes
    return Spectrum(1 / np.maximum(nodes, eps * eps * nodes.max()), spectrum.weights, 0.0)
